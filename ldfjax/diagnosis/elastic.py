"""An elastic program: the model in CVXPY, with one kind of limit that may be exceeded.

It is convex. What the true model has beyond that, `exact.py` adds by solving it again.
"""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ldfjax.diagnosis.case import Case
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, physics
from ldfjax.pricing.response import demand_slope

Vector = NDArray[np.float64]

# The fields that each stage may move. Those of earlier stages hold, and later ones are ignored.
STAGES = {
    "batteries": ("floor", "energy", "final", "final_max"),
    "supply": ("p_max", "p_min", "q_max", "q_min", "s_max"),
    "ratings": ("flow_limit",),
    "voltages": ("v_min", "v_max"),
}
FLOORS = ("floor", "final", "p_min", "q_min", "v_min")

_UNLIMITED = 1e7  # files write 1e9 for no limit, which spoils the scaling
_SETTINGS = {
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11),
    "direct_solve_method": "qdldl",  # a tree has no dense blocks to exploit
}


class Unsolved(Exception):
    """The program has no solution, or Clarabel found none."""


class Estimate(NamedTuple):
    """Where the AC model's products are linearised. Both run over the periods, then the items."""

    voltage: Any = 1.0  # of each bus
    excess: Any = 0.0  # over each rating, in the case's scale


def movable(case: Case, field: str) -> NDArray[np.bool_]:
    """`[period, item]`, the entries of a field that its stage may move."""
    feeder, free = case.feeder, np.ones(case.limit(field).shape, bool)
    if field in STAGES["supply"]:
        return free & np.isin(np.arange(len(feeder.gen_ids)), _nearest_generators(feeder))
    return free & (feeder.tree.parent >= 0) if field in STAGES["voltages"] else free


def _nearest_generators(feeder: Feeder) -> NDArray[np.intp]:
    """In each tree, the first of the generators that are nearest to the substation."""
    tree, real = feeder.tree, np.flatnonzero(~feeder.is_shedding)
    by_depth = real[np.argsort(tree.depth[tree.gen_bus[real]], kind="stable")]
    return by_depth[np.unique(tree.root[tree.gen_bus[by_depth]], return_index=True)[1]]


