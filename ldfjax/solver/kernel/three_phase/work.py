"""The scratch memory of the power flow."""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel.tables import Table, lay_out
from ldfjax.solver.kernel.three_phase.forest import Forest
from ldfjax.solver.kernel.three_phase.sparse import Phasors, Reals, count_devices, count_nodes
from ldfjax.solver.models.three_phase.controls import Device, Regulator, Switch
from ldfjax.solver.models.three_phase.legs import Curve
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.phasors import Phasor


class Nodes(NamedTuple):
    voltage: Table[Phasor]
    current: Table[Phasor]  # what is injected. Solving for it leaves zero.
    source: Table[Phasor]


class Entries(NamedTuple):
    given: Table[Phasor]  # the passive columns' factors, and what they leave of the kept ones
    factors: Table[Phasor]  # of the kept columns


class Legs(NamedTuple):
    rated: Table[Phasor]
    in_matrix: Table[Phasor]
    voltage: Table[Phasor]


class Curves(NamedTuple):
    values: Table[Curve]


class Devices(NamedTuple):
    common: Table[Device]
    regulator: Table[Regulator]
    switch: Table[Switch]  # from row 0 on
    setting: Table[Real]
    wish: Table[Real]
    moves: Table[Real]


class Work(NamedTuple):
    nodes: Nodes
    entries: Entries
    legs: Legs
    devices: Devices
    curves: Table[Curve]
    terms: Table[Phasor]
    scales: Table[Real]
    status: Table[Real]


class Status(NamedTuple):
    values: Table[Real]


def count_numbers(forest: Forest) -> int:
    return (
        (count_nodes(forest) + 1) * numbers_in(Nodes)
        + (len(forest.row) + 1) * numbers_in(Entries)
        + len(forest.leg_start) * numbers_in(Legs)
        + count_devices(forest) * (numbers_in(Devices) + 3)
        + len(forest.curve_extras) * numbers_in(Curves)
        + len(forest.term_scale) * numbers_in(Phasors)
        + 2
    )


def lay_out_work(model: Any, forest: Forest, memory: int, zero: Real) -> Work:
    nodes, memory = lay_out(Nodes, model, memory, count_nodes(forest) + 1, zero)
    entries, memory = lay_out(Entries, model, memory, len(forest.row) + 1, zero)
    legs, memory = lay_out(Legs, model, memory, len(forest.leg_start), zero)
    devices, memory = lay_out(Devices, model, memory, count_devices(forest), zero)
    curves, memory = lay_out(Curves, model, memory, len(forest.curve_extras), zero)
    terms, memory = lay_out(Phasors, model, memory, len(forest.term_scale), zero)
    scales, memory = lay_out(Reals, model, memory, 3 * count_devices(forest) + 1, zero)
    status, memory = lay_out(Status, model, memory, 1, zero)
    return Work(
        nodes, entries, legs, devices, curves.values, terms.values, scales.values, status.values
    )
