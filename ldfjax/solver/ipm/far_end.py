"""The rating at a line's far end, as part of the line's bus, in place of a bus of its own.

A problem gives such a line two branches in series. The *near* one has the impedance, and ends at a
bus with no offers or voltage limits. The *far* one has only the rating. Folded into one, they share
`v` and `ν`. What remains of the second is its flow, its slack and multiplier, and the prices on the
line's side of it. Newton's step is that of the two branches.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, zeros_like
from ldfjax.solver.constraints import rating
from ldfjax.solver.constraints.rating import Disc, DiscRhs, DiscScaling, slope_of
from ldfjax.solver.ipm import newton
from ldfjax.solver.ipm.newton import BusPoint, StepSize
from ldfjax.solver.ipm.residuals import Peaks, Residuals, Sums
from ldfjax.solver.kkt.bare_rating import BareStep
from ldfjax.solver.kkt.blocks import RatingBlock, Step
from ldfjax.solver.models import Model
from ldfjax.solver.problem import FAR, Bus, BusUnknowns, Sides, Terms
from ldfjax.solver.triples import Pair, Triple, with_third


class EndLimit(NamedTuple):
    """All that an iteration needs of a far end's data, unless it `draws`."""

    limit: Real
    slope: Real
    normal_v: Real
    draws: Real  # positive if power is drawn before the rating, or follows the voltage after it


class EndPoint(NamedTuple):
    price: Pair  # on the line's side of the rating
    flow: Pair
    rating: Disc


class EndResidual(NamedTuple):
    unmet: Pair  # between the impedance and the rating
    rise: Pair  # of the prices across the rating


def fold(near: Bus, far: Bus) -> tuple[Bus, Bus]:
    """The data of the folded bus and of its far end. Folding these gives the two back."""
    return (
        Bus(far.demand_p, far.demand_q, near.limit, far.v_low, far.v_high, near.parameters),
        Bus(near.demand_p, near.demand_q, far.limit, near.v_low, near.v_high, far.parameters),
    )


def limit_of(model: Model, end: Bus) -> EndLimit:
    slope, one = slope_of(model, end), zeros_like(end.limit) + 1.0
    draws = abs(end.demand_p) + abs(end.demand_q)
    for v in (one, one + 1.0):  # a shunt and a constant current can cancel at one voltage only
        p, q, _ = model.demand(end.parameters, Triple(one, one, v))
        draws = draws + abs(p) + abs(q)
    return EndLimit(end.limit, slope, rating.voltage_normal(end.limit, slope), draws)


def fold_unknowns(near: BusUnknowns, far: BusUnknowns) -> BusUnknowns:
    return BusUnknowns(far.node, near.branch, far.voltage_dual, near.rating_dual)


def unfold_unknowns(
    model: Model, bus: Bus, end: Bus, folded: BusUnknowns, point: EndPoint, barrier: Real
) -> tuple[BusUnknowns, BusUnknowns]:
    """The near bus's and the far one's. `barrier` is that of a voltage's bound."""
    (u, w, voltage_dual, near_dual), k = folded, point.rating.dual
    inner, loose = line_node(point, u), barrier * (1.0 / FAR)
    nu = w.v + model.demand(bus.parameters, inner).v + limit_of(model, end).normal_v * k
    return (
        BusUnknowns(inner, w, Sides(loose, loose), near_dual),
        BusUnknowns(u, with_third(point.flow, nu), voltage_dual, k * end.limit),
    )


def of_points(near: Triple, far: BusPoint) -> EndPoint:
    """`near` has the near bus's node unknowns."""
    return EndPoint(Pair(near.p, near.q), Pair(far.branch.p, far.branch.q), far.rating)


def as_points(folded: BusPoint, point: EndPoint) -> tuple[BusPoint, BusPoint]:
    """The near bus's and the far one's, other than the first's bounds and the second's `ν`."""
    u, w, bounds, disc = folded
    far = BusPoint(u, with_third(point.flow, w.v), bounds, point.rating)
    return BusPoint(line_node(point, u), w, bounds, disc), far


