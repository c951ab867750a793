"""One scenario as a parametrised CVXPY problem, and the maps into and out of its units."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from ldfjax.errors import InputError
from ldfjax.network import Feeder, physics
from ldfjax.network.layout import Layout
from ldfjax.network.programs import compiled
from ldfjax.network.shedding import as_offers
from ldfjax.reference.conic import Arrays, ConicProgram


@dataclass(frozen=True)
class Variables:
    """What a function passed as `constraints` receives: CVXPY vectors in the feeder's order.

    Power is in MW and MVAr, and the squared voltage magnitude in pu². `q_gen` is the total, with
    what `q_per_p` brings.
    """

    p_gen: cp.Expression
    q_gen: cp.Expression
    p_flow: cp.Expression
    q_flow: cp.Expression
    squared_voltage: cp.Expression


Constraints = Callable[[Variables], Iterable[cp.Constraint]]


class Units(NamedTuple):
    """The MW and the price per MWh that count as 1. Powers of two, so that scaling is exact."""

    power: float
    price: float

    @classmethod
    def of(cls, feeder: Feeder) -> "Units":
        loads = np.count_nonzero(np.hypot(*physics.nominal_demand(feeder)))
        power, numbers = physics.power_scale(feeder) / max(loads, 1), feeder.numbers()
        offers = [
            abs(numbers[name]) + 2 * numbers[f"{name}_quadratic"] * power
            for name in ("gen_cost", "reactive_cost")
        ]
        price = np.max(offers, where=~feeder.is_shedding, initial=0.0)
        return cls(*(2.0 ** round(np.log2(unit or 1.0)) for unit in (power, price)))


@compiled
def to_parameters(feeder: Feeder, units: Units) -> Arrays:
    """The numbers of a scenario in the units of its model."""
    numbers = as_offers(feeder).numbers()
    numbers["p_demand"], numbers["q_demand"] = physics.nominal_demand(feeder)
    law, (v_min, v_max) = physics.voltage_law(feeder), physics.squared_voltage_limits(feeder)
    in_mw = ("p_demand", "q_demand", "flow_limit", "p_min", "p_max", "q_min", "q_max", "s_max")
    return {
        **{name: numbers[name] / units.power for name in in_mw},
        "drop_p": law.drop_p * units.power,
        "drop_q": law.drop_q * units.power,
        "ratio": law.ratio,
        "q_per_p": numbers["q_per_p"],
        "v_min": v_min,
        "v_max": v_max,
        "p_cost": numbers["gen_cost"] / units.price,
        "q_cost": numbers["reactive_cost"] / units.price,
        "p_curvature": numbers["gen_cost_quadratic"] * units.power / units.price,
        "q_curvature": numbers["reactive_cost_quadratic"] * units.power / units.price,
    }


@compiled
def to_solution(feeder: Feeder, outputs: Arrays, units: Units) -> Arrays:
    """The float fields of a `Solution`, from the outputs of a model."""
    power = {name: outputs[name] * units.power for name in ("p_gen", "q_gen", "p_flow", "q_flow")}
    cost = physics.dispatch_cost(as_offers(feeder), power["p_gen"], power["q_gen"])
    magnitude = jnp.sqrt(jnp.maximum(abs(outputs["v"]), 1e-300))
    voltage_price = 2 * magnitude * outputs["v_limit_price"] * units.price * units.power
    return power | {
        "cost": cost + feeder.fixed_cost,
        "voltage": jnp.sign(outputs["v"]) * magnitude,
        "price_p": outputs["price_p"] * units.price,
        "price_q": outputs["price_q"] * units.price,
        "flow_price": jnp.maximum(outputs["flow_price"], 0.0) * units.price,
        "s_price": jnp.maximum(outputs["s_price"], 0.0) * units.price,
        "voltage_price": jnp.where(feeder.layout.has_fixed_voltage, 0.0, voltage_price),
    }


def pattern_of(parameters: Arrays) -> dict[str, np.ndarray]:
    """Which limits and quadratic terms a scenario has. Scenarios alike in this share a model."""
    pattern = {name: np.isfinite(parameters[name]) for name in ("flow_limit", "s_max")}
    for name in "pqv":
        lower, upper = parameters[f"{name}_min"], parameters[f"{name}_max"]
        pattern[f"{name}_fixed"] = lower == upper
        pattern[f"{name}_min"] = np.isfinite(lower) & (lower != upper)
        pattern[f"{name}_max"] = np.isfinite(upper) & (lower != upper)
    return pattern | {f"{name}_curved": parameters[f"{name}_curvature"] > 0 for name in "pq"}


def state_problem(
    layout: Layout, example: Arrays, power_unit: float, constraints: Constraints | None
) -> ConicProgram:
    """The problem of every scenario with the same pattern as `example`."""
    has = pattern_of(example)
    given = {
        name: cp.Parameter(value.shape, name, nonneg=name.endswith("curvature"))
        for name, value in example.items()
    }
    tree, buses = layout.tree, sp.eye_array(len(layout.bus_ids), format="csc")
    start, end, site = (buses[:, at] for at in (tree.start, tree.end, tree.gen_bus))
    p_gen, q_gen, q_free, inverter = (cp.Variable(len(layout.gen_ids)) for _ in range(4))
    p_flow, q_flow, rating = (cp.Variable(len(layout.branch_ids)) for _ in range(3))
    v = cp.Variable(len(layout.bus_ids))  # the squared voltage
    powers = {"p_gen": p_gen, "q_gen": q_gen, "p_flow": p_flow, "q_flow": q_flow}

    # Limits apply to copies, whose equalities gather scattered multipliers into one vector.
    priced = {
        "price_p": given["p_demand"] - site @ p_gen - (end - start) @ p_flow == 0,
        "price_q": given["q_demand"] - site @ q_gen - (end - start) @ q_flow == 0,
        "flow_price": rating - given["flow_limit"] == 0,
        "s_price": inverter - given["s_max"] == 0,
    }
    drop = cp.multiply(given["drop_p"], p_flow) + cp.multiply(given["drop_q"], q_flow)
    rules = [
        end.T @ v == cp.multiply(given["ratio"], start.T @ v) - drop,
        q_gen == cp.multiply(given["q_per_p"], p_gen) + q_free,
    ]
    limited = {"p": p_gen, "q": q_free, "v": v}
    for name, variable in limited.items():
        copy = cp.Variable(variable.shape)
        priced[f"{name}_limit_price"] = copy - variable == 0
        lower, upper = given[f"{name}_min"], given[f"{name}_max"]
        if (fixed := has[f"{name}_fixed"]).any():
            rules.append(copy[fixed] == lower[fixed])
        if (floor := has[f"{name}_min"]).any():
            rules.append(copy[floor] >= lower[floor])
        if (ceiling := has[f"{name}_max"]).any():
            rules.append(copy[ceiling] <= upper[ceiling])
    for rated, radius, p, q in [
        (has["flow_limit"], rating, p_flow, q_flow),
        (has["s_max"], inverter, p_gen, q_gen),
    ]:
        if rated.any():
            rules.append(cp.SOC(radius[rated], cp.vstack([p[rated], q[rated]]), axis=0))
    if constraints is not None:
        in_mw = {name: power_unit * variable for name, variable in powers.items()}
        rules += _checked(constraints(Variables(**in_mw, squared_voltage=v)))

    cost = given["p_cost"] @ p_gen + given["q_cost"] @ q_free
    for name in "pq":
        if (curved := has[f"{name}_curved"]).any():
            cost += given[f"{name}_curvature"][curved] @ cp.square(limited[name][curved])

    problem = cp.Problem(cp.Minimize(cost), [r for r in [*priced.values(), *rules] if r.size])
    multipliers = {name: rule.dual_variables[0] for name, rule in priced.items()}
    return ConicProgram(problem, powers | multipliers | {"q_free": q_free, "v": v})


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
