"""The limits at fault in a three-phase feeder, from optimal power flows with soft limits.

As in `search.py`, each kind of limit is violated least while the later kinds are ignored. Every
stage starts from a dispatch that is known to exist, and keeps it if its own solve fails. So the
moves are always enough, and least only as far as a local search can tell.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ldfjax import layer
from ldfjax.diagnosis.collapse import lowered
from ldfjax.diagnosis.moves import Move, PhaseMove, least_mva, suggestion
from ldfjax.errors import InputError
from ldfjax.layer import Status
from ldfjax.network import ThreePhaseFeeder
from ldfjax.network.batches import on_host
from ldfjax.network.three_phase.fields import FIELDS

Numbers = NDArray[Any]

_SUPPLY = "p_min", "p_max", "q_min", "q_max", "s_max"
_LIMITS = *_SUPPLY, "flow_limit", "v_min", "v_max"
_COSTS = "gen_cost", "reactive_cost", "gen_cost_quadratic", "reactive_cost_quadratic"
_PENALTIES = "flow_penalty", "voltage_penalty"

_TOLERANCE = 1e-7  # as a share of a limit's size
_LOOSE, _TIGHT = 1e3, 1e-3  # what stands for no rating and for one of zero, over the demand
_SHARES = 0.25 ** np.arange(1, 11)  # of the demand, to try where the whole has no power flow


class _Point(NamedTuple):
    """A solution of the power flow's equations. Each field is `[*batch, item]`."""

    p: Numbers
    q: Numbers
    carried: Numbers  # what `flow_limit` bounds
    voltage: Numbers

    def where(self, chosen: Numbers, other: "_Point") -> "_Point":
        pairs = zip(self, other, strict=True)
        return _Point(*(np.where(chosen[..., None], ours, theirs) for ours, theirs in pairs))


def phase_moves(feeder: ThreePhaseFeeder) -> tuple[list[Move], Numbers]:
    """The moves of one scenario or of a batch, and the share of each one's demand they assume."""
    share = np.ones(feeder.batch_shape)
    for smaller in _SHARES:
        search = _Search(feeder.replace(**lowered(feeder, share)))
        point, status = search.start()
        if not status.any():
            return search.collapses(point, share < 1) + search.run(point), share
        if np.any((status != Status.OK) & (status != Status.COLLAPSED)):
            break
        share = np.where(status == Status.OK, share, smaller)
    raise InputError(
        "The search for the limits at fault found no power flow to start from, even with no "
        f"limits. {Status(status[status != Status.OK].flat[0]).advice}"
    )


