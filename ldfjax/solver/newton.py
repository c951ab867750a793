"""One iteration of the interior-point method, at a single bus and at a single offer.

A driver applies these to every bus and offer, and joins them with the sweeps of `circuit`.
"""

from typing import NamedTuple

from ldfjax.solver import box, cone
from ldfjax.solver.arithmetic import Real, maximum, minimum, zeros_like
from ldfjax.solver.box import Box
from ldfjax.solver.circuit import Drive, Impedance, Move, Triple, minus
from ldfjax.solver.cone import Cone, ConeScaling, Vector
from ldfjax.solver.problem import Bus, BusUnknowns, Offer, OfferUnknowns, Sides

_FIRST_PRICE = 0.7  # a little under the typical cost, which is 1


class BusPoint(NamedTuple):
    potential: Triple
    current: Triple
    band: Box
    rating: Cone


class BusScaling(NamedTuple):
    band: Sides
    rating: ConeScaling


class BusResidual(NamedTuple):
    """How far the bus's and the branch's equations of the circuit are from holding."""

    bus: Triple
    branch: Triple


class BusAim(NamedTuple):
    band: Sides
    rating: Vector


class OfferPoint(NamedTuple):
    output: Real
    bounds: Box


class OfferScaling(NamedTuple):
    bounds: Sides
    response: Real  # output per unit of price
    margin: Real  # price less marginal cost


class Lengths(NamedTuple):
    """A number for the primal and for the dual half of a step."""

    primal: Real
    dual: Real


class Stride(NamedTuple):
    """How far to step. A bound that this would break takes a shorter step of its own."""

    length: Lengths
    share: Real  # the most of its way to the boundary that a slack or a multiplier may go


class Target(NamedTuple):
    """Where a corrector aims, and how far it trusts the predictor's second-order term."""

    barrier: Real
    trust: Real


def start_bus(bus: Bus, barrier: Real, band_weight: float) -> BusPoint:
    zero = zeros_like(barrier)
    v, band = box.start(bus.v_low, bus.v_high, band_weight * barrier)
    rating = cone.start(bus.limit, barrier)
    return BusPoint(Triple(zero + _FIRST_PRICE, zero, v), Triple(zero, zero, zero), band, rating)


def start_offer(offer: Offer, barrier: Real) -> OfferPoint:
    output, bounds = box.start(offer.low, offer.high, barrier)
    return OfferPoint(output, bounds)


def bus_residual(bus: Bus, point: BusPoint, above: Triple, onward: Triple) -> BusResidual:
    """`onward` is the children's current less the bus's own generation."""
    w, rating = point.current, point.rating
    # Neighbours are subtracted first, which is exact where they are nearly equal.
    unmet, rise = minus(onward, w), minus(above, point.potential)
    return BusResidual(
        Triple(unmet.p + bus.demand_p, unmet.q + bus.demand_q, unmet.v),
        Triple(
            rise.p + rating.theta_p + bus.drop_p * w.v,
            rise.q + rating.theta_q + bus.drop_q * w.v,
            rise.v - bus.drop_p * w.p - bus.drop_q * w.q,
        ),
    )


def scale_bus(bus: Bus, point: BusPoint) -> BusScaling:
    return BusScaling(box.scale(point.band), cone.scale(point.rating, bus.limit, point.current))


def response(offer: Offer, output: Real, curvature: Real, barrier: Real) -> Real:
    """An offer's change of output per unit of price, given the curvature of its bounds.

    With no bound in sight it would respond infinitely, turn rounding errors in its price into
    imbalance, and drift off wherever the optimum is not unique. So it responds as if it had a bound
    at `offer.span` from its output. That damps the steps, but does not move the optimum.
    """
    span = offer.span + 0.01 * abs(output)  # so that an unbounded problem can show itself
    return 1.0 / maximum(offer.curvature + curvature, minimum(barrier, 1.0) / (span * span))


def scale_offer(offer: Offer, point: OfferPoint, price: Real, damping: Real) -> OfferScaling:
    scaling = box.scale(point.bounds)
    return OfferScaling(
        scaling,
        response(
            offer,
            point.output,
            box.curvature(point.bounds, scaling),
            damping * box.products(point.bounds).low,
        ),
        (price - offer.cost) - offer.curvature * point.output,
    )


def impedance(bus: Bus, scaling: BusScaling) -> Impedance:
    at = scaling.rating
    k, give = cone.stiffness(at), cone.give(at)
    return Impedance(bus.drop_p, bus.drop_q, k, at.normal_p, at.normal_q, give)


def bus_shunt(point: BusPoint, scaling: BusScaling) -> Triple:
    curvature = box.curvature(point.band, scaling.band)
    return Triple(zeros_like(curvature), zeros_like(curvature), curvature)


