"""The linear system of an implicit derivative, at a single bus and at a single offer.

Its matrix `K` is the Hessian of `lagrangian.lagrangian` at the optimum, which has the same blocks
as a Newton step. A marginal offer responds some 10¹² times to its price, so one solve leaves few
digits in its output. Iterative refinement recovers them.

Where the optimum jumps, `K` would be singular but for `E`, its terms that vanish with the barrier
parameter. `K⁻¹ b` then holds the barrier's own slope. `I − K⁻¹ E` is zero in those directions and
the identity in all others, so it filters the jump out and leaves the rest. What the Schur
complement of a horizon adds for its rounding would hide a jump, so the filter counts it in both.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, where, zeros_like
from ldfjax.solver.ipm import newton, settings
from ldfjax.solver.kkt.blocks import RatingBlock, Step, along_normal, rating_rise
from ldfjax.solver.models import Model
from ldfjax.solver.placeholders import Jacobian
from ldfjax.solver.problem import Bus, BusUnknowns, Offer, OfferUnknowns, Sides, Terms
from ldfjax.solver.triples import Triple, minus, nothing, plus


class PathPoint(NamedTuple):
    """The point of the central path at which to differentiate."""

    barrier: Real
    is_exact: Real  # 1 if the barrier only stands in for zero, and 0 if it smooths
    min_curvature: Real  # as in `kkt.blocks`
    is_transposed: Real  # 1 in reverse mode, and 0 in forward mode


class OfferBlock(NamedTuple):
    bounds: Sides  # multiplier over slack
    proximal: Real  # what an exact optimum adds to the curvature, where no bound is in sight
    response: Real


def curvatures(dual: Sides, barrier: Real) -> Sides:
    """Multiplier over slack for each bound, given their product."""
    inverse = 1.0 / barrier
    return Sides(dual.low * dual.low * inverse, dual.high * dual.high * inverse)


def rating_block(bus: Bus, slope: Real, at: BusUnknowns, barrier: Real) -> RatingBlock:
    """The `η` of this block is the change in the rating's multiplier."""
    over_limit, dual = 1.0 / bus.limit, at.rating_dual
    p, q = at.branch.p * over_limit, at.branch.q * over_limit
    return RatingBlock(dual * over_limit, p, q, -0.5 * bus.limit * slope, barrier / (dual * dual))


def offer_block(offer: Offer, at: OfferUnknowns, point: PathPoint, weight: Real) -> OfferBlock:
    weight = weight * offer.share
    bounds = curvatures(at.bound_dual, weight * point.barrier)
    own = offer.curvature + (bounds.low + bounds.high)
    least = newton.proximal_curvature(offer, at.output, weight * point.barrier)
    proximal = point.is_exact * maximum(least - own, 0.0)
    return OfferBlock(bounds, proximal, 1.0 / maximum(own, least))


def bus_rhs(
    rating: RatingBlock,
    voltage: Sides,
    rhs: BusUnknowns,
    x: BusUnknowns,
    elastic: Real,
    terms: Terms,
    above: Triple,
    onward: Triple,
) -> Step:
    """What `x` misses. The last three are as in `newton.bus_residual`, for `x`."""
    u, w, eta = x.node, x.branch, x.rating_dual
    p, q = rating_rise(rating, w, eta)
    unmet, fall = minus(onward, terms.received), minus(above, u)
    duals = _bound_duals(voltage, rhs.voltage_dual, u.v, 0.0)
    node, branch, rise = rhs.node, rhs.branch, terms.rise
    return Step(
        Triple(unmet.p - node.p, unmet.q - node.q, unmet.v + node.v + duals.low - duals.high),
        Triple(
            fall.p + (p + rise.p) - branch.p,
            fall.q + (q + rise.q) - branch.q,
            fall.v + rise.v + branch.v,
        ),
        rhs.rating_dual - (along_normal(rating, w, above.v) - elastic) + rating.epsilon * eta,
    )


def offer_rhs(
    offer: Offer, block: OfferBlock, rhs: OfferUnknowns, x: OfferUnknowns, price: Real
) -> Real:
    """What `x` misses of the offer's stationarity, given its change in `price`."""
    duals = _bound_duals(block.bounds, rhs.bound_dual, x.output, 0.0)
    curvature = offer.curvature + block.proximal
    return (rhs.output + price) - curvature * x.output + duals.low - duals.high


