"""The dual function: a lower bound on the cost from any multipliers, with no solve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax.network import Feeder
from ldfjax.pricing.arrays import pair, substation_of, sum_by
from ldfjax.pricing.binding import NEGLIGIBLE, price_scale
from ldfjax.pricing.multipliers import Multipliers, voltage_gain


@jax.jit
def cost_lower_bound(feeder: Feeder, multipliers: Multipliers) -> Float[Array, "*batch"]:
    """A number that the optimal cost cannot lie below, and equals at the optimal multipliers.

    It is the minimum of the Lagrangian: what demand pays at these prices, less the most profit
    that generators could make and the rent of every limit. It falls linearly in each rating, at the
    length of `multipliers.line`, so one set of multipliers bounds the cost at every rating.

    Power balance caps an unlimited generator. Only if two of them could trade without end can the
    bound be −inf: when a price exceeds such an offer by over a millionth of the dearest one.
    """
    multipliers = multipliers.restricted(feeder)
    prices = multipliers.prices(feeder)
    payments = (prices * pair(feeder.p_demand, feeder.q_demand)).sum(axis=(-2, -1))
    return (
        feeder.fixed_cost
        + payments
        - _best_profit(feeder, prices[..., feeder.tree.gen_bus]).sum(axis=(-2, -1))
        - _line_rent(feeder, multipliers.line).sum(axis=-1)
        - _voltage_rent(feeder, multipliers.voltage).sum(axis=-1)
    )


def _line_rent(feeder: Feeder, line: Array) -> Array:
    squared = (line**2).sum(axis=-2)
    length = jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))
    return length * jnp.where(jnp.isfinite(feeder.flow_limit), feeder.flow_limit, 0)


def _voltage_rent(feeder: Feeder, voltage: Array) -> Array:
    v_slack = feeder.v_slack if isinstance(feeder.slack_bus, tuple) else feeder.v_slack[..., None]
    unloaded = voltage_gain(feeder) * v_slack[..., substation_of(feeder.tree)] ** 2
    limit = jnp.where(voltage > 0, feeder.v_min, jnp.where(voltage < 0, feeder.v_max, 0))
    return voltage * (unloaded - limit**2)


def _best_profit(feeder: Feeder, prices: Float[Array, "*batch 2 generator"]) -> Array:
    margin = prices - pair(feeder.gen_cost, feeder.reactive_cost)
    curvature = pair(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic)
    low, high = _reachable_outputs(feeder)
    peak = margin / (2 * jnp.where(curvature > 0, curvature, 1))
    output = jnp.clip(
        jnp.where(curvature > 0, peak, jnp.where(margin > 0, jnp.inf, -jnp.inf)), low, high
    )
    endless = jnp.isinf(output)
    output = jnp.where(endless, jnp.clip(0, low, high), output)
    noise = NEGLIGIBLE * price_scale(feeder)[..., None, None]
    profit = (margin - curvature * output) * output
    return jnp.where(endless & (abs(margin) > noise), jnp.inf, profit)


def _reachable_outputs(feeder: Feeder) -> tuple[Array, Array]:
    """Each generator's limits, narrowed to what the demand and the others in its tree allow."""
    substation, count = substation_of(feeder.tree), len(feeder.tree.roots)
    home = substation[feeder.tree.gen_bus]
    demand = sum_by(substation, count, pair(feeder.p_demand, feeder.q_demand))[..., home]

    def total(values: Array) -> Array:
        return sum_by(home, count, values)[..., home]

    def most_of_the_others(limits: Array) -> Array:
        endless = jnp.isinf(limits)
        finite = jnp.where(endless, 0, limits)
        # A huge limit of one's own would otherwise round the others away.
        rounding = 8 * jnp.finfo(limits.dtype).eps * total(abs(finite))
        any_endless = total(endless.astype(limits.dtype)) > endless
        return jnp.where(any_endless, jnp.inf, total(finite) - finite + rounding)

    low, high = pair(feeder.p_min, feeder.q_min), pair(feeder.p_max, feeder.q_max)
    return (
        jnp.maximum(low, demand - most_of_the_others(high)),
        jnp.minimum(high, demand + most_of_the_others(-low)),
    )
