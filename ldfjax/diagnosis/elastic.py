"""The operation that exceeds one kind of limit the least: an elastic program."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ldfjax.diagnosis.case import Case
from ldfjax.diagnosis.conic import Program, Unsolved, Vector, times
from ldfjax.network import physics
from ldfjax.network.tree import Tree

# The fields that each stage may move. Those of earlier stages hold, and later ones are ignored.
STAGES = {
    "batteries": ("floor", "energy", "final", "final_max"),
    "supply": ("p_max", "p_min", "q_max", "q_min", "s_max"),
    "ratings": ("flow_limit",),
    "voltages": ("v_min", "v_max"),
}
FLOORS = ("floor", "final", "p_min", "q_min", "v_min")

_EXACT = 1e-7  # the most loss that may be made up, as a share of the power scale
_PENALTIES = 1e-2 * 4.0 ** np.arange(12)
_MOST_ROUNDS = 40
_PROGRESS = 1e-6  # a round that lowers the excess by a smaller share is the last


class Operation(NamedTuple):
    """What is asked of the limits.

    Attributes:
        asked: by field of the stage, the value that its quantity takes, `[period, item]`.
        tangent: the slopes of each branch's squared current, by P, Q and the squared voltage.
    """

    asked: dict[str, NDArray[np.float64]]
    tangent: Any = (0.0, 0.0, 0.0)


def least_excess(case: Case, stage: str, start: Operation) -> Operation:
    """Minimise the total excess over the limits of a stage, weighted by the periods' hours."""
    elastic = _Elastic(case, stage)
    if case.storage is not None:
        elastic.add_batteries()
    if stage != "batteries":
        elastic.add_generators()
        elastic.add_network()
    if case.model == "ac" and stage != "batteries":
        return _with_exact_losses(elastic, start.tangent)
    return Operation(elastic.read(elastic.program.minimise(elastic.cost)))


def movable(case: Case, field: str) -> NDArray[np.bool_]:
    """`[period, item]`, the entries of a field that its stage may move."""
    tree, free = case.feeder.tree, np.ones(case.limit(field).shape, bool)
    if field in STAGES["supply"]:
        return free & np.isin(np.arange(len(tree.gen_bus)), _nearest_generators(tree))
    return free & (tree.parent >= 0) if field in STAGES["voltages"] else free


def _nearest_generators(tree: Tree) -> NDArray[np.intp]:
    """In each tree, the first of the generators that are nearest to the substation."""
    by_depth = np.argsort(tree.depth[tree.gen_bus], kind="stable")
    return by_depth[np.unique(tree.root[tree.gen_bus[by_depth]], return_index=True)[1]]


