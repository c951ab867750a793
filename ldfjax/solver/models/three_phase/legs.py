"""How a leg's admittance follows the size of the voltage across it, in pu of its rating."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, minimum, sqrt, where
from ldfjax.solver.phasors import Phasor, scaled, squared_size

# What a curve needs beyond constant impedance, current and power, as bits
HAS_EXPONENTS, HAS_CUTOFF = 1, 2
STEEPNESS = 1_000.0  # of a load's fading out at its cutoff, per pu


class Shares(NamedTuple):
    """The conductance or the susceptance, as a share of its value at the rated voltage."""

    z: Real  # within the band: z + i/v + power·v^exponent/v²
    i: Real
    power: Real
    exponent: Real
    ramp_z: Real  # below it: ramp_z + ramp_i/v
    ramp_i: Real
    above: Real


class Curve(NamedTuple):
    p: Shares
    q: Shares
    v_low: Real  # below this, the leg is its rated admittance
    v_min: Real
    v_max: Real
    v_cutoff: Real


def admittance(rated: Phasor, curve: Curve, voltage: Phasor, per_kv: Real, extras: int) -> Phasor:
    size = sqrt(squared_size(voltage) + 1e-40) * per_kv
    inverse = 1.0 / size
    power_p, power_q = curve.p.power, curve.q.power
    if extras & HAS_EXPONENTS:
        logarithm = log(size)
        power_p = power_p * exp(curve.p.exponent * logarithm)
        power_q = power_q * exp(curve.q.exponent * logarithm)
    shares = Phasor(
        _share(curve, curve.p, size, inverse, power_p),
        _share(curve, curve.q, size, inverse, power_q),
    )
    if extras & HAS_CUTOFF:
        fading = 1.0 / (1.0 + exp(STEEPNESS * (curve.v_cutoff - size)))
        shares = scaled(shares, where(curve.v_cutoff > 0.0, fading, 1.0))
    is_low = size <= curve.v_low
    return Phasor(
        rated.re * where(is_low, 1.0, shares.re), rated.im * where(is_low, 1.0, shares.im)
    )


def _share(curve: Curve, shares: Shares, size: Real, inverse: Real, power: Real) -> Real:
    inside = shares.z + (shares.i + power * inverse) * inverse
    below = shares.ramp_z + shares.ramp_i * inverse
    return where(size <= curve.v_min, below, where(size > curve.v_max, shares.above, inside))


def log(value: Real) -> Real:
    """No target has a logarithm. This one is good to 1e-12 from 0.1 to 10."""
    root = sqrt(sqrt(value))
    ratio = (root - 1.0) / (root + 1.0)
    series = 0.0 * ratio
    for power in range(19, 0, -2):
        series = series * (ratio * ratio) + 1.0 / power
    return 8.0 * ratio * series


def exp(value: Real) -> Real:
    """Good to 1e-13 from -40 to 40, and constant beyond."""
    part = minimum(maximum(value, -40.0), 40.0) * (1.0 / 64.0)
    series = 0.0 * part + 1.0
    for power in range(14, 0, -1):
        series = 1.0 + series * (part * (1.0 / power))
    for _ in range(6):
        series = series * series
    return series
