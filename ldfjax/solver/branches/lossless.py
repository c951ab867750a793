"""LinDistFlow: a branch passes on all that it takes, and the squared voltage falls by `drop·f`."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.kkt import series as elimination
from ldfjax.solver.problem import Certificate, Sides, Terms
from ldfjax.solver.triples import Triple

IS_LINEAR = True
Jacobian = elimination.Series


class Bus(NamedTuple):
    demand_p: Real
    demand_q: Real
    drop_p: Real
    drop_q: Real
    limit: Real
    v_low: Real
    v_high: Real


def equations(bus: Bus, u: Triple, w: Triple, above: Triple) -> Terms:
    return multiply(bus, Jacobian(bus.drop_p, bus.drop_q), u, w, above)


def linearise(bus: Bus, u: Triple, w: Triple, above: Triple, floor: Real) -> Jacobian:
    return Jacobian(bus.drop_p, bus.drop_q)


def multiply(bus: Bus, at: Jacobian, u: Triple, w: Triple, above: Triple) -> Terms:
    rise = Triple(at.drop_p * w.v, at.drop_q * w.v, -at.drop_p * w.p - at.drop_q * w.q)
    return Terms(w, w, rise)


def lagrangian(bus: Bus, u: Triple, w: Triple, above: Triple) -> Real:
    voltage = u.v - above.v + bus.drop_p * w.p + bus.drop_q * w.q
    return w.p * (above.p - u.p) + w.q * (above.q - u.q) + w.v * voltage


def with_folded(bus: Bus, demand: Triple, bounds: Sides) -> Bus:
    return Bus(demand.p, demand.q, bus.drop_p, bus.drop_q, bus.limit, bounds.low, bounds.high)


def certificate(bus: Bus, u: Triple, w: Triple, above: Triple) -> Certificate:
    return Certificate(zeros_like(u.p), zeros_like(u.p))
