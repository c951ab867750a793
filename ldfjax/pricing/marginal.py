"""The paper's marginal costs, by differentiating through the dispatch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax import layer
from ldfjax.layer import Backend, Model, Solution
from ldfjax.layer.kinds import refuse_other_kind
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, physics
from ldfjax.network.batches import fill_failed
from ldfjax.network.programs import compiled
from ldfjax.network.shedding import as_offers
from ldfjax.network.three_phase.feeder import refuse_three_phases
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

    With soft limits they are derivatives of the cost, so that the penalties count.

    Args:
        feeder: one scenario, or a batch.
        model, backend, smoothing: as for `solve`.

    Returns:
        The two gradients, per MWh, MVArh and MVAh.
    """
    refuse_three_phases("marginal_costs", feeder)

    def total_cost(inputs: dict[str, Array]) -> tuple[Array, Solution]:
        varied = feeder.replace(**inputs)
        solution = layer.solve(varied, model=model, backend=backend, smoothing=smoothing)
        return _dispatch_cost(varied, solution).sum(), solution

    # Each scenario gets inputs of its own, so the gradient of the total holds every scenario's.
    # An injection is firm, as a shunt is, whereas demand may be shed or follow the voltage.
    inputs = {
        name: jnp.broadcast_to(values, feeder.batch_shape + values.shape[-1:])
        for name, values in feeder.numbers().items()
        if name in ("shunt_p", "shunt_q", "flow_limit")
    }
    return _in_the_papers_terms(feeder, *jax.grad(total_cost, has_aux=True)(inputs))


@compiled
def paper_objective(feeder: Feeder, solution: Solution) -> Float[Array, "*batch"]:
    """The paper's J: the dispatch's cost, less that of buying demand and shunts at the substation.

    With the paper's linear costs this is Σ (c_g − c_s) p_g. It is computed from the dispatch.
    With soft limits it includes their penalties.

    Args:
        feeder: the one that was solved.
        solution: its solution, in either model.

    Returns:
        J, per hour.
    """
    refuse_other_kind("paper_objective", feeder, solution)
    bought = (_substation_cost(feeder) * physics.nominal_demand(feeder)[0]).sum(axis=-1)
    return jnp.where(solution.ok, _dispatch_cost(feeder, solution) - bought, jnp.nan)


def _substation_cost(feeder: Feeder) -> Float[Array, "*batch bus"]:
    first = feeder.tree.balancing_generators[feeder.tree.substation]
    return jnp.where(first >= 0, feeder.gen_cost[..., first], 0)


@compiled
def _dispatch_cost(feeder: Feeder, solution: Solution) -> Array:
    """With the penalties of soft limits. It is zero for a scenario that failed."""
    if feeder.has_soft_limits:
        return jnp.where(solution.ok, solution.cost - feeder.fixed_cost, 0)
    p, q = fill_failed(solution.ok, (solution.p_gen, solution.q_gen), 0)
    return physics.dispatch_cost(as_offers(feeder), p, q)


@compiled
def _in_the_papers_terms(
    feeder: Feeder, gradient: dict[str, Array], solution: Solution
) -> MarginalCosts:
    drawn = fill_failed(solution.ok, solution.voltage, 1) ** 2 if has_losses(solution.model) else 1
    real = _substation_cost(feeder) - gradient["shunt_p"] / drawn
    reactive, loads = -gradient["shunt_q"] / drawn, load_buses(feeder)
    c_load = jnp.concatenate([real[..., loads], reactive[..., loads]], axis=-1)
    return fill_failed(solution.ok, MarginalCosts(c_load, gradient["flow_limit"]), jnp.nan)
