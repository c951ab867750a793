"""DistFlow (Baran and Wu), which on a tree is the AC power flow exactly.

With `z = (r, x)` half of `drop`, `f` the flow at the parent and `V` the parent's squared voltage:

    l = ‖f‖² / V                           the squared current
    f − z l                                arrives
    v = parent's v − drop·f + ‖z‖² l

The Lagrangian is the lossless one, plus the shunt's term, plus `γ l`. `γ = z·π − ‖z‖² ν` is the
price of the branch's losses. `l` is convex, so where no `γ` is negative an optimum is global.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum
from ldfjax.solver.branches import lossless
from ldfjax.solver.kkt import two_port as elimination
from ldfjax.solver.problem import Certificate, Sides, Terms
from ldfjax.solver.triples import Triple

IS_LINEAR = False
Jacobian = elimination.TwoPort

_LEAST_VOLTAGE = 1e-8  # squared; it keeps an early iterate from dividing by zero


class Bus(NamedTuple):
    demand_p: Real  # at v = 0
    demand_q: Real
    drop_p: Real
    drop_q: Real
    limit: Real
    v_low: Real
    v_high: Real
    v_root: Real  # the squared voltage at v = 0
    shunt_p: Real  # demand per unit of v
    shunt_q: Real


def squared_current(bus: Bus, w: Triple, above: Triple) -> Real:
    return (w.p * w.p + w.q * w.q) * _over_voltage(bus, above)


def loss_price(bus: Bus, u: Triple, w: Triple) -> Real:
    return 0.5 * (bus.drop_p * u.p + bus.drop_q * u.q) - _squared_impedance(bus) * w.v


def equations(bus: Bus, u: Triple, w: Triple, above: Triple) -> Terms:
    over_v, price = _over_voltage(bus, above), loss_price(bus, u, w)
    p, q = w.p * over_v, w.q * over_v
    slope = Triple(2.0 * price * p, 2.0 * price * q, price * (p * p + q * q))
    return _with_losses(bus, u, w, p * w.p + q * w.q, slope)


def linearise(bus: Bus, u: Triple, w: Triple, above: Triple, floor: Real) -> Jacobian:
    """A `floor` of zero leaves out the curvature of losses that pay, which is negative."""
    over_v = _over_voltage(bus, above)
    p, q, r, x = w.p * over_v, w.q * over_v, 0.5 * bus.drop_p, 0.5 * bus.drop_q
    # The complex ratio of the two ends' voltages is real + j·imaginary.
    real, imaginary = 1.0 - (r * p + x * q), r * q - x * p
    ratio = real * real + imaginary * imaginary
    over_ratio, size = 1.0 / ratio, p * p + q * q
    cos, sin = 1.0 - 2.0 * imaginary * imaginary * over_ratio, 2.0 * real * imaginary * over_ratio
    return Jacobian(
        p,
        q,
        (p - r * size) * over_ratio,
        (q - x * size) * over_ratio,
        cos,
        sin,
        ratio,
        bus.drop_p * real - bus.drop_q * imaginary,
        bus.drop_q * real + bus.drop_p * imaginary,
        maximum(2.0 * loss_price(bus, u, w) * over_v, floor),
        bus.shunt_p,
        bus.shunt_q,
    )


def multiply(bus: Bus, at: Jacobian, u: Triple, w: Triple, above: Triple) -> Terms:
    p, q, price = at.near_p, at.near_q, loss_price(bus, u, w)
    size = p * p + q * q
    c_p, c_q = at.curvature * (w.p - p * above.v), at.curvature * (w.q - q * above.v)
    slope = Triple(2.0 * price * p + c_p, 2.0 * price * q + c_q, price * size + p * c_p + q * c_q)
    return _with_losses(bus, u, w, 2.0 * (p * w.p + q * w.q) - size * above.v, slope)


def lagrangian(bus: Bus, u: Triple, w: Triple, above: Triple) -> Real:
    shunt = (u.p * bus.shunt_p + u.q * bus.shunt_q) * u.v
    losses = loss_price(bus, u, w) * squared_current(bus, w, above)
    return lossless.lagrangian(bus, u, w, above) + shunt + losses  # type: ignore[arg-type]


def with_folded(bus: Bus, demand: Triple, bounds: Sides) -> Bus:
    """What a subtree loses follows its voltage, so only an empty row is ever folded."""
    return bus


def certificate(bus: Bus, u: Triple, w: Triple, above: Triple) -> Certificate:
    """`γ l` lies above its tangent, whose constant this is, unless `γ` is negative.

    Then it lies below, and the farther the steeper the tangent is.
    """
    price = loss_price(bus, u, w)
    size = squared_current(bus, w, above) * _over_voltage(bus, above)
    return Certificate(-price * size * bus.v_root, maximum(-price, 0.0) * (1.0 + size))


def _with_losses(bus: Bus, u: Triple, w: Triple, current: Real, slope: Triple) -> Terms:
    """`slope` is the gradient of `γ l` by the flows, and its negative by the parent's `v`."""
    lost = 0.5 * current
    return Terms(
        Triple(w.p, w.q, w.v + slope.v),
        Triple(
            w.p - (bus.drop_p * lost + bus.shunt_p * u.v),
            w.q - (bus.drop_q * lost + bus.shunt_q * u.v),
            w.v + (bus.shunt_p * u.p + bus.shunt_q * u.q),
        ),
        Triple(
            bus.drop_p * w.v + slope.p,
            bus.drop_q * w.v + slope.q,
            _squared_impedance(bus) * current - bus.drop_p * w.p - bus.drop_q * w.q,
        ),
    )


def _over_voltage(bus: Bus, above: Triple) -> Real:
    return 1.0 / maximum(bus.v_root + above.v, _LEAST_VOLTAGE)


def _squared_impedance(bus: Bus) -> Real:
    return 0.25 * (bus.drop_p * bus.drop_p + bus.drop_q * bus.drop_q)
