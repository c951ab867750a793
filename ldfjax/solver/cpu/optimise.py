"""The interior-point method as loops over buses and offers, for Numba to compile.

A large feeder waits on memory, so an iteration makes few passes over the buses: `measure`,
`predict` and `correct` from the leaves, each `newton_step` from the root, and `advance`.
"""

from typing import Any

from ldfjax.solver.arithmetic import Flag, Real, where, zeros_like
from ldfjax.solver.cones import box, rating
from ldfjax.solver.cpu import folding, starts
from ldfjax.solver.cpu import system as kkt
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.lanes import lanes_set
from ldfjax.solver.cpu.order import blocks, downward, upward
from ldfjax.solver.cpu.system import Solver, count_links
from ldfjax.solver.cpu.tables import load, select, store
from ldfjax.solver.cpu.work import Work, numbers, offer_price, place  # noqa: F401
from ldfjax.solver.ipm import certificates, newton, residuals, step_policy, termination
from ldfjax.solver.ipm.newton import BusAim, Lengths, StepSize, Target
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.ipm.termination import RUNNING, Progress
from ldfjax.solver.placeholders import Model
from ldfjax.solver.problem import Certificate, Sides
from ldfjax.solver.triples import Triple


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
    work = place(model, solver, tree, memory, zero)
    _, offers, links, system, whole, scalars = work
    for first in range(0, len(outputs[0]), width):
        load(whole.data, len(tree.anchor), inputs[0], first, width)
        load(offers.data, len(tree.offer_bus), inputs[1], first, width)
        load(system.links.data, count_links(tree), inputs[2], first, width)
        load(scalars.barrier, 1, inputs[3], first, width)
        load(scalars.is_warm, 1, inputs[7], first, width)
        room, begun = folding.fold(model, tree, work, zero), termination.begin(scalars.is_warm[0])
        if lanes_set(begun.is_warm > 0.0):
            barrier = termination.first_barrier(begun, scalars.barrier[0], tree.path)
            starts.warm(tree, work, inputs[4:7], first, width, barrier)
        follow_path(model, solver, tree, work, begun, room, max_iterations)
        folding.unfold(tree, work, scalars.outcome[0].barrier)
        store(whole.answer, len(tree.anchor), outputs[0], first, width, -1)
        store(offers.answer, len(tree.offer_bus), outputs[1], first, width, -1)
        store(links.answer, count_links(tree), outputs[2], first, width, -1)
        store(scalars.outcome, 1, outputs[3], first, width, -1)


def follow_path(
    model: Model,
    solver: Solver,
    tree: Forest,
    work: Work,
    progress: Progress,
    room: Real,
    max_iterations: int,
) -> None:
    """Iterate until every lane has ended. One that has goes on computing, but nobody looks."""
    least, ended, one = work.scalars.barrier[0], work.scalars.outcome, zeros_like(room) + 1.0
    ended[0], last, running = termination.outcome(progress, one), Lengths(one, one), one > 0.0
    while True:
        if lanes_set(running & (progress.steps < 0.0)):
            barrier = termination.first_barrier(progress, least, tree.path)
            is_cold = (progress.steps < 0.0) & (progress.is_warm < 1.0)
            starts.cold(tree, work, barrier, is_cold, progress.has_ray)
            starts.centre_crowds(tree, work, progress.steps < 0.0)
        found = measure(model, tree, work, step_policy.damping(progress))
        proof = certify(model, tree, work, found, running)
        progress = termination.check_termination(
            progress, found, proof, least, tree.path, max_iterations, model.IS_LINEAR
        )
        ended[0] = select(running, termination.outcome(progress, room), ended[0])
        finished, running = running & (ended[0].status > RUNNING), ended[0].status <= RUNNING
        if lanes_set(finished):
            keep(tree, work, finished)
        if not lanes_set(running):
            return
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
    floor = step_policy.curvature_floor(found, progress, last, model.IS_LINEAR)
    predict(model, tree, work, progress.barrier, floor, step_policy.leak(found, progress))
    solver.factorise(model, tree, work.system)
    trial = newton_step(model, solver, tree, work)
    correct(model, tree, work, step_policy.mehrotra_target(found, progress, trial, last, degree))
    step = newton_step(model, solver, tree, work)
    size = step_policy.step_size(found, progress, step, degree, model.IS_LINEAR)
    advance(tree, work, size)
    return size.length


def measure(model: Model, tree: Forest, work: Work, damping: Real) -> Residuals:
    """Find the residuals and the scaling of the present point."""
    (buses, offers, links, system), total = work[:4], residuals.empty(zeros_like(damping))
    folding.count(tree, work, buses.point)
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
            buses.scaling[i] = newton.scale_bus(buses.point[i], buses.crowd[i])
        for i in upward(tree, block):
            bus, point, above = buses.data[i], buses.point[i], buses.point[tree.parent[i]].node
            terms = model.equations(bus, point.node, point.branch, above)
            onward = kkt.take_onward(tree, system, i, terms.sent)
            buses.residual[i] = newton.bus_residual(bus, point, terms, above, onward)
            state = point, buses.scaling[i], buses.residual[i], buses.crowd[i]
            total = residuals.merge(total, residuals.of_bus(*state, tree.voltage_weight))
    return total


