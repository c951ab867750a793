"""One iteration of Mehrotra's (1992) predictor and corrector, at a single bus and a single offer.

A driver applies these to every bus and offer, and joins them with a KKT solver.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, where, zeros_like
from ldfjax.solver.constraints import aggregate, box, rating
from ldfjax.solver.constraints.aggregate import Aggregate, AggregateScaling
from ldfjax.solver.constraints.box import Box
from ldfjax.solver.constraints.rating import Disc, DiscRhs, DiscScaling
from ldfjax.solver.ipm import settings
from ldfjax.solver.kkt.blocks import RatingBlock, Step, along_normal
from ldfjax.solver.problem import Bus, BusUnknowns, Offer, OfferUnknowns, Sides, Terms
from ldfjax.solver.triples import Triple, minus


class BusPoint(NamedTuple):
    node: Triple
    branch: Triple
    voltage: Box
    rating: Disc


class BusScaling(NamedTuple):
    voltage: AggregateScaling
    rating: DiscScaling


class BusResidual(NamedTuple):
    """How far the KKT conditions of the bus and of its branch are from holding."""

    node: Triple  # without the multipliers of the voltage bounds
    branch: Triple


class BusRhs(NamedTuple):
    """The right-hand sides of a bus's complementarity equations."""

    voltage: Sides
    rating: DiscRhs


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


class StepSize(NamedTuple):
    """How far to step. A bound that this would break takes a shorter step of its own."""

    length: Lengths
    fraction_to_boundary: Real


class Centring(NamedTuple):
    """What the combined step aims at."""

    barrier: Real  # σμ
    correction: Real  # the weight of the affine step's second-order term


def bus_residual(
    bus: Bus, point: BusPoint, terms: Terms, above: Triple, onward: Triple, response: Real
) -> BusResidual:
    """`onward` is what the bus sends to its children, less its own generation.

    In restoration a bus also gets `response` times its prices from nowhere.
    """
    # Neighbours are subtracted first, which is exact where they are nearly equal.
    unmet, fall = minus(onward, terms.received), minus(above, point.node)
    p, q = bus.demand_p - response * point.node.p, bus.demand_q - response * point.node.q
    return BusResidual(
        Triple(unmet.p + p, unmet.q + q, unmet.v),
        Triple(
            fall.p + point.rating.dual * point.branch.p + terms.rise.p,
            fall.q + point.rating.dual * point.branch.q + terms.rise.q,
            fall.v + terms.rise.v,
        ),
    )


def scale_bus(point: BusPoint, bounds: Aggregate) -> BusScaling:
    return BusScaling(aggregate.scale(point.voltage, bounds), rating.scale(point.rating))


def proximal_curvature(offer: Offer, output: Real, barrier: Real) -> Real:
    """The least curvature that an offer has in a step.

    With no bound in sight it would respond infinitely, turn rounding errors in its price into
    imbalance, and drift off wherever the optimum is not unique. So it responds as if it had a bound
    at `offer.span` from its output. That damps the steps, but does not move the optimum.
    """
    span = offer.span + settings.DRIFT * abs(output)  # so that an unbounded problem can show itself
    return minimum(barrier, 1.0) / (span * span)


def scale_offer(offer: Offer, point: OfferPoint, price: Real, regularisation: Real) -> OfferScaling:
    scaling, barrier = box.scale(point.bounds), box.complementarity(point.bounds).low
    least = proximal_curvature(offer, point.output, regularisation * barrier)
    return OfferScaling(
        scaling,
        1.0 / maximum(offer.curvature + box.curvature(point.bounds, scaling), least),
        (price - offer.cost) - offer.curvature * point.output,
    )


def voltage_curvature(point: BusPoint, scaling: BusScaling) -> Real:
    return aggregate.curvature(point.voltage, scaling.voltage)