class _Elastic:
    """The program of one stage. An expression runs over the periods, and then the items."""

    def __init__(self, case: Case, stage: str) -> None:
        self.case, self.stage, self.scale = case, stage, case.scale
        feeder, periods = case.feeder, len(case.hours)
        sizes = dict.fromkeys(["charge", "discharge", "stored"], 0)
        if case.storage is not None:
            sizes = dict.fromkeys(sizes, len(case.storage.ids))
        if stage != "batteries":
            lines = len(feeder.branch_ids)
            sizes |= dict.fromkeys(["p_gen", "q_gen"], len(feeder.gen_ids))
            sizes |= {"p": lines, "q": lines, "v": len(feeder.bus_ids)}
            sizes["current"] = lines if case.model == "ac" else 0
        sizes = {name: periods * size for name, size in sizes.items()}
        self.free = {f: movable(case, f) & np.isfinite(case.limit(f)) for f in STAGES[stage]}
        self.program = Program(sizes | {f: int(free.sum()) for f, free in self.free.items()})
        self.z, self.quantities = self.program.variables, dict[str, list[Any]]()
        self.cost = np.zeros(self.program.width)
        for field, free in self.free.items():
            self.program.between(0, self.z[field], np.inf)
            weights = (case.hours / case.hours.mean())[-len(free) :, None] * free
            self.cost += weights[free] @ self.z[field]

    def add_batteries(self) -> None:
        storage: Any = self.case.storage
        charge, discharge, stored = (self.z[name] for name in ("charge", "discharge", "stored"))
        for flow, most in [(charge, storage.charge_power), (discharge, storage.discharge_power)]:
            self.program.between(0, flow, np.minimum(most, storage.power) / self.scale)
        count, hours = len(storage.ids), self.case.hours[:, None]
        before = sparse.vstack(
            [self.program.constant(storage.initial / self.scale), stored[:-count]]
        )
        gained = times(hours * storage.efficiency, charge)
        gained -= times(hours / storage.discharge_efficiency, discharge)
        kept = times((1 - storage.self_discharge) ** hours, before)
        self.program.between(0, kept + gained - stored, 0)
        self.program.between(0, stored, np.inf)
        self._bound("floor", stored, "energy")
        self._bound("final", stored[-count:], "final_max")

    def add_generators(self) -> None:
        self._bound("p_min", self.z["p_gen"], "p_max")
        self._bound("q_min", self.z["q_gen"], "q_max")
        self._circle("s_max", self.z["p_gen"], self.z["q_gen"])

    def add_network(self) -> None:
        feeder, storage, z = self.case.feeder, self.case.storage, self.z
        tree, law, is_ac = feeder.tree, physics.voltage_law(feeder), self.case.model == "ac"
        start, end, site = map(self._at_buses, (tree.start, tree.end, tree.gen_bus))
        drops = {"p": law.drop_p * self.scale, "q": law.drop_q * self.scale}
        self.behind_tap = times(law.ratio, start @ z["v"])
        self.impedance = np.hypot(*drops.values()).ravel() / 2

        fall, arriving = end @ z["v"] - self.behind_tap, []
        for kind, drop in drops.items():
            demand = getattr(feeder, f"{kind}_demand") / self.scale
            shunt = getattr(feeder, f"shunt_{kind}") / self.scale * is_ac
            loss = times(drop / 2, z["current"]) if is_ac else 0 * z[kind]
            arriving.append(z[kind] - loss)
            supply = site.T @ z[f"{kind}_gen"] + end.T @ arriving[-1] - start.T @ z[kind]
            if kind == "p" and storage is not None:
                at = self._at_buses(storage.bus_indices(feeder))
                supply += at.T @ (z["discharge"] - z["charge"])
            self.program.between(demand - shunt, supply - times(shunt, z["v"]), demand - shunt)
            fall += times(drop, z[kind] - loss / 2)
        self.program.between(0, fall, 0)
        if is_ac:  # current · v ≥ P² + Q²
            sides = z["current"] - self.behind_tap, 2 * z["p"], 2 * z["q"]
            self.program.within(0, z["current"] + self.behind_tap, *sides)

        if self.stage != "supply":
            for p, q in [(z["p"], z["q"]), arriving][: 1 + is_ac]:
                self._circle("flow_limit", p, q)
        low, high = physics.squared_voltage_limits(feeder)
        if self.stage != "voltages":
            low, high = (
                np.where(tree.parent < 0, low, -np.inf),
                np.where(tree.parent < 0, high, np.inf),
            )
        self._bound("v_min", z["v"], "v_max", (low, high))

    def read(self, best: Vector) -> dict[str, NDArray[np.float64]]:
        asked = {}
        for field, free in self.free.items():
            values = [
                np.hypot(*(side @ best for side in x)) if isinstance(x, tuple) else x @ best
                for x in self.quantities[field]
            ]
            value = np.max(values, axis=0).reshape(free.shape)
            is_voltage = field in STAGES["voltages"]
            asked[field] = np.sign(value) * abs(value) ** 0.5 if is_voltage else value * self.scale
        return asked

    def _at_buses(self, buses: Any) -> Any:
        """The matrix that picks these buses in every period."""
        count, periods = len(self.case.feeder.bus_ids), np.arange(len(self.case.hours))
        chosen = (count * periods[:, None] + buses).ravel()
        return sparse.eye_array(count * len(periods), format="csr")[chosen]

    def _excess(self, field: str, rows: Any) -> Any:
        if field not in self.free:
            return sparse.csr_array(rows.shape)
        free = self.free[field].ravel()
        return sparse.eye_array(len(free), format="csc")[:, free] @ self.z[field]

    def _bound(self, lower: str, rows: Any, upper: str, limits: Any = None) -> None:
        low, high = limits or (self.case.limit(name) / self.scale for name in (lower, upper))
        self.quantities[lower] = self.quantities[upper] = [rows]
        moves = (
            np.zeros(low.shape, bool) | self.free.get(lower, False) | self.free.get(upper, False)
        )
        hard, soft = ~moves.ravel(), moves.ravel()
        self.program.between(low[~moves], rows[hard], high[~moves])
        self.program.between(low[moves], (rows + self._excess(lower, rows))[soft], np.inf)
        self.program.between(-np.inf, (rows - self._excess(upper, rows))[soft], high[moves])

    def _circle(self, field: str, p: Any, q: Any) -> None:
        self.quantities.setdefault(field, []).append((p, q))
        self.program.within(self.case.limit(field) / self.scale, self._excess(field, p), p, q)


def _with_exact_losses(elastic: _Elastic, tangent: Any) -> Operation:
    """A local optimum on the AC equations, by the convex-concave procedure.

    The program only keeps each squared current above its true value. Charging for its distance from
    a tangent, which lies below, makes the two equal once the charge is high enough.
    """
    current, sides = elastic.z["current"], (elastic.z["p"], elastic.z["q"], elastic.behind_tap)
    weights = elastic.impedance + 1e-3 * elastic.impedance.max(initial=1e-6)
    penalties, found, least = list(_PENALTIES), None, np.inf
    for _ in range(_MOST_ROUNDS):
        slopes = sum((weights * slope) @ side for slope, side in zip(tangent, sides, strict=True))
        try:
            best = elastic.program.minimise(
                elastic.cost + penalties[0] * (weights @ current - slopes)
            )
        except Unsolved:
            if found is None:
                raise
            break
        p, q, v = (side @ best for side in sides)
        p, q = p / np.maximum(v, 1e-9), q / np.maximum(v, 1e-9)
        if elastic.impedance @ (current @ best - (p**2 + q**2) * v) > _EXACT:
            if not (penalties := penalties[1:]):
                break
            continue
        tangent, excess = (2 * p, 2 * q, -(p**2) - q**2), float(elastic.cost @ best)
        found = Operation(elastic.read(best), tangent)
        if excess < _EXACT / 100 or excess > least * (1 - _PROGRESS):
            break
        least = excess
    if found is None:
        raise Unsolved("losses that no power flow has")
    return found
