"""The decisions of the interior-point method: where to aim, how far to step and when to stop."""

import math
from typing import NamedTuple

from ldfjax.solver import box, cone
from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, sqrt, where, zeros_like
from ldfjax.solver.circuit import Triple
from ldfjax.solver.newton import (
    BusPoint,
    BusResidual,
    BusScaling,
    Lengths,
    OfferPoint,
    OfferScaling,
    Stride,
    Target,
)
from ldfjax.solver.problem import FAR, Bus, Offer, Topology
from ldfjax.solver.status import Status

RUNNING = -1.0
_OK, _INFEASIBLE = float(Status.OK), float(Status.INFEASIBLE)
_UNBOUNDED, _NOT_CONVERGED = float(Status.UNBOUNDED), float(Status.NOT_CONVERGED)

GAP = 1e-9  # the final duality gap, as a share of the money that changes hands
FEASIBLE = 1e-9  # the largest residual of an answer, as a share of the largest output or price
CENTRED = 1e-7  # the distance from the central path at which derivatives are trusted
PATIENCE = 12  # steps to spend on centring an answer that is already optimal
_VAST = 0.01 * FAR  # an output, flow or voltage that only an infinite bound could stop


class Sums(NamedTuple):
    products: Real  # of slack and multiplier: the duality gap
    turnover: Real
    cost: Real


class Peaks(NamedTuple):
    primal_error: Real
    dual_error: Real
    output: Real
    extent: Real  # of the flows and voltages
    price: Real
    curvature: Real
    product: Real  # each over its weight
    over_product: Real
    skew: Real


class Tally(NamedTuple):
    """What the decisions need to know of an iterate, summed or maximised over the feeder."""

    sums: Sums
    peaks: Peaks


class Farkas(NamedTuple):
    """The least that the constraints' violations are worth at the present multipliers.

    If that is positive, nothing is feasible. `exposure` is the part that rests on infinite bounds.
    """

    worth: Real
    exposure: Real


class Progress(NamedTuple):
    status: Real
    iterations: Real
    barrier: Real  # where on the central path the solve is to end
    late_steps: Real  # how many iterates have been near the final gap
    settled_steps: Real  # how many iterates in a row have been feasible, and at the final gap
    cost: Real


def empty_tally(zero: Real) -> Tally:
    peaks = Peaks(zero, zero, zero, zero, zero, zero, zero, zero, zero)
    return Tally(Sums(zero, zero, zero), peaks)


def merge(first: Tally, second: Tally) -> Tally:
    (s, a), (t, b) = first, second
    return Tally(
        Sums(s.products + t.products, s.turnover + t.turnover, s.cost + t.cost),
        Peaks(
            maximum(a.primal_error, b.primal_error),
            maximum(a.dual_error, b.dual_error),
            maximum(a.output, b.output),
            maximum(a.extent, b.extent),
            maximum(a.price, b.price),
            maximum(a.curvature, b.curvature),
            maximum(a.product, b.product),
            maximum(a.over_product, b.over_product),
            maximum(a.skew, b.skew),
        ),
    )


def tally_bus(
    point: BusPoint, scaling: BusScaling, residual: BusResidual, band_weight: float
) -> Tally:
    (bus, branch), (u, w, band, _), at = residual, point, scaling.rating
    low, high = box.products(band)
    rating = cone.product(at)
    voltage_error = abs(bus.v + (band.price.low - band.price.high))
    # A maximum may drop a NaN, but a sum cannot: this one carries any to the verdict.
    poison = 0.0 * (bus.p + bus.q + bus.v + branch.p + branch.q + branch.v)
    return Tally(
        Sums(low + high + 2.0 * rating, poison, 0.0),
        Peaks(
            maximum(maximum(abs(bus.p), abs(bus.q)), abs(branch.v)),
            maximum(maximum(abs(branch.p), abs(branch.q)), voltage_error),
            0.0,
            maximum(maximum(abs(w.p), abs(w.q)), abs(u.v)),
            maximum(maximum(abs(u.p), abs(u.q)), abs(w.v)),
            0.0,
            maximum(maximum(low, high) * (1.0 / band_weight), rating),
            maximum(
                maximum(scaling.band.low, scaling.band.high) * band_weight,
                2.0 * at.over_slack * at.over_price,
            ),
            cone.skew(at),
        ),
    )


