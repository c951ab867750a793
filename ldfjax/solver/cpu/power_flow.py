"""Newton's method for the AC power flow as loops over buses, for Numba to compile."""

from typing import Any, NamedTuple

from ldfjax.solver import flow
from ldfjax.solver.arithmetic import Real
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.lanes import lanes_set
from ldfjax.solver.cpu.system import Solver
from ldfjax.solver.cpu.tables import Table, lay_out, load, store
from ldfjax.solver.flow import Demand, Health, Reduced, Subtree
from ldfjax.solver.ipm.termination import RUNNING
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.placeholders import Bus, Model
from ldfjax.solver.triples import Triple


class Buses(NamedTuple):
    data: Table[Bus]
    demand: Table[Demand]
    point: Table[Triple]
    below: Table[Subtree]  # the sum over its children. Taking it leaves zero for the next sweep.
    reduced: Table[Reduced]
    dv: Table[Real]


class Scalars(NamedTuple):
    status: Table[Real]


def numbers(model: Model, solver: Solver, tree: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    return len(tree.parent) * numbers_in(Buses, model) + numbers_in(Scalars)


def run(
    model: Model,
    solver: Solver,
    tree: Forest,
    inputs: Any,
    outputs: Any,
    memory: int,
    zero: Real,
    width: int,
    max_iterations: int,
) -> None:
    """Solve the scenarios of `inputs` in groups of `width`, with `memory` as scratch."""
    buses, memory = lay_out(Buses, model, memory, len(tree.parent), zero)
    scalars, memory = lay_out(Scalars, model, memory, 1, zero)
    for i in range(len(tree.parent)):
        buses.below[i], buses.dv[i] = flow.leaf(zero), zero

    for first in range(0, len(outputs[0]), width):
        if first == 0 or len(inputs[0]) > 1:
            load(buses.data, len(tree.parent), inputs[0], first, width)
        load(buses.demand, len(tree.parent), inputs[1], first, width)
        load(buses.point, len(tree.parent), inputs[2], first, width)
        iterations, running = zero, (1 << width) - 1
        while running:
            health = eliminate(tree, buses, zero)
            status = flow.check_termination(health, len(tree.parent), iterations, max_iterations)
            finished = running & lanes_set(status > RUNNING)
            if finished:
                scalars.status[0] = status
                store(buses.point, len(tree.parent), outputs[0], first, width, finished)
                store(scalars.status, 1, outputs[1], first, width, finished)
            iterations, running = iterations + 1.0, running - finished
            if running:
                advance(tree, buses)


def eliminate(tree: Forest, buses: Buses, zero: Real) -> Health:
    health = flow.healthy(zero)
    for i in range(len(tree.parent) - 1, tree.roots - 1, -1):
        parent, below = tree.parent[i], buses.below[i]
        given = buses.data[i], buses.demand[i], buses.point[i], buses.point[parent].v
        reduced, here = flow.eliminate(*given, below)
        buses.reduced[i], buses.below[i] = reduced, flow.leaf(zero)
        buses.below[parent] = flow.add(buses.below[parent], reduced.subtree)
        health = flow.merge(health, here)
    return health


def advance(tree: Forest, buses: Buses) -> None:
    for i in range(tree.roots, len(tree.parent)):
        moved = flow.advance(buses.reduced[i], buses.dv[tree.parent[i]])
        buses.dv[i], buses.point[i] = moved.v - buses.point[i].v, moved
