"""The interior-point method as loops over buses and offers.

A large feeder waits on memory, so an iteration makes few passes over the buses: `measure`,
`factorise` and `set_combined_rhs` from the leaves, each `newton_step` from the root, and `advance`.
"""

from ldfjax.solver.arithmetic import Flag, Real, anywhere, minimum, where, zeros_like
from ldfjax.solver.constraints import rating
from ldfjax.solver.constraints.rating import slope_of
from ldfjax.solver.ipm import certificates, newton, residuals, restarts, step_policy, termination
from ldfjax.solver.ipm.newton import BusRhs, Centring, Lengths, StepSize
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.ipm.restarts import Attempt
from ldfjax.solver.ipm.termination import LastStep, Progress
from ldfjax.solver.kernel import far_ends, presolve, starts, sweeps
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.order import blocks, downward, unrelated, upward
from ldfjax.solver.kernel.sweeps import KktSolver, count_balances
from ldfjax.solver.kernel.tables import interrupted, lanes_set, load, select, store
from ldfjax.solver.kernel.work import (
    Work,
    above,
    bounds_of,
    count_given,
    elastic_output,
    numbers,  # noqa: F401
    offer_price,
    place,
    scaling_of,
    set_scaling,
)
from ldfjax.solver.kkt.blocks import Step, with_rating
from ldfjax.solver.models import Model
from ldfjax.solver.packing import OptimiseInputs, OptimiseOutputs
from ldfjax.solver.problem import Bus, Farkas, Sides
from ldfjax.solver.status import RUNNING
from ldfjax.solver.triples import Triple, nothing


def run(
    model: Model,
    solver: KktSolver,
    forest: Forest,
    inputs: OptimiseInputs,
    outputs: OptimiseOutputs,
    memory: int,
    zero: Real,
    width: int,
    max_iterations: int,
) -> None:
    """Solve the scenarios of `inputs` in groups of `width`, with `memory` as scratch."""
    work = place(model, solver, forest, memory, zero)
    _, offers, balances, system, whole, scalars, _ = work
    for first in range(0, len(outputs.outcome), width):
        load(whole.data, count_given(forest), inputs.buses, first, width)
        load(system.offers.data, len(forest.offer_bus), inputs.offers, first, width)
        load(system.balances.data, count_balances(forest), inputs.balances, first, width)
        load(scalars.barrier, 1, inputs.barrier, first, width)
        load(scalars.is_warm, 1, inputs.is_warm, first, width)
        far_ends.fold(model, forest, work)
        margin = presolve.presolve(model, forest, work, zero)
        attempt = restarts.first_attempt(scalars.is_warm[0])
        if lanes_set(attempt.is_warm > 0.0):
            barrier = restarts.first_barrier(attempt, scalars.barrier[0], forest.path)
            starts.warm(model, forest, work, inputs, first, width, barrier)
        follow_path(model, solver, forest, work, attempt, margin, max_iterations)
        if interrupted(zero):
            return
        presolve.postsolve(model, forest, work, scalars.outcome[0].barrier)
        far_ends.unfold(model, forest, work, scalars.outcome[0].barrier)
        store(whole.answer, count_given(forest), outputs.buses, first, width, -1)
        store(offers.answer, len(forest.offer_bus), outputs.offers, first, width, -1)
        store(balances.answer, count_balances(forest), outputs.energy_price, first, width, -1)
        store(scalars.outcome, 1, outputs.outcome, first, width, -1)