def tally_offer(offer: Offer, point: OfferPoint, scaling: OfferScaling, weight: Real) -> Tally:
    low, high = box.products(point.bounds)
    price, size = point.bounds.price, abs(point.output)
    # The two multipliers of a fixed output can be huge, and then cancel only to rounding error.
    error = abs(scaling.margin + (price.low - price.high)) - 1e-12 * minimum(price.low, price.high)
    cost = point.output * (offer.cost + 0.5 * offer.curvature * point.output)
    return Tally(
        Sums(low + high, size * (abs(offer.cost) + offer.curvature * size), cost),
        Peaks(
            0.0,
            error,
            size,
            0.0,
            0.0,
            offer.curvature,
            maximum(low, high) * (1.0 / weight),
            maximum(scaling.bounds.low, scaling.bounds.high) * weight,
            0.0,
        ),
    )


def may_be_infeasible(tally: Tally) -> Flag:
    """Multipliers diverge when nothing is feasible, so small ones need no certificate tried."""
    return tally.peaks.price > 30.0


def farkas_bus(bus: Bus, point: BusPoint, above: Triple, residual: BusResidual) -> Farkas:
    u, nu = point.potential, point.current.v
    p, q = (u.p - above.p) - bus.drop_p * nu, (u.q - above.q) - bus.drop_q * nu
    flow = _least_worth(sqrt(p * p + q * q), -bus.limit, bus.limit)
    voltage = _least_worth(residual.bus.v, bus.v_low, bus.v_high)
    demand = u.p * bus.demand_p + u.q * bus.demand_q
    return Farkas(demand + flow.worth + voltage.worth, flow.exposure + voltage.exposure)


def farkas_offer(offer: Offer, price: Real) -> Farkas:
    return _least_worth(price, offer.low, offer.high)


def _least_worth(price: Real, low: Real, high: Real) -> Farkas:
    """The minimum of `−price·x` between two bounds."""
    bound = where(price > 0.0, high, low)
    finite = abs(bound) < FAR
    return Farkas(where(finite, -price * bound, 0.0), where(finite, 0.0, abs(price)))


def count_bounds(tree: Topology) -> float:
    """The bounds' total weight: the gap over the barrier. A rating counts twice, like a box."""
    offers = sum(tree.offer_weight)  # a kernel that used NumPy's sum would import SciPy to load
    return 2.0 * (len(tree.parent) * (1.0 + tree.band_weight) + offers)


def first_barrier(least_barrier: Real, bounds: float) -> Real:
    return maximum(least_barrier, 30.0 / bounds)


def begin(zero: Real) -> Progress:
    return Progress(zero + RUNNING, zero - 1.0, zero, zero, zero, zero)


def judge(
    before: Progress, tally: Tally, farkas: Farkas, least_barrier: Real, bounds: float, limit: int
) -> Progress:
    """Decide whether the iterate is an answer. `bounds` is from `count_bounds`."""
    sums, peaks = tally
    # Turnover is about 1. The cap keeps one vast trade from blurring every other price.
    barrier = maximum(least_barrier, GAP / bounds * minimum(maximum(sums.turnover, 1e-4), 1e4))
    # With smoothing, a force well under the barrier's is as good as none: where an output has no
    # bound at all, the path's centre lies at infinity and such a force never quite vanishes.
    # But while the cost still falls, that force is a slight profit: follow it, and do not damp it.
    gain = before.cost - sums.cost
    steady = (least_barrier <= 0.0) | (gain <= 1e-5 * least_barrier + GAP * sums.turnover)
    slight = where(steady, 0.1 * least_barrier, 0.0)
    priced = peaks.dual_error <= FEASIBLE * (1.0 + peaks.price) + slight
    # Where the stand-in for an infinite bound holds the iterate, it solves another problem.
    largest = maximum(peaks.output, peaks.extent)
    settled = (
        (peaks.primal_error <= FEASIBLE * (1.0 + peaks.output))
        & (abs(sums.products - bounds * barrier) <= 0.5 * bounds * barrier)
        & (sums.turnover >= 0.0)
        & (largest <= _VAST)
    )
    late = (sums.products < 10.0 * bounds * barrier) & steady
    late_steps = where(late, before.late_steps + 1.0, before.late_steps)
    settled_steps = where(settled, before.settled_steps + 1.0, 0.0)
    spread = maximum(peaks.product / barrier, peaks.over_product * barrier) - 1.0
    centred = maximum(spread, peaks.skew) <= CENTRED
    iterations = before.iterations + 1.0
    out_of_time = iterations >= limit

    # Infinite bounds count as 100,000 times the demand, or the largest output so far.
    infeasible = farkas.worth > 1e5 * (1.0 + peaks.output) * farkas.exposure
    # A vast dispatch that meets the constraints is a ray, and proves the case if it makes a profit.
    unbounded = (
        (largest > _VAST)
        & (peaks.primal_error <= 1e-6 * peaks.output)
        & (sums.cost < -1e-7 * (sums.turnover + largest) - 1e3 * peaks.primal_error)
    )
    status = where(out_of_time, _NOT_CONVERGED, zeros_like(barrier) + RUNNING)
    status = where(sums.products + sums.turnover < 1e300, status, _NOT_CONVERGED)
    done_centring = centred | out_of_time | (settled_steps > PATIENCE)
    status = where(settled & priced & done_centring, _OK, status)
    status = where(unbounded, _UNBOUNDED, status)
    status = where(infeasible, _INFEASIBLE, status)
    return Progress(status, iterations, barrier, late_steps, settled_steps, sums.cost)


