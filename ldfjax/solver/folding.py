"""Folding away the subtrees that have no offer, at a single bus.

Without losses their flows are fixed. So their demand moves up to the `anchor`, the bus that they
hang from, their ratings are a check, and their voltage limits become a `crowd` of bounds on the
anchor's voltage. The method iterates on what is left, the core. Unfolding then gives the point of
the whole problem's central path, so neither answers nor derivatives can tell.
"""

from ldfjax.solver.arithmetic import Real, maximum, minimum, sqrt, where
from ldfjax.solver.placeholders import Bus
from ldfjax.solver.problem import FAR, BusUnknowns, Sides
from ldfjax.solver.triples import Triple


def fall(bus: Bus, flow: Triple) -> Real:
    """Of `v` along the bus's branch."""
    return bus.drop_p * flow.p + bus.drop_q * flow.q


def anchor_bounds(bus: Bus, fall_from_anchor: Real) -> Sides:
    """The bus's voltage limits, as bounds on its anchor's `v`."""
    return Sides(
        where(bus.v_low > -FAR, bus.v_low + fall_from_anchor, bus.v_low),
        where(bus.v_high < FAR, bus.v_high + fall_from_anchor, bus.v_high),
    )


def tighter(a: Sides, b: Sides) -> Sides:
    return Sides(maximum(a.low, b.low), minimum(a.high, b.high))


def behind(bounds: Sides, tightest: Sides) -> Sides:
    return Sides(tightest.low - bounds.low, bounds.high - tightest.high)


def room(bus: Bus, flow: Triple, tightest: Sides) -> Real:
    """Where this is not positive, the folded bus proves the problem infeasible."""
    return minimum(bus.limit - _size(flow), tightest.high - tightest.low)


def unfold(
    bus: Bus, branch: Triple, voltage_price: Sides, above: Triple, barrier: Real
) -> BusUnknowns:
    """`branch` has the fixed flows, and as `ν` the net voltage multiplier of the bus's subtree."""
    size = _size(branch)
    curvature = 2.0 * barrier / ((bus.limit - size) * (bus.limit + size))
    node = Triple(
        above.p + (curvature * branch.p + bus.drop_p * branch.v),
        above.q + (curvature * branch.q + bus.drop_q * branch.v),
        above.v - fall(bus, branch),
    )
    return BusUnknowns(node, branch, voltage_price, curvature * bus.limit)


def _size(flow: Triple) -> Real:
    return sqrt(flow.p * flow.p + flow.q * flow.q)
