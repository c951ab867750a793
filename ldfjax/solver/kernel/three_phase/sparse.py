"""`L D Lᵀ` of the complex symmetric admittance matrix, in lanes.

A column's diagonal becomes `D⁻¹`, and its other entries `L`. A pivot is what a node sees while the
nodes that remain are grounded. That vanishes only at a resonance, so no rows are exchanged.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel.tables import Table
from ldfjax.solver.kernel.three_phase.forest import Forest
from ldfjax.solver.phasors import Phasor, less_product, reciprocal, times


class Phasors(NamedTuple):
    values: Table[Phasor]


class Reals(NamedTuple):
    values: Table[Real]


def count_nodes(forest: Forest) -> int:
    return len(forest.start) - 1


def count_devices(forest: Forest) -> int:
    return len(forest.device_probes) // 2


def set_scales(scales: Table[Real], device: int, setting: Real) -> None:
    inverse = 1.0 / setting
    scales[3 * device + 1], scales[3 * device + 2] = setting, inverse
    scales[3 * device + 3] = inverse * inverse


def eliminate(forest: Forest, matrix: Table[Phasor], first: int, end: int) -> None:
    """Factorise some columns, which leaves the earlier ones their Schur complement."""
    for column in range(end - 1, first - 1, -1):
        top, update = forest.start[column], forest.update_start[column]
        inverse = reciprocal(matrix[top])
        matrix[top] = inverse
        for entry in range(top + 1, forest.start[column + 1]):
            value = matrix[entry]
            matrix[entry] = times(value, inverse)
            for other in range(top + 1, entry + 1):
                hit = forest.update[update]
                matrix[hit] = less_product(matrix[hit], value, matrix[other])
                update += 1


def sweep_up(
    forest: Forest, factors: Table[Phasor], currents: Table[Phasor], first: int, end: int
) -> None:
    for column in range(end - 1, first - 1, -1):
        top = forest.start[column]
        own = currents[forest.row[top]]
        for entry in range(top + 1, forest.start[column + 1]):
            node = forest.row[entry]
            currents[node] = less_product(currents[node], factors[entry], own)


def voltage_of(
    forest: Forest, factors: Table[Phasor], voltages: Table[Phasor], column: int, own: Phasor
) -> Phasor:
    """One step of the sweep down. `own` is the node's current after the sweep up, times `D⁻¹`."""
    for entry in range(forest.start[column] + 1, forest.start[column + 1]):
        own = less_product(own, factors[entry], voltages[forest.row[entry]])
    return own
