"""The branch flow equations of Baran and Wu (1989), which on a tree are the AC power flow exactly.

With `z = (r, x)` half of `drop`, and `V` the parent's squared voltage:

    f = w − charging·V                     enters the impedance
    l = ‖f‖² / V                           the squared current
    f − z l                                arrives
    v = parent's v − drop·f + ‖z‖² l

The Lagrangian is the lossless one, plus the price of what follows the bus's voltage, plus `γ l`.
`γ = z·π − ‖z‖² ν` is the price of the branch's losses. `l` is convex, so where no `γ` is negative
an optimum is global, unless a constant current makes the Lagrangian concave in `v`.
"""

from ldfjax.solver.arithmetic import Real, anywhere, maximum, minimum, sqrt, where, zeros_like
from ldfjax.solver.models.distflow.elimination import Jacobian, voltage_response
from ldfjax.solver.problem import FAR, Circuit, Farkas, Sides, Terms
from ldfjax.solver.triples import Triple

Parameters = Circuit

_LEAST_VOLTAGE = 1e-8  # squared; it keeps an early iterate from dividing by zero
_NEGLIGIBLE_PRICE = 1e-8  # of losses or of a constant current: rounding, and no sign of concavity


def parameters(circuit: Circuit) -> Parameters:
    return circuit


def lagrangian(line: Parameters, u: Triple, w: Triple, above: Triple) -> Real:
    p, q = _series_flow(line, w, above)
    voltage = u.v - above.v + line.drop_p * p + line.drop_q * q
    lossless = (w.p * above.p - p * u.p) + (w.q * above.q - q * u.q) + w.v * voltage
    drawn_p, drawn_q = drawn(line, u.v)
    losses = _loss_price(line, u, w) * (p * p + q * q) / _squared_voltage(line, above.v)
    return lossless + (u.p * drawn_p + u.q * drawn_q) + losses


def equations(line: Parameters, u: Triple, w: Triple, above: Triple) -> Terms:
    flow, price = _series_flow(line, w, above), _loss_price(line, u, w)
    over_v = 1.0 / _squared_voltage(line, above.v)
    p, q = flow[0] * over_v, flow[1] * over_v
    slope = Triple(2.0 * price * p, 2.0 * price * q, price * (p * p + q * q))
    return _terms(line, u, w, flow, p * flow[0] + q * flow[1], slope, demand(line, u))


def demand(line: Parameters, u: Triple) -> Triple:
    (drawn_p, drawn_q), (by_p, by_q) = drawn(line, u.v), _drawn_slope(line, u.v)
    return Triple(drawn_p, drawn_q, by_p * u.p + by_q * u.q)


def linearise(
    line: Parameters, u: Triple, w: Triple, above: Triple, min_curvature: Real
) -> Jacobian:
    """A `min_curvature` of zero leaves out the curvature of losses that pay, which is negative."""
    (p, q), over_v = _series_flow(line, w, above), 1.0 / _squared_voltage(line, above.v)
    p, q, r, x = p * over_v, q * over_v, 0.5 * line.drop_p, 0.5 * line.drop_q
    # The complex ratio of the two ends' voltages is real + j·imaginary.
    real, imaginary = 1.0 - (r * p + x * q), r * q - x * p
    ratio = real * real + imaginary * imaginary
    over_ratio, size = 1.0 / ratio, p * p + q * q
    cos, sin = 1.0 - 2.0 * imaginary * imaginary * over_ratio, 2.0 * real * imaginary * over_ratio
    (shunt_p, shunt_q), half = _drawn_slope(line, u.v), _current_slope(line, u.v)
    return Jacobian(
        p + line.charging_p,
        q + line.charging_q,
        (p - r * size) * over_ratio,
        (q - x * size) * over_ratio,
        cos,
        sin,
        ratio,
        line.drop_p * real - line.drop_q * imaginary,
        line.drop_q * real + line.drop_p * imaginary,
        maximum(2.0 * _loss_price(line, u, w) * over_v, min_curvature),
        shunt_p,
        shunt_q,
        maximum(-2.0 * _current_price(line, u) * half * half * half, min_curvature),
    )


def multiply(line: Parameters, at: Jacobian, u: Triple, w: Triple, above: Triple) -> Terms:
    flow = w.p - line.charging_p * above.v, w.q - line.charging_q * above.v
    p, q, price = at.near_p - line.charging_p, at.near_q - line.charging_q, _loss_price(line, u, w)
    size = p * p + q * q
    c_p, c_q = at.curvature * (flow[0] - p * above.v), at.curvature * (flow[1] - q * above.v)
    slope = Triple(2.0 * price * p + c_p, 2.0 * price * q + c_q, price * size + p * c_p + q * c_q)
    by_voltage = at.shunt_p * u.p + at.shunt_q * u.q + at.voltage_curvature * u.v
    own = Triple(at.shunt_p * u.v, at.shunt_q * u.v, by_voltage)
    current = 2.0 * (p * flow[0] + q * flow[1]) - size * above.v
    return _terms(line, u, w, flow, current, slope, own)


def rating_slope(line: Parameters) -> Real:
    return line.rating_slope


