"""The AC power flow as loops over buses: plain sweeps, and Newton's method where they fail."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, anywhere, where, zeros_like
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import KktSolver
from ldfjax.solver.kernel.tables import Table, lay_out, load, select, store
from ldfjax.solver.models import Model
from ldfjax.solver.models.distflow import power_flow as flow
from ldfjax.solver.models.distflow.power_flow import (
    Demand,
    Health,
    Reduced,
    Shares,
    Subtree,
    Voltage,
)
from ldfjax.solver.packing import PowerFlowInputs, PowerFlowOutputs, numbers_in
from ldfjax.solver.problem import Bus
from ldfjax.solver.status import RUNNING, Status
from ldfjax.solver.triples import Triple, nothing

_OK = float(Status.OK)


class FlowRows(NamedTuple):
    unloaded: Table[Bus]
    shares: Table[Shares]
    data: Table[Bus]
    demand: Table[Demand]
    point: Table[Triple]
    below: Table[Subtree]  # the sum over its children. Taking it leaves zero for the next sweep.
    reduced: Table[Reduced]
    dv: Table[Real]
    onward: Table[Demand]  # in a plain sweep, its demand and its children's flows
    fall: Table[Real]
    # These are in the order of the job's tables.
    load_p: Table[Real]
    load_q: Table[Real]
    lines: Table[Triple]
    voltage: Table[Voltage]


class OfferRows(NamedTuple):
    generation: Table[Demand]


class Scalars(NamedTuple):
    status: Table[Real]


def numbers(model: Model, solver: KktSolver, forest: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    own = len(forest.offer_bus) * numbers_in(OfferRows) + numbers_in(Scalars)
    return len(forest.parent) * numbers_in(FlowRows, model) + own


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
    count, follows, draws = len(forest.parent), False, False
    buses, memory = lay_out(FlowRows, model, memory, count, zero)
    offers, memory = lay_out(OfferRows, model, memory, len(forest.offer_bus), zero)
    scalars, memory = lay_out(Scalars, model, memory, 1, zero)
    for i in range(count):
        buses.below[i], buses.dv[i] = flow.leaf(zero), zero

    for first in range(0, len(outputs.status), width):
        if first == 0 or len(inputs.buses) > 1 or len(inputs.shares) > 1:
            load(buses.unloaded, count, inputs.buses, first, width)
            load(buses.shares, count, inputs.shares, first, width)
            follows = draws = False
            for i in range(count):
                buses.data[i] = buses.unloaded[i]
                follows = follows or anywhere(flow.follows_voltage(buses.shares[i]) > 0.0)
                draws = draws or follows or anywhere(flow.draws(buses.data[i]) > 0.0)
        load(buses.load_p, count, inputs.load_p, first, width)
        load(buses.load_q, count, inputs.load_q, first, width)
        load(offers.generation, len(forest.offer_bus), inputs.generation, first, width)
        start(forest, buses, offers.generation, follows)
        status = sweep(forest, buses, zero, draws)
        if anywhere(status <= RUNNING):
            status = iterate(forest, buses, status, max_iterations)
        scalars.status[0] = status
        read_off(forest, buses)
        store(buses.lines, count, outputs.lines, first, width, -1)
        store(buses.voltage, count, outputs.buses, first, width, -1)
        store(scalars.status, 1, outputs.status, first, width, -1)


def start(forest: Forest, buses: FlowRows, generation: Table[Demand], follows: bool) -> None:
    """Put the loads on, with no flow anywhere. `follows` says whether any follows the voltage."""
    for i in range(len(forest.parent)):
        own = Demand(buses.load_p[forest.bus_place[i]], buses.load_q[forest.bus_place[i]])
        buses.demand[i], buses.point[i] = flow.constant_part(buses.shares[i], own), nothing(own.p)
        if follows:
            buses.data[i] = flow.with_load(buses.unloaded[i], buses.shares[i], own)
    for j in range(len(forest.offer_bus)):
        p, q = buses.demand[forest.offer_bus[j]]
        buses.demand[forest.offer_bus[j]] = Demand(p - generation[j].p, q - generation[j].q)


def sweep(forest: Forest, buses: FlowRows, zero: Real, draws: bool) -> Real:
    """Give the status, which is `RUNNING` where the voltages have not settled.

    Unless some bus `draws`, its shunts need not be fetched.
    """
    count, point, onward, status = len(forest.parent), buses.point, buses.onward, zero + RUNNING
    for i in range(count):
        onward[i] = buses.demand[i]
    for turn in range(flow.MAX_SWEEPS + 1):
        for i in range(count - 1, forest.roots - 1, -1):
            parent, bus, arriving = forest.parent[i], buses.data[i], onward[i]
            if draws:
                arriving = flow.own_demand(bus, arriving, point[i].v)
            p, q, fall = flow.carry(bus.parameters, arriving, point[i].v)
            point[i], buses.fall[i] = Triple(p, q, point[i].v), fall
            onward[parent] = Demand(onward[parent].p + p, onward[parent].q + q)
        if turn == flow.MAX_SWEEPS or not anywhere(status <= RUNNING):
            break
        change = zero
        for i in range(forest.roots, count):
            p, q, before = point[i]
            v = where(status > RUNNING, before, point[forest.parent[i]].v - buses.fall[i])
            point[i], onward[i] = Triple(p, q, v), buses.demand[i]
            change = change + abs(v - before)
        status = where(flow.has_settled(change, count), _OK, status)
    # With round numbers a sweep can land on a low-voltage solution, which only the pivots tell.
    return where(eliminate(forest, buses, zero).least > 0.0, status, RUNNING)


def iterate(forest: Forest, buses: FlowRows, status: Real, max_iterations: int) -> Real:
    """Newton's method from a flat start. A lane that has ended stays where it is."""
    iterations = zero = zeros_like(status)
    for i in range(len(forest.parent)):
        buses.point[i] = select(status > RUNNING, buses.point[i], nothing(zero))
    while True:
        health = eliminate(forest, buses, zero)
        now = flow.check_termination(health, len(forest.parent), iterations, max_iterations)
        iterations, status = iterations + 1.0, where(status > RUNNING, status, now)
        if not anywhere(status <= RUNNING):
            return status
        advance(forest, buses, status <= RUNNING)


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


def advance(forest: Forest, buses: FlowRows, is_running: Flag) -> None:
    for i in range(forest.roots, len(forest.parent)):
        moved = flow.advance(buses.reduced[i], buses.dv[forest.parent[i]])
        moved = select(is_running, moved, buses.point[i])
        buses.dv[i], buses.point[i] = moved.v - buses.point[i].v, moved


def read_off(forest: Forest, buses: FlowRows) -> None:
    for i in range(len(forest.parent)):
        (p, q, v), parent = buses.point[i], forest.parent[i]
        line, angle = Triple(p, q, buses.point[parent].v), zeros_like(v)
        if i >= forest.roots:
            above = buses.voltage[forest.bus_place[parent]].angle
            angle = above - flow.lag(buses.data[i].parameters, line)
        buses.lines[forest.line_place[i]] = line
        buses.voltage[forest.bus_place[i]] = Voltage(v, angle)