def root_curvature(point: BusPoint, scaling: BusScaling) -> Real:
    """Like an output, a free substation's voltage would drift off with no limit in sight."""
    span = settings.VOLTAGE_SPAN + settings.DRIFT * abs(point.node.v)
    least = minimum(box.complementarity(point.voltage).low, 1.0) / (span * span)
    return maximum(voltage_curvature(point, scaling), least)


def affine_bus_rhs(scaling: BusScaling, barrier: Real, voltage_weight: Real) -> BusRhs:
    """The affine step aims straight at the end of the path, which is at `barrier`."""
    voltage = box.affine_rhs(scaling.voltage.inverse, voltage_weight * barrier)
    return BusRhs(voltage, rating.affine_rhs(scaling.rating, barrier))


def affine_offer_rhs(offer: Offer, scaling: OfferScaling, barrier: Real, weight: Real) -> Sides:
    return box.affine_rhs(scaling.bounds, weight * offer.share * barrier)


def combined_bus_rhs(
    scaling: BusScaling, rhs: BusRhs, affine: Step, centring: Centring, voltage_weight: Real
) -> BusRhs:
    """Centre, and allow for the curvature that the `affine` step for `rhs` met."""
    voltage = aggregate.step(scaling.voltage, rhs.voltage, affine.node.v)
    barrier, correction = centring
    return BusRhs(
        aggregate.combined_rhs(scaling.voltage, voltage_weight * barrier, voltage, correction),
        rating.combined_rhs(scaling.rating, barrier, rhs.rating, affine, correction),
    )


def combined_offer_rhs(
    offer: Offer,
    point: OfferPoint,
    scaling: OfferScaling,
    rhs: Sides,
    affine: Real,
    centring: Centring,
    weight: Real,
) -> Sides:
    bounds = box.step(point.bounds, scaling.bounds, rhs, affine)
    barrier = weight * offer.share * centring.barrier
    return box.combined_rhs(scaling.bounds, barrier, bounds, centring.correction)


def condense_bus(point: BusPoint, residual: BusResidual, rhs: BusRhs) -> Step:
    """The KKT system's right-hand side, once the slacks and their multipliers are eliminated."""
    node, branch = residual
    p, q = rating.price_rise(point.rating, point.branch, rhs.rating)
    return Step(
        Triple(node.p, node.q, node.v + box.net_dual(point.voltage, rhs.voltage)),
        Triple(branch.p + p, branch.q + q, branch.v),
        zeros_like(p),
    )


def condense_for_parent(point: BusPoint, normal_v: Real, rhs: BusRhs) -> Real:
    """What a rating in current adds to that of the parent's voltage."""
    return normal_v * point.rating.dual * (1.0 - rhs.rating.product)


def elastic_premium(bus: Bus, point: BusPoint, rhs: BusRhs) -> Real:
    """What a soft rating adds to that of its elastic offer, whose price is its multiplier."""
    return bus.limit * point.rating.dual * (rhs.rating.product - 1.0)


def condense_offer(point: OfferPoint, scaling: OfferScaling, rhs: Sides) -> Real:
    """The output steps by its response times the sum of this and the step of its price."""
    return scaling.margin + box.net_dual(point.bounds, rhs)


def elastic_step(
    bus: Bus, block: RatingBlock, step: Step, v_above: Real, response: Real, by_price: Real
) -> Real:
    """Past its rating, an elastic offer's step `by_price` is noise. It follows the flow instead."""
    by_flow = (along_normal(block, step.branch, v_above) - block.epsilon * step.rating) / bus.limit
    return where(bus.limit * bus.limit * response > block.epsilon, by_flow, by_price)


def bus_inverse_max_step(scaling: BusScaling, rhs: BusRhs, step: Step) -> Lengths:
    """One over the longest step that stays inside the bus's constraints."""
    v = box.inverse_max_step(aggregate.step(scaling.voltage, rhs.voltage, step.node.v))
    return larger(Lengths(v[0], v[1]), flow_inverse_max_step(scaling.rating, rhs.rating, step))