def follow_path(
    model: Model,
    solver: KktSolver,
    forest: Forest,
    work: Work,
    attempt: Attempt,
    margin: Real,
    max_iterations: int,
) -> None:
    """Iterate until every lane has ended. One that has goes on computing, but nobody looks."""
    least, outcome, zero = work.scalars.barrier[0], work.scalars.outcome, zeros_like(margin)
    outcome[0], path = restarts.no_outcome(zero), forest.path
    progress, last = termination.no_progress(zero), termination.no_step(zero)
    while not interrupted(zero):
        running = outcome[0].status <= RUNNING
        is_new = running & (attempt.is_new > 0.0)
        if lanes_set(is_new):
            barrier = restarts.first_barrier(attempt, least, path)
            starts.begin(model, forest, work, attempt, is_new, barrier)
            progress = select(is_new, termination.no_progress(zero), progress)
            last = select(is_new, termination.no_step(zero), last)

        found = measure(model, forest, work, attempt, progress)
        farkas = certify(model, forest, work, found, running)
        is_last = restarts.is_last(attempt, outcome[0], least, max_iterations)
        progress, verdict = termination.check_termination(
            progress,
            last,
            found,
            farkas,
            restarts.smoothing(attempt, least),
            path,
            is_last,
            model.IS_AFFINE,
        )
        is_stable = check_stability(model, forest, work, running & verdict.is_minimum)
        attempt, decided, keeps_point = restarts.decide(
            attempt,
            outcome[0],
            progress,
            verdict,
            is_stable,
            found,
            is_last,
            forest.extra_starts,
            model.IS_AFFINE,
        )
        outcome[0] = select(running, restarts.unless_refuted(decided, margin), outcome[0])
        keeps_point = running & (keeps_point | (margin <= 0.0))
        if lanes_set(keeps_point):
            keep(model, forest, work, keeps_point)
        if not lanes_set(outcome[0].status <= RUNNING):
            return

        last = iterate(
            model, solver, forest, work, found, attempt, progress, last, verdict.is_stationary
        )
        progress = termination.after_step(progress)


def iterate(
    model: Model,
    solver: KktSolver,
    forest: Forest,
    work: Work,
    found: Residuals,
    attempt: Attempt,
    progress: Progress,
    last: LastStep,
    is_stationary: Flag,
) -> LastStep:
    """Take one step of Mehrotra's predictor and corrector."""
    min_curvature = step_policy.convexification(
        found, progress, last.length, is_stationary, model.IS_CONVEX
    )
    response = restarts.restoration_response(attempt, model.IS_AFFINE)
    response = response + step_policy.dual_regularisation(found, attempt)
    inertia = factorise(model, forest, work, progress.barrier, min_curvature, response)
    inertia = inertia + solver.factorise(model, forest, work.system)
    if interrupted(inertia):
        return last
    affine = newton_step(model, solver, forest, work, progress.barrier, True)
    centring = step_policy.centring(found, attempt, progress, affine, last.length, forest.path)
    set_combined_rhs(model, forest, work, progress.barrier, centring)
    combined = newton_step(model, solver, forest, work, progress.barrier, False)
    size = step_policy.step_size(found, attempt, progress, combined, forest.path, model.IS_AFFINE)
    advance(model, forest, work, size)
    return LastStep(size.length, inertia, min_curvature)


def measure(
    model: Model, forest: Forest, work: Work, attempt: Attempt, progress: Progress
) -> Residuals:
    """Find the residuals and the scaling of the present point."""
    buses, offers, balances, system = work[:4]
    total = residuals.empty(zeros_like(progress.gap))
    regularisation = step_policy.primal_regularisation(progress)
    perturbation = restarts.perturbation(attempt, progress, forest.path)
    response = restarts.restoration_response(attempt, model.IS_AFFINE)
    presolve.aggregate_bounds(model, forest, work, buses.point)
    sweeps.price_storage(forest, system, balances.price)
    for k in range(count_balances(forest)):
        balance = sweeps.storage_balance(forest, system, k, offers.point)
        balances.residual[k] = balance - system.balances.data[k].initial
        total = residuals.merge(
            total, residuals.of_balance(balances.price[k], balances.residual[k])
        )
    for j in range(len(forest.offer_bus)):
        offer, point = system.offers.data[j], offers.point[j]
        price = offer_price(forest, work, j) + restarts.premium(perturbation, offer, j)
        offers.scaling[j] = newton.scale_offer(offer, point, price, regularisation)
        sweeps.supply(forest, system, j, point.output)
        here = residuals.of_offer(offer, point, offers.scaling[j], forest.offer_weight[j])
        total = residuals.merge(total, here)
    return residuals.merge(total, _measure_buses(model, forest, work, response))


