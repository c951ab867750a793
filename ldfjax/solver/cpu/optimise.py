"""The interior-point method as loops over buses and offers, for Numba to compile.

A large feeder waits on memory, so an iteration reads the buses only six times: `measure`, `predict`
and `correct` from the leaves, each `newton_step` from the root, and `advance`.
"""

from typing import Any, NamedTuple

from ldfjax.solver import box, control, newton
from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.circuit import Impedance, as_power, price_of
from ldfjax.solver.control import Farkas, Tally
from ldfjax.solver.cpu import sweeps
from ldfjax.solver.cpu.lanes import lanes_set
from ldfjax.solver.cpu.order import blocks, downward, upward
from ldfjax.solver.cpu.sweeps import Circuit
from ldfjax.solver.cpu.tables import Table, lay_out, load, store
from ldfjax.solver.newton import (
    BusAim,
    BusPoint,
    BusResidual,
    BusScaling,
    Lengths,
    OfferPoint,
    OfferScaling,
    Stride,
    Target,
)
from ldfjax.solver.problem import Bus, BusUnknowns, Offer, OfferUnknowns, Outcome, Sides, Topology


class Buses(NamedTuple):
    data: Table[Bus]
    point: Table[BusPoint]
    scaling: Table[BusScaling]
    residual: Table[BusResidual]
    goal: Table[BusAim]
    answer: Table[BusUnknowns]


class Offers(NamedTuple):
    data: Table[Offer]
    point: Table[OfferPoint]
    scaling: Table[OfferScaling]
    goal: Table[Sides]
    change: Table[Real]
    answer: Table[OfferUnknowns]


class Scalars(NamedTuple):
    barrier: Table[Real]
    outcome: Table[Outcome]


class Work(NamedTuple):
    buses: Buses
    offers: Offers
    scalars: Scalars
    net: Circuit


def run(
    tree: Topology,
    inputs: Any,
    outputs: Any,
    memory: int,
    zero: Real,
    width: int,
    max_iterations: int,
) -> None:
    """Solve the scenarios of `inputs` in groups of `width`, with `memory` as scratch."""
    buses, memory = lay_out(Buses, memory, len(tree.parent), zero)
    offers, memory = lay_out(Offers, memory, len(tree.offer_bus), zero)
    scalars, memory = lay_out(Scalars, memory, 1, zero)
    work = Work(buses, offers, scalars, lay_out(Circuit, memory, len(tree.parent), zero)[0])
    bounds = control.count_bounds(tree)

    for first in range(0, len(inputs[0]), width):
        load(buses.data, inputs[0], first, width)
        load(offers.data, inputs[1], first, width)
        load(scalars.barrier, inputs[2], first, width)
        start(tree, work, control.first_barrier(scalars.barrier[0], bounds))
        progress, running = control.begin(zero), (1 << width) - 1

        length = Lengths(zero + 1.0, zero + 1.0)
        while running:
            tally = measure(tree, work, control.damping(progress), zero)
            farkas = certify(tree, work, tally, running, zero)
            progress = control.judge(
                progress, tally, farkas, scalars.barrier[0], bounds, max_iterations
            )
            finished = running & lanes_set(progress.status > control.RUNNING)
            if finished:
                report(tree, work, progress, outputs, first, width, finished)
            running = running - finished
            if running:
                predict(tree, work, progress.barrier)
                reach = newton_step(tree, work, zero)
                correct(
                    tree, work, control.corrector_target(tally, progress, reach, length, bounds)
                )
                reach = newton_step(tree, work, zero)
                stride = control.choose_stride(tally, progress, reach, bounds)
                advance(tree, work, stride)
                length = stride.length


def start(tree: Topology, work: Work, barrier: Real) -> None:
    buses, offers = work.buses, work.offers
    for i in range(len(tree.parent)):
        buses.point[i] = newton.start_bus(buses.data[i], barrier, tree.band_weight)
        sweeps.clear(work.net, i, zeros_like(barrier))
    for j in range(len(tree.offer_bus)):
        offers.point[j] = newton.start_offer(offers.data[j], tree.offer_weight[j] * barrier)


def measure(tree: Topology, work: Work, damping: Real, zero: Real) -> Tally:
    """Find the residuals and the scaling of the present point."""
    buses, offers, tally = work.buses, work.offers, control.empty_tally(zero)
    for j in range(len(tree.offer_bus)):
        i, is_real, offer = tree.offer_bus[j], tree.offer_is_real[j], offers.point[j]
        price = price_of(is_real, buses.point[i].potential)
        offers.scaling[j] = newton.scale_offer(offers.data[j], offer, price, damping)
        sweeps.add_onward(work.net, i, as_power(is_real, -offer.output))
        here = control.tally_offer(offers.data[j], offer, offers.scaling[j], tree.offer_weight[j])
        tally = control.merge(tally, here)
    for block in blocks(tree):
        for i in upward(tree, block):
            buses.scaling[i] = newton.scale_bus(buses.data[i], buses.point[i])
        for i in upward(tree, block):
            point, above = buses.point[i], buses.point[tree.parent[i]].potential
            onward = sweeps.take_onward(tree, work.net, i, point.current)
            buses.residual[i] = newton.bus_residual(buses.data[i], point, above, onward)
            here = control.tally_bus(point, buses.scaling[i], buses.residual[i], tree.band_weight)
            tally = control.merge(tally, here)
    return tally


