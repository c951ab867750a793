"""Proofs that a problem is infeasible or unbounded."""

from ldfjax.solver.arithmetic import Flag, Real, maximum, sqrt, where, zeros_like
from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.newton import BusPoint, BusResidual
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.models import Model
from ldfjax.solver.problem import FAR, Bus, Farkas, Offer, Sides, StorageBalance
from ldfjax.solver.triples import Triple


def may_be_infeasible(residuals: Residuals) -> Flag:
    return residuals.peaks.price > settings.SUSPECT_PRICE


def is_infeasible(residuals: Residuals, farkas: Farkas) -> Flag:
    infinity = settings.INFINITY_IN_PROOFS * (1.0 + residuals.peaks.output)
    return farkas.value > infinity * farkas.unbounded


def is_unbounded(residuals: Residuals) -> Flag:
    """A vast dispatch that meets the constraints is a ray. With a profit, it is half the proof."""
    sums, peaks = residuals
    largest = maximum(peaks.output, peaks.extent)
    doubt = settings.RAY_PROFIT * (sums.turnover + largest)
    return (
        (largest > settings.VAST)
        & (peaks.primal <= settings.RAY_RESIDUAL * peaks.output)
        & (sums.cost < -doubt - settings.RAY_ERROR_PRICE * peaks.primal)
    )


def add(first: Farkas, second: Farkas) -> Farkas:
    return Farkas(first.value + second.value, first.unbounded + second.unbounded)


def of_bus(
    model: Model, bus: Bus, point: BusPoint, above: Triple, residual: BusResidual, limit_moves: Flag
) -> Farkas:
    u, w, k = point.node, point.branch, point.rating.dual
    rise = model.equations(bus.parameters, u, w, above).rise
    p, q = (u.p - above.p) - rise.p, (u.q - above.q) - rise.q
    value, unbounded = _least(sqrt(p * p + q * q), -bus.limit, bus.limit)
    # What moves a limit is paid at `k` in its own term, so the rating must count at `k` too.
    priced = -0.5 * ((p * p + q * q) / k + k * bus.limit * bus.limit)
    flow = Farkas(where(limit_moves, priced, value), unbounded)
    voltage = _least(residual.node.v, bus.v_low, bus.v_high)
    demand = Farkas(u.p * bus.demand_p + u.q * bus.demand_q, zeros_like(p))
    own = model.farkas(bus.parameters, Sides(bus.v_low, bus.v_high), u, w, above)
    return add(add(add(demand, flow), voltage), own)


def of_offer(offer: Offer, price: Real) -> Farkas:
    return _least(price, offer.low, offer.high)


def of_balance(terms: StorageBalance, energy_price: Real) -> Farkas:
    return Farkas(-energy_price * terms.initial, zeros_like(energy_price))


def _least(price: Real, low: Real, high: Real) -> Farkas:
    """The minimum of `−price·x` between two bounds."""
    bound = where(price > 0.0, high, low)
    finite = abs(bound) < FAR
    return Farkas(where(finite, -price * bound, 0.0), where(finite, 0.0, abs(price)))