def damping(progress: Progress) -> Real:
    """By how much more than usual to hold back the outputs that no bound is near.

    At the final gap they respond so strongly that rounding errors can keep a solve from settling:
    behind a rating of zero, beside a fixed voltage, or where the path's centre lies at infinity.
    """
    return where(progress.late_steps > 2.0 * PATIENCE, 1e13, 1.0)


def corrector_target(
    tally: Tally, progress: Progress, reach: Lengths, last: Lengths, bounds: float
) -> Target:
    """Aim lower the farther the predictor could go."""
    primal, dual = 1.0 / maximum(reach.primal, 1.0), 1.0 / maximum(reach.dual, 1.0)
    length, left = minimum(primal, dual), 1.0 - 0.5 * (primal + dual)
    before = minimum(last.primal, last.dual)
    # Two very short steps in a row mean that the multipliers must grow by orders of magnitude, as
    # at the edge of feasibility. Going back up the path lets them, where pressing on would stall.
    # The more bounds there are, the shorter are the steps of a healthy solve.
    stalled = (before < 0.1) & (
        maximum(before, 0.01) * length < 3e-4 * min(1.0, 1000 / bounds) ** 0.5
    )
    # Going back can itself become a cycle, so a long solve presses on for a while regardless.
    may_go_back = abs(progress.iterations - 80.0) > 20.0
    share = where(stalled & may_go_back, 1000.0, left * left + 0.01)
    # A product far under the final barrier has a long trial step, and the correction grows as its
    # square: it would push the product lower still. Smoothing meets this within a few steps.
    sunk = tally.peaks.over_product * progress.barrier > 4.0
    trust = where((before < 0.05) | sunk, 0.0, minimum(4.0 * length, 1.0))
    return Target(maximum(progress.barrier, share / bounds * tally.sums.products), trust)


def choose_stride(tally: Tally, progress: Progress, reach: Lengths, bounds: float) -> Stride:
    """Take whole steps at first, and later only steps that every bound can follow.

    Among 100,000 bounds a handful would cut nearly every step short, so at first these fall behind
    instead. That can cycle, in about one solve of 600, and a common length cannot.
    """
    early = progress.iterations < 2.0 * math.log(bounds)
    # A solve that is still far from the end is jammed against a few bounds. Whole steps free it.
    jammed = (abs(progress.iterations - 50.0) < 10.0) & (progress.late_steps < 1.0)
    bold = early | jammed
    # Quadratic costs tie the two halves of a step together.
    tied, both = tally.peaks.curvature > 0.0, maximum(reach.primal, reach.dual)
    primal = where(bold, 0.0, where(tied, both, reach.primal))
    dual = where(bold, 0.0, where(tied, both, reach.dual))
    # Keep farther off the boundary when the step is blocked early.
    share = 0.99 - where(bold, 0.3, 0.1) * (1.0 - 1.0 / maximum(both, 1.0))
    return Stride(Lengths(share / maximum(primal, share), share / maximum(dual, share)), share)