def flow_inverse_max_step(scaling: DiscScaling, rhs: DiscRhs, step: Step) -> Lengths:
    primal, dual = rating.inverse_max_step(rating.step(scaling, rhs, step))
    return Lengths(primal, dual)


def offer_inverse_max_step(
    point: OfferPoint, scaling: OfferScaling, rhs: Sides, change: Real
) -> Lengths:
    primal, dual = box.inverse_max_step(box.step(point.bounds, scaling.bounds, rhs, change))
    return Lengths(primal, dual)


def larger(a: Lengths, b: Lengths) -> Lengths:
    return Lengths(maximum(a.primal, b.primal), maximum(a.dual, b.dual))


def own_lengths(size: StepSize, inverse_max_step: tuple[Real, Real]) -> Lengths:
    """One bound's step. What it leaves undone becomes a residual, for the next step to remove."""
    (primal, dual), fraction = size
    first, second = maximum(inverse_max_step[0], fraction), maximum(inverse_max_step[1], fraction)
    both = fraction / (first * second)
    return Lengths(minimum(primal, both * second), minimum(dual, both * first))


def advance_node(
    bus: Bus, point: BusPoint, scaling: BusScaling, rhs: BusRhs, step: Step, size: StepSize
) -> BusPoint:
    """Step the prices and the voltage."""
    u, du, dual = point.node, step.node, size.length.dual
    by = aggregate.step(scaling.voltage, rhs.voltage, du.v)
    own = own_lengths(size, box.inverse_max_step(by))
    bounds = box.advance(point.voltage, by, own.primal, own.dual)
    v = box.realigned(bus.v_low, bus.v_high, u.v + own.primal * du.v, bounds)
    node = Triple(u.p + dual * du.p, u.q + dual * du.q, v)
    return BusPoint(node, point.branch, bounds, point.rating)


def advance_branch(
    squared_limit: Real,
    limit_moves: Flag,
    point: BusPoint,
    scaling: BusScaling,
    rhs: BusRhs,
    step: Step,
    size: StepSize,
) -> BusPoint:
    """Step the flows and `ν`. The limit is that after the step."""
    by = scaling.rating, rhs.rating, step, size
    branch, disc = advance_flow(squared_limit, limit_moves, point.branch, point.rating, *by)
    return BusPoint(point.node, branch, point.voltage, disc)


def advance_flow(
    squared_limit: Real,
    limit_moves: Flag,
    w: Triple,
    disc: Disc,
    scaling: DiscScaling,
    rhs: DiscRhs,
    step: Step,
    size: StepSize,
) -> tuple[Triple, Disc]:
    dw, by = step.branch, rating.step(scaling, rhs, step)
    primal, dual = own_lengths(size, rating.inverse_max_step(by))
    straight = Triple(w.p + primal * dw.p, w.q + primal * dw.q, w.v + size.length.dual * dw.v)
    return rating.advance(squared_limit, limit_moves, disc, straight, by, primal, dual)


def advance_offer(
    offer: Offer, point: OfferPoint, scaling: OfferScaling, rhs: Sides, change: Real, size: StepSize
) -> OfferPoint:
    bounds = box.step(point.bounds, scaling.bounds, rhs, change)
    primal, dual = own_lengths(size, box.inverse_max_step(bounds))
    moved, output = box.advance(point.bounds, bounds, primal, dual), point.output + primal * change
    return OfferPoint(box.realigned(offer.low, offer.high, output, moved), moved)


def rating_dual(bus: Bus, point: BusPoint) -> Real:
    """Per unit of flow, where the point's is per unit of half its square."""
    return point.rating.dual * bus.limit


def bus_unknowns(bus: Bus, point: BusPoint) -> BusUnknowns:
    return BusUnknowns(point.node, point.branch, point.voltage.dual, rating_dual(bus, point))


def offer_unknowns(point: OfferPoint) -> OfferUnknowns:
    return OfferUnknowns(point.output, point.bounds.dual)
