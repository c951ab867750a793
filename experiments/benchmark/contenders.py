"""Each way to solve a workload. All that can be done once is done outside the timed calls.

Both calls of a contender return the real prices: `forward` from the multipliers, and `gradient` by
differentiating `p_gen @ gen_cost` through the solve.
"""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import ldfjax
from experiments.benchmark.moreau_batch import MoreauBatch
from experiments.benchmark.workload import VARYING, Inputs, Workload
from experiments.oracle.convex import Program
from experiments.oracle.inputs import scenarios
from ldfjax.layer.solving import Backend

HAS_MOREAU = importlib.util.find_spec("moreau") is not None
_MOST_BUSES_FOR_MOREAU_GRADIENT = 2000  # at 10,000 buses it takes minutes


class Contender(NamedTuple):
    name: str
    forward: Callable[[], Any]
    gradient: Callable[[], Any] | None


def programs(feeder: ldfjax.Feeder, backend: Backend) -> tuple[Any, Any]:
    """Jitted functions of the inputs: the whole solution, and the gradient by real demand."""

    def solve(inputs: Inputs) -> ldfjax.Solution:
        return ldfjax.solve(feeder.replace(**inputs), backend=backend)

    def gradient(inputs: Inputs) -> jax.Array:
        def cost(p_demand: Any) -> jax.Array:
            output = solve(inputs | {"p_demand": p_demand}).p_gen
            return (output * inputs.get("gen_cost", feeder.gen_cost)).sum()

        return jax.grad(cost)(inputs["p_demand"])

    return jax.jit(solve), jax.jit(gradient)


def ours(work: Workload, backend: Backend) -> Contender:
    """The program runs on JAX's default device. From an accelerator, "cpu" goes by the host."""
    (solve, gradient), inputs = programs(work.feeder, backend), jax.device_put(work.inputs)
    by_host = backend == "cpu" and jax.default_backend() != "cpu"
    name = f"ldfjax, {backend}{' through the host' if by_host else ''}"
    return Contender(name, lambda: solve(inputs).price_p, lambda: gradient(inputs))


def parametrised(work: Workload) -> tuple[Program, list[Any]]:
    """The model that the peers get, and its parameters for every scenario."""
    model = Program(scenarios(work.feeder)[0], parameters=VARYING)
    inputs = work.inputs | {"flow_limit": work.inputs["flow_limit"][:, model.rated]}
    return model, [inputs[name] / model.power_unit for name in VARYING]


def assign(model: Program, values: list[Any], scenario: int) -> None:
    for parameter, value in zip(model.parameters, values, strict=True):
        parameter.value = value[scenario]


def cvxpy(work: Workload) -> Contender:
    model, values = parametrised(work)

    def forward() -> Any:
        prices = []
        for scenario in range(len(work)):
            assign(model, values, scenario)
            model.problem.solve(cp.CLARABEL)
            prices.append(-model.p_balance.dual_value * model.price_unit)
        return np.array(prices)

    return Contender("CVXPY with Clarabel, one core", forward, None)


def cvxpylayers(work: Workload, *, clarabel: bool) -> Contender:
    model, values = parametrised(work)
    layer = CvxpyLayer(
        model.problem,
        model.parameters,
        [model.p_gen, model.p_balance.dual_variables[0]],
        solver="DIFFCP",
        solver_args={"solve_method": "Clarabel"} if clarabel else {},
    )
    p_demand, *others = jax.device_put(values)
    gradient = jax.grad(lambda p: (layer(p, *others)[0] @ work.feeder.gen_cost).sum())
    return Contender(
        f"cvxpylayers, diffcp {'with Clarabel' if clarabel else 'defaults'}",
        lambda: -layer(p_demand, *others)[1] * model.price_unit,
        lambda: gradient(p_demand),
    )


def moreau(work: Workload) -> Contender:
    batch = MoreauBatch.of(work.feeder.replace(**work.inputs))
    has_gradient = len(work.feeder.bus_ids) <= _MOST_BUSES_FOR_MOREAU_GRADIENT
    name = f"Moreau, {batch.plain.device}"
    return Contender(name, lambda: batch.solve().price_p, batch.gradient if has_gradient else None)
