"""The paper's marginal costs, by differentiating through the dispatch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax import layer
from ldfjax.layer import Backend, Model, Solution
from ldfjax.network import Feeder
from ldfjax.network.batches import fill_failed
from ldfjax.network.physics import dispatch_cost
from ldfjax.network.programs import compiled
from ldfjax.pricing.bounds import load_buses


class MarginalCosts(NamedTuple):
    """The gradient of the paper's J. Both arrays are NaN for a scenario that failed.

    Attributes:
        c_load: by the real and then by the reactive *injection* at each of `load_buses(feeder)`.
            These are c_s − price_p and −price_q, where c_s is the linear cost of the first
            generator at the bus's substation.
        c_flow: by each flow limit. This is −flow_price.
    """

    c_load: Float[Array, "*batch load_entry"]
    c_flow: Float[Array, "*batch branch"]


def marginal_costs(
    feeder: Feeder, *, model: Model = "linear", backend: Backend = "auto", smoothing: float = 0.0
) -> MarginalCosts:
    """C_load and C_flow, as implicit derivatives of the optimal dispatch. No multiplier is read.

    Args:
        feeder: one scenario, or a batch.
        model, backend, smoothing: as for `solve`.

    Returns:
        The two gradients, per MWh, MVArh and MVAh.
    """

    def objective(inputs: dict[str, Array]) -> tuple[Array, Array]:
        varied = feeder.replace(**inputs)
        solution = layer.solve(
            varied,
            model=model,
            backend=backend,
            smoothing=smoothing,
        )
        return _total_objective(varied, solution), solution.ok

    # Each scenario gets inputs of its own, so the gradient of the total holds every scenario's.
    inputs = {
        name: jnp.broadcast_to(values, feeder.batch_shape + values.shape[-1:])
        for name, values in feeder.numbers().items()
        if name in ("p_demand", "q_demand", "flow_limit")
    }
    gradient, ok = jax.grad(objective, has_aux=True)(inputs)
    return _in_the_papers_order(feeder, gradient, ok)


@compiled
def paper_objective(feeder: Feeder, solution: Solution) -> Float[Array, "*batch"]:
    """The paper's J: the dispatch's cost, less that of buying all demand at the substation.

    With the paper's linear costs this is Σ (c_g − c_s) p_g. It is computed from the dispatch.

    Args:
        feeder: the one that was solved.
        solution: its solution, in either model.

    Returns:
        J, per hour.
    """
    p, q = fill_failed(solution.ok, (solution.p_gen, solution.q_gen), 0)
    first = feeder.tree.balancing_generators[feeder.tree.substation]
    bought = (jnp.where(first >= 0, feeder.gen_cost[..., first], 0) * feeder.p_demand).sum(axis=-1)
    return jnp.where(solution.ok, dispatch_cost(feeder, p, q) - bought, jnp.nan)


@compiled
def _total_objective(feeder: Feeder, solution: Solution) -> Array:
    return paper_objective(feeder, solution).sum(where=solution.ok)


@compiled
def _in_the_papers_order(feeder: Feeder, gradient: dict[str, Array], ok: Array) -> MarginalCosts:
    loads = load_buses(feeder)
    by_demand = [gradient["p_demand"][..., loads], gradient["q_demand"][..., loads]]
    costs = MarginalCosts(-jnp.concatenate(by_demand, axis=-1), gradient["flow_limit"])
    return fill_failed(ok, costs, jnp.nan)
