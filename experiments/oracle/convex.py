"""The linear model in CVXPY, for a scenario or a horizon. The benchmark's peers get it too."""

import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from experiments.oracle.inputs import Answer, Horizon, schedule_each, solve_each
from ldfjax import Feeder, Solution, Status

# Aim for 1e-11, and accept a stall beyond Clarabel's usual 1e-8, which it calls "inaccurate".
_TOLERANCES = {
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11),
    **dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-8),
}
_STATUSES = {
    cp.OPTIMAL: Status.OK,
    cp.OPTIMAL_INACCURATE: Status.OK,
    cp.INFEASIBLE: Status.INFEASIBLE,
    cp.UNBOUNDED: Status.UNBOUNDED,
}


def solve_with_cvxpy(feeder: Feeder, *, relaxed: bool = False) -> Solution:
    """Solve a feeder, or each scenario of a batch, with Clarabel. The fields are NumPy arrays."""
    return solve_each(feeder, lambda one: Program(one, relaxed=relaxed).solve())


def schedule_with_cvxpy(
    feeder: Feeder, storage: Any = None, *, hours: Any = 1.0, relaxed: bool = False
) -> SimpleNamespace:
    """Solve each horizon as one program. It takes the arguments of `ldfjax.schedule`."""
    return schedule_each(feeder, storage, hours, lambda one: Program(one, relaxed=relaxed).solve())


class Box:
    """Bounds on a variable, any of which may be infinite or equal."""

    def __init__(self, variable: cp.Variable, lower: NDArray[Any], upper: NDArray[Any]) -> None:
        lower, upper = lower.ravel(), upper.ravel()
        equal = lower == upper
        floor, ceiling = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        self.size, self.parts = variable.size, []
        if equal.any():
            self.parts.append((equal, -1, variable[equal] == lower[equal]))
        if floor.any():
            self.parts.append((floor, 1, variable[floor] >= lower[floor]))
        if ceiling.any():
            self.parts.append((ceiling, -1, variable[ceiling] <= upper[ceiling]))
        self.constraints = [constraint for _, _, constraint in self.parts]

    def price(self) -> NDArray[np.float64]:
        """The change in cost as both bounds rise together."""
        price = np.zeros(self.size)
        for where, sign, constraint in self.parts:
            price[where] += sign * _solved(constraint.dual_value)
        return price


class Disc:
    """A limit on √(p² + q²) for the entries in `where`."""

    def __init__(self, p: Any, q: Any, where: NDArray[np.bool_], limit: Any) -> None:
        self.where, self.constraints = where, []
        if where.any():
            self.constraints.append(cp.SOC(limit, cp.vstack([p[where], q[where]]), axis=0))

    def price(self) -> NDArray[np.float64]:
        """The fall in cost as the limit rises."""
        price = np.zeros(len(self.where))
        for constraint in self.constraints:
            price[self.where] = np.ravel(_solved(constraint.dual_variables[0].value))
        return price


