"""One scenario as a parametrised CVXPY problem, and the maps into and out of its units."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from cvxpylayers.jax import CvxpyLayer

from ldfjax.errors import InputError
from ldfjax.network.layout import Layout
from ldfjax.solver.status import Status

Arrays = Mapping[str, Any]


@dataclass(frozen=True)
class Variables:
    """What a function passed as `constraints` receives: CVXPY vectors in the feeder's order.

    Power is in MW and MVAr, and the squared voltage magnitude in pu².
    """

    p_gen: cp.Expression
    q_gen: cp.Expression
    p_flow: cp.Expression
    q_flow: cp.Expression
    squared_voltage: cp.Expression


Constraints = Callable[[Variables], Iterable[cp.Constraint]]

# Aim for 1e-11, and accept a stall beyond 1e-7, which Clarabel then calls "almost solved".
_TOLERANCES = {
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11),
    **dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-7),
}
# diffcp's dense derivative is its most accurate by far, but its time grows as the cube of the size.
_MOST_DENSE_BUSES = 50
_STATUSES = {
    cp.OPTIMAL: Status.OK,
    cp.OPTIMAL_INACCURATE: Status.OK,
    cp.INFEASIBLE: Status.INFEASIBLE,
    cp.UNBOUNDED: Status.UNBOUNDED,
}


class Units(NamedTuple):
    """The MW and the price per MWh that count as 1. Powers of two, so that scaling is exact."""

    power: float
    price: float

    @classmethod
    def of(cls, numbers: Arrays) -> "Units":
        demand = np.hypot(numbers["p_demand"], numbers["q_demand"])
        power = demand[demand > 0].mean() if demand.any() else numbers["base_mva"]
        price = max(
            np.max(abs(numbers[name]) + 2 * numbers[f"{name}_quadratic"] * power)
            for name in ("gen_cost", "reactive_cost")
        )
        return cls(*(2.0 ** round(np.log2(unit or 1.0)) for unit in (power, price)))


@partial(jax.jit, static_argnames="layout")
def to_parameters(layout: Layout, numbers: Arrays, units: Units) -> Arrays:
    """The numbers of a scenario in the units of its model."""

    def squared(voltage: jax.Array) -> jax.Array:
        finite = jnp.isfinite(voltage)
        safe = jnp.where(finite, voltage, 0.0)  # or its derivative would be 0 × inf
        signed = jnp.where(finite, safe * abs(safe), voltage)
        return signed.at[layout.tree.roots].set(numbers["v_slack"] ** 2)

    in_mw = ("p_demand", "q_demand", "flow_limit", "p_min", "p_max", "q_min", "q_max")
    return {
        **{name: numbers[name] / units.power for name in in_mw},
        **{name: numbers[name] * units.power / numbers["base_mva"] for name in ("r", "x")},
        "v_min": squared(numbers["v_min"]),
        "v_max": squared(numbers["v_max"]),
        "ratio": numbers["tap"] ** -2,
        "p_cost": numbers["gen_cost"] / units.price,
        "q_cost": numbers["reactive_cost"] / units.price,
        "p_curvature": numbers["gen_cost_quadratic"] * units.power / units.price,
        "q_curvature": numbers["reactive_cost_quadratic"] * units.power / units.price,
    }


@partial(jax.jit, static_argnames="layout")
def to_solution(layout: Layout, numbers: Arrays, outputs: Arrays, units: Units) -> Arrays:
    """The float fields of a `Solution`, from the outputs of a model."""
    power = {name: outputs[name] * units.power for name in ("p_gen", "q_gen", "p_flow", "q_flow")}
    cost = numbers["fixed_cost"]
    for name, output in [("gen_cost", power["p_gen"]), ("reactive_cost", power["q_gen"])]:
        cost += output @ (numbers[name] + numbers[f"{name}_quadratic"] * output)
    magnitude = jnp.sqrt(jnp.maximum(abs(outputs["v"]), 1e-300))
    voltage_price = 2 * magnitude * outputs["v_limit_price"] * units.price * units.power
    return power | {
        "cost": cost,
        "voltage": jnp.sign(outputs["v"]) * magnitude,
        "price_p": outputs["price_p"] * units.price,
        "price_q": outputs["price_q"] * units.price,
        "flow_price": jnp.maximum(outputs["flow_price"], 0.0) * units.price,
        "voltage_price": voltage_price.at[layout.tree.roots].set(0.0),
    }


def pattern_of(parameters: Arrays) -> dict[str, np.ndarray]:
    """Which limits and quadratic terms a scenario has. Scenarios alike in this share a model."""
    pattern = {"rated": np.isfinite(parameters["flow_limit"])}
    for name in "pqv":
        lower, upper = parameters[f"{name}_min"], parameters[f"{name}_max"]
        pattern[f"{name}_fixed"] = lower == upper
        pattern[f"{name}_min"] = np.isfinite(lower) & (lower != upper)
        pattern[f"{name}_max"] = np.isfinite(upper) & (lower != upper)
    return pattern | {f"{name}_curved": parameters[f"{name}_curvature"] > 0 for name in "pq"}


class Model:
    """The problem of every scenario with the same pattern as `example`."""

    def __init__(
        self, layout: Layout, example: Arrays, power_unit: float, constraints: Constraints | None
    ) -> None:
        has = pattern_of(example)
        given = {
            name: cp.Parameter(value.shape, name, nonneg=name.endswith("curvature"))
            for name, value in example.items()
        }
        start, end, site = (
            _incidence(layout, buses)
            for buses in (layout.branch_from, layout.branch_to, layout.gen_bus)
        )
        p_gen, q_gen = (cp.Variable(len(layout.gen_ids)) for _ in range(2))
        p_flow, q_flow, rating = (cp.Variable(len(layout.branch_ids)) for _ in range(3))
        v = cp.Variable(len(layout.bus_ids))  # the squared voltage
        powers = {"p_gen": p_gen, "q_gen": q_gen, "p_flow": p_flow, "q_flow": q_flow}

        # Limits apply to copies, whose equalities gather scattered multipliers into one vector.
        priced = {
            "price_p": given["p_demand"] - site @ p_gen - (end - start) @ p_flow == 0,
            "price_q": given["q_demand"] - site @ q_gen - (end - start) @ q_flow == 0,
            "flow_price": rating - given["flow_limit"] == 0,
        }
        drop = 2 * (cp.multiply(given["r"], p_flow) + cp.multiply(given["x"], q_flow))
        rules = [end.T @ v == cp.multiply(given["ratio"], start.T @ v) - drop]
        for name, variable in [("p", p_gen), ("q", q_gen), ("v", v)]:
            copy = cp.Variable(variable.shape)
            priced[f"{name}_limit_price"] = copy - variable == 0
            lower, upper = given[f"{name}_min"], given[f"{name}_max"]
            if (fixed := has[f"{name}_fixed"]).any():
                rules.append(copy[fixed] == lower[fixed])
            if (floor := has[f"{name}_min"]).any():
                rules.append(copy[floor] >= lower[floor])
            if (ceiling := has[f"{name}_max"]).any():
                rules.append(copy[ceiling] <= upper[ceiling])
        if (rated := has["rated"]).any():
            rules.append(cp.SOC(rating[rated], cp.vstack([p_flow[rated], q_flow[rated]]), axis=0))
        if constraints is not None:
            in_mw = {name: power_unit * variable for name, variable in powers.items()}
            rules += _checked(constraints(Variables(**in_mw, squared_voltage=v)))

        cost = given["p_cost"] @ p_gen + given["q_cost"] @ q_gen
        for name, variable in [("p", p_gen), ("q", q_gen)]:
            if (curved := has[f"{name}_curved"]).any():
                cost += given[f"{name}_curvature"][curved] @ cp.square(variable[curved])

        self.problem = cp.Problem(cp.Minimize(cost), [*priced.values(), *rules])
        self.parameters = {parameter.name(): parameter for parameter in self.problem.parameters()}
        multipliers = {name: rule.dual_variables[0] for name, rule in priced.items()}
        self.outputs = powers | multipliers | {"v": v}

    def solve(self, parameters: Arrays) -> tuple[Status, Any, Arrays]:
        """The status, the iterations and the outputs.

        CVXPY solves, because cvxpylayers returns whatever Clarabel stopped at, with no status.
        """
        for name, parameter in self.parameters.items():
            parameter.value = np.nan_to_num(parameters[name], posinf=0.0, neginf=0.0)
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
            if self.problem.status in _STATUSES:
                outputs = {name: variable.value for name, variable in self.outputs.items()}
                return _STATUSES[self.problem.status], self.problem.solver_stats.num_iters, outputs
        return Status.NOT_CONVERGED, 0, {}

    def differentiable(self, parameters: Arrays) -> Arrays:
        """The outputs of a scenario that is known to solve, through cvxpylayers."""
        finite = (jnp.where(jnp.isinf(parameters[n]), 0.0, parameters[n]) for n in self.parameters)
        return dict(zip(self.outputs, self._layer(*finite), strict=True))

    @cached_property
    def _layer(self) -> CvxpyLayer:
        return CvxpyLayer(
            self.problem,
            parameters=list(self.parameters.values()),
            variables=list(self.outputs.values()),
            solver_args={
                "solve_method": "Clarabel",
                "mode": "dense" if self.outputs["v"].size <= _MOST_DENSE_BUSES else "lsmr",
                "n_jobs_forward": 1,
                "n_jobs_backward": 1,
                **_TOLERANCES,
            },
        )


def _incidence(layout: Layout, buses: Iterable[Any]) -> sp.csr_array:
    rows = np.array([layout.bus_index[bus] for bus in buses], int)
    entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
    return sp.csr_array(entries, shape=(len(layout.bus_ids), len(rows)))


def _checked(rules: Any) -> list[cp.Constraint]:
    if not isinstance(rules, Iterable):
        raise InputError(
            f"constraints must return a list of CVXPY constraints, not {type(rules).__name__}."
        )
    rules = list(rules)
    for number, rule in enumerate(rules, start=1):
        if not isinstance(rule, cp.Constraint):
            problem = f"is of type {type(rule).__name__}, not a CVXPY constraint"
        elif not rule.is_dcp():
            problem = "is not convex by CVXPY's rules"
        elif rule.parameters():
            problem = "has a CVXPY parameter. Write its value as a number"
        elif any(v.attributes["boolean"] or v.attributes["integer"] for v in rule.variables()):
            problem = "has an integer variable, with which there are no prices"
        else:
            continue
        raise InputError(f"Your constraint number {number} {problem}.")
    return rules
