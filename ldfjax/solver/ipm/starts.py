"""The first iterate, at a single bus and at a single offer: cold, or warm from an earlier answer.

Both lie on the central path as far as the bounds go, and leave the equations to the first steps.
An optimum lies on its bounds. So each slack and its multiplier are smoothed:
their difference is kept, and their product becomes the barrier parameter.
"""

from ldfjax.solver.arithmetic import Real, maximum, minimum, sqrt, where, zeros_like
from ldfjax.solver.constraints import box, rating
from ldfjax.solver.constraints.box import Box
from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.newton import BusPoint, OfferPoint
from ldfjax.solver.problem import Bus, BusUnknowns, Offer, Sides
from ldfjax.solver.triples import Triple, nothing

_TINY = 1e-100


def cold_bus(bus: Bus, elastic: Real, barrier: Real, voltage_weight: Real) -> BusPoint:
    zero = zeros_like(barrier)
    v, voltage = box.start(bus.v_low, bus.v_high, voltage_weight * barrier, 1.0)
    node = Triple(zero + settings.FIRST_PRICE, zero, v)
    disc = rating.centred(0.5 * rating.squared_limit(bus.limit, zero, zero, elastic), barrier)
    return BusPoint(node, nothing(zero), voltage, disc)


def cold_offer(offer: Offer, barrier: Real) -> OfferPoint:
    """A penalty, such as that of shedding, starts so near its bound that the multiplier pays it."""
    barrier, cost = offer.share * barrier, abs(offer.cost)
    is_penalty = (cost > settings.DEAR) | (offer.direction.p <= 0.0)
    most = where(is_penalty, barrier / maximum(cost, barrier), 1.0)
    output, bounds = box.start(offer.low, offer.high, barrier, most)
    return OfferPoint(output, bounds)


def warm_bus(
    bus: Bus, squared_limit: Real, given: BusUnknowns, barrier: Real, voltage_weight: Real
) -> BusPoint:
    u, w, bound_dual, rating_dual = given
    push = bound_dual.high - bound_dual.low
    v, voltage = _warm_box(bus.v_low, bus.v_high, u.v, push, voltage_weight * barrier)

    size, limit = sqrt(w.p * w.p + w.q * w.q), sqrt(squared_limit)
    distance, push = limit - size, where(size > 0.5 * limit, rating_dual, 0.0)
    slack = _smoothed(distance, push, limit, barrier)
    share = maximum(size - (slack - distance), 0.0) / maximum(size, _TINY)
    flow = Triple(share * w.p, share * w.q, w.v)
    disc = rating.centred(0.5 * slack * (limit + share * size), barrier)
    return BusPoint(Triple(u.p, u.q, v), flow, voltage, disc)


def warm_offer(offer: Offer, output: Real, price: Real, barrier: Real) -> OfferPoint:
    """An output with no bound in sight starts cold: were it not unique, it would stay as given."""
    push = (price - offer.cost) - offer.curvature * output
    is_free = minimum(output - offer.low, offer.high - output) > offer.span
    output = where(is_free, box.start(offer.low, offer.high, barrier, 1.0)[0], output)
    output, bounds = _warm_box(offer.low, offer.high, output, push, offer.share * barrier)
    return OfferPoint(output, bounds)


def _warm_box(low: Real, high: Real, value: Real, push: Real, barrier: Real) -> tuple[Real, Box]:
    """`push` is the upper bound's multiplier less the lower's."""
    width, value = high - low, minimum(maximum(value, low), high)
    is_upper = (value - low) - (high - value) + push * minimum(width, 2.0) > 0.0
    distance = where(is_upper, high - value, value - low)
    near = _smoothed(distance, where(is_upper, push, -push), 0.5 * width, barrier)
    slack = Sides(where(is_upper, width - near, near), where(is_upper, near, width - near))
    value = value + where(is_upper, distance - near, near - distance)
    return value, Box(slack, Sides(barrier / slack.low, barrier / slack.high))


def _smoothed(slack: Real, dual: Real, most: Real, barrier: Real) -> Real:
    """The slack, up to `most`. One that is larger than the problem's scale stays as it is."""
    unit = minimum(most, 1.0)  # of slack per unit of its multiplier
    difference = slack - unit * dual
    larger = 0.5 * (abs(difference) + sqrt(difference * difference + 4.0 * unit * barrier))
    smoothed = where(difference > 0.0, larger, unit * barrier / larger)
    return minimum(where(slack > 1.0, slack, smoothed), most)
