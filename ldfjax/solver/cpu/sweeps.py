"""The circuit's factorisation and solve, one bus at a time and in place."""

from typing import NamedTuple

from ldfjax.solver import circuit
from ldfjax.solver.circuit import Admittance, Drive, Factor, Impedance, Move, Triple
from ldfjax.solver.cpu.tables import Table
from ldfjax.solver.problem import Topology


class Circuit(NamedTuple):
    impedance: Table[Impedance]
    admittance: Table[Admittance]
    factor: Table[Factor]
    drive: Table[Drive]
    move: Table[Move]


def add_shunt(net: Circuit, bus: int, diagonal: Triple) -> None:
    net.admittance[bus] = circuit.in_parallel(net.admittance[bus], circuit.shunt(diagonal))


def add_source(net: Circuit, bus: int, source: Triple) -> None:
    drive = net.drive[bus]
    net.drive[bus] = Drive(circuit.plus(drive.source, source), drive.emf, drive.offset)


def factorise(tree: Topology, net: Circuit) -> None:
    """From `impedance`, and each bus's own `admittance`, fill `factor`."""
    for bus in range(len(tree.parent) - 1, tree.roots - 1, -1):
        parent = tree.parent[bus]
        net.factor[bus], upward = circuit.eliminate(net.admittance[bus], net.impedance[bus])
        net.admittance[parent] = circuit.in_parallel(net.admittance[parent], upward)


def solve(tree: Topology, net: Circuit) -> None:
    """From `drive`, which it uses up, fill `move`."""
    for bus in range(len(tree.parent) - 1, tree.roots - 1, -1):
        net.drive[bus], upward = circuit.pass_up(
            net.factor[bus], net.impedance[bus], net.drive[bus]
        )
        add_source(net, tree.parent[bus], upward)
    for bus in range(tree.roots):
        net.move[bus] = circuit.settle_root(net.admittance[bus], net.drive[bus].source)
    for bus in range(tree.roots, len(tree.parent)):
        above = net.move[tree.parent[bus]].potential
        net.move[bus] = circuit.pass_down(
            net.factor[bus], net.impedance[bus], net.drive[bus], above
        )
