"""Proofs that a problem is infeasible or unbounded."""

from ldfjax.solver.arithmetic import Flag, Real, maximum, sqrt, where, zeros_like
from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.newton import BusPoint, BusResidual
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.placeholders import Bus, Model
from ldfjax.solver.problem import FAR, Certificate, Link, Offer
from ldfjax.solver.triples import Triple


def may_be_infeasible(residuals: Residuals) -> Flag:
    return residuals.peaks.price > settings.SUSPECT_PRICE


def is_infeasible(residuals: Residuals, certificate: Certificate) -> Flag:
    infinity = settings.INFINITY_IN_PROOFS * (1.0 + residuals.peaks.output)
    return certificate.worth > infinity * certificate.exposure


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


def without_cost(offer: Offer, has_ray: Real) -> Offer:
    """After a ray, what is left to find out is whether anything is feasible."""
    cost = where(has_ray > 0.0, 0.0, offer.cost)
    return Offer(offer.low, offer.high, cost, offer.curvature, offer.span, offer.share)


def add(first: Certificate, second: Certificate) -> Certificate:
    return Certificate(first.worth + second.worth, first.exposure + second.exposure)


def of_bus(
    model: Model, bus: Bus, point: BusPoint, above: Triple, residual: BusResidual
) -> Certificate:
    u, w = point.node, point.branch
    rise = model.equations(bus, u, w, above).rise
    p, q = (u.p - above.p) - rise.p, (u.q - above.q) - rise.q
    flow = _least_worth(sqrt(p * p + q * q), -bus.limit, bus.limit)
    voltage = _least_worth(residual.node.v, bus.v_low, bus.v_high)
    demand = Certificate(u.p * bus.demand_p + u.q * bus.demand_q, zeros_like(p))
    return add(add(add(demand, flow), voltage), model.certificate(bus, u, w, above))


def of_offer(offer: Offer, price: Real) -> Certificate:
    return _least_worth(price, offer.low, offer.high)


def of_link(link: Link, energy_price: Real) -> Certificate:
    return Certificate(-energy_price * link.initial, zeros_like(energy_price))


def _least_worth(price: Real, low: Real, high: Real) -> Certificate:
    """The minimum of `−price·x` between two bounds."""
    bound = where(price > 0.0, high, low)
    finite = abs(bound) < FAR
    return Certificate(where(finite, -price * bound, 0.0), where(finite, 0.0, abs(price)))