class Elastic:
    """The program of one stage. A vector runs over the periods, and then the items.

    Power is in multiples of the case's scale. In the AC model a branch's squared current may lie
    above its true value, and in both a battery may charge and discharge at once.

    Attributes:
        total: the excess over the stage's limits, weighted by the periods' hours.
        rules: the constraints.
    """

    def __init__(self, case: Case, stage: str, near: Estimate) -> None:
        self.case, self.stage, self.scale = case, stage, case.scale
        self.rules: list[Any] = []
        self.total: Any = 0.0
        self._excess: dict[str, Any] = {}
        self._limited: dict[str, list[Any]] = {}  # by field, the quantities that it limits
        self._free = {f: movable(case, f) & np.isfinite(case.limit(f)) for f in STAGES[stage]}
        for field, free in self._free.items():
            if free.any():
                excess = cp.Variable(int(free.sum()), nonneg=True)
                weights = (case.hours / case.hours.mean())[-len(free) :, None] * free
                self.total += weights[free] @ excess
                self._excess[field] = _picking(np.flatnonzero(free), free.size).T @ excess
        if case.storage is not None:
            self._add_batteries()
        if stage != "batteries":
            self._add_network(near)

    def minimise(self, penalty: Any, rules: list[Any]) -> None:
        """Leave the best values in the variables, with a penalty and some rules added."""
        constraints = [rule for rule in self.rules + rules if rule.size]
        problem = cp.Problem(cp.Minimize(self.total + penalty), constraints)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # 1e-11 is ambitious
            try:
                problem.solve(cp.CLARABEL, **_SETTINGS)
            except cp.SolverError:
                raise Unsolved("a numerical error") from None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise Unsolved(f"the status {problem.status}")

    def asked(self) -> dict[str, Vector]:
        """By field of the stage, the value that its quantity takes, `[period, item]`."""
        asked = {}
        for field, free in self._free.items():
            value = np.max([x.value for x in self._limited[field]], axis=0).reshape(free.shape)
            is_voltage = field in STAGES["voltages"]
            asked[field] = np.sign(value) * abs(value) ** 0.5 if is_voltage else value * self.scale
        return asked

    def _add_batteries(self) -> None:
        storage: Any = self.case.storage
        count, hours = len(storage.ids), self.case.hours[:, None]
        self.charge, self.discharge, stored = (self._variable(count) for _ in range(3))
        power = storage.power if storage.s_max is None else np.minimum(storage.power, storage.s_max)
        for flow, most in [
            (self.charge, storage.charge_power),
            (self.discharge, storage.discharge_power),
        ]:
            self._between(0, flow, np.minimum(most, power) / self.scale)
        first = np.pad(storage.initial / self.scale, (0, stored.size - count))
        before = first + sparse.eye_array(stored.size, k=-count) @ stored
        self.gained = _times(hours * storage.efficiency, self.charge)
        self.gained -= _times(hours / storage.discharge_efficiency, self.discharge)
        kept = _times((1 - storage.self_discharge) ** hours, before)
        self.rules += [stored == kept + self.gained, stored >= 0]
        self._bound("floor", stored, "energy")
        self._bound("final", stored[-count:], "final_max")

    def _reactive_power_of_batteries(self, s_max: Any) -> Any:
        """A battery with an infinite `s_max` has none."""
        radius, q = np.ravel(s_max) / self.scale, cp.Variable(self.charge.size)
        self.rules.append(q[np.isinf(radius)] == 0)
        if (rated := radius < _UNLIMITED).any():
            p = self.discharge - self.charge
            self.rules.append(_length(p[rated], q[rated]) <= radius[rated])
        return q

    def _add_generators(self) -> list[Any]:
        """Their real and reactive outputs."""
        p, free = (self._variable(len(self.case.feeder.gen_ids)) for _ in range(2))
        q = free + _times(self.case.feeder.q_per_p, p)
        self._bound("p_min", p, "p_max")
        self._bound("q_min", free, "q_max")
        self._limited["s_max"] = [_length(p, q)]
        self._within("s_max", p, q, self._limit("s_max") + self._excess.get("s_max", 0))
        return [p, q]

    def _add_network(self, near: Estimate) -> None:
        feeder, storage, is_ac = self.case.feeder, self.case.storage, has_losses(self.case.model)
        tree, law, lines = feeder.tree, physics.voltage_law(feeder), len(feeder.branch_ids)
        start, end, site = map(self._at_buses, (tree.start, tree.end, tree.gen_bus))
        self.flow: list[Any] = [self._variable(lines), self._variable(lines)]
        self.v: Any = self._variable(len(feeder.bus_ids))
        v = self.v
        self.behind_tap = _times(law.ratio, start @ v)
        drops = [law.drop_p * self.scale, law.drop_q * self.scale]
        arriving, fall = self.flow, sum(map(_times, drops, self.flow))
        if is_ac:
            self.current = self._variable(lines)  # squared
            self.impedance = np.hypot(*drops).ravel() / 2
            losses = [_times(drop / 2, self.current) for drop in drops]
            arriving = [flow - loss for flow, loss in zip(self.flow, losses, strict=True)]
            fall -= _times(self.impedance**2, self.current)
            if lines:  # current · v ≥ P² + Q²
                sides = cp.vstack([self.current - self.behind_tap, *(2 * x for x in self.flow)])
                self.rules.append(cp.SOC(self.current + self.behind_tap, sides, axis=0))
        self.rules.append(end @ v == self.behind_tap - fall)

        supply = [site.T @ output for output in self._add_generators()]
        if storage is not None:
            at = self._at_buses(storage.bus_indices(feeder))
            supply[0] += at.T @ (self.discharge - self.charge)
            if storage.s_max is not None:
                supply[1] += at.T @ self._reactive_power_of_batteries(storage.s_max)
        for made, taken, sent, drawn in zip(
            supply, arriving, self.flow, self._drawn(near.voltage), strict=True
        ):
            self.rules.append(made + end.T @ taken - start.T @ sent == drawn)

        if self.stage != "supply" and lines:
            self._add_ratings(arriving, start, end, near)
        low, high = physics.squared_voltage_limits(feeder)
        if self.stage != "voltages":
            is_root = tree.parent < 0
            low, high = np.where(is_root, low, -np.inf), np.where(is_root, high, np.inf)
        self._bound("v_min", v, "v_max", (low, high))

    def _drawn(self, voltage: Any) -> list[Any]:
        """The demand and shunts: in AC, their tangent by the squared voltage at `voltage`."""
        feeder = self.case.feeder
        if not has_losses(self.case.model):
            return [x.ravel() / self.scale for x in physics.nominal_demand(feeder)]
        voltage = (voltage * np.ones(self.v.size)).reshape(feeder.p_demand.shape)
        tangents = zip(
            physics.demand_at(feeder, voltage), demand_slope(feeder, voltage), strict=True
        )
        moved = self.v - voltage.ravel() ** 2
        return [(drawn.ravel() + _times(slope, moved)) / self.scale for drawn, slope in tangents]

    def _add_ratings(self, arriving: list[Any], start: Any, end: Any, near: Estimate) -> None:
        feeder, limit = self.case.feeder, self._limit("flow_limit")
        excess = self._excess.get("flow_limit", np.zeros(limit.size))
        if not has_losses(self.case.model):
            self._limited["flow_limit"] = [_length(*self.flow)]
            self._within("flow_limit", self.flow[0], self.flow[1], limit + excess)
            return
        half = [x / (2 * self.scale) for x in (feeder.charging_p, feeder.charging_q)]
        in_current = np.tile(feeder.is_current_rated, len(self.case.hours))
        self._limited["flow_limit"] = []
        for at, series, squared in [
            (start, self.flow, self.behind_tap),
            (end, arriving, -(end @ self.v)),
        ]:
            p, q = (flow + _times(y, squared) for flow, y in zip(series, half, strict=True))
            radius, divisor = limit + excess, 1.0
            if in_current.any():
                # (limit + excess) · V is concave in V², and the product is linearised by excess.
                chosen = _picking(np.flatnonzero(in_current), in_current.size)
                divisor = chosen.T @ cp.sqrt(chosen @ at @ self.v) + 1.0 * ~in_current
                earlier = np.where(in_current, at @ (near.voltage * np.ones(self.v.size)), 1.0)
                radius = cp.multiply(limit + near.excess, divisor)
                radius += cp.multiply(earlier, excess - near.excess)
            self._limited["flow_limit"].append(_length(p, q) / divisor)
            self._within("flow_limit", p, q, radius)

    def _variable(self, items: int) -> Any:
        return cp.Variable(len(self.case.hours) * items)

    def _at_buses(self, buses: Any) -> Any:
        """The matrix that picks these buses in every period."""
        count, periods = len(self.case.feeder.bus_ids), np.arange(len(self.case.hours))
        return _picking((count * periods[:, None] + buses).ravel(), count * len(periods))

    def _limit(self, field: str) -> Vector:
        return np.minimum(self.case.limit(field).ravel() / self.scale, _UNLIMITED)

    def _between(self, low: Any, values: Any, high: Any) -> None:
        """A bound may be infinite, or equal to the other."""
        low, high = (np.broadcast_to(np.ravel(bound), values.shape) for bound in (low, high))
        fixed = low == high
        if fixed.any():
            self.rules.append(values[fixed] == high[fixed])
        if (floor := ~fixed & (low > -_UNLIMITED)).any():
            self.rules.append(values[floor] >= low[floor])
        if (ceiling := ~fixed & (high < _UNLIMITED)).any():
            self.rules.append(values[ceiling] <= high[ceiling])

    def _bound(self, lower: str, values: Any, upper: str, limits: Any = None) -> None:
        """Keep values between two fields, but for the excess that the stage allows."""
        low, high = limits or (self.case.limit(name) / self.scale for name in (lower, upper))
        self._limited[lower] = self._limited[upper] = [values]
        self._between(low, values + self._excess.get(lower, 0) - self._excess.get(upper, 0), high)

    def _within(self, field: str, p: Any, q: Any, radius: Any) -> None:
        if (rated := self._limit(field) < _UNLIMITED).any():
            self.rules.append(_length(p[rated], q[rated]) <= radius[rated])


def _length(p: Any, q: Any) -> Any:
    return cp.norm(cp.vstack([p, q]), axis=0)


def _times(factors: Any, values: Any) -> Any:
    return cp.multiply(np.ravel(factors), values)


def _picking(positions: Any, size: int) -> Any:
    """The matrix that takes these entries from a vector."""
    return sparse.eye_array(size, format="csr")[positions]
