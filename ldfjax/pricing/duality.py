"""The dual function: a lower bound on the cost from any multipliers, with no solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax.network import Feeder, physics
from ldfjax.network.arrays import pair, sum_by
from ldfjax.network.physics import magnitude
from ldfjax.network.programs import compiled
from ldfjax.network.shedding import as_offers
from ldfjax.pricing.binding import NEGLIGIBLE, price_scale
from ldfjax.pricing.multipliers import Multipliers, most_per_squared_voltage
from ldfjax.pricing.offers import earnings

_BISECTIONS = 50


@compiled
def cost_lower_bound(feeder: Feeder, multipliers: Multipliers) -> Float[Array, "*batch"]:
    """A number that the linear model's cost cannot lie below, and equals at its own multipliers.

    It is the minimum of the Lagrangian: what demand pays at these prices, less the most profit
    that generators could make and the rent of every limit. It falls linearly in each rating, so one
    set of multipliers bounds the cost at every rating.

    Power balance caps an unlimited generator. The bound is −inf only if two of them could trade
    without end, at a price that exceeds an offer by over a millionth of the dearest one, or if it
    would pay a free substation to break a soft voltage limit.

    Args:
        feeder: one scenario, or a batch.
        multipliers: any.

    Returns:
        The bound, per hour. It says nothing of the AC model's cost.
    """
    feeder = as_offers(feeder)
    multipliers = multipliers.restricted(feeder)
    prices = multipliers.prices(feeder)
    payments = (prices * pair(*physics.nominal_demand(feeder))).sum(axis=(-2, -1))
    return (
        feeder.fixed_cost
        + payments
        - _best_profit(feeder, prices[..., feeder.tree.gen_bus]).sum(axis=-1)
        - _line_rent(feeder, multipliers.line).sum(axis=-1)
        - _voltage_rent(feeder, multipliers.voltage)
    )


def _line_rent(feeder: Feeder, line: Array) -> Array:
    length = magnitude((line**2).sum(axis=-2))
    # Beyond its penalty, a price also earns on the overload of a soft rating.
    is_over = length > feeder.flow_penalty
    penalty = jnp.where(is_over, feeder.flow_penalty, 1)
    length = jnp.where(is_over, (length**2 / penalty + penalty) / 2, length)
    return length * jnp.where(jnp.isfinite(feeder.flow_limit), feeder.flow_limit, 0)


def _voltage_rent(feeder: Feeder, voltage: Array) -> Array:
    """The most that the limits could earn, at the best voltage that each substation may take."""
    tree = feeder.tree
    pull = sum_by(tree.substation, len(tree.roots), voltage * physics.voltage_gain(feeder))
    low, high = (limit[..., tree.roots] for limit in physics.squared_voltage_limits(feeder))
    best = jnp.where(pull > 0, high, low)
    noise = NEGLIGIBLE * (price_scale(feeder) * physics.power_scale(feeder))[..., None]
    best = jnp.where(jnp.isinf(best) & (abs(pull) <= noise), jnp.clip(1, low, high), best)
    most = most_per_squared_voltage(feeder, -pull[..., tree.substation])[..., tree.roots]
    endless = ~feeder.layout.has_fixed_voltage[tree.roots] & (abs(pull) > most + noise)
    best = jnp.where(endless, jnp.sign(pull) * jnp.inf, best)  # it pays to break a soft limit
    limit = jnp.where(voltage > 0, feeder.v_min, jnp.where(voltage < 0, feeder.v_max, 0))
    return (pull * best).sum(axis=-1) - (voltage * limit**2).sum(axis=-1)


class _Seller(NamedTuple):
    """The terms of each generator's two decisions, `[*batch, 2, generator]`."""

    margin: Array  # what the first unit earns beyond its cost
    curvature: Array
    low: Array
    high: Array
    q_per_p: Array  # this and the next are `[*batch, generator]`
    radius: Array  # `s_max`, or 0 if there is none


def _best_profit(feeder: Feeder, prices: Float[Array, "*batch 2 generator"]) -> Array:
    """Per generator. An inverter's limit enters by a multiplier: any gives a bound."""
    radius = jnp.where(jnp.isfinite(feeder.s_max), feeder.s_max, 0)
    widest = pair(radius, radius * jnp.hypot(1, feeder.q_per_p))
    widest = jnp.where(jnp.isfinite(feeder.s_max)[..., None, :], widest, jnp.inf)
    low, high = (jnp.clip(limit, -widest, widest) for limit in _reachable_outputs(feeder))
    margin = earnings(feeder, prices) - pair(feeder.gen_cost, feeder.reactive_cost)
    curvature = pair(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic)
    seller = _Seller(margin, curvature, low, high, feeder.q_per_p, radius)
    charge = _inverter_multiplier(jax.lax.stop_gradient(seller))

    output = _best_output(seller, charge)
    endless = jnp.isinf(output)
    output = jnp.where(endless, jnp.clip(0, low, high), output)
    noise = NEGLIGIBLE * price_scale(feeder)[..., None, None]
    profit = jnp.where(
        endless & (abs(margin) > noise), jnp.inf, (margin - curvature * output) * output
    )
    return profit.sum(axis=-2) + charge * _room(seller, output)


