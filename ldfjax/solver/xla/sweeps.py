"""The circuit's factorisation and solve, as scans over the levels of the tree."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ldfjax.solver import circuit
from ldfjax.solver.circuit import Admittance, Drive, Factor, Impedance, Move, Triple
from ldfjax.solver.packing import pack, unpack
from ldfjax.solver.problem import Topology


class Schedule(NamedTuple):
    """The branches in steps of equal width, each step within one level of the tree.

    With the mean level as the width there are at most twice as many steps as levels, and half the
    slots are full, whatever the shape of the tree.
    """

    roots: int
    bus: NDArray[np.intp]  # [step, slot]; an empty slot repeats a neighbour
    parent: NDArray[np.intp]  # [step, slot]; an empty slot has the spare row after the last bus
    slot: NDArray[np.intp]  # for each bus other than a root, where it is in the flattened steps


class Factors(NamedTuple):
    roots: Admittance
    impedance: Impedance  # [step, slot, scenario], like the next
    branches: Factor


def schedule(tree: Topology) -> Schedule:
    count = len(tree.parent)
    depth = [0] * count
    for bus, parent in enumerate(tree.parent.tolist()[tree.roots :], tree.roots):
        depth[bus] = depth[parent] + 1
    level = np.array(depth[tree.roots :], dtype=np.intp) - 1
    sizes = np.bincount(level)
    width = -(-len(level) // len(sizes)) if len(level) else 1
    slots = -(-sizes // width) * width
    empty_before = np.cumsum(slots - sizes) - (slots - sizes)
    slot = np.arange(len(level)) + empty_before[level]
    buses, parents = np.zeros(slots.sum(), np.intp), np.full(slots.sum(), count)
    buses[slot], parents[slot] = np.arange(tree.roots, count), tree.parent[tree.roots :]
    buses = np.maximum.accumulate(buses)
    return Schedule(tree.roots, buses.reshape(-1, width), parents.reshape(-1, width), slot)


def rows(record: Any, index: Any) -> Any:
    """Index every array of a record."""
    return jax.tree.map(lambda array: array[index], record)


def factorise(plan: Schedule, own: Admittance, impedance: Impedance) -> Factors:
    def step(total: Array, here: Any) -> tuple[Array, Factor]:
        bus, parent, z = here
        factor, upward = circuit.eliminate(unpack(Admittance, total[bus]), z)
        return _add(total, parent, pack(upward)), factor

    impedance = rows(impedance, plan.bus)
    steps = plan.bus, plan.parent, impedance
    total, factors = jax.lax.scan(step, _with_spare_row(own), steps, reverse=True)
    return Factors(unpack(Admittance, total[: plan.roots]), impedance, factors)


def solve(plan: Schedule, factors: Factors, drive: Drive) -> Move:
    def up(total: Array, here: Any) -> tuple[Array, Triple]:
        bus, parent, factor, z, emf, offset = here
        kept, upward = circuit.pass_up(factor, z, Drive(unpack(Triple, total[bus]), emf, offset))
        return _add(total, parent, pack(upward)), kept.source

    def down(potential: Array, here: Any) -> tuple[Array, Move]:
        bus, parent, factor, z, kept = here
        move = circuit.pass_down(factor, z, kept, unpack(Triple, potential[parent]))
        return potential.at[bus].set(pack(move.potential), mode="promise_in_bounds"), move

    branches = factors.branches, factors.impedance
    emf, offset = rows((drive.emf, drive.offset), plan.bus)
    steps = plan.bus, plan.parent, *branches, emf, offset
    total, kept = jax.lax.scan(up, _with_spare_row(drive.source), steps, reverse=True)

    at_roots = circuit.settle_root(factors.roots, unpack(Triple, total[: plan.roots]))
    potential = jnp.zeros_like(total).at[: plan.roots].set(pack(at_roots.potential))
    target = np.where(plan.parent < len(total) - 1, plan.bus, plan.parent)
    _, moves = jax.lax.scan(
        down, potential, (target, plan.parent, *branches, Drive(kept, emf, offset))
    )

    def in_bus_order(first: Array, rest: Array) -> Array:
        return jnp.concatenate([first, jax.lax.collapse(rest, 0, 2)[plan.slot]])

    return jax.tree.map(in_bus_order, at_roots, moves)


def onto_buses(tree: Topology, values: Array) -> Triple:
    """Sum one number per offer into the real and the reactive slot of its bus."""
    total = jnp.zeros((2 * len(tree.parent), values.shape[1]), values.dtype)
    p, q = jnp.split(_add(total, _offer_slots(tree), values), 2)
    return Triple(p, q, jnp.zeros_like(p))


def offer_prices(tree: Topology, potential: Triple) -> Array:
    return jnp.concatenate([potential.p, potential.q])[_offer_slots(tree)]


def onward(tree: Topology, current: Triple, output: Array) -> Triple:
    """For each bus, its children's current less its own generation."""

    def add_children(total: Array, own: Array) -> Array:
        return _add(total, tree.parent[tree.roots :], own[tree.roots :])

    return jax.tree.map(add_children, onto_buses(tree, -output), current)


def _offer_slots(tree: Topology) -> NDArray[np.intp]:
    return tree.offer_bus + len(tree.parent) * ~tree.offer_is_real


def _add(total: Array, index: Any, values: Array) -> Array:
    return total.at[index].add(values, mode="promise_in_bounds")


def _with_spare_row(record: Any) -> Array:
    return jnp.pad(pack(record), ((0, 1), (0, 0), (0, 0)))
