"""What every oracle does first and last: take a batch apart, and put the answers together."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ldfjax import Feeder, Solution, Status
from ldfjax.layer import Model
from ldfjax.network.fields import core_shape

Numbers = dict[str, NDArray[np.float64]]
Answer = dict[str, Any]

_PER_HORIZON = ("cost", "status", "ok", "iterations")
_OF_BATTERIES = ("charge", "discharge", "stored", "energy_price")
_BY_PERIOD = (
    *("power", "energy", "floor", "charge_power", "discharge_power"),
    *("efficiency", "wear_cost", "self_discharge"),
)


class Places(NamedTuple):
    """Positions among the buses."""

    start: NDArray[np.int_]  # of each branch
    end: NDArray[np.int_]
    site: NDArray[np.int_]  # of each generator
    plug: NDArray[np.int_]  # of each battery
    substations: NDArray[np.int_]

    def from_the_leaves(self) -> list[tuple[int, int, int]]:
        """Each branch with its outer and its inner bus, after all the branches beyond it."""
        lines: list[list[tuple[int, int]]] = [[] for _ in (*self.start, *self.substations)]
        for branch, (start, end) in enumerate(np.stack([self.start, self.end], 1).tolist()):
            lines[start].append((branch, end))
            lines[end].append((branch, start))
        found = [(-1, bus, -1) for bus in self.substations.tolist()]
        for feeding, bus, _ in found:  # the list grows as it is read
            found += [(branch, other, bus) for branch, other in lines[bus] if branch != feeding]
        return found[len(self.substations) :][::-1]


@dataclasses.dataclass(frozen=True)
class Horizon:
    """One problem in NumPy. A single scenario is one period of one hour, with no batteries.

    Leading axes on every array make it a batch of problems, from which `select` takes one.

    Attributes:
        feeder: for its labels alone.
        numbers: the feeder's fields, each `[period, entry]`. The demand is all that a bus draws at
            1 pu. Of that, `shunt_p` follows the voltage's square and `current_p` the voltage.
        hours: `[period, 1]`.
        battery_bus: labels.
        batteries: the terms of their equations, each `[period, battery]`.
    """

    feeder: Feeder
    numbers: Numbers
    hours: NDArray[np.float64]
    battery_bus: Sequence[Any] = ()
    batteries: Numbers = dataclasses.field(default_factory=dict)

    def select(self, at: Any) -> "Horizon":
        numbers, batteries = (
            {name: value[at] for name, value in group.items()}
            for group in (self.numbers, self.batteries)
        )
        return Horizon(self.feeder, numbers, self.hours[at], self.battery_bus, batteries)

    @cached_property
    def places(self) -> Places:
        layout = self.feeder.layout
        elements = layout.branch_from, layout.branch_to, layout.gen_bus, self.battery_bus
        return Places(*map(self.positions, (*elements, layout.slack_buses)))

    def incidence(self, labels: Sequence[Any]) -> sp.csr_array:
        """`[bus, label]`, with a one where the label is that of the bus."""
        rows = self.positions(labels)
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        return sp.csr_array(entries, shape=(len(self.feeder.bus_ids), len(rows)))

    def positions(self, labels: Sequence[Any]) -> NDArray[np.int_]:
        position = {label: index for index, label in enumerate(self.feeder.bus_ids)}
        return np.array([position[label] for label in labels], int)

    def voltage_bounds(self) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.bool_]]:
        """The least and most magnitude, and where a substation's set point is both."""
        held = np.zeros(len(self.feeder.bus_ids), bool)
        fixed = [bus not in self.feeder.free_voltage for bus in self.feeder.layout.slack_buses]
        held[at := self.places.substations[fixed]] = True
        low, high = self.numbers["v_min"].copy(), self.numbers["v_max"].copy()
        low[..., at] = high[..., at] = self.numbers["v_slack"][..., fixed]
        return low, high, held

    def soft_limits(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """The buses and the branches whose limits may be broken."""
        n, held = self.numbers, self.voltage_bounds()[2]
        is_rated = (n["flow_limit"] > 0) & (n["flow_limit"] < np.inf)
        return np.isfinite(n["voltage_penalty"]) & ~held, np.isfinite(n["flow_penalty"]) & is_rated

    def without_soft_limits(self) -> "Horizon":
        """It has the same feasible points."""
        (of_bus, of_branch), n = self.soft_limits(), dict(self.numbers)
        n["v_min"] = np.where(of_bus, -np.inf, n["v_min"])
        n["v_max"] = np.where(of_bus, np.inf, n["v_max"])
        n["flow_limit"] = np.where(of_branch, np.inf, n["flow_limit"])
        n |= {name: np.full(n[name].shape, np.inf) for name in ("voltage_penalty", "flow_penalty")}
        layout = dataclasses.replace(self.feeder.layout, soft_limits=())
        feeder = dataclasses.replace(self.feeder, layout=layout)
        return dataclasses.replace(self, feeder=feeder, numbers=n)

    def natural_units(self) -> tuple[float, float]:
        """The mean demand where there is any, and the dearest marginal cost at that output."""
        n = self.numbers
        demand = np.hypot(n["p_demand"], n["q_demand"])
        power = demand[demand > 0].mean() if demand.any() else n["base_mva"].mean()
        price = max(
            np.max(abs(n[name]) + 2 * n[f"{name}_quadratic"] * power)
            for name in ("gen_cost", "reactive_cost")
        )
        return float(power), float(price or 1.0)

    def smallest_generator(self) -> float:
        """The narrowest range of real output, or 1 MW if that is less."""
        width = self.numbers["p_max"] - self.numbers["p_min"]
        return float(np.min(width, where=width > 0, initial=1.0))

    def refuse_what_is_not_conic(self, has_current_ratings: bool = False) -> None:
        """The cone relaxations here have no charging or constant currents."""
        n, rated = self.numbers, np.isfinite(self.numbers["flow_limit"])
        special = (n["charging_p"] != 0) | (n["charging_q"] != 0)
        special |= self.feeder.is_current_rated & (not has_current_ratings)
        if (rated & special).any() or n["current_p"].any() or n["current_q"].any():
            raise NotImplementedError("This feeder's AC model is only in `polar`.")

    def finish(self, values: Answer, status: Status, iterations: int) -> Answer:
        """Add the verdict, and blank the numbers of a failure."""
        if status != Status.OK:
            values = {name: np.full(np.shape(value), np.nan) for name, value in values.items()}
        n, voltage = self.numbers, values["voltage"]
        outside = np.maximum(np.maximum(n["v_min"] - voltage, voltage - n["v_max"]), 0.0)
        values = {
            "flow_violation": np.maximum(
                np.hypot(values["p_flow"], values["q_flow"]) - n["flow_limit"], 0.0
            )
        } | values
        values["voltage_violation"] = np.where(self.voltage_bounds()[2], 0 * voltage, outside)
        return values | {"status": int(status), "ok": status == Status.OK, "iterations": iterations}


def scenarios(feeder: Feeder) -> list[Horizon]:
    """Each scenario of a batch by itself, in row-major order."""
    batch = all_scenarios(feeder)
    return [batch.select(at) for at in np.ndindex(feeder.batch_shape)]


def horizons(feeder: Feeder, storage: Any, hours: Any) -> tuple[tuple[int, ...], list[Horizon]]:
    """The batch axes before time, and each horizon by itself in row-major order."""
    batch = all_horizons(feeder, storage, hours)
    shape = batch.hours.shape[:-2]
    return shape, [batch.select(at) for at in np.ndindex(shape)]


def all_scenarios(feeder: Feeder) -> Horizon:
    """The arguments of `solve` as one batch of problems."""
    batch = feeder.batch_shape
    numbers = {name: value[..., None, :] for name, value in _spread(feeder, batch).items()}
    return Horizon(feeder, numbers, np.ones((*batch, 1, 1)))


def all_horizons(feeder: Feeder, storage: Any, hours: Any) -> Horizon:
    """The arguments of `schedule` as one batch of problems."""
    given = {} if storage is None else {name: getattr(storage, name) for name in _BY_PERIOD}
    ends = {} if storage is None else {"final_max": storage.final_max}
    if storage is not None:
        back = storage.discharge_efficiency
        given["discharge_efficiency"] = storage.efficiency if back is None else back
        ends |= {k: v for k in ("initial", "final") if (v := getattr(storage, k)) is not None}
    shape = np.broadcast_shapes(
        feeder.batch_shape,
        np.shape(hours),
        *(np.shape(value)[:-1] for value in given.values()),
        *((*np.shape(value)[:-1], 1) for value in ends.values()),
    )
    buses = () if storage is None else storage.bus
    numbers, durations = _spread(feeder, shape), np.broadcast_to(np.asarray(hours, float), shape)
    given = {
        k: np.broadcast_to(np.asarray(v, float), (*shape, len(buses))) for k, v in given.items()
    }
    ends = {k: np.broadcast_to(v, (*shape[:-1], len(buses))) for k, v in ends.items()}
    terms = _battery_terms(given | ends, durations[..., None]) if buses else {}
    return Horizon(feeder, numbers, durations[..., None], buses, terms)


def solve_each(
    feeder: Feeder, solve: Callable[[Horizon], Answer], model: Model = "linear"
) -> Solution:
    """A `Solution` of NumPy arrays."""
    answers = [
        {name: value if name in _PER_HORIZON else value[0] for name, value in solve(one).items()}
        for one in scenarios(feeder)
    ]
    fields = {
        k: v for k, v in _stack(answers, feeder.batch_shape).items() if k not in _OF_BATTERIES
    }
    return Solution(**fields, model=model, is_global=fields["ok"] & (model == "linear"))


def schedule_each(
    feeder: Feeder, storage: Any, hours: Any, solve: Callable[[Horizon], Answer]
) -> SimpleNamespace:
    """The numeric fields of a `Schedule`, as NumPy arrays."""
    batch, each = horizons(feeder, storage, hours)
    return SimpleNamespace(**_stack([solve(one) for one in each], batch))


def _spread(feeder: Feeder, batch: tuple[int, ...]) -> Numbers:
    """Every field with all the batch axes and one more."""
    spread = {}
    for name, value in feeder.numbers().items():
        core = core_shape(feeder.layout, name)
        full = np.broadcast_to(np.asarray(value, float), batch + core)
        spread[name] = full if core else full[..., None]
    spread |= _shedding(feeder, spread)
    for k in "pq":
        demand, shunt = spread[f"{k}_demand"], spread[f"shunt_{k}"]
        spread[f"{k}_demand"] = demand + shunt
        spread[f"shunt_{k}"] = shunt + demand * spread.pop(f"const_z_{k}")
        spread[f"current_{k}"] = demand * spread.pop(f"const_i_{k}")
    return spread


def _shedding(feeder: Feeder, given: Numbers) -> Numbers:
    """Each offer to shed as an ordinary generator, which can cancel a share of its bus's demand."""
    changed = "p_min", "p_max", "q_min", "q_max", "q_per_p", "gen_cost", "reactive_cost"
    n = {name: given[name].copy() for name in changed}
    for j in np.flatnonzero(feeder.is_shedding):
        p, q = (given[f"{k}_demand"][..., feeder.bus_ids.index(feeder.gen_bus[j])] for k in "pq")
        n["q_per_p"][..., j] = np.divide(q, p, out=np.zeros_like(p), where=p != 0)
        for k, cost, demand in [("p", "gen_cost", p), ("q", "reactive_cost", q * (p == 0))]:
            most = np.clip(demand, n[f"{k}_min"][..., j], n[f"{k}_max"][..., j])
            n[f"{k}_min"][..., j], n[f"{k}_max"][..., j] = np.minimum(most, 0), np.maximum(most, 0)
            n[cost][..., j] = np.sign(demand) * abs(n[cost][..., j])
    return n


def _battery_terms(given: Numbers, hours: NDArray[np.float64]) -> Numbers:
    """For `stored = kept * (stored before) + inflow + gain * charge − drain * discharge`."""
    initial = given.get("initial", given["energy"][..., 0, :] / 2)
    kept = (1 - given["self_discharge"]) ** hours
    least, most, inflow = given["floor"].copy(), given["energy"].copy(), np.zeros_like(kept)
    least[..., -1, :] = np.maximum(least[..., -1, :], given.get("final", initial))
    most[..., -1, :] = np.minimum(most[..., -1, :], given["final_max"])
    inflow[..., 0, :] = kept[..., 0, :] * initial
    return {
        "kept": kept,
        "inflow": inflow,
        "gain": hours * given["efficiency"],
        "drain": hours / given["discharge_efficiency"],
        "least": least,
        "most": most,
        "charge_max": np.minimum(given["power"], given["charge_power"]),
        "discharge_max": np.minimum(given["power"], given["discharge_power"]),
        "wear_cost": given["wear_cost"],
    }


def _stack(answers: list[Answer], batch: tuple[int, ...]) -> Answer:
    return {
        name: np.reshape([answer[name] for answer in answers], batch + np.shape(first))
        for name, first in answers[0].items()
    }
