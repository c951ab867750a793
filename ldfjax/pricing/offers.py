"""A generator's two decisions, and what each earns at the prices of its bus.

They are its real output, which brings `q_per_p` MVAr with each MW, and the free part of its
reactive output. Limits and costs apply to those two. Every feeder here has been through
`shedding.as_offers`.
"""

from jaxtyping import Array, Float

from ldfjax.network import Feeder
from ldfjax.network.arrays import any_rank, pair


@any_rank
def decisions(feeder: Feeder, p_gen: Array, q_gen: Array) -> Float[Array, "*batch 2 generator"]:
    return pair(p_gen, q_gen - feeder.q_per_p * p_gen)


@any_rank
def earnings(
    feeder: Feeder, prices: Float[Array, "*#batch 2 generator"]
) -> Float[Array, "*batch 2 generator"]:
    """What a unit of each decision earns, given the prices of a MW and of a MVAr."""
    real, reactive = prices[..., 0, :], prices[..., 1, :]
    return pair(real + feeder.q_per_p * reactive, reactive)


@any_rank
def marginal_offers(feeder: Feeder, decided: Array) -> Float[Array, "*batch 2 generator"]:
    """What one more unit of each decision costs."""
    curvature = pair(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic)
    return pair(feeder.gen_cost, feeder.reactive_cost) + 2 * curvature * decided