def line_node(point: EndPoint, node: Triple) -> Triple:
    """The bus's node unknowns, as the line's impedance sees them."""
    return with_third(point.price, node.v)


def equations(
    end: EndLimit, point: EndPoint, node: Triple, line: Terms, before: Pair, after: Triple
) -> tuple[Terms, EndResidual]:
    """The terms of the `line` as its bus sees them through the rating, and what lies between.

    `before` is the demand ahead of the rating, and `after` the model's `demand` behind it.
    """
    (price, flow, (_, k)), (sent, arrives, rise) = point, line
    nu = arrives.v + (after.v + end.normal_v * k)
    fall = Pair(price.p - node.p, price.q - node.q)
    unmet = Pair((flow.p - arrives.p) + before.p, (flow.q - arrives.q) + before.q)
    received = Triple(flow.p - after.p, flow.q - after.q, nu)
    terms = Terms(sent, received, Triple(rise.p - fall.p, rise.q - fall.q, rise.v))
    return terms, EndResidual(unmet, Pair(fall.p + k * flow.p, fall.q + k * flow.q))


def residuals(
    point: EndPoint, scaling: DiscScaling, residual: EndResidual, concavity: Real, response: Real
) -> Residuals:
    """As `residuals.of_bus`."""
    (price, flow, disc), (unmet, rise), zero = point, residual, zeros_like(response)
    product, poison = rating.complementarity(disc), 0.0 * (unmet.p + unmet.q + rise.p + rise.q)
    shortfall = response * (price.p * price.p + price.q * price.q)
    inverse = scaling.over_slack * scaling.over_dual
    primal, dual, extent, dearest = _larger(unmet), _larger(rise), _larger(flow), _larger(price)
    return Residuals(
        Sums(2.0 * product, poison + shortfall, 0.5 * shortfall),
        Peaks(primal, dual, zero, extent, dearest, zero, product, inverse, concavity, zero),
    )


def block(end: EndLimit, point: EndPoint, scaling: DiscScaling) -> RatingBlock:
    flow = with_third(point.flow, scaling.over_dual)
    return rating.block(point.rating, scaling, flow, end.normal_v)


def price_rise(point: EndPoint, residual: EndResidual, rhs: DiscRhs) -> Pair:
    """The right-hand side of the rating's branch, as in `newton.condense_bus`."""
    p, q = rating.price_rise(point.rating, with_third(point.flow, rhs.p), rhs)
    return Pair(residual.rise.p + p, residual.rise.q + q)


def condense_for_line(sent: Triple, at: RatingBlock, residual: EndResidual, rhs: DiscRhs) -> Triple:
    """The right-hand side at the line's end, given what the rating has `sent` there."""
    on_v = at.normal_v * at.curvature * (1.0 - rhs.product)
    return Triple(sent.p + residual.unmet.p, sent.q + residual.unmet.q, sent.v + on_v)


def as_step(step: BareStep) -> Step:
    zero = zeros_like(step.rating)
    return Step(with_third(step.price, zero), with_third(step.flow, zero), step.rating)


def advance(
    end: EndLimit,
    v: Real,
    point: EndPoint,
    scaling: DiscScaling,
    rhs: DiscRhs,
    step: BareStep,
    size: StepSize,
) -> EndPoint:
    """`v` is the bus's, after the step."""
    zero, slope, dual = zeros_like(v), end.slope, size.length.dual
    limit, flow = rating.squared_limit(end.limit, slope, v, zero), with_third(point.flow, zero)
    by = scaling, rhs, as_step(step), size
    flow, disc = newton.advance_flow(limit, slope > 0.0, flow, point.rating, *by)
    price = Pair(point.price.p + dual * step.price.p, point.price.q + dual * step.price.q)
    return EndPoint(price, Pair(flow.p, flow.q), disc)


def _larger(pair: Pair) -> Real:
    return maximum(abs(pair.p), abs(pair.q))
