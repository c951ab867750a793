"""The interior-point method as loops over buses and offers, for Numba to compile.

A large feeder waits on memory, so an iteration reads the buses only six times: `measure`, `predict`
and `correct` from the leaves, each `newton_step` from the root, and `advance`.
"""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, where, zeros_like
from ldfjax.solver.cones import box, rating
from ldfjax.solver.cpu import system as kkt
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.lanes import lanes_set
from ldfjax.solver.cpu.order import blocks, downward, upward
from ldfjax.solver.cpu.system import Solver, System, count_links
from ldfjax.solver.cpu.tables import Table, lay_out, load, select, store
from ldfjax.solver.ipm import certificates, newton, residuals, settings, step_policy, termination
from ldfjax.solver.ipm.newton import (
    BusAim,
    BusPoint,
    BusResidual,
    BusScaling,
    Lengths,
    OfferPoint,
    OfferScaling,
    StepSize,
    Target,
)
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.ipm.termination import RUNNING, Progress
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.placeholders import Bus, Model
from ldfjax.solver.problem import BusUnknowns, Certificate, Offer, OfferUnknowns, Outcome, Sides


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


class Links(NamedTuple):
    price: Table[Real]
    residual: Table[Real]


class Scalars(NamedTuple):
    barrier: Table[Real]
    outcome: Table[Outcome]


class Work(NamedTuple):
    buses: Buses
    offers: Offers
    links: Links
    system: System


