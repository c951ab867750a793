"""One round of the regulators' and capacitors' controls."""

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, where
from ldfjax.solver.kernel.three_phase.forest import Forest
from ldfjax.solver.kernel.three_phase.sparse import count_devices, set_scales
from ldfjax.solver.kernel.three_phase.work import Work
from ldfjax.solver.models.three_phase import controls as rules
from ldfjax.solver.phasors import Phasor, conjugate, minus, plus, scaled, times

_NEVER = 1e300


def act(forest: Forest, work: Work, is_calm: Flag, zero: Real) -> Real:
    """Move the quickest of the devices that want to, and give 1 where any did."""
    devices, soonest = work.devices, zero + _NEVER
    for i in range(count_devices(forest)):
        if i < forest.regulators:
            change = _regulate(forest, work, i, zero)
        else:
            change = _switch(forest, work, i, zero)
        common, setting = devices.common[i], devices.setting[i]
        wish = rules.moved(common, setting, where(is_calm, change, 0.0))
        devices.wish[i] = wish
        soonest = minimum(soonest, where(abs(wish - setting) > 0.0, common.delay, _NEVER))

    has_moved = zero
    for i in range(count_devices(forest)):
        setting, wish = devices.setting[i], devices.wish[i]
        moves = where((abs(wish - setting) > 0.0) & (devices.common[i].delay <= soonest), 1.0, zero)
        devices.setting[i] = where(moves > 0.0, wish, setting)
        devices.moves[i] = devices.moves[i] + moves
        set_scales(work.scales, i, devices.setting[i])
        has_moved = maximum(has_moved, moves)
    return has_moved


def _regulate(forest: Forest, work: Work, device: int, zero: Real) -> Real:
    rule = work.devices.regulator[device]
    local, remote = rules.before_picking(rule.pick), zero
    for probe in range(forest.device_probes[2 * device], forest.device_probes[2 * device + 1]):
        voltage, current = _read(forest, work, probe, zero)
        size = rules.size_of(voltage)
        is_picked = rules.is_picked(rule.pick, local, size)
        local = where(is_picked, size, local)
        remote = where(is_picked, rules.compensated(rule, voltage, current), remote)
    common, moves = work.devices.common[device], work.devices.moves[device]
    return rules.tap_change(common, rule, local, remote, moves)


def _switch(forest: Forest, work: Work, device: int, zero: Real) -> Real:
    rule, bounds = work.devices.switch[device - forest.regulators], forest.device_probes
    first, middle, end = bounds[2 * device], bounds[2 * device + 1], bounds[2 * device + 2]
    kv, ka = rules.before_picking(rule.voltage_pick), rules.before_picking(rule.current_pick)
    power = Phasor(zero, zero)
    for probe in range(first, end):
        voltage, current = _read(forest, work, probe, zero)
        if probe < middle:
            kv = rules.picked(rule.voltage_pick, kv, rules.size_of(voltage), middle - first)
        else:
            ka = rules.picked(rule.current_pick, ka, rules.size_of(current), end - middle)
            power = plus(power, times(voltage, conjugate(current)))
    common, moves = work.devices.common[device], work.devices.moves[device]
    return rules.bank_change(common, rule, kv, ka, power, moves)


def _read(forest: Forest, work: Work, probe: int, zero: Real) -> tuple[Phasor, Phasor]:
    voltages, current = work.nodes.voltage, Phasor(zero, zero)
    for term in range(forest.probe_terms[probe], forest.probe_terms[probe + 1]):
        admittance = scaled(work.terms[term], work.scales[forest.term_scale[term]])
        current = plus(current, times(admittance, voltages[forest.term_node[term]]))
    return minus(voltages[forest.probe_start[probe]], voltages[forest.probe_end[probe]]), current
