"""What a regulator or a switched capacitor does next, by the rules of OpenDSS's static mode."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, sqrt, where
from ldfjax.solver.phasors import Phasor, plus, squared_size, times

_LARGE = 1e300
_ROUNDER = 1.5 * 2.0**52  # adding this leaves a float no room for a fraction
_EAGERNESS = 0.7  # the share of the taps that it lacks, which a regulator moves at once
_RESTLESS = 40.0  # moves, which are more than a regulator needs to cross its range
_ROUND_TRIPS = 2.0  # after these a capacitor is hunting, and obeys only its limits of voltage


class Device(NamedTuple):
    """What every control has. Its setting is a tap's ratio, or the share of a bank in service."""

    is_free: Real
    low: Real
    high: Real
    step: Real
    delay: Real  # of those that want to move, the quickest do


class Regulator(NamedTuple):
    target: Real
    band: Real
    r: Real  # the line whose drop it makes up for
    x: Real
    z: Real  # the same by size alone
    ceiling: Real  # of the voltage at its own terminal
    tap_per_kv: Real
    most: Real  # steps at once
    pick: Real  # which of its phases counts: -1 for the lowest, 0 for the mean, 1 for the highest


class Switch(NamedTuple):
    measure: Real  # 0 for voltage, 1 for current, 2 for reactive power, and 3 for power factor
    voltage_pick: Real
    current_pick: Real
    on: Real
    off: Real
    least_q: Real  # that must flow for it to close
    v_min: Real  # beyond these it switches, whatever it measures
    v_max: Real


def size_of(phasor: Phasor) -> Real:
    return sqrt(squared_size(phasor))


def before_picking(pick: Real) -> Real:
    return -_LARGE * pick


def is_picked(pick: Real, so_far: Real, value: Real) -> Flag:
    return pick * value > pick * so_far


def picked(pick: Real, so_far: Real, value: Real, count: int) -> Real:
    extreme = where(is_picked(pick, so_far, value), value, so_far)
    return where(abs(pick) > 0.0, extreme, so_far + value / count)


def compensated(rule: Regulator, voltage: Phasor, current: Phasor) -> Real:
    """The voltage at the far end of the line. The current is into the winding."""
    return size_of(plus(voltage, times(Phasor(rule.r, rule.x), current))) - rule.z * size_of(
        current
    )


def tap_change(device: Device, rule: Regulator, local: Real, remote: Real, moves: Real) -> Real:
    is_over = local > rule.ceiling
    error = where(is_over, rule.ceiling - local, rule.target - remote)
    # One whose target lies above its ceiling would go up and down for ever.
    error = where((moves > _RESTLESS) & (rule.ceiling < _LARGE), minimum(error, 0.0), error)
    lacking = _nearest(error * rule.tap_per_kv / device.step)
    steps = minimum(maximum(_nearest(_EAGERNESS * abs(lacking) - 0.499), 1.0), rule.most)
    is_needed = (is_over | (abs(error) > 0.5 * rule.band)) & (abs(lacking) > 0.5)
    return where(is_needed, where(lacking > 0.0, steps, -steps) * device.step, 0.0)


def bank_change(
    device: Device, rule: Switch, voltage: Real, current: Real, power: Phasor, moves: Real
) -> Real:
    factor = abs(power.re) / maximum(size_of(power), 1e-300)
    factor = where(power.im < 0.0, 2.0 - factor, where(size_of(power) > 0.0, factor, 1.0))
    by_size = where(rule.measure < 0.5, voltage, current)
    value = where(rule.measure < 1.5, by_size, where(rule.measure < 2.5, power.im, factor))
    # A capacitor raises a voltage or a power factor, and lowers the other two.
    sense = where((rule.measure < 0.5) | (rule.measure > 2.5), -1.0, 1.0)
    closes = (sense * (value - rule.on) > 0.0) & (power.im > rule.least_q)
    change = where(closes, 1.0, where(sense * (value - rule.off) < 0.0, -1.0, 0.0))
    change = where(moves * device.step < 2.0 * _ROUND_TRIPS, change, 0.0)
    return device.step * where(voltage < rule.v_min, 1.0, where(voltage > rule.v_max, -1.0, change))


def moved(device: Device, setting: Real, change: Real) -> Real:
    """The setting after a change, as far as its range allows."""
    wanted = minimum(maximum(setting + change, device.low), device.high)
    # At its last tap, a setting from a float32 program is a rounding away from the limit.
    is_move = (wanted - setting) * change > 1e-3 * device.step * abs(change)
    return where(is_move & (device.is_free > 0.0), wanted, setting)


def _nearest(value: Real) -> Real:
    return (value + _ROUNDER) - _ROUNDER
