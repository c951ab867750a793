"""The linear system of an implicit derivative, at a single bus and at a single offer.

Its matrix is the Hessian of `lagrangian.lagrangian` at the optimum, which reduces to the same
circuit as a Newton step. A marginal offer responds some 10¹² times to its price, so one solve
leaves few digits in its output. Each pass therefore solves for what the last one missed.
"""

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.circuit import Drive, Impedance, Move, Triple, across, minus, plus
from ldfjax.solver.problem import Bus, BusUnknowns, Offer, OfferUnknowns, Sides

PASSES = 3


def curvatures(price: Sides, over_product: Real) -> Sides:
    """Multiplier over slack for each bound, given one over their product."""
    return Sides(price.low * price.low * over_product, price.high * price.high * over_product)


def impedance(bus: Bus, at: BusUnknowns, barrier: Real) -> Impedance:
    """The tension of this branch is the change in its flow price."""
    over_limit, price = 1.0 / bus.limit, at.flow_price
    p, q = at.current.p * over_limit, at.current.q * over_limit
    return Impedance(bus.drop_p, bus.drop_q, price * over_limit, p, q, barrier / (price * price))


def bus_shunt(band: Sides) -> Triple:
    return Triple(zeros_like(band.low), zeros_like(band.low), band.low + band.high)


def no_bus_change(zero: Real) -> BusUnknowns:
    return BusUnknowns(Triple(zero, zero, zero), Triple(zero, zero, zero), Sides(zero, zero), zero)


def no_offer_change(zero: Real) -> OfferUnknowns:
    return OfferUnknowns(zero, Sides(zero, zero))


def bus_drive(
    z: Impedance, band: Sides, rhs: BusUnknowns, guess: BusUnknowns, above: Triple, onward: Triple
) -> Drive:
    """What `guess` misses. `onward` is its children's current less the bus's own generation."""
    u, w, tension = guess.potential, guess.current, guess.flow_price
    unmet, rise = minus(onward, w), plus(minus(above, u), across(z, w, tension))
    prices = _bound_prices(band, rhs.band_price, u.v, 0.0)
    bus, branch = rhs.potential, rhs.current
    return Drive(
        Triple(unmet.p - bus.p, unmet.q - bus.q, unmet.v + bus.v + prices.low - prices.high),
        Triple(rise.p - branch.p, rise.q - branch.q, rise.v + branch.v),
        rhs.flow_price - z.normal_p * w.p - z.normal_q * w.q + z.give * tension,
    )


def offer_force(
    offer: Offer, bounds: Sides, rhs: OfferUnknowns, guess: OfferUnknowns, price: Real
) -> Real:
    """What `guess` misses of the offer's stationarity, given the guessed change in `price`."""
    prices = _bound_prices(bounds, rhs.bound_price, guess.output, 0.0)
    return (rhs.output + price) - offer.curvature * guess.output + prices.low - prices.high


def improve_bus(band: Sides, rhs: BusUnknowns, guess: BusUnknowns, move: Move) -> BusUnknowns:
    return BusUnknowns(
        plus(guess.potential, move.potential),
        plus(guess.current, move.current),
        _bound_prices(band, rhs.band_price, guess.potential.v, move.potential.v),
        guess.flow_price + move.tension,
    )


def improve_offer(
    bounds: Sides, rhs: OfferUnknowns, guess: OfferUnknowns, change: Real
) -> OfferUnknowns:
    prices = _bound_prices(bounds, rhs.bound_price, guess.output, change)
    return OfferUnknowns(guess.output + change, prices)


def _bound_prices(curvature: Sides, rhs: Sides, guess: Real, change: Real) -> Sides:
    # `change` comes last: at a bound it is smaller than the rounding error of `guess`.
    return Sides(
        -curvature.low * ((guess + rhs.low) + change),
        curvature.high * ((guess - rhs.high) + change),
    )
