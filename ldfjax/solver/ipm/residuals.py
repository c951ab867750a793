"""What the method's decisions need to know of an iterate, summed or maximised over the feeder."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, minimum, zeros_like
from ldfjax.solver.constraints import aggregate, box, rating
from ldfjax.solver.constraints.aggregate import Aggregate
from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.newton import BusPoint, BusResidual, BusScaling, OfferPoint, OfferScaling
from ldfjax.solver.problem import Offer


class Sums(NamedTuple):
    gap: Real  # of slack times multiplier: the duality gap
    turnover: Real
    cost: Real


class Peaks(NamedTuple):
    primal: Real  # the largest residual of an equation
    dual: Real  # and of stationarity
    output: Real
    extent: Real  # of the flows and voltages
    price: Real
    curvature: Real
    complementarity: Real  # each over its weight
    inverse_complementarity: Real
    concavity: Real  # positive if the Lagrangian is not convex
    subsidy: Real  # positive if real power has a negative cost somewhere


class Residuals(NamedTuple):
    sums: Sums
    peaks: Peaks


def empty(zero: Real) -> Residuals:
    peaks = Peaks(zero, zero, zero, zero, zero, zero, zero, zero, zero, zero)
    return Residuals(Sums(zero, zero, zero), peaks)


def merge(first: Residuals, second: Residuals) -> Residuals:
    (s, a), (t, b) = first, second
    return Residuals(
        Sums(s.gap + t.gap, s.turnover + t.turnover, s.cost + t.cost),
        Peaks(
            maximum(a.primal, b.primal),
            maximum(a.dual, b.dual),
            maximum(a.output, b.output),
            maximum(a.extent, b.extent),
            maximum(a.price, b.price),
            maximum(a.curvature, b.curvature),
            maximum(a.complementarity, b.complementarity),
            maximum(a.inverse_complementarity, b.inverse_complementarity),
            maximum(a.concavity, b.concavity),
            maximum(a.subsidy, b.subsidy),
        ),
    )


def of_bus(
    point: BusPoint,
    scaling: BusScaling,
    residual: BusResidual,
    others: Aggregate,
    weight: Real,
    concavity: Real,
    response: Real,
) -> Residuals:
    (node, branch), (u, w, bounds, disc), at = residual, point, scaling.rating
    low, high = aggregate.complementarity(bounds, others)
    flow = rating.complementarity(disc)
    voltage_error = abs(node.v + (bounds.dual.low - bounds.dual.high))
    # A maximum may drop a NaN, but a sum cannot: this one carries any to the verdict.
    poison = 0.0 * (node.p + node.q + node.v + branch.p + branch.q + branch.v)
    unmet = response * (u.p * u.p + u.q * u.q)  # twice the cost of restoration
    return Residuals(
        Sums(low + high + 2.0 * flow, poison + unmet, 0.5 * unmet),
        Peaks(
            maximum(maximum(abs(node.p), abs(node.q)), abs(branch.v)),
            maximum(maximum(abs(branch.p), abs(branch.q)), voltage_error),
            0.0,
            maximum(maximum(abs(w.p), abs(w.q)), abs(u.v)),
            maximum(maximum(abs(u.p), abs(u.q)), abs(w.v)),
            0.0,
            maximum(maximum(low, high) * (1.0 / weight), flow),
            maximum(
                maximum(scaling.voltage.inverse.low, scaling.voltage.inverse.high) * weight,
                at.over_slack * at.over_dual,
            ),
            concavity,
            0.0,
        ),
    )


def of_offer(offer: Offer, point: OfferPoint, scaling: OfferScaling, weight: Real) -> Residuals:
    low, high = box.complementarity(point.bounds)
    dual, size = point.bounds.dual, abs(point.output)
    rounding = settings.MULTIPLIER_ROUNDING * maximum(minimum(dual.low, dual.high), abs(offer.cost))
    cost = point.output * (offer.cost + 0.5 * offer.curvature * point.output)
    gap = (low + high) / offer.share  # so that the path's degree is the same in every scenario
    weight = weight * offer.share
    return Residuals(
        Sums(gap, size * (abs(offer.cost) + offer.curvature * size), cost),
        Peaks(
            0.0,
            abs(scaling.margin + (dual.low - dual.high)) - rounding,
            size,
            0.0,
            0.0,
            offer.curvature,
            maximum(low, high) * (1.0 / weight),
            maximum(scaling.bounds.low, scaling.bounds.high) * weight,
            0.0,
            minimum(-offer.cost * offer.direction.p, offer.high - settings.PINNED),
        ),
    )


def of_balance(energy_price: Real, residual: Real) -> Residuals:
    zero = zeros_like(residual)
    peaks = Peaks(abs(residual), zero, zero, zero, abs(energy_price), zero, zero, zero, zero, zero)
    return Residuals(Sums(zero, 0.0 * (residual + energy_price), zero), peaks)