def numbers(model: Model, solver: Solver, tree: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    rows = len(tree.parent), len(tree.offer_bus), count_links(tree), 1
    sizes = (numbers_in(tables, model) for tables in (Buses, Offers, Links, Scalars))
    return sum(a * b for a, b in zip(rows, sizes, strict=True)) + kkt.numbers(model, solver, tree)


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
    offers, memory = lay_out(Offers, model, memory, len(tree.offer_bus), zero)
    links, memory = lay_out(Links, model, memory, count_links(tree), zero)
    scalars, memory = lay_out(Scalars, model, memory, 1, zero)
    work = Work(buses, offers, links, kkt.place(model, solver, tree, memory, zero))

    for first in range(0, len(outputs[0]), width):
        load(buses.data, len(tree.parent), inputs[0], first, width)
        load(offers.data, len(tree.offer_bus), inputs[1], first, width)
        load(work.system.links.data, count_links(tree), inputs[2], first, width)
        load(scalars.barrier, 1, inputs[3], first, width)
        least = scalars.barrier[0]
        progress, last = termination.begin(zero), Lengths(zero + 1.0, zero + 1.0)
        running = (1 << width) - 1

        while running:
            if running & lanes_set(progress.steps < 0.0):
                start(tree, work, maximum(least, tree.path.first_barrier), progress.steps < 0.0)
            found = measure(model, tree, work, step_policy.damping(progress))
            proof = certify(model, tree, work, found, running)
            progress = termination.check_termination(
                progress, found, proof, least, tree.path, max_iterations, model.IS_LINEAR
            )
            finished = running & lanes_set(progress.status > RUNNING)
            if finished:
                scalars.outcome[0] = Outcome(progress.status, progress.iterations, progress.barrier)
                store(scalars.outcome, 1, outputs[3], first, width, finished)
                report(tree, work, outputs, first, width, finished)
            running = running - finished
            if running:
                last = iterate(model, solver, tree, work, found, progress, last)


def iterate(
    model: Model,
    solver: Solver,
    tree: Forest,
    work: Work,
    found: Residuals,
    progress: Progress,
    last: Lengths,
) -> Lengths:
    """Take one step of Mehrotra's predictor and corrector, and give its length."""
    degree = tree.path.degree
    predict(
        model,
        tree,
        work,
        progress.barrier,
        step_policy.curvature_floor(found, progress, model.IS_LINEAR),
    )
    solver.factorise(model, tree, work.system)
    trial = newton_step(model, solver, tree, work)
    correct(model, tree, work, step_policy.mehrotra_target(found, progress, trial, last, degree))
    step = newton_step(model, solver, tree, work)
    size = step_policy.step_size(found, progress, step, degree, model.IS_LINEAR)
    advance(tree, work, size)
    return size.length


def start(tree: Forest, work: Work, barrier: Real, chosen: Flag) -> None:
    buses, offers, links, _ = work
    for i in range(len(tree.parent)):
        bus = newton.start_bus(buses.data[i], barrier, tree.voltage_weight)
        buses.point[i] = select(chosen, bus, buses.point[i])
    for j in range(len(tree.offer_bus)):
        offer = newton.start_offer(offers.data[j], tree.offer_weight[j] * barrier)
        offers.point[j] = select(chosen, offer, offers.point[j])
    for k in range(count_links(tree)):
        links.price[k] = where(chosen, settings.FIRST_PRICE, links.price[k])


def measure(model: Model, tree: Forest, work: Work, damping: Real) -> Residuals:
    """Find the residuals and the scaling of the present point."""
    (buses, offers, links, system), total = work, residuals.empty(zeros_like(damping))
    kkt.price_links(tree, system, links.price)
    for k in range(count_links(tree)):
        balance = kkt.link_balance(tree, system, k, offers.point)
        links.residual[k] = balance - system.links.data[k].initial
        total = residuals.merge(total, residuals.of_link(links.price[k], links.residual[k]))
    for j in range(len(tree.offer_bus)):
        offer, price = offers.point[j], offer_price(tree, work, j)
        offers.scaling[j] = newton.scale_offer(offers.data[j], offer, price, damping)
        kkt.supply(tree, system, j, offer.output)
        here = residuals.of_offer(offers.data[j], offer, offers.scaling[j], tree.offer_weight[j])
        total = residuals.merge(total, here)
    for block in blocks(tree):
        for i in upward(tree, block):
            buses.scaling[i] = newton.scale_bus(buses.data[i], buses.point[i])
        for i in upward(tree, block):
            bus, point, above = buses.data[i], buses.point[i], buses.point[tree.parent[i]].node
            terms = model.equations(bus, point.node, point.branch, above)
            onward = kkt.take_onward(tree, system, i, terms.sent)
            buses.residual[i] = newton.bus_residual(bus, point, terms, above, onward)
            here = residuals.of_bus(point, buses.scaling[i], buses.residual[i], tree.voltage_weight)
            total = residuals.merge(total, here)
    return total


def offer_price(tree: Forest, work: Work, j: int) -> Real:
    return kkt.offer_price(tree, work.system, j, work.buses.point[tree.offer_bus[j]].node)


def certify(model: Model, tree: Forest, work: Work, found: Residuals, running: int) -> Certificate:
    """Try the present multipliers as a proof of infeasibility."""
    (buses, offers, links, system), zero = work, zeros_like(found.sums.gap)
    total = Certificate(zero, zero)
    if not running & lanes_set(certificates.may_be_infeasible(found)):
        return total
    for i in range(len(tree.parent)):
        above = buses.point[tree.parent[i]].node
        here = certificates.of_bus(model, buses.data[i], buses.point[i], above, buses.residual[i])
        total = certificates.add(total, here)
    for j in range(len(tree.offer_bus)):
        here = certificates.of_offer(offers.data[j], offer_price(tree, work, j))
        total = certificates.add(total, here)
    for k in range(count_links(tree)):
        total = certificates.add(total, certificates.of_link(system.links.data[k], links.price[k]))
    return total


def predict(model: Model, tree: Forest, work: Work, barrier: Real, floor: Real) -> None:
    """Factorise the trees, and aim straight at the end of the path."""
    buses, offers, _, system = work
    for j in range(len(tree.offer_bus)):
        bounds, response, _ = offers.scaling[j]
        kkt.set_response(tree, system, j, response)
        set_offer_goal(tree, work, j, box.aim(bounds, tree.offer_weight[j] * barrier))
    for block in blocks(tree):
        for i in upward(tree, block):
            point, above = buses.point[i], buses.point[tree.parent[i]].node
            jacobian = model.linearise(buses.data[i], point.node, point.branch, above, floor)
            system.buses.jacobian[i] = jacobian
            system.buses.rating[i] = rating.block(buses.scaling[i].rating)
            curvature = newton.voltage_curvature(point, buses.scaling[i])
            kkt.eliminate(model, tree, system, i, curvature, floor)
        for i in upward(tree, block):
            goal = newton.aim_bus(buses.scaling[i], barrier, tree.voltage_weight)
            set_bus_goal(model, tree, work, i, goal)


def correct(model: Model, tree: Forest, work: Work, target: Target) -> None:
    """Aim again, with what the predictor's step showed."""
    buses, offers, _, system = work
    for j in range(len(tree.offer_bus)):
        tried = offers.point[j], offers.scaling[j], offers.goal[j], offers.change[j]
        set_offer_goal(tree, work, j, newton.correct_offer(*tried, target, tree.offer_weight[j]))
    for i in range(len(tree.parent) - 1, -1, -1):
        trial = buses.point[i], buses.scaling[i], buses.goal[i], system.buses.step[i]
        set_bus_goal(model, tree, work, i, newton.correct_bus(*trial, target, tree.voltage_weight))


def set_offer_goal(tree: Forest, work: Work, j: int, goal: Sides) -> None:
    """Keep the goal, and make it the system's right-hand side."""
    offers = work.offers
    offers.goal[j] = goal
    rhs = newton.offer_rhs(offers.point[j], offers.scaling[j], goal)
    kkt.set_offer_rhs(tree, work.system, j, rhs)


def set_bus_goal(model: Model, tree: Forest, work: Work, i: int, goal: BusAim) -> None:
    """Likewise, once the bus's offers and children have their goals."""
    buses = work.buses
    buses.goal[i] = goal
    rhs = newton.bus_rhs(buses.point[i], buses.scaling[i], buses.residual[i], goal)
    kkt.forward(model, tree, work.system, i, rhs)


def newton_step(model: Model, solver: Solver, tree: Forest, work: Work) -> Lengths:
    """Find the step towards the goals, and one over the length at which it meets a bound."""
    buses, offers, links, system = work
    for k in range(count_links(tree)):
        system.links.step[k] = links.residual[k]
    solver.solve(model, tree, system)
    zero = zeros_like(buses.point[0].node.p)
    inverse = Lengths(zero, zero)
    for block in blocks(tree):
        for i in downward(tree, block):
            kkt.back(model, tree, system, i)
        for i in downward(tree, block):
            bus = buses.point[i], buses.scaling[i], buses.goal[i], system.buses.step[i]
            inverse = newton.larger(inverse, newton.bus_inverse_max_step(*bus))
    for j in range(len(tree.offer_bus)):
        offers.change[j] = kkt.offer_step(tree, system, j)
        offer = offers.point[j], offers.scaling[j], offers.goal[j], offers.change[j]
        inverse = newton.larger(inverse, newton.offer_inverse_max_step(*offer))
    return inverse


def advance(tree: Forest, work: Work, size: StepSize) -> None:
    buses, offers, links, system = work
    for i in range(len(tree.parent)):
        buses.point[i] = newton.advance_bus(
            buses.point[i], buses.scaling[i], buses.goal[i], system.buses.step[i], size
        )
    for j in range(len(tree.offer_bus)):
        offers.point[j] = newton.advance_offer(
            offers.point[j], offers.scaling[j], offers.goal[j], offers.change[j], size
        )
    for k in range(count_links(tree)):
        links.price[k] = links.price[k] + size.length.dual * system.links.step[k]


def report(tree: Forest, work: Work, outputs: Any, first: int, width: int, lanes: int) -> None:
    """Copy out the lanes that have just finished. They go on computing, but nobody looks."""
    buses, offers, links, _ = work
    for i in range(len(tree.parent)):
        buses.answer[i] = newton.bus_unknowns(buses.point[i])
    for j in range(len(tree.offer_bus)):
        offers.answer[j] = newton.offer_unknowns(offers.point[j])
    store(buses.answer, len(tree.parent), outputs[0], first, width, lanes)
    store(offers.answer, len(tree.offer_bus), outputs[1], first, width, lanes)
    store(links.price, count_links(tree), outputs[2], first, width, lanes)