def certify(model: Model, tree: Forest, work: Work, found: Residuals, running: Flag) -> Certificate:
    """Try the present multipliers as a proof of infeasibility."""
    (buses, offers, links, system), zero = work[:4], zeros_like(found.sums.gap)
    total = Certificate(zero, zero)
    if not lanes_set(running & certificates.may_be_infeasible(found)):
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


def predict(model: Model, tree: Forest, work: Work, barrier: Real, floor: Real, leak: Real) -> None:
    """Factorise the trees, and aim straight at the end of the path."""
    buses, offers, _, system = work[:4]
    for j in range(len(tree.offer_bus)):
        bounds, response, _ = offers.scaling[j]
        kkt.set_response(tree, system, j, response)
        weight = tree.offer_weight[j] * offers.data[j].share
        set_offer_goal(tree, work, j, box.aim(bounds, weight * barrier))
    for block in blocks(tree):
        for i in upward(tree, block):
            point, above = buses.point[i], buses.point[tree.parent[i]].node
            jacobian = model.linearise(buses.data[i], point.node, point.branch, above, floor)
            system.buses.jacobian[i] = jacobian
            system.buses.rating[i] = rating.block(
                point.rating, buses.scaling[i].rating, point.branch
            )
            curvature = newton.voltage_curvature(point, buses.scaling[i])
            if i < tree.roots:
                curvature = newton.root_curvature(point, buses.scaling[i])
            kkt.eliminate(model, tree, system, i, Triple(leak, leak, curvature), floor)
        for i in upward(tree, block):
            goal = newton.aim_bus(buses.scaling[i], barrier, tree.voltage_weight)
            set_bus_goal(model, tree, work, i, goal)


def correct(model: Model, tree: Forest, work: Work, target: Target) -> None:
    """Aim again, with what the predictor's step showed."""
    buses, offers, _, system = work[:4]
    for j in range(len(tree.offer_bus)):
        tried = offers.point[j], offers.scaling[j], offers.goal[j], offers.change[j]
        weight = tree.offer_weight[j] * offers.data[j].share
        set_offer_goal(tree, work, j, newton.correct_offer(*tried, target, weight))
    for i in range(len(tree.parent) - 1, -1, -1):
        trial = buses.scaling[i], buses.goal[i], system.buses.step[i]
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
    rhs = newton.bus_rhs(buses.point[i], buses.residual[i], goal)
    kkt.forward(model, tree, work.system, i, rhs)


def newton_step(model: Model, solver: Solver, tree: Forest, work: Work) -> Lengths:
    """Find the step towards the goals, and one over the length at which it meets a bound."""
    buses, offers, links, system = work[:4]
    for k in range(count_links(tree)):
        system.links.step[k] = links.residual[k]
    solver.solve(model, tree, system)
    zero = zeros_like(buses.point[0].node.p)
    inverse = Lengths(zero, zero)
    for block in blocks(tree):
        for i in downward(tree, block):
            kkt.back(model, tree, system, i)
        for i in downward(tree, block):
            bus = buses.scaling[i], buses.goal[i], system.buses.step[i]
            inverse = newton.larger(inverse, newton.bus_inverse_max_step(*bus))
    for j in range(len(tree.offer_bus)):
        offers.change[j] = kkt.offer_step(tree, system, j)
        offer = offers.point[j], offers.scaling[j], offers.goal[j], offers.change[j]
        inverse = newton.larger(inverse, newton.offer_inverse_max_step(*offer))
    return inverse


def advance(tree: Forest, work: Work, size: StepSize) -> None:
    buses, offers, links, system = work[:4]
    for block in blocks(tree):
        for i in downward(tree, block):
            bus = buses.data[i], buses.point[i], buses.scaling[i], buses.goal[i]
            buses.point[i] = newton.advance_node(*bus, system.buses.step[i], size)
        for i in downward(tree, block):
            bus = buses.data[i], buses.point[i], buses.scaling[i], buses.goal[i]
            buses.point[i] = newton.advance_branch(*bus, system.buses.step[i], size)
    for j in range(len(tree.offer_bus)):
        offer = offers.data[j], offers.point[j], offers.scaling[j], offers.goal[j]
        offers.point[j] = newton.advance_offer(*offer, offers.change[j], size)
    for k in range(count_links(tree)):
        links.price[k] = links.price[k] + size.length.dual * system.links.step[k]


def keep(tree: Forest, work: Work, finished: Flag) -> None:
    """Put aside the lanes that have just finished."""
    buses, offers, links = work[:3]
    for i in range(len(tree.parent)):
        buses.end[i] = select(finished, buses.point[i], buses.end[i])
    for j in range(len(tree.offer_bus)):
        answer = newton.offer_unknowns(offers.point[j])
        offers.answer[j] = select(finished, answer, offers.answer[j])
    for k in range(count_links(tree)):
        links.answer[k] = where(finished, links.price[k], links.answer[k])