class _Search:
    """`limits` holds the limits as they have been moved so far, with all the batch axes."""

    def __init__(self, feeder: ThreePhaseFeeder) -> None:
        self.feeder: Any = on_host(feeder)
        own = self.feeder
        self.limits = {name: self._whole(name, getattr(own, name)) for name in _LIMITS}
        self.moves: dict[tuple[str, tuple[int, ...]], Move] = {}
        self.is_source = np.arange(len(own.gen_ids)) == 0
        demand = np.hypot(own.p_demand, own.q_demand).sum(axis=-1, keepdims=True)
        self.scale = np.where(demand > 0, demand, 1.0)
        self.tolerance = max(_TOLERANCE, 8 * float(np.finfo(own.v_min.dtype).eps))

        # A soft limit can be broken, so it is never at fault.
        self._lift("flow_limit", np.isfinite(own.flow_penalty))
        for name in ("v_min", "v_max"):
            self._lift(name, np.isfinite(own.voltage_penalty) | own.is_neutral)
        self._move("s_max", least_mva(own))

    def start(self) -> tuple[_Point, Numbers]:
        """The least violation of the voltage limits alone, or else a power flow, and its status."""
        free = self._free_source() | self._no_ratings()
        point, ok = self._solve(**free, voltage_penalty=1.0)
        if ok.all():
            return point, np.zeros(ok.shape, int)
        held = self._trial(**free).with_fixed_controls()
        flow = layer.power_flow(held, np.clip(0, self.limits["p_min"], self.limits["p_max"]))
        return point.where(ok, _read(held, flow)), np.where(ok, 0, flow.status)

    def collapses(self, point: _Point, collapsed: Numbers) -> list[Move]:
        """For each such scenario, the node that is farthest from 1 pu at the lower demand."""
        feeder, floor = self.feeder, self._whole("v_min", self.feeder.v_min)
        weakest = np.where(feeder.is_neutral, 0, abs(point.voltage - 1)).argmax(axis=-1)
        places = ((at, int(weakest[at])) for at in map(tuple, np.argwhere(collapsed).tolist()))
        return [
            PhaseMove("v_min", feeder.node_ids[node], node, floor[at][node], 0.0, math.nan, at)
            for at, node in places
        ]

    def run(self, start: _Point) -> list[Move]:
        point = self._ratings(self._inverter(self._supply(start)))
        if point is not start:
            point = self._improved(point, np.True_, voltage_penalty=1.0)
        for name in ("v_min", "v_max"):
            self._move(name, point.voltage)
        return list(self.moves.values())

    def _supply(self, point: _Point) -> _Point:
        """Where the source is beyond a limit, it is priced so as to come back as far as that."""
        changes, is_beyond = self._free_source(), np.zeros(self.feeder.batch_shape, bool)
        for (lower, upper, cost), output in self._decisions(point).items():
            low, high = self.limits[lower], self.limits[upper]
            under, over = self._breaks(lower, output), self._breaks(upper, output)
            changes[lower] = np.select([under, over], [-np.inf, high], low)
            changes[upper] = np.select([under, over], [low, np.inf], high)
            changes[cost] = 1.0 * over - under
            is_beyond |= (under | over).any(axis=-1)
        point = self._improved(point, is_beyond, **changes, **self._no_network())
        for (lower, upper, _), output in self._decisions(point).items():
            self._move(lower, output)
            self._move(upper, output)
        return point

    def _inverter(self, point: _Point) -> _Point:
        is_beyond = self._breaks("s_max", np.hypot(point.p, point.q)).any(axis=-1)
        changes = dict.fromkeys(_COSTS[2:], self.is_source / self.scale)
        changes["s_max"] = self._free_source()["s_max"]
        point = self._improved(point, is_beyond, **changes, **self._no_network())
        self._move("s_max", np.hypot(point.p, point.q))
        return point

    def _ratings(self, point: _Point) -> _Point:
        is_beyond = self._breaks("flow_limit", point.carried).any(axis=-1)
        limit = self.limits["flow_limit"]
        soft = {"flow_limit": np.where(limit > 0, limit, _TIGHT * self.scale), "flow_penalty": 1.0}
        point = self._improved(point, is_beyond, **self._no_network() | soft)
        self._move("flow_limit", point.carried)
        return point

    def _decisions(self, point: _Point) -> dict[tuple[str, str, str], Numbers]:
        """The source's two outputs by their limits and cost. Other generators keep their limits."""
        free = point.q - self.feeder.q_per_p * point.p
        outputs = {("p_min", "p_max", "gen_cost"): point.p}
        outputs["q_min", "q_max", "reactive_cost"] = free
        return {key: np.where(self.is_source, x, np.nan) for key, x in outputs.items()}

    def _free_source(self) -> dict[str, Any]:
        return {x: np.where(self.is_source, _no_limit(x), self.limits[x]) for x in _SUPPLY}

    def _no_ratings(self) -> dict[str, Any]:
        """They stay finite, since a solution gives each current as a share of its rating."""
        is_rated = np.isfinite(self.limits["flow_limit"])
        return {"flow_limit": np.where(is_rated, _LOOSE * self.scale, np.inf)}

    def _no_network(self) -> dict[str, Any]:
        return self._no_ratings() | {name: _no_limit(name) for name in ("v_min", "v_max")}

    def _improved(self, point: _Point, wanted: Any, **changes: Any) -> _Point:
        if not wanted.any():
            return point
        found, ok = self._solve(**changes)
        return found.where(wanted & ok, point)

    def _solve(self, **changes: Any) -> tuple[_Point, Numbers]:
        trial = self._trial(**changes)
        solution: Any = layer.solve(trial)
        return _read(trial, solution), np.asarray(solution.ok)

    def _trial(self, **changes: Any) -> Any:
        """The feeder with no costs and hard limits, but for some changes. All share one shape."""
        plain = dict.fromkeys(_COSTS, 0.0) | dict.fromkeys(_PENALTIES, np.inf)
        numbers = plain | self.limits | changes
        return self.feeder.replace(**{name: self._whole(name, x) for name, x in numbers.items()})

    def _whole(self, name: str, value: Any) -> Numbers:
        own = getattr(self.feeder, name)
        return np.broadcast_to(value, self.feeder.batch_shape + own.shape[-1:]).astype(own.dtype)

    def _lift(self, name: str, chosen: Numbers) -> None:
        self.limits[name] = np.where(chosen, _no_limit(name), self.limits[name])

    def _breaks(self, name: str, value: Numbers) -> Numbers:
        excess = (self.limits[name] - value) * (1 if name.endswith("min") else -1)
        size = 1.0 if FIELDS[name].per == "node" else abs(value) + self.scale / value.shape[-1]
        return excess > self.tolerance * size

    def _move(self, name: str, needed: Numbers) -> None:
        """Move every limit of a field that a value breaks."""
        needed, first = self._whole(name, needed), self._whole(name, getattr(self.feeder, name))
        labels = self.feeder.wiring.labels[FIELDS[name].per]
        for at in map(tuple, np.argwhere(self._breaks(name, needed)).tolist()):
            limit, need = float(first[at]), float(needed[at])
            self.limits[name][at] = enough = suggestion(name, limit, need)
            move = PhaseMove(name, labels[at[-1]], at[-1], limit, need, enough, at[:-1])
            self.moves[name, at] = move


def _no_limit(name: str) -> float:
    return 0.0 if name == "v_min" else -np.inf if name.endswith("min") else np.inf


def _read(feeder: ThreePhaseFeeder, state: Any) -> _Point:
    state, limit = jax.device_get(state), np.asarray(feeder.flow_limit)
    carried = state.loading * np.where(limit < np.inf, limit, 0)
    return _Point(state.p_gen, state.q_gen, carried, state.service_voltage)
