"""The linear system of an implicit derivative, at a single bus and at a single offer.

Its matrix `K` is the Hessian of `lagrangian.lagrangian` at the optimum, which has the same blocks
as a Newton step. A marginal offer responds some 10¹² times to its price, so one solve leaves few
digits in its output. Iterative refinement recovers them.

Where the optimum jumps, `K` would be singular but for `E`, its terms that vanish with the barrier
parameter. `K⁻¹ b` then holds the slope of the barrier's ramp. `I − K⁻¹ E` is zero in those
directions and the identity in all others, so it filters the jump out and leaves the rest.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, where, zeros_like
from ldfjax.solver.ipm import newton, settings
from ldfjax.solver.kkt.blocks import RatingBlock, Step, rating_rise
from ldfjax.solver.placeholders import Bus
from ldfjax.solver.problem import BusUnknowns, Offer, OfferUnknowns, Sides, Terms
from ldfjax.solver.triples import Triple, minus, plus


class Centre(NamedTuple):
    """The point of the central path at which to differentiate."""

    barrier: Real
    is_exact: Real  # 1 if the barrier only stands in for zero, and 0 if it smooths
    floor: Real  # as in `kkt.blocks`
    is_transposed: Real  # 1 in reverse mode, and 0 in forward mode


class OfferBlock(NamedTuple):
    bounds: Sides  # multiplier over slack
    proximal: Real  # what an exact optimum adds to the curvature, where no bound is in sight
    response: Real


def curvatures(price: Sides, barrier: Real) -> Sides:
    """Multiplier over slack for each bound, given their product."""
    inverse = 1.0 / barrier
    return Sides(price.low * price.low * inverse, price.high * price.high * inverse)


def rating_block(bus: Bus, at: BusUnknowns, barrier: Real) -> RatingBlock:
    """The `η` of this block is the change in the flow price."""
    over_limit, price = 1.0 / bus.limit, at.flow_price
    p, q = at.branch.p * over_limit, at.branch.q * over_limit
    return RatingBlock(price * over_limit, p, q, barrier / (price * price))


def offer_block(offer: Offer, at: OfferUnknowns, centre: Centre, weight: Real) -> OfferBlock:
    weight = weight * offer.share
    bounds = curvatures(at.bound_price, weight * centre.barrier)
    own = offer.curvature + (bounds.low + bounds.high)
    least = newton.proximal_curvature(offer, at.output, weight * centre.barrier)
    proximal = centre.is_exact * maximum(least - own, 0.0)
    return OfferBlock(bounds, proximal, 1.0 / maximum(own, least))


def bus_rhs(
    rating: RatingBlock,
    voltage: Sides,
    rhs: BusUnknowns,
    guess: BusUnknowns,
    terms: Terms,
    above: Triple,
    onward: Triple,
) -> Step:
    """What `guess` misses. The last three are as in `newton.bus_residual`, for the guess."""
    u, w, eta = guess.node, guess.branch, guess.flow_price
    p, q = rating_rise(rating, w, eta)
    unmet, fall = minus(onward, terms.received), minus(above, u)
    prices = _bound_prices(voltage, rhs.voltage_price, u.v, 0.0)
    node, branch, rise = rhs.node, rhs.branch, terms.rise
    return Step(
        Triple(unmet.p - node.p, unmet.q - node.q, unmet.v + node.v + prices.low - prices.high),
        Triple(
            fall.p + (p + rise.p) - branch.p,
            fall.q + (q + rise.q) - branch.q,
            fall.v + rise.v + branch.v,
        ),
        rhs.flow_price - rating.normal_p * w.p - rating.normal_q * w.q + rating.epsilon * eta,
    )


def offer_rhs(
    offer: Offer, block: OfferBlock, rhs: OfferUnknowns, guess: OfferUnknowns, price: Real
) -> Real:
    """What `guess` misses of the offer's stationarity, given the guessed change in `price`."""
    prices = _bound_prices(block.bounds, rhs.bound_price, guess.output, 0.0)
    curvature = offer.curvature + block.proximal
    return (rhs.output + price) - curvature * guess.output + prices.low - prices.high


def improve_bus(voltage: Sides, rhs: BusUnknowns, guess: BusUnknowns, step: Step) -> BusUnknowns:
    return BusUnknowns(
        plus(guess.node, step.node),
        plus(guess.branch, step.branch),
        _bound_prices(voltage, rhs.voltage_price, guess.node.v, step.node.v),
        guess.flow_price + step.rating,
    )


def improve_offer(
    block: OfferBlock, rhs: OfferUnknowns, guess: OfferUnknowns, change: Real
) -> OfferUnknowns:
    prices = _bound_prices(block.bounds, rhs.bound_price, guess.output, change)
    return OfferUnknowns(guess.output + change, prices)


def may_jump(centre: Centre, largest_rhs: Real, largest_answer: Real) -> Flag:
    return centre.is_exact * largest_answer > settings.STEEP * largest_rhs


def bus_ramp(rating: RatingBlock, voltage: Sides, centre: Centre, x: BusUnknowns) -> BusUnknowns:
    """`E x`: the curvature of the limits that do not bind, and the slack of those that do.

    A rating's slack enters as a change of its limit would, which also scales `θ`. So the filter
    moves tied ratings until they stay tied, and `E` is not quite symmetric.
    """
    w, zero, epsilon = x.branch, zeros_like(x.flow_price), rating.epsilon
    binds, loose = epsilon * settings.STEEP < 1.0, epsilon > settings.STEEP
    rigid = rating.curvature > settings.RIGID_CURVATURE
    along, k = rating.normal_p * w.p + rating.normal_q * w.q, where(rigid, 0.0, rating.curvature)
    slack = where(binds, -epsilon * (x.flow_price + centre.is_transposed * k * along), 0.0)
    eta = where(loose, along / epsilon, (1.0 - centre.is_transposed) * k * slack)
    k = where(rigid, -rating.curvature, where(loose, k, 0.0))
    v, prices = _box_ramp(voltage, x.node.v, x.voltage_price)
    flow = Triple(k * w.p + rating.normal_p * eta, k * w.q + rating.normal_q * eta, zero)
    return BusUnknowns(Triple(zero, zero, v), flow, prices, slack)


def offer_ramp(block: OfferBlock, x: OfferUnknowns) -> OfferUnknowns:
    output, prices = _box_ramp(block.bounds, x.output, x.bound_price)
    return OfferUnknowns(output + block.proximal * x.output, prices)


def _box_ramp(curvature: Sides, value: Real, price: Sides) -> tuple[Real, Sides]:
    (loose_low, low), (loose_high, high) = _bound_ramp(curvature.low), _bound_ramp(curvature.high)
    return (loose_low + loose_high) * value, Sides(-low * price.low, -high * price.high)


def _bound_ramp(curvature: Real) -> tuple[Real, Real]:
    """A bound's curvature if it is loose, and its inverse if it binds. At a kink it has neither."""
    loose, binds = curvature * settings.STEEP < 1.0, curvature > settings.STEEP
    return where(loose, curvature, 0.0), where(binds, 1.0 / curvature, 0.0)


def _bound_prices(curvature: Sides, rhs: Sides, guess: Real, change: Real) -> Sides:
    # `change` comes last: at a bound it is smaller than the rounding error of `guess`.
    return Sides(
        -curvature.low * ((guess + rhs.low) + change),
        curvature.high * ((guess - rhs.high) + change),
    )
