"""The three-phase power flow with its controls, as loops over nodes and legs."""

from typing import Any

from ldfjax.solver.arithmetic import Flag, Real, maximum, sqrt, where
from ldfjax.solver.kernel.tables import interrupted, lanes_set, load, select, store
from ldfjax.solver.kernel.three_phase import controls, sparse
from ldfjax.solver.kernel.three_phase.forest import Forest
from ldfjax.solver.kernel.three_phase.sparse import count_devices, count_nodes
from ldfjax.solver.kernel.three_phase.work import Work, count_numbers, lay_out_work
from ldfjax.solver.models.three_phase import legs, termination
from ldfjax.solver.packing import PhaseFlowInputs, PhaseFlowOutputs
from ldfjax.solver.phasors import Phasor, minus, plus, scaled, squared_size, times


def numbers(model: Any, forest: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    return count_numbers(forest)


def run(
    model: Any,
    forest: Forest,
    inputs: PhaseFlowInputs,
    outputs: PhaseFlowOutputs,
    memory: int,
    zero: Real,
    width: int,
    max_iterations: int,
) -> None:
    """Solve the scenarios of `inputs` in groups of `width`, with `memory` as scratch."""
    work, nodes = lay_out_work(model, forest, memory, zero), count_nodes(forest)
    none, every_lane, is_stale = Phasor(zero, zero), (1 << width) - 1, True
    work.nodes.voltage[nodes], work.scales[0] = none, zero + 1.0
    for first in range(0, len(outputs.voltage), width):
        is_stale |= _load(forest, work, inputs, first, width, zero)
        is_stale = _iterate(forest, work, is_stale, zero, max_iterations)
        for column in range(len(forest.parent), nodes):
            voltage = sparse.voltage_of(
                forest, work.entries.given, work.nodes.voltage, column, none
            )
            work.nodes.voltage[forest.row[forest.start[column]]] = voltage
        store(work.nodes.voltage, nodes, outputs.voltage, first, width, every_lane)
        store(
            work.devices.setting, count_devices(forest), outputs.settings, first, width, every_lane
        )
        store(work.status, 1, outputs.status, first, width, every_lane)


def _load(
    forest: Forest, work: Work, inputs: PhaseFlowInputs, first: int, width: int, zero: Real
) -> bool:
    """Fill the tables for a group of scenarios, and tell whether its matrix may be another."""
    devices, regulators = count_devices(forest), forest.regulators
    if first == 0:  # these are the same in all
        load(work.curves, len(forest.curve_extras), inputs.curves, first, width)
        load(work.devices.common, devices, inputs.devices, first, width)
        load(work.devices.regulator, regulators, inputs.regulators, first, width)
        load(work.devices.switch, devices - regulators, inputs.switches, first, width)
    if first == 0 or len(inputs.source) > 1:
        load(work.nodes.source, count_nodes(forest), inputs.source, first, width)
    is_new = first == 0 or len(inputs.matrix) > 1 or len(inputs.terms) > 1
    if is_new:
        load(work.terms, len(forest.term_scale), inputs.terms, first, width)
        load(work.entries.given, len(forest.row), inputs.matrix, first, width)
        sparse.eliminate(forest, work.entries.given, len(forest.parent), count_nodes(forest))
    load(work.legs.rated, len(forest.leg_start), inputs.legs, first, width)
    load(work.devices.setting, devices, inputs.settings, first, width)
    for i in range(devices):
        sparse.set_scales(work.scales, i, work.devices.setting[i])
        work.devices.moves[i] = zero
    return is_new or (devices > 0 and len(inputs.settings) > 1)


def _iterate(forest: Forest, work: Work, is_stale: bool, zero: Real, max_iterations: int) -> bool:
    """Bring every lane to its end, and tell whether the factors are no longer the first ones."""
    at, has_changed, none = termination.beginning(zero), False, Phasor(zero, zero)
    for column in range(len(forest.parent)):
        node = forest.row[forest.start[column]]
        work.nodes.current[node], work.nodes.voltage[node] = none, none
    work.nodes.current[count_nodes(forest)] = none
    for leg in range(len(forest.leg_start)):
        work.legs.in_matrix[leg], work.legs.voltage[leg] = none, none

    while lanes_set(termination.is_running(at)) and not interrupted(zero):
        if is_stale:
            _factorise(forest, work, lanes_set(at.has_own_matrix > 0.0) != 0, zero)
        _solve(forest, work, termination.is_running(at), zero)
        step, has_moved = _draw(forest, work, zero), zero
        if lanes_set(termination.is_calm(at, step)):
            has_moved = controls.act(forest, work, termination.is_calm(at, step), zero)
        before, at = at, termination.advance(at, step, has_moved, max_iterations)
        restarts = at.has_own_matrix > before.has_own_matrix
        if lanes_set(restarts):
            _restart(forest, work, restarts, zero)
        is_stale = lanes_set(restarts | (has_moved > 0.0)) != 0
        has_changed |= is_stale
    work.status[0] = at.status
    return has_changed


def _factorise(forest: Forest, work: Work, with_legs: bool, zero: Real) -> None:
    factors, ground = work.entries.factors, forest.start[len(forest.parent)]
    for entry in range(ground):
        factors[entry] = work.entries.given[entry]
    factors[ground] = Phasor(zero, zero)
    for term in range(len(forest.term_entry)):
        entry, scale = forest.term_entry[term], work.scales[forest.term_scale[term]]
        factors[entry] = plus(factors[entry], scaled(work.terms[term], scale))
    for place in range(len(forest.leg_entries) if with_legs else 0):
        entry, sign = forest.leg_entries[place], -1.0 if place % 3 == 2 else 1.0
        factors[entry] = plus(factors[entry], scaled(work.legs.in_matrix[place // 3], sign))
    sparse.eliminate(forest, factors, 0, len(forest.parent))


def _solve(forest: Forest, work: Work, is_running: Flag, zero: Real) -> None:
    """A lane that has ended keeps its voltages, so that no answer depends on its neighbours."""
    (voltages, currents, source), factors = work.nodes, work.entries.factors
    for place in range(len(forest.source_node)):
        node = forest.source_node[place]
        currents[node] = plus(currents[node], source[node])
    sparse.sweep_up(forest, factors, currents, 0, len(forest.parent))
    for column in range(len(forest.parent)):
        top = forest.start[column]
        node = forest.row[top]
        new = sparse.voltage_of(
            forest, factors, voltages, column, times(factors[top], currents[node])
        )
        voltages[node], currents[node] = select(is_running, new, voltages[node]), Phasor(zero, zero)


def _draw(forest: Forest, work: Work, zero: Real) -> Real:
    """Take the legs' currents from their nodes, and give the largest step of their voltages."""
    voltages, currents, _ = work.nodes
    largest = zero
    total = squared_size(voltages[forest.source_node[0]])  # unlike a maximum, it keeps a NaN
    for leg in range(len(forest.leg_start)):
        start, end, curve = forest.leg_start[leg], forest.leg_end[leg], forest.leg_curve[leg]
        voltage, per_kv = minus(voltages[start], voltages[end]), forest.leg_per_kv[leg]
        step = squared_size(minus(voltage, work.legs.voltage[leg])) * (per_kv * per_kv)
        work.legs.voltage[leg], largest, total = voltage, maximum(largest, step), total + step
        extras = forest.curve_extras[curve]
        whole = legs.admittance(work.legs.rated[leg], work.curves[curve], voltage, per_kv, extras)
        current = times(minus(whole, work.legs.in_matrix[leg]), voltage)
        currents[start] = minus(currents[start], current)
        currents[end] = plus(currents[end], current)
    return where(total < 1e300, sqrt(largest), 1e300)


def _restart(forest: Forest, work: Work, restarts: Flag, zero: Real) -> None:
    """Begin again from where every load is its rated admittance."""
    none = Phasor(zero, zero)
    for column in range(len(forest.parent)):
        node = forest.row[forest.start[column]]
        work.nodes.current[node] = select(restarts, none, work.nodes.current[node])
    for leg in range(len(forest.leg_start)):
        rated = work.legs.rated[leg]
        is_taken = restarts & (rated.re >= 0.0)  # a generator's could cancel a pivot
        work.legs.in_matrix[leg] = select(is_taken, rated, work.legs.in_matrix[leg])
        work.legs.voltage[leg] = select(restarts, none, work.legs.voltage[leg])
