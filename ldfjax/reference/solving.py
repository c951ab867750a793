"""Solving and differentiating a batch, one scenario after another."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldfjax.errors import InputError
from ldfjax.network import Feeder
from ldfjax.network.fields import core_shape
from ldfjax.network.layout import Layout
from ldfjax.network.validation import check_values
from ldfjax.reference.conic import Arrays, ConicProgram
from ldfjax.reference.model import (
    Constraints,
    Units,
    pattern_of,
    state_problem,
    to_parameters,
    to_solution,
)
from ldfjax.solver.status import Status

# Each float field of a solution, and a field of the feeder that has its shape.
_SHAPED_LIKE = {
    "cost": "fixed_cost",
    **dict.fromkeys(["p_gen", "q_gen", "s_price"], "gen_cost"),
    **dict.fromkeys(["p_flow", "q_flow", "flow_price"], "flow_limit"),
    **dict.fromkeys(["voltage", "price_p", "price_q", "voltage_price"], "p_demand"),
}


def solve_with_cvxpylayers(feeder: Feeder, *, constraints: Constraints | None = None) -> Arrays:
    """Solve each scenario with Clarabel, and differentiate it in reverse mode.

    `constraints` takes the model's `Variables` and returns further CVXPY constraints. The result
    holds the arrays of a `Solution` by name.
    """
    if constraints is not None and not callable(constraints):
        raise InputError(
            "constraints must be a function of the model's variables, such as "
            "lambda x: [x.p_gen[1] <= x.p_gen[2]]."
        )
    layout, batch = feeder.layout, feeder.batch_shape
    given = feeder.broadcast().numbers()
    dtype = jnp.result_type(*given.values())
    models: dict[Any, ConicProgram] = {}
    scenarios: dict[tuple[int, ...], _Scenario] = {}

    def forward(numbers: Arrays) -> tuple[Arrays, None]:
        numbers = _on_host(numbers)
        fields: dict[str, Any] = {
            name: np.full(batch + core_shape(layout, like), np.nan, dtype)
            for name, like in _SHAPED_LIKE.items()
        }
        fields |= {name: np.zeros(batch, np.int32) for name in ("status", "iterations")}
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            for at in np.ndindex(batch):
                scenarios[at] = _Scenario(layout, _select(numbers, at))
                for name, value in scenarios[at].solve(models, constraints).items():
                    fields[name][at] = value
        return jax.device_put(fields | {"ok": fields["status"] == Status.OK}), None

    def backward(_: None, cotangent: Arrays) -> tuple[Arrays]:
        weights = _on_host({name: cotangent[name] for name in _SHAPED_LIKE})
        gradient = {name: np.zeros(value.shape, value.dtype) for name, value in given.items()}
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            for at, scenario in scenarios.items():
                for name, value in scenario.pull_back(_select(weights, at)).items():
                    gradient[name][at] = value
        return (jax.device_put(gradient),)

    # Our own rule, so that a float32 program differentiates in float64 and skips failed scenarios.
    solve = jax.custom_vjp(lambda numbers: forward(numbers)[0])
    solve.defvjp(forward, backward)
    return solve(given)


class _Scenario:
    """One scenario, in float64. Each method returns only the fields that it has values for."""

    def __init__(self, layout: Layout, numbers: Arrays) -> None:
        self.layout, self.numbers = layout, numbers
        self.ok = False

    def solve(self, models: dict[Any, ConicProgram], constraints: Constraints | None) -> Arrays:
        try:
            check_values(self.layout, self.numbers)
        except InputError:
            return {"status": Status.INVALID}
        self.units = Units.of(self._feeder(self.numbers))
        parameters = _on_host(to_parameters(self._feeder(self.numbers), self.units))
        key = self.units.power, *(mask.tobytes() for mask in pattern_of(parameters).values())
        if key not in models:
            models[key] = state_problem(self.layout, parameters, self.units.power, constraints)
        self.model = models[key]
        self.result = self.model.solve(parameters)
        self.outputs, self.ok = self.model.read(self.result), self.result.status == Status.OK
        fields = self._to_solution(self.numbers, self.outputs) if self.ok else {}
        return {**fields, "status": self.result.status, "iterations": self.result.iterations}

    def pull_back(self, weights: Arrays) -> Arrays:
        if not self.ok:
            return {}
        direct, by_output = jax.vjp(self._to_solution, self.numbers, self.outputs)[1](weights)
        if not any(np.any(value) for value in by_output.values()):
            return direct
        by_parameter = self.model.pull_back(self.result, by_output)
        (implicit,) = jax.vjp(self._to_parameters, self.numbers)[1](by_parameter)
        return {name: direct[name] + np.asarray(implicit[name]) for name in direct}

    def _feeder(self, numbers: Arrays) -> Feeder:
        return Feeder(layout=self.layout, **numbers)

    def _to_solution(self, numbers: Arrays, outputs: Arrays) -> Arrays:
        return to_solution(self._feeder(numbers), outputs, self.units)

    def _to_parameters(self, numbers: Arrays) -> Arrays:
        parameters = dict(to_parameters(self._feeder(numbers), self.units))
        for name, decision in [("p", "p_gen"), ("q", "q_free")]:
            # The model leaves out a quadratic term of zero. To first order it acts as its tangent.
            curvature, output = parameters[f"{name}_curvature"], self.outputs[decision]
            parameters[f"{name}_cost"] += jnp.where(curvature == 0, 2 * curvature * output, 0.0)
        for name in "pqv":
            # Of two equal bounds, the derivative belongs to the one that the optimum presses on.
            lower, upper = parameters[f"{name}_min"], parameters[f"{name}_max"]
            upper_holds = (lower == upper) & (self.outputs[f"{name}_limit_price"] < 0)
            parameters[f"{name}_min"] = jnp.where(upper_holds, upper, lower)
        return {name: parameters[name] for name in self.model.sizes}


def _select(arrays: Arrays, at: tuple[int, ...]) -> Arrays:
    return {name: np.asarray(value[at]) for name, value in arrays.items()}


def _on_host(arrays: Arrays) -> Arrays:
    if any(isinstance(value, jax.core.Tracer) for value in arrays.values()):
        raise InputError(
            'backend="cvxpylayers" runs in Python, so it works under jax.grad and jax.vjp but not '
            "under jit, vmap, scan, jacrev or a second derivative. Call it outside them, with a "
            "batched feeder in place of vmap, or use the default back end."
        )
    return {name: np.asarray(value, np.float64) for name, value in arrays.items()}
