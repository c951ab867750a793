"""The circuit's factorisation and solve, as steps at one bus.

A kernel takes them inside its own loops, while the bus's rows are in the cache: `eliminate` and
`pass_up` from the last bus to the first, and `pass_down` from the first to the last.
"""

from typing import NamedTuple

from ldfjax.solver import circuit
from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.circuit import Admittance, Drive, Factor, Impedance, Matrix, Move, Triple
from ldfjax.solver.cpu.tables import Table
from ldfjax.solver.problem import Topology


class Circuit(NamedTuple):
    # What a bus has been sent by its offers and children. Taking it leaves zero for the next sweep.
    onward: Table[Triple]
    admittance: Table[Admittance]
    source: Table[Triple]
    # A `Factor`, in parts, because the way down has no use for the largest.
    transfer: Table[Matrix]
    seen: Table[Admittance]
    gain: Table[Real]
    move: Table[Move]  # between `pass_up` and `pass_down`, the `Drive` that the bus has kept


def clear(net: Circuit, bus: int, zero: Real) -> None:
    """Scratch memory holds anything at first."""
    net.onward[bus] = net.source[bus] = _nothing(zero)
    net.admittance[bus] = circuit.shunt(_nothing(zero))


def add_onward(net: Circuit, bus: int, current: Triple) -> None:
    net.onward[bus] = circuit.plus(net.onward[bus], current)


def add_shunt(net: Circuit, bus: int, diagonal: Triple) -> None:
    net.admittance[bus] = circuit.in_parallel(net.admittance[bus], circuit.shunt(diagonal))


def add_source(net: Circuit, bus: int, source: Triple) -> None:
    net.source[bus] = circuit.plus(net.source[bus], source)


def take_onward(tree: Topology, net: Circuit, bus: int, current: Triple) -> Triple:
    """The children's current less the bus's generation. Its own `current` goes to its parent."""
    onward = net.onward[bus]
    add_onward(net, tree.parent[bus], current)
    net.onward[bus] = _nothing(current.p)  # last, since a root is its own parent
    return onward


def eliminate(tree: Topology, net: Circuit, bus: int, shunt: Triple, z: Impedance) -> None:
    """Factorise the branch `z`, with the bus's own `shunt` beside what it has been sent."""
    below = circuit.in_parallel(net.admittance[bus], circuit.shunt(shunt))
    net.admittance[bus] = circuit.shunt(_nothing(shunt.p))
    if bus < tree.roots:
        net.seen[bus] = below
    else:
        (net.transfer[bus], net.seen[bus], net.gain[bus]), upward = circuit.eliminate(below, z)
        parent = tree.parent[bus]
        net.admittance[parent] = circuit.in_parallel(net.admittance[parent], upward)


def pass_up(tree: Topology, net: Circuit, bus: int, drive: Drive, z: Impedance) -> None:
    """Carry the bus's own `drive`, and what it has been sent, to its parent."""
    drive = Drive(circuit.plus(drive.source, net.source[bus]), drive.emf, drive.offset)
    net.source[bus] = _nothing(drive.offset)
    if bus >= tree.roots:
        drive, upward = circuit.pass_up(_factor(net, bus), z, drive)
        add_source(net, tree.parent[bus], upward)
    net.move[bus] = Move(*drive)


def pass_down(tree: Topology, net: Circuit, bus: int, z: Impedance) -> None:
    """Find the bus's `move` from its parent's."""
    kept = Drive(*net.move[bus])
    if bus < tree.roots:
        net.move[bus] = circuit.settle_root(net.seen[bus], kept.source)
    else:
        above = net.move[tree.parent[bus]].potential
        net.move[bus] = circuit.pass_down(_factor(net, bus), z, kept, above)


def _factor(net: Circuit, bus: int) -> Factor:
    return Factor(net.transfer[bus], net.seen[bus], net.gain[bus])


def _nothing(like: Real) -> Triple:
    zero = zeros_like(like)
    return Triple(zero, zero, zero)