def _measure_buses(model: Model, forest: Forest, work: Work, response: Real) -> Residuals:
    total = residuals.empty(zeros_like(response))
    for block in blocks(forest):
        for i in upward(forest, block):
            set_scaling(model, work, i)
        for i in upward(forest, block):
            total = residuals.merge(total, _measure_bus(model, forest, work, i, response))
        for i in upward(forest, block):
            k = far_ends.of(model, forest, i)
            if k >= 0:
                total = residuals.merge(total, far_ends.measure(model, work, i, k, response))
    return total


def _measure_bus(model: Model, forest: Forest, work: Work, i: int, response: Real) -> Residuals:
    buses, k = work.buses, far_ends.of(model, forest, i)
    bus, point, parent = buses.data[i], buses.point[i], above(forest, work, i)
    node = far_ends.line_node(work, i, k)
    terms = model.equations(bus.parameters, node, point.branch, parent)
    if k >= 0:
        terms = far_ends.equations(model, work, i, k, terms, response)
    sent = with_rating(terms.sent, _voltage_normal(model, bus), point.rating.dual)
    onward = sweeps.take_onward(forest, work.system, i, sent)
    buses.residual[i] = newton.bus_residual(bus, point, terms, parent, onward, response)
    state = point, scaling_of(model, work, i), buses.residual[i], bounds_of(model, work, i)
    concavity = model.concavity(bus.parameters, node, point.branch)
    return residuals.of_bus(*state, forest.voltage_weight, concavity, response)


def certify(model: Model, forest: Forest, work: Work, found: Residuals, running: Flag) -> Farkas:
    """Try the present multipliers as a proof of infeasibility."""
    (buses, _, balances, system), zero = work[:4], zeros_like(found.sums.gap)
    total = Farkas(zero, zero)
    if not lanes_set(running & certificates.may_be_infeasible(found)):
        return total
    for i in range(len(forest.parent)):
        k = far_ends.of(model, forest, i)
        if k >= 0:
            here = far_ends.certify(model, forest, work, i, k)
        else:
            state = buses.data[i], buses.point[i], above(forest, work, i), buses.residual[i]
            here = certificates.of_bus(model, *state, _limit_moves(model, forest, work, i))
        total = certificates.add(total, here)
    for j in range(len(forest.offer_bus)):
        here = certificates.of_offer(system.offers.data[j], offer_price(forest, work, j))
        total = certificates.add(total, here)
    for k in range(count_balances(forest)):
        here = certificates.of_balance(system.balances.data[k], balances.price[k])
        total = certificates.add(total, here)
    return total


def check_stability(model: Model, forest: Forest, work: Work, wanted: Flag) -> Flag:
    """Whether the point is the power flow's high-voltage solution."""
    buses, margin = work.buses, zeros_like(work.scalars.barrier[0]) + 1.0
    if model.HAS_LOSSES and lanes_set(wanted):
        below = work.system.buses.rhs
        for i in range(len(forest.parent) - 1, forest.roots - 1, -1):
            k = far_ends.of(model, forest, i)
            if k >= 0:
                below[i] = far_ends.stability(model, work, i, k, below[i])
            at = buses.point[i].node, buses.point[i].branch, above(forest, work, i)
            own, upward_term = model.stability(buses.data[i].parameters, *at, below[i])
            sweeps.take_onward(forest, work.system, i, upward_term)
            margin = minimum(margin, own)
        for i in range(forest.roots):
            below[i] = nothing(margin)
    return margin > 0.0


