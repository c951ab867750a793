"""The current that a leg draws, with its first and second derivatives.

It is `legs.admittance` times the voltage, but for the edges of the leg's band. An optimum often
sits right on such a kink, where Newton's method would jump from side to side. So the kink is
rounded, and its curvature comes from a slope that is an unknown of its own, the *tilt* (Chan, Golub
and Mulet, 1999). Where the curve jumps instead, a leg keeps its side until it is well past the
edge.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, minimum, sqrt, where, zeros_like
from ldfjax.solver.models.three_phase.legs import (
    HAS_CUTOFF,
    HAS_EXPONENTS,
    STEEPNESS,
    Curve,
    Shares,
    exp,
    log,
)
from ldfjax.solver.models.three_phase.opf import settings
from ldfjax.solver.phasors import (
    Block,
    Phasor,
    as_block,
    block_plus,
    diagonal,
    dot,
    outer,
    plus,
    scaled,
    squared_size,
    times,
)
from ldfjax.solver.problem import FAR

# The sides of a band. At the first, a leg is its rated admittance.
RATED, BELOW, INSIDE, ABOVE = -2.0, -1.0, 0.0, 1.0
NO_TILT = 2.0  # which stands for the rounded kink's own slope


class Edge(NamedTuple):
    jump: Phasor  # by how much the two shares rise there
    kink: Phasor  # and their slopes, if there is no jump


class Band(NamedTuple):
    curve: Curve
    low: Edge
    high: Edge


class Jet(NamedTuple):
    """A share of the rated admittance, and its derivatives by the voltage in pu."""

    value: Real
    slope: Real
    curvature: Real


class Response(NamedTuple):
    """The shares of conductance and susceptance, without the curvature of the nearest kink."""

    p: Jet
    q: Jet
    kink: Phasor
    slope: Real  # of the rounded kink, from −1 to 1
    inverse_width: Real


class Tilt(NamedTuple):
    value: Real
    pull: Real  # its Newton step is this,
    gain: Phasor  # plus this times the step of the voltage


class Linear(NamedTuple):
    """A leg's current `I`, and the derivatives of `I` and of its worth `λ·I`."""

    current: Phasor
    by_voltage: Block
    by_rated: Block
    worth_by_voltage: Block  # the second derivative
    worth_by_both: Block  # from the rated admittance to the first derivative by the voltage
    tilt: Tilt


def size_of(voltage: Phasor) -> Real:
    return sqrt(squared_size(voltage) + 1e-40)


def side_of(band: Band, size: Real, before: Real, margin: Real) -> Real:
    curve = band.curve
    low, high = where(before < INSIDE, margin, -margin), where(before > INSIDE, margin, -margin)
    low = curve.v_min + where(squared_size(band.low.jump) > 0.0, low, 0.0)
    high = curve.v_max - where(squared_size(band.high.jump) > 0.0, high, 0.0)
    side = where(size <= low, BELOW, where(size > high, ABOVE, zeros_like(size)))
    return where(size <= curve.v_low, RATED, side)


def jump(band: Band, before: Real, side: Real) -> Phasor:
    """By how much the shares change from one side to the next."""
    is_high, way = before + side > INSIDE, side - before
    return Phasor(
        way * where(is_high, band.high.jump.re, band.low.jump.re),
        way * where(is_high, band.high.jump.im, band.low.jump.im),
    )


def saving(rated: Phasor, change: Phasor, voltage: Phasor, dual: Phasor) -> Real:
    """What a change of the shares saves."""
    return -dot(dual, times(Phasor(rated.re * change.re, rated.im * change.im), voltage))


def edges_of(band: Band, side: Real, per_kv: Real) -> tuple[Real, Real]:
    """The floor and the ceiling in kV that hold a leg on its side."""
    low, high = band.curve.v_min, band.curve.v_max
    floor = where(side > INSIDE, high, where(side < INSIDE, 0.0, low))
    ceiling = where(side < INSIDE, low, where(side > INSIDE, FAR, high))
    return (
        where(floor > 0.0, (floor + settings.EDGE_ROOM) / per_kv, -FAR),
        where(ceiling < FAR, (ceiling - settings.EDGE_ROOM) / per_kv, FAR),
    )


