"""The model written out plainly in CVXPY, to check ldfjax against and to hand to its peers.

It shares no code with the solver or with the cvxpylayers back end, and never looks at the tree:
every equation is in the orientation of the user's own branches.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ldfjax import Feeder, Solution, Status
from ldfjax.network.fields import core_shape

Numbers = dict[str, NDArray[np.float64]]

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


def solve_with_cvxpy(feeder: Feeder) -> Solution:
    """Solve a feeder, or each scenario of a batch, with Clarabel. The fields are NumPy arrays."""
    batch = feeder.batch_shape
    numbers = {
        name: np.broadcast_to(np.asarray(value, float), batch + core_shape(feeder.layout, name))
        for name, value in feeder.numbers().items()
    }
    results = [
        Model(feeder, {name: value[at] for name, value in numbers.items()}).solve()
        for at in np.ndindex(batch)
    ]
    fields: dict[str, Any] = {
        name: np.reshape([result[name] for result in results], batch + np.shape(first))
        for name, first in results[0].items()
    }
    return Solution(**fields)


class Box:
    """Bounds on a variable, any of which may be infinite or equal."""

    def __init__(self, variable: cp.Variable, lower: NDArray[Any], upper: NDArray[Any]) -> None:
        equal = lower == upper
        floor, ceiling = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        self.size, self.parts = variable.size, []
        if equal.any():
            self.parts.append((equal, -1, variable[equal] == lower[equal]))
        if floor.any():
            self.parts.append((floor, 1, variable[floor] >= lower[floor]))
        if ceiling.any():
            self.parts.append((ceiling, -1, variable[ceiling] <= upper[ceiling]))

    def price(self) -> NDArray[np.float64]:
        """The change in cost as both bounds rise together."""
        price = np.zeros(self.size)
        for where, sign, constraint in self.parts:
            price[where] += sign * constraint.dual_value
        return price


class Model:
    """One scenario, with power in multiples of `power_unit` MW and prices of `price_unit`.

    The units are the mean demand and the dearest offer. The fields named in
    `parameters` (of p_demand, q_demand and flow_limit) become CVXPY parameters, in those units.
    """

    def __init__(self, feeder: Feeder, numbers: Numbers, *, parameters: Sequence[str] = ()) -> None:
        self.numbers = n = numbers
        self.power_unit, self.price_unit = power, price = _natural_units(n)
        position = {label: index for index, label in enumerate(feeder.bus_ids)}

        def incidence(labels: Sequence[Any]) -> sp.csr_array:
            rows = np.array([position[label] for label in labels], int)
            entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
            return sp.csr_array(entries, shape=(len(position), len(rows)))

        start, end, site = map(incidence, (feeder.branch_from, feeder.branch_to, feeder.gen_bus))
        self.p_gen, self.q_gen = cp.Variable(site.shape[1]), cp.Variable(site.shape[1])
        self.p_flow, self.q_flow = cp.Variable(start.shape[1]), cp.Variable(start.shape[1])
        self.v = cp.Variable(len(position))  # the squared magnitude

        self.rated = np.isfinite(n["flow_limit"])
        given: dict[str, Any] = {
            "p_demand": n["p_demand"] / power,
            "q_demand": n["q_demand"] / power,
            "flow_limit": n["flow_limit"][self.rated] / power,
        }
        self.parameters = [cp.Parameter(len(given[name]), value=given[name]) for name in parameters]
        given.update(zip(parameters, self.parameters, strict=True))

        self.p_balance = site @ self.p_gen + (end - start) @ self.p_flow == given["p_demand"]
        self.q_balance = site @ self.q_gen + (end - start) @ self.q_flow == given["q_demand"]
        r, x = (sp.diags_array(n[name] * power / n["base_mva"]) for name in "rx")
        rise = end.T - sp.diags_array(n["tap"] ** -2) @ start.T
        constraints = [self.p_balance, self.q_balance]
        constraints.append(rise @ self.v + 2 * r @ self.p_flow + 2 * x @ self.q_flow == 0)

        self.slack = [position[label] for label in feeder.layout.slack_buses]
        v_min, v_max = n["v_min"].copy(), n["v_max"].copy()
        v_min[self.slack] = v_max[self.slack] = n["v_slack"]
        self.voltage_box = Box(self.v, v_min * abs(v_min), v_max**2)
        for box in [
            self.voltage_box,
            Box(self.p_gen, n["p_min"] / power, n["p_max"] / power),
            Box(self.q_gen, n["q_min"] / power, n["q_max"] / power),
        ]:
            constraints += [constraint for _, _, constraint in box.parts]
        if self.rated.any():
            flows = cp.vstack([self.p_flow[self.rated], self.q_flow[self.rated]])
            self.ratings = cp.SOC(given["flow_limit"], flows, axis=0)
            constraints.append(self.ratings)

        cost = n["gen_cost"] / price @ self.p_gen + n["reactive_cost"] / price @ self.q_gen
        for name, output in [("gen_cost", self.p_gen), ("reactive_cost", self.q_gen)]:
            if (curvature := n[f"{name}_quadratic"] * power / price).any():
                cost += cp.quad_form(output, sp.diags_array(curvature), assume_PSD=True)
        self.problem = cp.Problem(cp.Minimize(cost), constraints)

    def solve(self) -> dict[str, Any]:
        """The fields of a `Solution`."""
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
        values = self._values() if status == Status.OK else self._blanks()
        return values | {"status": int(status), "ok": status == Status.OK, "iterations": iterations}

    def _values(self) -> dict[str, Any]:
        power, price = self.power_unit, self.price_unit
        values: dict[str, Any] = {
            name: getattr(self, name).value * power
            for name in ("p_gen", "q_gen", "p_flow", "q_flow")
        }
        squared = np.asarray(self.v.value)
        voltage = np.sign(squared) * np.sqrt(abs(squared))
        voltage_price = 2 * abs(voltage) * self.voltage_box.price() * price * power
        voltage_price[self.slack] = 0.0
        flow_price = np.zeros(len(self.rated))
        if self.rated.any():
            flow_price[self.rated] = np.ravel(self.ratings.dual_value[0]) * price
        return values | {
            "cost": self.problem.value * price * power + self.numbers["fixed_cost"],
            "voltage": voltage,
            "price_p": -self.p_balance.dual_value * price,
            "price_q": -self.q_balance.dual_value * price,
            "flow_price": flow_price,
            "voltage_price": voltage_price,
        }

    def _blanks(self) -> dict[str, Any]:
        shapes = {
            "cost": (),
            **dict.fromkeys(["p_gen", "q_gen"], self.p_gen.shape),
            **dict.fromkeys(["p_flow", "q_flow", "flow_price"], self.p_flow.shape),
            **dict.fromkeys(["voltage", "price_p", "price_q", "voltage_price"], self.v.shape),
        }
        return {name: np.full(shape, np.nan) for name, shape in shapes.items()}


def _natural_units(numbers: Numbers) -> tuple[float, float]:
    """The mean demand where there is any, and the dearest marginal cost at that output."""
    demand = np.hypot(numbers["p_demand"], numbers["q_demand"])
    power = demand[demand > 0].mean() if demand.any() else numbers["base_mva"]
    price = max(
        np.max(abs(numbers[name]) + 2 * numbers[f"{name}_quadratic"] * power)
        for name in ("gen_cost", "reactive_cost")
    )
    return float(power), float(price or 1.0)