def factorise(
    model: Model, forest: Forest, work: Work, barrier: Real, min_curvature: Real, response: Real
) -> Real:
    """Factorise the trees, set the affine step's right-hand side, and give the inertia.

    Each bus responds to its prices by `response`, besides its offers.
    """
    (buses, offers, _, system), inertia = work[:4], zeros_like(barrier)
    for j in range(len(forest.offer_bus)):
        offer, weight = system.offers.data[j], forest.offer_weight[j]
        sweeps.set_response(forest, system, j, offers.scaling[j].response)
        affine = newton.affine_offer_rhs(offer, offers.scaling[j], barrier, weight)
        _set_offer_rhs(forest, work, j, affine)
    last, is_indefinite = len(forest.parent) - 1, anywhere(min_curvature < 0.0)
    while last >= 0:
        block = unrelated(forest, last)
        for i in block:
            k = far_ends.of(model, forest, i)
            if k >= 0:
                own = Triple(response, response, _voltage_curvature(model, forest, work, i))
                here = far_ends.eliminate(model, work, i, k, own, min_curvature)
                inertia = inertia + here if is_indefinite else inertia
        for i in block:
            bus, point, k = buses.data[i], buses.point[i], far_ends.of(model, forest, i)
            at = far_ends.line_node(work, i, k), point.branch, above(forest, work, i)
            system.buses.jacobian[i] = model.linearise(bus.parameters, *at, min_curvature)
            disc = point.rating, scaling_of(model, work, i).rating, point.branch
            system.buses.rating[i] = rating.block(*disc, _voltage_normal(model, bus))
            own = Triple(response, response, zeros_like(response))
            if k < 0:
                own = Triple(response, response, _voltage_curvature(model, forest, work, i))
            rest = own, bus.limit, min_curvature
            here = sweeps.eliminate(model, forest, system, i, *rest)
            inertia = inertia + here if is_indefinite else inertia
        for i in block:
            rhs = newton.affine_bus_rhs(scaling_of(model, work, i), barrier, forest.voltage_weight)
            condensed = newton.condense_bus(buses.point[i], buses.residual[i], rhs)
            k = far_ends.of(model, forest, i)
            if k >= 0:
                at_end = rating.affine_rhs(work.ends.scaling[k], barrier)
                condensed = far_ends.forward(work, i, k, condensed, at_end)
            _forward(model, forest, work, i, condensed, rhs)
        last = block.stop
    return inertia


def _voltage_curvature(model: Model, forest: Forest, work: Work, i: int) -> Real:
    at = work.buses.point[i], scaling_of(model, work, i)
    return newton.root_curvature(*at) if i < forest.roots else newton.voltage_curvature(*at)


def set_combined_rhs(
    model: Model, forest: Forest, work: Work, barrier: Real, centring: Centring
) -> None:
    """Centre, and correct for what the affine step showed."""
    buses, offers, _, system = work[:4]
    for j in range(len(forest.offer_bus)):
        affine = offers.point[j], offers.scaling[j], offers.rhs[j], offers.change[j]
        offer, weight = system.offers.data[j], forest.offer_weight[j]
        _set_offer_rhs(forest, work, j, newton.combined_offer_rhs(offer, *affine, centring, weight))
    for i in range(len(forest.parent) - 1, -1, -1):
        scaling, weight = scaling_of(model, work, i), forest.voltage_weight
        at_bus = scaling, newton.affine_bus_rhs(scaling, barrier, weight), system.buses.step[i]
        buses.rhs[i] = rhs = newton.combined_bus_rhs(*at_bus, centring, weight)
        condensed = newton.condense_bus(buses.point[i], buses.residual[i], rhs)
        k = far_ends.of(model, forest, i)
        if k >= 0:
            at_end = far_ends.set_combined_rhs(work, k, barrier, centring)
            condensed = far_ends.forward(work, i, k, condensed, at_end)
        _forward(model, forest, work, i, condensed, rhs)


def _set_offer_rhs(forest: Forest, work: Work, j: int, rhs: Sides) -> None:
    """Keep the right-hand side of complementarity, and condense it into the KKT system's."""
    offers = work.offers
    offers.rhs[j] = rhs
    condensed = newton.condense_offer(offers.point[j], offers.scaling[j], rhs)
    sweeps.set_offer_rhs(forest, work.system, j, condensed)


def _forward(
    model: Model, forest: Forest, work: Work, i: int, condensed: Step, rhs: BusRhs
) -> None:
    """Carry a bus's right-hand side to its parent, once its offers and children have theirs."""
    buses, j = work.buses, sweeps.elastic_offer(forest, i)
    if j >= 0:
        of_offers = work.system.offers.rhs
        of_offers[j] = of_offers[j] + newton.elastic_premium(buses.data[i], buses.point[i], rhs)
    on_v = newton.condense_for_parent(buses.point[i], work.system.buses.rating[i].normal_v, rhs)
    sweeps.forward(model, forest, work.system, i, condensed, on_v, buses.data[i].limit)