def concavity(line: Parameters, u: Triple, w: Triple) -> Real:
    impedance = abs(line.drop_p) + abs(line.drop_q)
    current = abs(line.current_p) + abs(line.current_q)
    return maximum(
        -_loss_price(line, u, w) - _NEGLIGIBLE_PRICE * impedance * line.v_root,
        _current_price(line, u) - _NEGLIGIBLE_PRICE * current,
    )


def farkas(line: Parameters, v: Sides, u: Triple, w: Triple, above: Triple) -> Farkas:
    """`γ l` lies above its tangent, unless `γ` is negative: then the steeper, the farther below.

    The magnitude lies below its own tangent, by the most at one of the voltage's bounds.
    """
    (p, q), over_v = _series_flow(line, w, above), 1.0 / _squared_voltage(line, above.v)
    size = (p * p + q * q) * over_v * over_v
    of_losses = line.v_root * (w.v - equations(line, u, w, above).sent.v)

    price, half = _current_price(line, u), _magnitude_slope(line, u.v)
    here, concave = _magnitude(line, u.v), maximum(price, 0.0)
    farthest = maximum(here - _magnitude(line, v.low), _magnitude(line, v.high) - here)
    gap = where(v.high < FAR, half * farthest * farthest, 0.0)
    of_current = price * (here - half * u.v) - concave * gap
    unbounded = maximum(-_loss_price(line, u, w), 0.0) * (1.0 / line.v_root + size)
    return Farkas(of_losses + of_current, unbounded + where(v.high < FAR, 0.0, concave))


def stability(
    line: Parameters, u: Triple, w: Triple, above: Triple, below: Triple
) -> tuple[Real, Triple]:
    at = linearise(line, u, w, above, zeros_like(u.v))
    pivot, _, (p, q) = voltage_response(at, below.p, below.q)
    return minimum(pivot, line.v_root + u.v), Triple(p, q, below.v)


def flow_and_losses(
    line: Parameters, w: Triple, above: Triple
) -> tuple[tuple[Real, Real], tuple[Real, Real]]:
    p, q = _series_flow(line, w, above)
    half_current = 0.5 * (p * p + q * q) / _squared_voltage(line, above.v)
    return (p, q), (line.drop_p * half_current, line.drop_q * half_current)


def drawn(line: Parameters, v: Real) -> tuple[Real, Real]:
    """The part of the bus's demand that follows its voltage."""
    size = _magnitude(line, v) if _has_current(line) else zeros_like(v)
    return line.shunt_p * v + line.current_p * size, line.shunt_q * v + line.current_q * size


def _terms(
    line: Parameters,
    u: Triple,
    w: Triple,
    flow: tuple[Real, Real],
    current: Real,
    slope: Triple,
    demand: Triple,
) -> Terms:
    """`slope` is the gradient of `γ l` by the flows, and its negative by the parent's `v`.

    `demand` is what follows the bus's voltage, and the slope of its cost by `v`.
    """
    (p, q), lost = flow, 0.5 * current
    rise = Triple(
        line.drop_p * w.v + slope.p,
        line.drop_q * w.v + slope.q,
        _squared_impedance(line) * current - line.drop_p * p - line.drop_q * q,
    )
    charging = line.charging_p * (rise.p - u.p) + line.charging_q * (rise.q - u.q)
    received = Triple(
        p - (line.drop_p * lost + demand.p), q - (line.drop_q * lost + demand.q), w.v + demand.v
    )
    return Terms(Triple(w.p, w.q, w.v + (slope.v + charging)), received, rise)


def _series_flow(line: Parameters, w: Triple, above: Triple) -> tuple[Real, Real]:
    squared = line.v_root + above.v
    return w.p - line.charging_p * squared, w.q - line.charging_q * squared


def _drawn_slope(line: Parameters, v: Real) -> tuple[Real, Real]:
    half = _current_slope(line, v)
    return line.shunt_p + line.current_p * half, line.shunt_q + line.current_q * half


def _current_slope(line: Parameters, v: Real) -> Real:
    """The magnitude's slope, where a constant current makes it matter."""
    return _magnitude_slope(line, v) if _has_current(line) else zeros_like(v)


def _has_current(line: Parameters) -> bool:
    return anywhere(abs(line.current_p) + abs(line.current_q) > 0.0)


def _loss_price(line: Parameters, u: Triple, w: Triple) -> Real:
    return 0.5 * (line.drop_p * u.p + line.drop_q * u.q) - _squared_impedance(line) * w.v


def _current_price(line: Parameters, u: Triple) -> Real:
    return line.current_p * u.p + line.current_q * u.q


def _squared_voltage(line: Parameters, v: Real) -> Real:
    return maximum(line.v_root + v, _LEAST_VOLTAGE)


def _magnitude(line: Parameters, v: Real) -> Real:
    return sqrt(_squared_voltage(line, v))


def _magnitude_slope(line: Parameters, v: Real) -> Real:
    return 0.5 / _magnitude(line, v)


def _squared_impedance(line: Parameters) -> Real:
    return 0.25 * (line.drop_p * line.drop_p + line.drop_q * line.drop_q)
