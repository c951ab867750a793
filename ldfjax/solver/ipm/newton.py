"""One iteration of the interior-point method, at a single bus and at a single offer.

A driver applies these to every bus and offer, and joins them with a KKT solver.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, minimum, zeros_like
from ldfjax.solver.cones import box, crowd, rating
from ldfjax.solver.cones.box import Box
from ldfjax.solver.cones.crowd import Crowd, CrowdScaling
from ldfjax.solver.cones.rating import Disc, DiscAim, DiscScaling
from ldfjax.solver.ipm import settings
from ldfjax.solver.kkt.blocks import Step
from ldfjax.solver.placeholders import Bus
from ldfjax.solver.problem import BusUnknowns, Offer, OfferUnknowns, Sides, Terms
from ldfjax.solver.triples import Triple, minus


class BusPoint(NamedTuple):
    node: Triple
    branch: Triple
    voltage: Box
    rating: Disc


class BusScaling(NamedTuple):
    voltage: CrowdScaling
    rating: DiscScaling


class BusResidual(NamedTuple):
    """How far the KKT conditions of the bus and of its branch are from holding."""

    node: Triple  # without the multipliers of the voltage bounds
    branch: Triple


class BusAim(NamedTuple):
    voltage: Sides
    rating: DiscAim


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


class Target(NamedTuple):
    """Where a corrector aims, and how far it trusts the predictor's second-order term."""

    barrier: Real
    trust: Real


def bus_residual(
    bus: Bus, point: BusPoint, terms: Terms, above: Triple, onward: Triple
) -> BusResidual:
    """`onward` is what the bus sends to its children, less its own generation."""
    # Neighbours are subtracted first, which is exact where they are nearly equal.
    unmet, fall = minus(onward, terms.received), minus(above, point.node)
    return BusResidual(
        Triple(unmet.p + bus.demand_p, unmet.q + bus.demand_q, unmet.v),
        Triple(
            fall.p + point.rating.price * point.branch.p + terms.rise.p,
            fall.q + point.rating.price * point.branch.q + terms.rise.q,
            fall.v + terms.rise.v,
        ),
    )


def scale_bus(point: BusPoint, bounds: Crowd) -> BusScaling:
    return BusScaling(crowd.scale(point.voltage, bounds), rating.scale(point.rating))


def proximal_curvature(offer: Offer, output: Real, barrier: Real) -> Real:
    """The least curvature that an offer has in a step.

    With no bound in sight it would respond infinitely, turn rounding errors in its price into
    imbalance, and drift off wherever the optimum is not unique. So it responds as if it had a bound
    at `offer.span` from its output. That damps the steps, but does not move the optimum.
    """
    span = offer.span + settings.DRIFT * abs(output)  # so that an unbounded problem can show itself
    return minimum(barrier, 1.0) / (span * span)


def scale_offer(offer: Offer, point: OfferPoint, price: Real, damping: Real) -> OfferScaling:
    scaling = box.scale(point.bounds)
    least = proximal_curvature(offer, point.output, damping * box.complementarity(point.bounds).low)
    return OfferScaling(
        scaling,
        1.0 / maximum(offer.curvature + box.curvature(point.bounds, scaling), least),
        (price - offer.cost) - offer.curvature * point.output,
    )


def voltage_curvature(point: BusPoint, scaling: BusScaling) -> Real:
    return crowd.curvature(point.voltage, scaling.voltage)


def root_curvature(point: BusPoint, scaling: BusScaling) -> Real:
    """Like an output, a free substation's voltage would drift off with no limit in sight."""
    span = settings.VOLTAGE_SPAN + settings.DRIFT * abs(point.node.v)
    least = minimum(box.complementarity(point.voltage).low, 1.0) / (span * span)
    return maximum(voltage_curvature(point, scaling), least)


def aim_bus(scaling: BusScaling, barrier: Real, voltage_weight: Real) -> BusAim:
    voltage = box.aim(scaling.voltage.inverse, voltage_weight * barrier)
    return BusAim(voltage, rating.aim(scaling.rating, barrier))


