"""The dual function: a lower bound on the cost from any multipliers, with no solve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax.network import Feeder, physics
from ldfjax.network.arrays import pair, sum_by
from ldfjax.network.physics import magnitude
from ldfjax.network.programs import compiled
from ldfjax.pricing.binding import NEGLIGIBLE, price_scale
from ldfjax.pricing.multipliers import Multipliers

_BISECTIONS = 50


@compiled
def cost_lower_bound(feeder: Feeder, multipliers: Multipliers) -> Float[Array, "*batch"]:
    """A number that the linear model's cost cannot lie below, and equals at its own multipliers.

    It is the minimum of the Lagrangian: what demand pays at these prices, less the most profit
    that generators could make and the rent of every limit. It falls linearly in each rating, at the
    length of `multipliers.line`, so one set of multipliers bounds the cost at every rating.

    Power balance caps an unlimited generator. Only if two of them could trade without end can the
    bound be −inf: when a price exceeds such an offer by over a millionth of the dearest one.

    Args:
        feeder: one scenario, or a batch.
        multipliers: any.

    Returns:
        The bound, per hour. It says nothing of the AC model's cost.
    """
    multipliers = multipliers.restricted(feeder)
    prices = multipliers.prices(feeder)
    payments = (prices * pair(feeder.p_demand, feeder.q_demand)).sum(axis=(-2, -1))
    return (
        feeder.fixed_cost
        + payments
        - _best_profit(feeder, prices[..., feeder.tree.gen_bus]).sum(axis=-1)
        - _line_rent(feeder, multipliers.line).sum(axis=-1)
        - _voltage_rent(feeder, multipliers.voltage)
    )


def _line_rent(feeder: Feeder, line: Array) -> Array:
    length = magnitude((line**2).sum(axis=-2))
    return length * jnp.where(jnp.isfinite(feeder.flow_limit), feeder.flow_limit, 0)


def _voltage_rent(feeder: Feeder, voltage: Array) -> Array:
    """The most that the limits could earn, at the best voltage that each substation may take."""
    tree = feeder.tree
    pull = sum_by(tree.substation, len(tree.roots), voltage * physics.voltage_gain(feeder))
    low, high = (limit[..., tree.roots] for limit in physics.squared_voltage_limits(feeder))
    best = jnp.where(pull > 0, high, low)
    noise = NEGLIGIBLE * (price_scale(feeder) * physics.power_scale(feeder))[..., None]
    best = jnp.where(jnp.isinf(best) & (abs(pull) <= noise), jnp.clip(1, low, high), best)
    limit = jnp.where(voltage > 0, feeder.v_min, jnp.where(voltage < 0, feeder.v_max, 0))
    return (pull * best).sum(axis=-1) - (voltage * limit**2).sum(axis=-1)


def _best_profit(feeder: Feeder, prices: Float[Array, "*batch 2 generator"]) -> Array:
    """Per generator. An inverter's limit enters by a multiplier: any gives a bound."""
    margin = prices - pair(feeder.gen_cost, feeder.reactive_cost)
    curvature = pair(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic)
    s_max = feeder.s_max[..., None, :]
    low, high = (jnp.clip(limit, -s_max, s_max) for limit in _reachable_outputs(feeder))
    radius = jnp.where(jnp.isfinite(s_max), s_max, 0)
    charge = _inverter_multiplier(*jax.lax.stop_gradient((margin, curvature, low, high, radius)))

    output = _best_output(margin, curvature + charge, low, high)
    endless = jnp.isinf(output)
    output = jnp.where(endless, jnp.clip(0, low, high), output)
    noise = NEGLIGIBLE * price_scale(feeder)[..., None, None]
    profit = (margin - (curvature + charge) * output) * output + charge * radius**2 / 2
    return jnp.where(endless & (abs(margin) > noise), jnp.inf, profit).sum(axis=-2)


def _best_output(margin: Array, curvature: Array, low: Array, high: Array) -> Array:
    peak = margin / (2 * jnp.where(curvature > 0, curvature, 1))
    wish = jnp.where(curvature > 0, peak, jnp.where(margin > 0, jnp.inf, -jnp.inf))
    return jnp.clip(wish, low, high)


def _inverter_multiplier(
    margin: Array, curvature: Array, low: Array, high: Array, radius: Array
) -> Array:
    """The least charge on p² + q² that keeps the best output within the radius, by bisection."""
    usual = abs(margin).sum(axis=-2, keepdims=True) / jnp.where(radius > 0, radius, jnp.inf)
    zero = jnp.zeros_like(usual + (curvature + jnp.clip(0, low, high)).sum(axis=-2, keepdims=True))

    def charge(share: Array) -> Array:
        return usual * share / (1 - 0.999 * share)

    def halve(step: Array, share: Array) -> Array:
        more = share + jnp.exp2(-1 - step.astype(share.dtype))
        output = _best_output(margin, curvature + charge(more), low, high)
        return jnp.where((output**2).sum(axis=-2, keepdims=True) > radius**2, more, share)

    steps = jnp.where((radius > 0).any(), _BISECTIONS, 0)
    return charge(jax.lax.fori_loop(0, steps, halve, zero))


def _reachable_outputs(feeder: Feeder) -> tuple[Array, Array]:
    """Each generator's limits, narrowed to what the demand and the others in its tree allow."""
    substation, count = feeder.tree.substation, len(feeder.tree.roots)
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
