"""Newton's method for the AC power flow, at a single bus and its branch.

From the leaves up, the step of the flow into each subtree reduces to `offset − slope·dv`, with `dv`
the step of its parent's voltage. Every pivot of that elimination is positive at the high-voltage
solution. One reaches zero at voltage collapse, and is negative at a low-voltage solution.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, minimum, where, zeros_like
from ldfjax.solver.models.distflow.branch import equations, linearise
from ldfjax.solver.models.distflow.elimination import unrotate, voltage_response
from ldfjax.solver.problem import Bus
from ldfjax.solver.status import RUNNING, Status
from ldfjax.solver.triples import Triple

MAX_ITERATIONS = 40  # within a millionth of collapse, Newton's method needs about 15
_TOLERANCE = 1e-13  # of the mean residual, as a share of the mean flow, or in squared pu
_OK, _COLLAPSED = float(Status.OK), float(Status.COLLAPSED)


class Demand(NamedTuple):
    """Beyond the bus's own. It is apart, because in most batches nothing else varies."""

    p: Real
    q: Real


class Subtree(NamedTuple):
    """The flow into a subtree after the step, as `(p, q) − slope·dv`, and what it is now."""

    p: Real
    q: Real
    slope_p: Real
    slope_q: Real
    sent_p: Real
    sent_q: Real


class Reduced(NamedTuple):
    """A branch and its subtree, as functions of the step `dv` of the parent's voltage."""

    subtree: Subtree
    v: Real  # the bus's voltage becomes v + by_v·dv
    by_v: Real


class Health(NamedTuple):
    """The first three are sums, which cannot drop a NaN."""

    imbalance: Real
    power: Real
    voltage_error: Real
    least: Real  # of the pivots and the squared voltages


def leaf(zero: Real) -> Subtree:
    return Subtree(zero, zero, zero, zero, zero, zero)


def add(a: Subtree, b: Subtree) -> Subtree:
    return Subtree(
        a.p + b.p,
        a.q + b.q,
        a.slope_p + b.slope_p,
        a.slope_q + b.slope_q,
        a.sent_p + b.sent_p,
        a.sent_q + b.sent_q,
    )


def eliminate(
    bus: Bus, demand: Demand, at: Triple, v_above: Real, below: Subtree
) -> tuple[Reduced, Health]:
    """`at` holds the two flows and `v`, and `below` is the sum over the bus's children."""
    zero = zeros_like(at.v)
    u, w, above = Triple(zero, zero, at.v), Triple(at.p, at.q, zero), Triple(zero, zero, v_above)
    _, received, rise = equations(bus.parameters, u, w, above)
    branch = linearise(bus.parameters, u, w, above, zero)
    unmet_p, unmet_q = bus.demand_p + demand.p - received.p, bus.demand_q + demand.q - received.q
    fall = (v_above - at.v) + rise.v
    imbalance = abs(unmet_p + below.sent_p) + abs(unmet_q + below.sent_q)
    size = abs(at.p) + abs(at.q) + abs(demand.p) + abs(demand.q)

    # In the terms of `elimination`, N c = y − b·dv.
    y_p, y_q = unmet_p + below.p + branch.far_p * fall, unmet_q + below.q + branch.far_q * fall
    pivot, (b_p, b_q), upward = voltage_response(branch, below.slope_p, below.slope_q)
    inverse = 1.0 / pivot
    dv = (fall - branch.drop_p * y_p - branch.drop_q * y_q) * inverse
    by_v = branch.ratio * inverse
    p, q = unrotate(branch, y_p - b_p * dv, y_q - b_q * dv)
    subtree = Subtree(at.p + p, at.q + q, upward[0], upward[1], at.p, at.q)
    health = Health(imbalance, size, abs(fall), minimum(pivot, bus.parameters.v_root + at.v))
    return Reduced(subtree, at.v + dv, by_v), health


def advance(reduced: Reduced, dv_above: Real) -> Triple:
    """The new flows and voltage."""
    (p, q, slope_p, slope_q, _, _), v, by_v = reduced
    return Triple(p - slope_p * dv_above, q - slope_q * dv_above, v + by_v * dv_above)


def healthy(zero: Real) -> Health:
    return Health(zero, zero, zero, zero + 1.0)


def merge(a: Health, b: Health) -> Health:
    errors = a.voltage_error + b.voltage_error
    return Health(a.imbalance + b.imbalance, a.power + b.power, errors, minimum(a.least, b.least))


def check_termination(health: Health, buses: int, iterations: Real, max_iterations: int) -> Real:
    balanced = health.imbalance <= _TOLERANCE * health.power
    converged = balanced & (health.voltage_error <= _TOLERANCE * buses)
    unsolved = where(iterations < max_iterations, RUNNING, _COLLAPSED)
    return where(converged, where(health.least > 0.0, _OK, _COLLAPSED), unsolved)