def certify(tree: Topology, work: Work, tally: Tally, running: int, zero: Real) -> Farkas:
    """Try the present multipliers as a proof of infeasibility."""
    if not running & lanes_set(control.may_be_infeasible(tally)):
        return Farkas(zero, zero)
    buses, offers, worth, exposure = work.buses, work.offers, zero, zero
    for i in range(len(tree.parent)):
        above = buses.point[tree.parent[i]].potential
        term = control.farkas_bus(buses.data[i], buses.point[i], above, buses.residual[i])
        worth, exposure = worth + term.worth, exposure + term.exposure
    for j in range(len(tree.offer_bus)):
        price = price_of(tree.offer_is_real[j], buses.point[tree.offer_bus[j]].potential)
        term = control.farkas_offer(offers.data[j], price)
        worth, exposure = worth + term.worth, exposure + term.exposure
    return Farkas(worth, exposure)


def predict(tree: Topology, work: Work, barrier: Real) -> None:
    """Factorise, and aim straight at the end of the path."""
    buses, offers, _, net = work
    for j in range(len(tree.offer_bus)):
        bounds, response, _ = offers.scaling[j]
        sweeps.add_shunt(net, tree.offer_bus[j], as_power(tree.offer_is_real[j], response))
        set_offer_goal(tree, work, j, box.aim(bounds, tree.offer_weight[j] * barrier))
    for block in blocks(tree):
        for i in upward(tree, block):
            shunt = newton.bus_shunt(buses.point[i], buses.scaling[i])
            sweeps.eliminate(tree, net, i, shunt, impedance(buses, i))
        for i in upward(tree, block):
            set_bus_goal(tree, work, i, newton.aim_bus(buses.scaling[i], barrier, tree.band_weight))


def correct(tree: Topology, work: Work, target: Target) -> None:
    """Aim again, with what the predictor's step showed."""
    buses, offers, _, net = work
    for j in range(len(tree.offer_bus)):
        tried = offers.point[j], offers.scaling[j], offers.goal[j], offers.change[j]
        set_offer_goal(tree, work, j, newton.correct_offer(*tried, target, tree.offer_weight[j]))
    for i in range(len(tree.parent) - 1, -1, -1):
        trial = buses.point[i], buses.scaling[i], buses.goal[i], net.move[i]
        set_bus_goal(tree, work, i, newton.correct_bus(*trial, target, tree.band_weight))


def set_offer_goal(tree: Topology, work: Work, j: int, goal: Sides) -> None:
    """Keep the goal, and drive the circuit towards it."""
    offers = work.offers
    offers.goal[j] = goal
    change = newton.offer_change(offers.point[j], offers.scaling[j], goal, zeros_like(goal.low))
    sweeps.add_source(work.net, tree.offer_bus[j], as_power(tree.offer_is_real[j], -change))


def set_bus_goal(tree: Topology, work: Work, i: int, goal: BusAim) -> None:
    """Likewise, once the bus's offers and children have their goals."""
    buses = work.buses
    buses.goal[i] = goal
    drive = newton.bus_drive(buses.point[i], buses.scaling[i], buses.residual[i], goal)
    sweeps.pass_up(tree, work.net, i, drive, impedance(buses, i))


def impedance(buses: Buses, i: int) -> Impedance:
    return newton.impedance(buses.data[i], buses.scaling[i])


def newton_step(tree: Topology, work: Work, zero: Real) -> Lengths:
    """Find the step towards the goals, and one over the length at which it meets a bound."""
    buses, offers, _, net = work
    reach = Lengths(zero, zero)
    for block in blocks(tree):
        for i in downward(tree, block):
            sweeps.pass_down(tree, net, i, impedance(buses, i))
        for i in downward(tree, block):
            here = newton.bus_reach(buses.point[i], buses.scaling[i], buses.goal[i], net.move[i])
            reach = newton.farther(reach, here)
    for j in range(len(tree.offer_bus)):
        point, scaling, goal = offers.point[j], offers.scaling[j], offers.goal[j]
        price_change = price_of(tree.offer_is_real[j], net.move[tree.offer_bus[j]].potential)
        offers.change[j] = newton.offer_change(point, scaling, goal, price_change)
        reach = newton.farther(reach, newton.offer_reach(point, scaling, goal, offers.change[j]))
    return reach


def advance(tree: Topology, work: Work, stride: Stride) -> None:
    buses, offers, _, net = work
    for i in range(len(tree.parent)):
        buses.point[i] = newton.advance_bus(
            buses.point[i], buses.scaling[i], buses.goal[i], net.move[i], stride
        )
    for j in range(len(tree.offer_bus)):
        offers.point[j] = newton.advance_offer(
            offers.point[j], offers.scaling[j], offers.goal[j], offers.change[j], stride
        )


def report(
    tree: Topology,
    work: Work,
    progress: control.Progress,
    outputs: Any,
    first: int,
    width: int,
    lanes: int,
) -> None:
    """Copy out the lanes that have just finished. They go on computing, but nobody looks."""
    buses, offers, scalars, _ = work
    for i in range(len(tree.parent)):
        buses.answer[i] = newton.bus_unknowns(buses.point[i])
    for j in range(len(tree.offer_bus)):
        offers.answer[j] = newton.offer_unknowns(offers.point[j])
    scalars.outcome[0] = Outcome(progress.status, progress.iterations, progress.barrier)
    store(buses.answer, outputs[0], first, width, lanes)
    store(offers.answer, outputs[1], first, width, lanes)
    store(scalars.outcome, outputs[2], first, width, lanes)
