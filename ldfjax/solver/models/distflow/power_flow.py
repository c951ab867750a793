"""The AC power flow at a single bus and its branch: plain sweeps, and Newton's method.

A plain sweep adds up the flows and losses at the present voltages, and then lowers each voltage
from its parent's. That settles quickly on all but a heavily loaded feeder, which is left to Newton.

There the step of the flow into each subtree reduces to `offset − slope·dv`, with `dv` the step of
its parent's voltage. Every pivot of that elimination is positive at the high-voltage solution. One
reaches zero at voltage collapse, and is negative at a low-voltage solution.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, anywhere, minimum, sqrt, where, zeros_like
from ldfjax.solver.models.distflow.branch import drawn, equations, linearise
from ldfjax.solver.models.distflow.elimination import unrotate, voltage_response
from ldfjax.solver.problem import Bus, Circuit
from ldfjax.solver.status import RUNNING, Status
from ldfjax.solver.triples import Triple

MAX_ITERATIONS = 40  # within a millionth of collapse, Newton's method needs about 15
MAX_SWEEPS = 16  # a feeder that needs more is solved sooner by Newton's method
_TOLERANCE = 1e-13  # of the mean residual, as a share of the mean flow, or in squared pu
_NARROW, _HALVINGS = 0.03, 7  # five terms give such an angle to rounding, and π is halved to one
_OK, _COLLAPSED = float(Status.OK), float(Status.COLLAPSED)


class Demand(NamedTuple):
    """Beyond the bus's own. It is apart, because in most batches nothing else varies."""

    p: Real
    q: Real


class Shares(NamedTuple):
    """What a unit of a bus's load adds to its demand at `v = 0`, and to its `Circuit`."""

    constant: Demand
    shunt: Demand
    current: Demand


class Voltage(NamedTuple):
    v: Real
    angle: Real  # in radians, from the root's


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


def follows_voltage(shares: Shares) -> Real:
    """Positive if a load changes the bus's `Circuit`."""
    _, shunt, current = shares
    return abs(shunt.p) + abs(shunt.q) + abs(current.p) + abs(current.q)


def with_load(bus: Bus, shares: Shares, load: Demand) -> Bus:
    """Add the part of the load that follows the voltage."""
    line, (_, shunt, current) = bus.parameters, shares
    loaded = Circuit(
        line.drop_p,
        line.drop_q,
        line.v_root,
        line.shunt_p + shunt.p * load.p,
        line.shunt_q + shunt.q * load.q,
        line.current_p + current.p * load.p,
        line.current_q + current.q * load.q,
        line.charging_p,
        line.charging_q,
        line.rating_slope,
    )
    return Bus(bus.demand_p, bus.demand_q, bus.limit, bus.v_low, bus.v_high, loaded)


def constant_part(shares: Shares, load: Demand) -> Demand:
    return Demand(shares.constant.p * load.p, shares.constant.q * load.q)


def lag(line: Circuit, flow: Triple) -> Real:
    """Of the voltage's angle along a branch with no charging. `flow.v` is the parent's.

    The parent's phasor times the conjugate of the bus's is `|V|² − conj(z) · (P + jQ)`.
    """
    y = line.drop_q * flow.p - line.drop_p * flow.q
    x = 2.0 * (line.v_root + flow.v) - line.drop_p * flow.p - line.drop_q * flow.q
    is_wide = abs(y) > _NARROW * x
    if anywhere(is_wide):
        for _ in range(_HALVINGS):
            x = where(is_wide, x + sqrt(x * x + y * y), x)
    t = y / x
    s = t * t
    arctangent = t * (1.0 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s * (1 / 9)))))
    return where(is_wide, 2.0**_HALVINGS * arctangent, arctangent)


def own_demand(bus: Bus, beyond: Demand, v: Real) -> Demand:
    p, q = drawn(bus.parameters, v)
    return Demand(beyond.p + (bus.demand_p + p), beyond.q + (bus.demand_q + q))


def draws(bus: Bus) -> Real:
    """Positive if `own_demand` adds anything."""
    line = bus.parameters
    fixed, shunt = abs(bus.demand_p) + abs(bus.demand_q), abs(line.shunt_p) + abs(line.shunt_q)
    return fixed + shunt + abs(line.current_p) + abs(line.current_q)


def carry(line: Circuit, arriving: Demand, v: Real) -> Triple:
    """The flows into a branch with no charging, and its fall in `v`."""
    p, q = arriving
    half_current = (p * p + q * q) * (0.5 / (line.v_root + v))
    lost_p, lost_q = line.drop_p * half_current, line.drop_q * half_current
    fall = line.drop_p * (p + 0.5 * lost_p) + line.drop_q * (q + 0.5 * lost_q)
    return Triple(p + lost_p, q + lost_q, fall)


def has_settled(total_change: Real, buses: int) -> Flag:
    return total_change <= _TOLERANCE * buses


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