def response(band: Band, size: Real, side: Real, width: Real, extras: int) -> Response:
    curve, inverse, zero = band.curve, 1.0 / size, zeros_like(size)
    power_p, power_q = curve.p.power + zero, curve.q.power + zero
    if extras & HAS_EXPONENTS:
        logarithm = log(size)
        power_p = power_p * exp(curve.p.exponent * logarithm)
        power_q = power_q * exp(curve.q.exponent * logarithm)
    p, q = _share(curve.p, power_p, inverse, side), _share(curve.q, power_q, inverse, side)

    is_high = size + size > curve.v_min + curve.v_max
    kink = Phasor(
        where(side < BELOW, 0.0, where(is_high, band.high.kink.re, band.low.kink.re)),
        where(side < BELOW, 0.0, where(is_high, band.high.kink.im, band.low.kink.im)),
    )
    past = size - where(is_high, curve.v_max, curve.v_min)
    sign = where(side > where(is_high, INSIDE, zero + BELOW), 1.0, zero - 1.0)
    root = sqrt(past * past + width * width)
    inverse_width = 1.0 / root
    lift, turn = 0.5 * (root - sign * past), 0.5 * (past * inverse_width - sign)
    p = Jet(p.value + kink.re * lift, p.slope + kink.re * turn, p.curvature)
    q = Jet(q.value + kink.im * lift, q.slope + kink.im * turn, q.curvature)
    if extras & HAS_CUTOFF:
        share = 1.0 / (1.0 + exp(STEEPNESS * (curve.v_cutoff - size)))
        share = where((curve.v_cutoff > 0.0) & (side > RATED), share, 1.0)
        p, q = _faded(p, share), _faded(q, share)
    return Response(p, q, kink, past * inverse_width, inverse_width)


def _share(shares: Shares, power: Real, inverse: Real, side: Real) -> Jet:
    is_below, is_above = side < INSIDE, side > INSIDE
    z = where(is_below, shares.ramp_z, where(is_above, shares.above, shares.z))
    i = where(is_below, shares.ramp_i, where(is_above, 0.0, shares.i))
    i = where(side < BELOW, 0.0, i * inverse)
    power, order = where(is_below | is_above, 0.0, power * inverse * inverse), shares.exponent - 2.0
    return Jet(
        where(side < BELOW, 1.0, z + i + power),
        (order * power - i) * inverse,
        (order * (order - 1.0) * power + 2.0 * i) * inverse * inverse,
    )


def _faded(jet: Jet, share: Real) -> Jet:
    slope = STEEPNESS * share * (1.0 - share)
    curvature = STEEPNESS * slope * (1.0 - 2.0 * share)
    return Jet(
        jet.value * share,
        jet.slope * share + jet.value * slope,
        jet.curvature * share + 2.0 * jet.slope * slope + jet.value * curvature,
    )


def by_rated(shares: Response, voltage: Phasor) -> Block:
    """From the rated admittance to the current."""
    turned = Phasor(-voltage.im, voltage.re)
    return Block(scaled(voltage, shares.p.value), scaled(turned, shares.q.value))


def linearise(
    rated: Phasor, shares: Response, voltage: Phasor, dual: Phasor, tilt: Real, per_kv: Real
) -> Linear:
    """`dual` is the difference of the multipliers at the leg's two ends."""
    p, q, inverse = shares.p, shares.q, 1.0 / size_of(voltage)
    normal = scaled(voltage, inverse)
    admittance = Phasor(rated.re * p.value, rated.im * q.value)
    slope = scaled(Phasor(rated.re * p.slope, rated.im * q.slope), per_kv)
    by_voltage = block_plus(as_block(admittance), outer(times(slope, voltage), normal), 1.0)

    # The worth is the conductance times `dual·V`, plus the susceptance times `turned·V`.
    turned = Phasor(dual.im, -dual.re)
    of_p, of_q = dot(dual, voltage), dot(turned, voltage)
    by_both = Block(
        plus(scaled(dual, p.value), scaled(normal, p.slope * per_kv * of_p)),
        plus(scaled(turned, q.value), scaled(normal, q.slope * per_kv * of_q)),
    )
    tilt = where(tilt < NO_TILT, tilt, shares.slope)
    bend = (1.0 - tilt * shares.slope) * shares.inverse_width
    of_p, of_q = rated.re * of_p, rated.im * of_q
    # No minimum lies on a concave kink, so its curvature would only mislead.
    at_kink = 0.5 * bend * maximum(of_p * shares.kink.re + of_q * shares.kink.im, 0.0)
    radial = (of_p * p.curvature + of_q * q.curvature + at_kink) * (per_kv * per_kv)
    pull = plus(scaled(dual, slope.re), scaled(turned, slope.im))
    along = dot(pull, normal)
    hessian = block_plus(outer(pull, normal), outer(normal, pull), 1.0)
    hessian = block_plus(hessian, outer(normal, normal), radial - along)
    return Linear(
        times(admittance, voltage),
        by_voltage,
        by_rated(shares, voltage),
        block_plus(hessian, diagonal(along, along), 1.0),
        by_both,
        Tilt(tilt, shares.slope - tilt, scaled(normal, bend * per_kv)),
    )


def moved(tilt: Tilt, change: Phasor, length: Real) -> Tilt:
    value = tilt.value + length * (tilt.pull + dot(tilt.gain, change))
    return Tilt(minimum(maximum(value, -1.0), 1.0), tilt.pull, tilt.gain)