def correct_bus(
    scaling: BusScaling,
    goal: BusAim,
    trial: Step,
    target: Target,
    voltage_weight: Real,
) -> BusAim:
    """Aim at `target`, allowing for the curvature that a trial step towards `goal` met."""
    voltage = crowd.step(scaling.voltage, goal.voltage, trial.node.v)
    barrier, trust = target
    return BusAim(
        crowd.corrected_aim(scaling.voltage, voltage_weight * barrier, voltage, trust),
        rating.corrected_aim(scaling.rating, barrier, goal.rating, trial, trust),
    )


def correct_offer(
    point: OfferPoint, scaling: OfferScaling, goal: Sides, trial: Real, target: Target, weight: Real
) -> Sides:
    bounds = box.step(point.bounds, scaling.bounds, goal, trial)
    return box.corrected_aim(scaling.bounds, weight * target.barrier, bounds, target.trust)


def bus_rhs(point: BusPoint, residual: BusResidual, goal: BusAim) -> Step:
    node, branch = residual
    p, q = rating.rhs(point.rating, point.branch, goal.rating)
    return Step(
        Triple(node.p, node.q, node.v + box.rhs(point.voltage, goal.voltage)),
        Triple(branch.p + p, branch.q + q, branch.v),
        zeros_like(p),
    )


def offer_rhs(point: OfferPoint, scaling: OfferScaling, goal: Sides) -> Real:
    """The output steps by its response times the sum of this and the step of its price."""
    return scaling.margin + box.rhs(point.bounds, goal)


def bus_inverse_max_step(scaling: BusScaling, goal: BusAim, step: Step) -> Lengths:
    """One over the longest step that stays inside the bus's constraints."""
    v = box.inverse_max_step(crowd.step(scaling.voltage, goal.voltage, step.node.v))
    flow = rating.inverse_max_step(rating.step(scaling.rating, goal.rating, step))
    return Lengths(maximum(v[0], flow[0]), maximum(v[1], flow[1]))


def offer_inverse_max_step(
    point: OfferPoint, scaling: OfferScaling, goal: Sides, change: Real
) -> Lengths:
    primal, dual = box.inverse_max_step(box.step(point.bounds, scaling.bounds, goal, change))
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
    bus: Bus, point: BusPoint, scaling: BusScaling, goal: BusAim, step: Step, size: StepSize
) -> BusPoint:
    """Step the prices and the voltage."""
    u, du, dual = point.node, step.node, size.length.dual
    by = crowd.step(scaling.voltage, goal.voltage, du.v)
    own = own_lengths(size, box.inverse_max_step(by))
    bounds = box.advance(point.voltage, by, own.primal, own.dual)
    v = box.realigned(bus.v_low, bus.v_high, u.v + own.primal * du.v, bounds)
    node = Triple(u.p + dual * du.p, u.q + dual * du.q, v)
    return BusPoint(node, point.branch, bounds, point.rating)


def advance_branch(
    bus: Bus, point: BusPoint, scaling: BusScaling, goal: BusAim, step: Step, size: StepSize
) -> BusPoint:
    """Step the flows and `ν`."""
    w, dw, by = point.branch, step.branch, rating.step(scaling.rating, goal.rating, step)
    primal, dual = own_lengths(size, rating.inverse_max_step(by))
    straight = Triple(w.p + primal * dw.p, w.q + primal * dw.q, w.v + size.length.dual * dw.v)
    branch, disc = rating.advance(bus.limit, point.rating, straight, by, primal, dual)
    return BusPoint(point.node, branch, point.voltage, disc)


def advance_offer(
    offer: Offer,
    point: OfferPoint,
    scaling: OfferScaling,
    goal: Sides,
    change: Real,
    size: StepSize,
) -> OfferPoint:
    bounds = box.step(point.bounds, scaling.bounds, goal, change)
    primal, dual = own_lengths(size, box.inverse_max_step(bounds))
    moved, output = box.advance(point.bounds, bounds, primal, dual), point.output + primal * change
    return OfferPoint(box.realigned(offer.low, offer.high, output, moved), moved)


def bus_unknowns(bus: Bus, point: BusPoint) -> BusUnknowns:
    flow_price = point.rating.price * bus.limit
    return BusUnknowns(point.node, point.branch, point.voltage.price, flow_price)


def offer_unknowns(point: OfferPoint) -> OfferUnknowns:
    return OfferUnknowns(point.output, point.bounds.price)
