"""One solve with the Jacobian of the three-phase power flow.

A leg's current depends on the conjugate of its voltage too. So the kept columns, which have legs,
are factorised as `L D U` with real 2×2 blocks. The passive ones stay complex and symmetric.
"""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel.tables import Table, lay_out, load, store
from ldfjax.solver.kernel.three_phase import sparse
from ldfjax.solver.kernel.three_phase.forest import Forest
from ldfjax.solver.kernel.three_phase.sparse import Phasors, Reals, count_devices, count_nodes
from ldfjax.solver.packing import PhaseTangentInputs, PhaseTangentOutputs, numbers_in
from ldfjax.solver.phasors import (
    Block,
    Phasor,
    apply,
    as_block,
    block_plus,
    compose,
    invert,
    minus,
    scaled,
    times,
)


class Nodes(NamedTuple):
    values: Table[Phasor]  # the currents, and then the voltages


class Entries(NamedTuple):
    given: Table[Phasor]
    lower: Table[Block]  # in the entry's row and column. A diagonal becomes its inverse.
    upper: Table[Block]  # the other way round. A diagonal's is not used.


class Legs(NamedTuple):
    slope: Table[Block]


class Devices(NamedTuple):
    setting: Table[Real]


def numbers(model: Any, forest: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    return (
        (count_nodes(forest) + len(forest.term_entry)) * numbers_in(Phasor)
        + (len(forest.row) + 1) * numbers_in(Entries)
        + len(forest.leg_start) * numbers_in(Legs)
        + (4 * count_devices(forest) + 1)
    )


def run(
    model: Any,
    forest: Forest,
    inputs: PhaseTangentInputs,
    outputs: PhaseTangentOutputs,
    memory: int,
    zero: Real,
    width: int,
    max_iterations: int,
) -> None:
    """Solve the scenarios of `inputs` in groups of `width`, with `memory` as scratch."""
    count, kept = count_nodes(forest), len(forest.parent)
    nodes, memory = lay_out(Nodes, model, memory, count, zero)
    entries, memory = lay_out(Entries, model, memory, len(forest.row) + 1, zero)
    legs, memory = lay_out(Legs, model, memory, len(forest.leg_start), zero)
    terms, memory = lay_out(Phasors, model, memory, len(forest.term_entry), zero)
    devices, memory = lay_out(Devices, model, memory, count_devices(forest), zero)
    scales, memory = lay_out(Reals, model, memory, 3 * count_devices(forest) + 1, zero)
    scales.values[0] = zero + 1.0

    for first in range(0, len(outputs.voltage), width):
        if first == 0 or len(inputs.matrix) > 1:
            load(entries.given, len(forest.row), inputs.matrix, first, width)
            sparse.eliminate(forest, entries.given, kept, count)
        load(nodes.values, count, inputs.current, first, width)
        load(legs.slope, len(forest.leg_start), inputs.slopes, first, width)
        load(terms.values, len(forest.term_entry), inputs.terms, first, width)
        load(devices.setting, count_devices(forest), inputs.settings, first, width)
        for i in range(count_devices(forest)):
            sparse.set_scales(scales.values, i, devices.setting[i])
        _assemble(forest, entries, legs.slope, terms.values, scales.values, zero)
        sparse.sweep_up(forest, entries.given, nodes.values, kept, count)
        _eliminate(forest, entries, nodes.values)
        _sweep_down(forest, entries, nodes.values)
        store(nodes.values, count, outputs.voltage, first, width, (1 << width) - 1)


def _assemble(
    forest: Forest,
    entries: Entries,
    slopes: Table[Block],
    terms: Table[Phasor],
    scales: Table[Real],
    zero: Real,
) -> None:
    lower, ground = entries.lower, forest.start[len(forest.parent)]
    for entry in range(ground):
        lower[entry] = as_block(entries.given[entry])
    lower[ground] = as_block(Phasor(zero, zero))
    for term in range(len(forest.term_entry)):
        entry, value = forest.term_entry[term], scaled(terms[term], scales[forest.term_scale[term]])
        lower[entry] = block_plus(lower[entry], as_block(value), 1.0)
    for place in range(len(forest.leg_entries)):
        entry, sign = forest.leg_entries[place], -1.0 if place % 3 == 2 else 1.0
        lower[entry] = block_plus(lower[entry], slopes[place // 3], sign)
    for entry in range(ground):
        entries.upper[entry] = lower[entry]


def _eliminate(forest: Forest, entries: Entries, currents: Table[Phasor]) -> None:
    """Factorise the kept columns, and sweep the currents up on the way."""
    _, lower, upper = entries
    for column in range(len(forest.parent) - 1, -1, -1):
        top, update = forest.start[column], forest.update_start[column]
        inverse, own = invert(lower[top]), currents[forest.row[top]]
        lower[top] = inverse
        for entry in range(top + 1, forest.start[column + 1]):
            ratio, node = compose(lower[entry], inverse), forest.row[entry]
            lower[entry], currents[node] = ratio, minus(currents[node], apply(ratio, own))
            # The entries are in the order of elimination, so `entry` is in the column that is hit.
            for other in range(top + 1, entry + 1):
                hit = forest.update[update]
                lower[hit] = block_plus(lower[hit], compose(lower[other], upper[entry]), -1.0)
                upper[hit] = block_plus(upper[hit], compose(ratio, upper[other]), -1.0)
                update += 1


def _sweep_down(forest: Forest, entries: Entries, values: Table[Phasor]) -> None:
    for column in range(count_nodes(forest)):
        top = forest.start[column]
        node = forest.row[top]
        own = values[node]
        if column < len(forest.parent):
            for entry in range(top + 1, forest.start[column + 1]):
                own = minus(own, apply(entries.upper[entry], values[forest.row[entry]]))
            values[node] = apply(entries.lower[top], own)
        else:
            own = times(entries.given[top], own)
            values[node] = sparse.voltage_of(forest, entries.given, values, column, own)
