"""Removing the subtrees that have no offer, and putting them back, at a single bus.

In a model that `HAS_PRESOLVE` their flows are fixed. So their demand moves up to their
representative, the bus that they hang from. Their ratings are a check, and their voltage limits
join the `aggregate` of bounds on its voltage. Postsolve then gives the point of the whole problem's
central path, so neither answers nor derivatives can tell.
"""

from ldfjax.solver.arithmetic import Real, maximum, minimum, sqrt, where
from ldfjax.solver.models import Model
from ldfjax.solver.problem import FAR, Bus, BusUnknowns, Sides
from ldfjax.solver.triples import Triple, nothing


def fall(model: Model, bus: Bus, flow: Triple) -> Real:
    """Of `v` along the bus's branch."""
    return -_rise(model, bus, flow).v


def shifted_bounds(bus: Bus, total_fall: Real) -> Sides:
    """The bus's voltage limits, as bounds on its representative's `v`."""
    return Sides(
        where(bus.v_low > -FAR, bus.v_low + total_fall, bus.v_low),
        where(bus.v_high < FAR, bus.v_high + total_fall, bus.v_high),
    )


def tighter(a: Sides, b: Sides) -> Sides:
    return Sides(maximum(a.low, b.low), minimum(a.high, b.high))


def offset(bounds: Sides, tightest: Sides) -> Sides:
    return Sides(tightest.low - bounds.low, bounds.high - tightest.high)


def margin(bus: Bus, flow: Triple, tightest: Sides) -> Real:
    """Where this is not positive, the removed bus proves the problem infeasible."""
    return minimum(bus.limit - _size(flow), tightest.high - tightest.low)


def presolved(bus: Bus, demand: Triple, bounds: Sides) -> Bus:
    """A kept bus, with the demand and the tightest bounds of all that it represents."""
    return Bus(demand.p, demand.q, bus.limit, bounds.low, bounds.high, bus.parameters)


def postsolve(
    model: Model, bus: Bus, branch: Triple, voltage_dual: Sides, above: Triple, barrier: Real
) -> BusUnknowns:
    """`branch` has the fixed flows, and as `ν` the net voltage multiplier of the bus's subtree."""
    size, rise = _size(branch), _rise(model, bus, branch)
    curvature = 2.0 * barrier / ((bus.limit - size) * (bus.limit + size))
    node = Triple(
        above.p + (curvature * branch.p + rise.p),
        above.q + (curvature * branch.q + rise.q),
        above.v + rise.v,
    )
    return BusUnknowns(node, branch, voltage_dual, curvature * bus.limit)


def _rise(model: Model, bus: Bus, branch: Triple) -> Triple:
    return model.equations(bus.parameters, nothing(branch.p), branch, nothing(branch.p)).rise


def _size(flow: Triple) -> Real:
    return sqrt(flow.p * flow.p + flow.q * flow.q)