class Program:
    """One horizon, with power in multiples of `power_unit` MW and prices of `price_unit`.

    Every vector runs through the first period, then the second, and so on.

    Args:
        units: those two, by default the horizon's natural ones.
        parameters: which of p_demand, q_demand and flow_limit become CVXPY parameters.
        relaxed: in place of the linear model, take the AC model's second-order cone relaxation,
            in which a branch may lose more than its current explains.
    """

    def __init__(
        self,
        horizon: Horizon,
        *,
        units: tuple[float, float] | None = None,
        parameters: Sequence[str] = (),
        relaxed: bool = False,
    ) -> None:
        self.horizon, feeder, n = horizon, horizon.feeder, horizon.numbers
        self.power_unit, self.price_unit = power, price = units or horizon.natural_units()
        start, end, site = map(self._at, (feeder.branch_from, feeder.branch_to, feeder.gen_bus))
        if relaxed:
            horizon.refuse_what_is_not_conic()
        self.p_gen, q_free = cp.Variable(site.shape[1]), cp.Variable(site.shape[1])
        self.q_gen = q_free + _diagonal(n["q_per_p"]) @ self.p_gen if n["q_per_p"].any() else q_free
        self.p_flow, self.q_flow = cp.Variable(start.shape[1]), cp.Variable(start.shape[1])
        self.v = cp.Variable(start.shape[0])  # the squared magnitude

        self.rated, inverter = np.isfinite(n["flow_limit"]).ravel(), np.isfinite(n["s_max"]).ravel()
        given: dict[str, Any] = {
            "p_demand": n["p_demand"].ravel() / power,
            "q_demand": n["q_demand"].ravel() / power,
            "flow_limit": n["flow_limit"].ravel()[self.rated] / power,
        }
        self.parameters = [cp.Parameter(len(given[name]), value=given[name]) for name in parameters]
        given.update(zip(parameters, self.parameters, strict=True))

        r, x = (_diagonal(n[name] * power / n["base_mva"]) for name in "rx")
        sent = _diagonal(n["tap"] ** -2) @ start.T @ self.v
        fall = 2 * r @ self.p_flow + 2 * x @ self.q_flow
        p_supply = site @ self.p_gen + (end - start) @ self.p_flow
        q_supply = site @ self.q_gen + (end - start) @ self.q_flow
        self.ratings = [Disc(self.p_flow, self.q_flow, self.rated, given["flow_limit"])]
        self.lost: Any = cp.Constant(np.zeros(start.shape[1]))
        cones = []
        if relaxed:
            current = cp.Variable(start.shape[1])  # its squared magnitude
            sides = cp.vstack([2 * self.p_flow, 2 * self.q_flow, current - sent])
            cones.append(cp.SOC(current + sent, sides, axis=0))
            self.lost = r @ current
            fall -= (r @ r + x @ x) @ current
            p_supply -= end @ self.lost + _diagonal(n["shunt_p"] / power) @ (self.v - 1)
            q_supply -= end @ x @ current + _diagonal(n["shunt_q"] / power) @ (self.v - 1)
            arriving = self.p_flow - self.lost, self.q_flow - x @ current
            self.ratings.append(Disc(*arriving, self.rated, given["flow_limit"]))

        cost = self._cost("gen_cost", self.p_gen) + self._cost("reactive_cost", q_free)
        batteries = self._add_batteries() if horizon.battery_bus else []
        if batteries:
            p_supply += self._at(horizon.battery_bus) @ (self.discharge - self.charge)
            cost += (
                horizon.hours * horizon.batteries["wear_cost"] / price
            ).ravel() @ self.discharge

        self.p_balance = p_supply == given["p_demand"]
        self.q_balance = q_supply == given["q_demand"]
        v_min, v_max, self.held = horizon.voltage_bounds()
        self.voltage_box = Box(self.v, v_min * abs(v_min), v_max**2)
        if feeder.has_soft_limits:
            cost += self._soften(v_min, v_max)
        self.inverters = Disc(
            self.p_gen, self.q_gen, inverter, n["s_max"].ravel()[inverter] / power
        )
        limits: list[Box | Disc] = [
            self.voltage_box,
            Box(self.p_gen, n["p_min"] / power, n["p_max"] / power),
            Box(q_free, n["q_min"] / power, n["q_max"] / power),
            *self.ratings,
            self.inverters,
        ]
        constraints = [self.p_balance, self.q_balance, end.T @ self.v - sent + fall == 0]
        constraints += [constraint for limit in limits for constraint in limit.constraints]
        self.problem = cp.Problem(cp.Minimize(cost), constraints + cones + batteries)

    def solve(self) -> Answer:
        """The fields of a `Schedule`."""
        status, iterations = Status.NOT_CONVERGED, 0
        # Shorter steps get through most of the problems on which the usual ones stall.
        for step in (0.99, 0.9, 0.7):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                try:
                    self.problem.solve(
                        cp.CLARABEL, warm_start=False, max_step_fraction=step, **_TOLERANCES
                    )
                except cp.SolverError:
                    continue
            status = _STATUSES.get(self.problem.status, Status.NOT_CONVERGED)
            iterations = self.problem.solver_stats.num_iters or 0
            if status != Status.NOT_CONVERGED:
                break
        return self.horizon.finish(self._values(), status, iterations)

    def _at(self, labels: Sequence[Any]) -> sp.csr_array:
        periods = sp.eye_array(len(self.horizon.hours))
        return sp.kron(periods, self.horizon.incidence(labels), "csr")

    def _cost(self, name: str, output: cp.Variable) -> Any:
        n, weight = self.horizon.numbers, self.horizon.hours / self.price_unit
        cost = (weight * n[name]).ravel() @ output
        if (curvature := weight * n[f"{name}_quadratic"] * self.power_unit).any():
            cost += cp.quad_form(output, _diagonal(curvature), assume_PSD=True)
        return cost

    def _soften(self, v_min: NDArray[Any], v_max: NDArray[Any]) -> Any:
        """Replace the limits by their penalties, which must all be finite. They get no prices."""
        n, weight = self.horizon.numbers, self.horizon.hours / self.price_unit
        low, high = (
            np.where(self.held, limit**2, none)
            for limit, none in ((v_min, -np.inf), (v_max, np.inf))
        )
        self.voltage_box, self.ratings = (
            Box(self.v, low, high),
            [Disc(None, None, 0 * self.rated > 0, None)],
        )
        per_pu = (weight * n["voltage_penalty"] / self.power_unit).ravel()
        v_min, v_max, limit = (
            v_min.ravel(),
            v_max.ravel(),
            n["flow_limit"].ravel() / self.power_unit,
        )
        squared = cp.square(self.p_flow) + cp.square(self.q_flow)
        return (
            (per_pu / (2 * v_min)) @ cp.pos(v_min**2 - self.v)
            + (per_pu / (2 * v_max)) @ cp.pos(self.v - v_max**2)
            + (weight * n["flow_penalty"]).ravel()
            @ cp.pos(cp.multiply(0.5 / limit, squared) - limit / 2)
        )

    def _add_batteries(self) -> list[Any]:
        b, power = self.horizon.batteries, self.power_unit
        size, count = b["kept"].size, len(self.horizon.battery_bus)
        self.charge, self.discharge, self.stored = (cp.Variable(size) for _ in range(3))
        carried = _diagonal(b["kept"]) @ sp.eye_array(size, k=-count) @ self.stored
        traded = _diagonal(b["gain"]) @ self.charge - _diagonal(b["drain"]) @ self.discharge
        self.energy_balance = self.stored - carried - traded == b["inflow"].ravel() / power
        return [
            self.energy_balance,
            *Box(self.stored, b["least"] / power, b["most"] / power).constraints,
            *Box(self.charge, 0 * b["kept"], b["charge_max"] / power).constraints,
            *Box(self.discharge, 0 * b["kept"], b["discharge_max"] / power).constraints,
        ]

    def _values(self) -> Answer:
        power, hours = self.power_unit, self.horizon.hours

        def by_period(vector: Any) -> NDArray[np.float64]:
            return np.reshape(vector, (len(hours), -1))

        def value(expression: Any) -> NDArray[np.float64]:
            return by_period(np.broadcast_to(_solved(expression.value), expression.shape))

        def price(multipliers: Any) -> NDArray[np.float64]:
            return by_period(multipliers) * self.price_unit / hours

        names = ["p_gen", "q_gen", "p_flow", "q_flow"]
        names += ["charge", "discharge", "stored"] if self.horizon.battery_bus else []
        values = {name: value(getattr(self, name)) * power for name in names}
        if self.horizon.battery_bus:
            values["energy_price"] = value(self.energy_balance.dual_variables[0]) * self.price_unit
        voltage = np.sign(value(self.v)) * np.sqrt(abs(value(self.v)))
        by_voltage = 2 * abs(voltage) * price(self.voltage_box.price()) * power
        at_from, *at_to = (price(rating.price()) for rating in self.ratings)
        fixed_cost = np.sum(hours * self.horizon.numbers["fixed_cost"])
        return values | {
            "cost": _solved(self.problem.value) * self.price_unit * power + fixed_cost,
            "losses": value(self.lost).sum(axis=1) * power,
            "voltage": voltage,
            "price_p": -price(value(self.p_balance.dual_variables[0])),
            "price_q": -price(value(self.q_balance.dual_variables[0])),
            "flow_price": sum(at_to, at_from),
            "flow_price_to": sum(at_to, 0 * at_from),
            "s_price": price(self.inverters.price()),
            "voltage_price": np.where(self.held, 0.0, by_voltage),
        }


def _diagonal(values: NDArray[np.float64]) -> Any:
    return sp.diags_array(values.ravel())


def _solved(value: Any) -> Any:
    """CVXPY leaves None where it found no answer."""
    return np.nan if value is None else value
