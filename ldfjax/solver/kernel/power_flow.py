"""Newton's method for the AC power flow as loops over buses."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import KktSolver
from ldfjax.solver.kernel.tables import Table, lanes_set, lay_out, load, store
from ldfjax.solver.models import Model
from ldfjax.solver.models.distflow import power_flow as flow
from ldfjax.solver.models.distflow.power_flow import Demand, Health, Reduced, Subtree
from ldfjax.solver.packing import PowerFlowInputs, PowerFlowOutputs, numbers_in
from ldfjax.solver.problem import Bus
from ldfjax.solver.status import RUNNING
from ldfjax.solver.triples import Triple


class FlowRows(NamedTuple):
    data: Table[Bus]
    demand: Table[Demand]
    point: Table[Triple]
    below: Table[Subtree]  # the sum over its children. Taking it leaves zero for the next sweep.
    reduced: Table[Reduced]
    dv: Table[Real]


class Scalars(NamedTuple):
    status: Table[Real]


def numbers(model: Model, solver: KktSolver, forest: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    return len(forest.parent) * numbers_in(FlowRows, model) + numbers_in(Scalars)


def run(
    model: Model,
    solver: KktSolver,
    forest: Forest,
    inputs: PowerFlowInputs,
    outputs: PowerFlowOutputs,
    memory: int,
    zero: Real,
    width: int,
    max_iterations: int,
) -> None:
    """Solve the scenarios of `inputs` in groups of `width`, with `memory` as scratch."""
    buses, memory = lay_out(FlowRows, model, memory, len(forest.parent), zero)
    scalars, memory = lay_out(Scalars, model, memory, 1, zero)
    for i in range(len(forest.parent)):
        buses.below[i], buses.dv[i] = flow.leaf(zero), zero

    for first in range(0, len(outputs.state), width):
        if first == 0 or len(inputs.buses) > 1:
            load(buses.data, len(forest.parent), inputs.buses, first, width)
        load(buses.demand, len(forest.parent), inputs.demand, first, width)
        load(buses.point, len(forest.parent), inputs.start, first, width)
        iterations, running = zero, (1 << width) - 1
        while running:
            health = eliminate(forest, buses, zero)
            status = flow.check_termination(health, len(forest.parent), iterations, max_iterations)
            finished = running & lanes_set(status > RUNNING)
            if finished:
                scalars.status[0] = status
                store(buses.point, len(forest.parent), outputs.state, first, width, finished)
                store(scalars.status, 1, outputs.status, first, width, finished)
            iterations, running = iterations + 1.0, running - finished
            if running:
                advance(forest, buses)


def eliminate(forest: Forest, buses: FlowRows, zero: Real) -> Health:
    health = flow.healthy(zero)
    for i in range(len(forest.parent) - 1, forest.roots - 1, -1):
        parent, below = forest.parent[i], buses.below[i]
        given = buses.data[i], buses.demand[i], buses.point[i], buses.point[parent].v
        reduced, here = flow.eliminate(*given, below)
        buses.reduced[i], buses.below[i] = reduced, flow.leaf(zero)
        buses.below[parent] = flow.add(buses.below[parent], reduced.subtree)
        health = flow.merge(health, here)
    return health


def advance(forest: Forest, buses: FlowRows) -> None:
    for i in range(forest.roots, len(forest.parent)):
        moved = flow.advance(buses.reduced[i], buses.dv[forest.parent[i]])
        buses.dv[i], buses.point[i] = moved.v - buses.point[i].v, moved