def aim_bus(scaling: BusScaling, barrier: Real, band_weight: float) -> BusAim:
    return BusAim(box.aim(scaling.band, band_weight * barrier), cone.aim(scaling.rating, barrier))


def correct_bus(
    point: BusPoint,
    scaling: BusScaling,
    goal: BusAim,
    trial: Move,
    target: Target,
    band_weight: float,
) -> BusAim:
    """Aim at `target`, allowing for the curvature that a trial move towards `goal` met."""
    band = box.step(point.band, scaling.band, goal.band, trial.potential.v)
    rating = cone.step(scaling.rating, goal.rating, trial)
    return BusAim(
        box.corrected_aim(scaling.band, band_weight * target.barrier, band, target.trust),
        cone.corrected_aim(scaling.rating, target.barrier, rating, target.trust),
    )


def correct_offer(
    point: OfferPoint, scaling: OfferScaling, goal: Sides, trial: Real, target: Target, weight: Real
) -> Sides:
    bounds = box.step(point.bounds, scaling.bounds, goal, trial)
    return box.corrected_aim(scaling.bounds, weight * target.barrier, bounds, target.trust)


def bus_drive(point: BusPoint, scaling: BusScaling, residual: BusResidual, goal: BusAim) -> Drive:
    bus, branch = residual
    p, q = cone.force(scaling.rating, goal.rating)
    return Drive(
        Triple(bus.p, bus.q, bus.v + box.force(point.band, goal.band)),
        Triple(branch.p + p, branch.q + q, branch.v),
        zeros_like(p),
    )


def offer_change(point: OfferPoint, scaling: OfferScaling, goal: Sides, price_change: Real) -> Real:
    """The step of an offer's output, given the step of its price."""
    return scaling.response * ((scaling.margin + box.force(point.bounds, goal)) + price_change)


def bus_reach(point: BusPoint, scaling: BusScaling, goal: BusAim, move: Move) -> Lengths:
    """One over the longest step that stays inside the bus's constraints."""
    band = box.reach(box.step(point.band, scaling.band, goal.band, move.potential.v))
    rating = cone.reach(scaling.rating, cone.step(scaling.rating, goal.rating, move))
    return Lengths(maximum(band[0], rating[0]), maximum(band[1], rating[1]))


def offer_reach(point: OfferPoint, scaling: OfferScaling, goal: Sides, change: Real) -> Lengths:
    primal, dual = box.reach(box.step(point.bounds, scaling.bounds, goal, change))
    return Lengths(primal, dual)


def farther(a: Lengths, b: Lengths) -> Lengths:
    return Lengths(maximum(a.primal, b.primal), maximum(a.dual, b.dual))


def own_lengths(stride: Stride, reach: tuple[Real, Real]) -> Lengths:
    """One bound's step. What it leaves undone becomes a residual, for the next step to remove."""
    (primal, dual), share = stride
    return Lengths(
        minimum(primal, share / maximum(reach[0], share)),
        minimum(dual, share / maximum(reach[1], share)),
    )


def advance_bus(
    point: BusPoint, scaling: BusScaling, goal: BusAim, move: Move, stride: Stride
) -> BusPoint:
    (u, w, _, _), (du, dw, _), at, dual = point, move, scaling.rating, stride.length.dual
    band = box.step(point.band, scaling.band, goal.band, du.v)
    voltage = own_lengths(stride, box.reach(band))
    flow = own_lengths(stride, cone.reach(at, cone.step(at, goal.rating, move)))
    return BusPoint(
        Triple(u.p + dual * du.p, u.q + dual * du.q, u.v + voltage.primal * du.v),
        Triple(w.p + flow.primal * dw.p, w.q + flow.primal * dw.q, w.v + dual * dw.v),
        box.advance(point.band, band, voltage.primal, voltage.dual),
        cone.advance(point.rating, at, goal.rating, move, flow.primal, flow.dual),
    )


def advance_offer(
    point: OfferPoint, scaling: OfferScaling, goal: Sides, change: Real, stride: Stride
) -> OfferPoint:
    bounds = box.step(point.bounds, scaling.bounds, goal, change)
    primal, dual = own_lengths(stride, box.reach(bounds))
    return OfferPoint(
        point.output + primal * change, box.advance(point.bounds, bounds, primal, dual)
    )


def bus_unknowns(point: BusPoint) -> BusUnknowns:
    flow_price = cone.flow_price(point.rating)
    return BusUnknowns(point.potential, point.current, point.band.price, flow_price)


def offer_unknowns(point: OfferPoint) -> OfferUnknowns:
    return OfferUnknowns(point.output, point.bounds.price)