def improve_bus(voltage: Sides, rhs: BusUnknowns, x: BusUnknowns, step: Step) -> BusUnknowns:
    return BusUnknowns(
        plus(x.node, step.node),
        plus(x.branch, step.branch),
        _bound_duals(voltage, rhs.voltage_dual, x.node.v, step.node.v),
        x.rating_dual + step.rating,
    )


def improve_offer(
    block: OfferBlock, rhs: OfferUnknowns, x: OfferUnknowns, change: Real
) -> OfferUnknowns:
    duals = _bound_duals(block.bounds, rhs.bound_dual, x.output, change)
    return OfferUnknowns(x.output + change, duals)


def may_jump(point: PathPoint, largest_rhs: Real, largest_answer: Real) -> Flag:
    return point.is_exact * largest_answer > settings.STEEP * largest_rhs


def slight_curvature(model: Model, bus: Bus, at: Jacobian, w: Triple, v_above: Real) -> Triple:
    """The Hessian of a branch's losses times its flows and its parent's `v`, if they are free.

    A price of zero comes out as small as the barrier parameter, and so does their curvature.
    """
    zero = zeros_like(v_above)
    flow, above = Triple(w.p, w.q, zero), Triple(zero, zero, v_above)
    sent, _, rise = model.multiply(bus.parameters, at, nothing(zero), flow, above)
    size = abs(w.p) + abs(w.q) + abs(v_above)
    share = where(abs(rise.p) + abs(rise.q) < settings.SLIGHT_CURVATURE * size, 1.0, zero)
    return Triple(share * rise.p, share * rise.q, -share * sent.v)


def bus_barrier_terms(
    rating: RatingBlock,
    voltage: Sides,
    point: PathPoint,
    x: BusUnknowns,
    v_above: Real,
    own: Triple,
) -> tuple[BusUnknowns, Real]:
    """`E x`: the curvature of the limits that do not bind, and the slack of those that do.

    A rating's slack enters as a change of its limit would, which also scales `θ`. So the filter
    moves tied ratings until they stay tied, and `E` is not quite symmetric. The second result
    is to be added to the parent's `v`. `own` is the `slight_curvature` of the branch.
    """
    w, zero, epsilon = x.branch, zeros_like(x.rating_dual), rating.epsilon
    binds, loose = epsilon * settings.STEEP < 1.0, epsilon > settings.STEEP
    rigid = rating.curvature > settings.RIGID_CURVATURE
    along, k = along_normal(rating, w, v_above), where(rigid, 0.0, rating.curvature)
    slack = where(binds, -epsilon * (x.rating_dual + point.is_transposed * k * along), 0.0)
    eta = where(loose, along / epsilon, (1.0 - point.is_transposed) * k * slack)
    is_slight = point.barrier < settings.SLIGHT_DUAL * settings.SLIGHT_DUAL * epsilon
    k = where(rigid, -rating.curvature, where(loose | is_slight, k, 0.0))
    v, duals = _box_barrier_terms(voltage, x.node.v, x.voltage_dual)
    p, q = k * w.p + rating.normal_p * eta, k * w.q + rating.normal_q * eta
    flow = Triple(p + own.p, q + own.q, zero)
    return BusUnknowns(Triple(zero, zero, v), flow, duals, slack), rating.normal_v * eta + own.v


def offer_barrier_terms(block: OfferBlock, x: OfferUnknowns) -> OfferUnknowns:
    output, duals = _box_barrier_terms(block.bounds, x.output, x.bound_dual)
    return OfferUnknowns(output + block.proximal * x.output, duals)


def _box_barrier_terms(curvature: Sides, value: Real, dual: Sides) -> tuple[Real, Sides]:
    (loose_low, low), (loose_high, high) = (
        _bound_barrier_terms(curvature.low),
        _bound_barrier_terms(curvature.high),
    )
    return (loose_low + loose_high) * value, Sides(-low * dual.low, -high * dual.high)


def _bound_barrier_terms(curvature: Real) -> tuple[Real, Real]:
    """A bound's curvature if it is loose, and its inverse if it binds. At a kink it has neither."""
    loose, binds = curvature * settings.STEEP < 1.0, curvature > settings.STEEP
    return where(loose, curvature, 0.0), where(binds, 1.0 / curvature, 0.0)


def _bound_duals(curvature: Sides, rhs: Sides, x: Real, change: Real) -> Sides:
    # `change` comes last: at a bound it is smaller than the rounding error of `x`.
    return Sides(
        -curvature.low * ((x + rhs.low) + change),
        curvature.high * ((x - rhs.high) + change),
    )