def _room(seller: _Seller, output: Array) -> Array:
    """The squared radius less the squared MVA."""
    p, free = jnp.unstack(output, axis=-2)
    return seller.radius**2 - p**2 - (seller.q_per_p * p + free) ** 2


def _best_output(seller: _Seller, charge: Array) -> Array:
    """The two decisions that earn the most, under a charge on the squared MVA."""
    (by_p, by_q), (bend_p, bend_q), low, high = (jnp.unstack(x, axis=-2) for x in seller[:4])
    bend_p, bend_q = bend_p + charge * (1 + seller.q_per_p**2), bend_q + charge
    cross = charge * seller.q_per_p

    def peak(decision: int, slope: Array, bend: Array) -> Array:
        top = slope / (2 * jnp.where(bend > 0, bend, 1))
        wish = jnp.where(bend > 0, top, jnp.where(slope > 0, jnp.inf, -jnp.inf))
        return jnp.clip(wish, low[decision], high[decision])

    def pull(other: Array) -> Array:
        return 2 * cross * jnp.where(jnp.isinf(other), 0, other)  # then there is no charge

    # Find q as if p had no limits. That gives the p that is best within q's limits, and as the
    # profit is concave, clipping it gives the best p of all.
    ratio = cross / jnp.where(bend_p > 0, bend_p, 1)
    p = peak(0, by_p - pull(peak(1, by_q - ratio * by_p, bend_q - ratio * cross)), bend_p)
    return pair(p, peak(1, by_q - pull(p), bend_q))


def _inverter_multiplier(seller: _Seller) -> Array:
    """The least charge on p² + q² that keeps the best output within the radius, by bisection."""
    scale = abs(seller.margin).sum(axis=-2) * (1 + abs(seller.q_per_p))
    usual = scale / jnp.where(seller.radius > 0, seller.radius, jnp.inf)
    zero = jnp.zeros_like(usual + (seller.curvature + seller.low + seller.high).sum(axis=-2))

    def charge(share: Array) -> Array:
        return usual * share / (1 - 0.999 * share)

    def halve(step: Array, share: Array) -> Array:
        more = share + jnp.exp2(-1 - step.astype(share.dtype))
        return jnp.where(_room(seller, _best_output(seller, charge(more))) < 0, more, share)

    steps = jnp.where((seller.radius > 0).any(), _BISECTIONS, 0)
    return charge(jax.lax.fori_loop(0, steps, halve, zero))


def _reachable_outputs(feeder: Feeder) -> tuple[Array, Array]:
    """Each decision's limits, narrowed to what the demand and the others in its tree allow."""
    substation, count = feeder.tree.substation, len(feeder.tree.roots)
    home = substation[feeder.tree.gen_bus]
    p, q = (sum_by(substation, count, x)[..., home] for x in physics.nominal_demand(feeder))

    def total(values: Array) -> Array:
        return sum_by(home, count, values)[..., home]

    def most_of_the_others(limits: Array) -> Array:
        endless = jnp.isinf(limits)
        finite = jnp.where(endless, 0, limits)
        # A huge limit of one's own would otherwise round the others away.
        rounding = 8 * jnp.finfo(limits.dtype).eps * total(abs(finite))
        any_endless = total(endless.astype(limits.dtype)) > endless
        return jnp.where(any_endless, jnp.inf, total(finite) - finite + rounding)

    def most_tied(sign: int) -> Array:
        """The most MVAr of that sign that real output can bring to the tree."""
        slope = sign * feeder.q_per_p
        end = jnp.where(slope > 0, p_high, jnp.where(slope < 0, p_low, 0))
        most = total(slope * jnp.where(jnp.isinf(end), 0, end))
        return jnp.where(total(jnp.isinf(end).astype(end.dtype)) > 0, jnp.inf, most)

    p_low = jnp.maximum(feeder.p_min, p - most_of_the_others(feeder.p_max))
    p_high = jnp.minimum(feeder.p_max, p + most_of_the_others(-feeder.p_min))
    q_low = jnp.maximum(feeder.q_min, q - most_tied(1) - most_of_the_others(feeder.q_max))
    q_high = jnp.minimum(feeder.q_max, q + most_tied(-1) + most_of_the_others(-feeder.q_min))
    return pair(p_low, q_low), pair(p_high, q_high)