def newton_step(
    model: Model, solver: KktSolver, forest: Forest, work: Work, barrier: Real, is_affine: bool
) -> Lengths:
    """Solve for the step, and give one over the length at which it meets a bound."""
    buses, offers, balances, system = work[:4]
    for k in range(count_balances(forest)):
        system.balances.step[k] = balances.residual[k]
    solver.solve(model, forest, system)
    zero = zeros_like(buses.point[0].node.p)
    inverse = Lengths(zero, zero)
    for block in blocks(forest):
        for i in downward(forest, block):
            sweeps.back(model, forest, system, i)
            k = far_ends.of(model, forest, i)
            if k >= 0:
                here = far_ends.back(work, i, k, barrier, is_affine)
                inverse = newton.larger(inverse, here)
        for i in downward(forest, block):
            affine = newton.affine_bus_rhs(
                scaling_of(model, work, i), barrier, forest.voltage_weight
            )
            bus = (
                scaling_of(model, work, i),
                affine if is_affine else buses.rhs[i],
                system.buses.step[i],
            )
            inverse = newton.larger(inverse, newton.bus_inverse_max_step(*bus))
    for j in range(len(forest.offer_bus)):
        offers.change[j] = _offer_step(forest, work, j)
        offer = offers.point[j], offers.scaling[j], offers.rhs[j], offers.change[j]
        inverse = newton.larger(inverse, newton.offer_inverse_max_step(*offer))
    return inverse


def _offer_step(forest: Forest, work: Work, j: int) -> Real:
    system, i = work.system, forest.offer_bus[j]
    bus, steps = work.buses.data[i], system.buses.step
    change = sweeps.offer_step(forest, system, j, bus.limit)
    if not sweeps.is_elastic(forest, j):
        return change
    flow = system.buses.rating[i], steps[i], steps[forest.parent[i]].node.v
    return newton.elastic_step(bus, *flow, system.offers.response[j], change)


def advance(model: Model, forest: Forest, work: Work, size: StepSize) -> None:
    buses, offers, balances, system = work[:4]
    for j in range(len(forest.offer_bus)):
        offer = system.offers.data[j], offers.point[j], offers.scaling[j], offers.rhs[j]
        offers.point[j] = newton.advance_offer(*offer, offers.change[j], size)
    for block in blocks(forest):
        for i in downward(forest, block):
            by = scaling_of(model, work, i), buses.rhs[i], system.buses.step[i], size
            buses.point[i] = newton.advance_node(buses.data[i], buses.point[i], *by)
        for i in downward(forest, block):
            bus, by = (
                buses.data[i],
                (scaling_of(model, work, i), buses.rhs[i], system.buses.step[i], size),
            )
            moved = above(forest, work, i).v, elastic_output(forest, work, i)
            limit = rating.squared_limit(bus.limit, slope_of(model, bus), *moved)
            moves = _limit_moves(model, forest, work, i)
            buses.point[i] = newton.advance_branch(limit, moves, buses.point[i], *by)
        for i in downward(forest, block):
            k = far_ends.of(model, forest, i)
            if k >= 0:
                far_ends.advance(work, i, k, size)
    for k in range(count_balances(forest)):
        balances.price[k] = balances.price[k] + size.length.dual * system.balances.step[k]


def keep(model: Model, forest: Forest, work: Work, chosen: Flag) -> None:
    """Put aside the point of some lanes as their answer."""
    buses, offers, balances = work[:3]
    for i in range(len(forest.parent)):
        buses.best[i] = select(chosen, buses.point[i], buses.best[i])
    far_ends.keep(model, forest, work, chosen)
    for j in range(len(forest.offer_bus)):
        offers.answer[j] = select(chosen, newton.offer_unknowns(offers.point[j]), offers.answer[j])
    for k in range(count_balances(forest)):
        balances.answer[k] = where(chosen, balances.price[k], balances.answer[k])


def _limit_moves(model: Model, forest: Forest, work: Work, i: int) -> Flag:
    slope = slope_of(model, work.buses.data[i])
    return slope > (-1.0 if sweeps.elastic_offer(forest, i) >= 0 else 0.0)


def _voltage_normal(model: Model, bus: Bus) -> Real:
    return rating.voltage_normal(bus.limit, slope_of(model, bus))
