"""The interior-point method on whole arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import soft
from ldfjax.solver.constraints import aggregate, rating
from ldfjax.solver.constraints.rating import slope_of
from ldfjax.solver.ipm import (
    certificates,
    newton,
    residuals,
    restarts,
    settings,
    starts,
    step_policy,
    termination,
)
from ldfjax.solver.ipm.newton import (
    BusPoint,
    BusResidual,
    BusRhs,
    BusScaling,
    Centring,
    Lengths,
    OfferPoint,
    OfferScaling,
    StepSize,
)
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.ipm.restarts import Attempt
from ldfjax.solver.ipm.termination import LastStep, Progress
from ldfjax.solver.kkt.blocks import with_rating
from ldfjax.solver.models import Model
from ldfjax.solver.problem import (
    Bus,
    Farkas,
    Outcome,
    Problem,
    Sides,
    Topology,
    Unknowns,
    WarmStart,
)
from ldfjax.solver.status import RUNNING
from ldfjax.solver.triples import Triple, nothing
from ldfjax.solver.xla import assembly, presolve
from ldfjax.solver.xla.assembly import KktSolver, System, Vector
from ldfjax.solver.xla.presolve import Removed
from ldfjax.solver.xla.sweeps import Sweeps, rows, upward

_WEIGHTLESS = 1e-16


class Point(NamedTuple):
    buses: BusPoint
    offers: OfferPoint
    energy_price: Array


class Measures(NamedTuple):
    buses: BusScaling
    offers: OfferScaling
    residual: BusResidual
    balance_residual: Array


class Rhs(NamedTuple):
    """Of the complementarity equations."""

    buses: BusRhs
    offers: Sides


class State(NamedTuple):
    point: Point
    best: Point | None  # a convex problem ends at its first minimum, and needs none
    attempt: Attempt
    progress: Progress
    last: LastStep
    outcome: Outcome


def run(
    model: Model,
    solver: KktSolver,
    sweeps: Sweeps,
    whole: Problem,
    given: WarmStart | None,
    max_iterations: int,
) -> tuple[Unknowns, Outcome]:
    kept, removed = presolve.presolve(model, sweeps.topology, whole.buses)
    problem = whole._replace(buses=kept)
    point, outcome = follow_path(model, solver, sweeps, problem, removed, given, max_iterations)
    at_buses = whole.buses, removed, point.buses, outcome.barrier
    buses = presolve.postsolve(model, sweeps.topology, *at_buses)
    unknowns = Unknowns(buses, newton.offer_unknowns(point.offers), point.energy_price)
    return unknowns, rows(outcome, None)


def start(
    model: Model,
    topology: Topology,
    problem: Problem,
    removed: Removed | None,
    given: WarmStart | None,
    attempt: Attempt,
) -> Point:
    barrier = restarts.first_barrier(attempt, problem.barrier[0], _path(topology))
    per_offer, weight = topology.offer_weight[:, None] * barrier, _voltage_weights(topology)
    offers = starts.cold_offer(problem.offers, per_offer)
    elastic = soft.of_elastic(topology, offers.output) + jnp.zeros_like(problem.buses.limit)
    point = Point(
        jax.vmap(starts.cold_bus, (0, 0, None, 0))(problem.buses, elastic, barrier, weight),
        offers,
        jnp.full_like(problem.balances.initial, settings.FIRST_PRICE),
    )
    if given is not None:
        summed = presolve.at_representatives(topology, given.buses.voltage_dual)
        at = given.buses._replace(voltage_dual=summed)
        limit = _squared_limit(model, topology, problem.buses, at.node, given.output)
        buses = starts.warm_bus(problem.buses, limit, at, barrier, weight)
        prices = _offer_prices(topology, problem, Point(buses, offers, given.energy_price))
        offers = starts.warm_offer(problem.offers, given.output, prices, per_offer)
        point = _select(attempt.is_warm > 0, Point(buses, offers, given.energy_price), point)
    alone = point.buses.voltage
    voltage = aggregate.centred(alone, presolve.aggregate_bounds(topology, removed, alone))
    return point._replace(buses=point.buses._replace(voltage=voltage))


def follow_path(
    model: Model,
    solver: KktSolver,
    sweeps: Sweeps,
    problem: Problem,
    removed: Removed | None,
    given: WarmStart | None,
    max_iterations: int,
) -> tuple[Point, Outcome]:
    """Iterate until every scenario has ended. One that has ended stays where it is."""
    topology, least, path = sweeps.topology, problem.barrier[0], _path(sweeps.topology)

    def iterate(state: State) -> State:
        point, best, attempt, progress, last, before = state
        priced = problem._replace(offers=restarts.as_attempted(problem.offers, attempt))
        measures, found = measure(model, topology, priced, removed, point, attempt, progress)
        farkas = certify(model, topology, problem, point, measures)
        is_last = restarts.is_last(attempt, before, least, max_iterations)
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
        wanted = verdict.is_minimum & (before.status == RUNNING)
        is_stable = check_stability(model, sweeps, problem.buses, point.buses, wanted)
        attempt, outcome, keeps_point = restarts.decide(
            attempt,
            before,
            progress,
            verdict,
            is_stable,
            found,
            is_last,
            topology.extra_starts,
            model.IS_AFFINE,
        )
        outcome = restarts.unless_refuted(outcome, 1.0 if removed is None else removed.margin)
        outcome = _select(before.status == RUNNING, outcome, before)
        if best is not None:
            best = _select(keeps_point & (before.status == RUNNING), point, best)

        min_curvature = step_policy.convexification(
            found, progress, last.length, verdict.is_stationary, model.IS_CONVEX
        )
        system = linearise(model, topology, problem, point, measures, min_curvature)
        response = restarts.restoration_response(attempt, model.IS_AFFINE)
        system = system._replace(
            dual_regularisation=response + step_policy.dual_regularisation(found, attempt)
        )
        factors, inertia = solver.factorise(model, sweeps, system)

        def newton_step(rhs: Rhs) -> tuple[Vector, Lengths]:
            condensed = condense(topology, problem, system, point, measures, rhs)
            step = solver.solve(model, sweeps, system, factors, condensed)
            if len(topology.elastic):
                step = step._replace(offers=_offer_steps(topology, problem.buses, system, step))
            return step, inverse_max_step(topology, point, measures, rhs, step)

        rhs = affine_rhs(topology, problem, measures, progress.barrier)
        affine, inverse = newton_step(rhs)
        centring = step_policy.centring(found, attempt, progress, inverse, last.length, path)
        rhs = combined_rhs(topology, problem, point, measures, rhs, affine, centring)
        step, inverse = newton_step(rhs)
        size = step_policy.step_size(found, attempt, progress, inverse, path, model.IS_AFFINE)
        moved = advance(model, topology, problem, point, measures, rhs, step, size)
        moved = moved._replace(buses=presolve.where_kept(topology, moved.buses, point.buses))
        onward = (
            moved,
            termination.after_step(progress),
            LastStep(size.length, inertia, min_curvature),
        )
        moved, progress, last = _select(attempt.is_new > 0, (cold, *afresh), onward)
        point = _select(outcome.status == RUNNING, moved, point)
        return State(point, best, attempt, progress, last, outcome)

    zero = jnp.zeros_like(least)
    afresh = termination.no_progress(zero), termination.no_step(zero)
    attempt = restarts.first_attempt(zero if given is None else given.is_given[0])
    cold = start(model, topology, problem, removed, None, restarts.first_attempt(zero))
    point = cold if given is None else start(model, topology, problem, removed, given, attempt)
    first = State(
        point, None if model.IS_CONVEX else point, attempt, *afresh, restarts.no_outcome(zero)
    )
    end = jax.lax.while_loop(lambda state: jnp.any(state.outcome.status == RUNNING), iterate, first)
    return end.best or end.point, end.outcome


def measure(
    model: Model,
    topology: Topology,
    problem: Problem,
    removed: Removed | None,
    point: Point,
    attempt: Attempt,
    progress: Progress,
) -> tuple[Measures, Residuals]:
    """Find the residuals and the scaling of a point."""
    (buses, offers, energy_price), above = point, assembly.above(topology, point.buses.node)
    response = restarts.restoration_response(attempt, model.IS_AFFINE)
    terms = model.equations(problem.buses.parameters, buses.node, buses.branch, above)
    sent = with_rating(terms.sent, _voltage_normal(model, problem.buses), buses.rating.dual)
    sent = presolve.where_kept(topology, sent)
    onward = assembly.onward(topology, sent, problem.offers.direction, offers.output)
    bounds = presolve.aggregate_bounds(topology, removed, buses.voltage)
    prices = _offer_prices(topology, problem, point)
    if not model.IS_CONVEX:
        perturbation = restarts.perturbation(attempt, progress, _path(topology))
        prices += restarts.premium(perturbation, problem.offers, jnp.arange(len(prices))[:, None])
    balance = assembly.storage_balance(topology, problem.balances, offers.output)
    found = Measures(
        newton.scale_bus(buses, bounds),
        newton.scale_offer(
            problem.offers, offers, prices, step_policy.primal_regularisation(progress)
        ),
        newton.bus_residual(problem.buses, buses, terms, above, onward, response),
        balance - problem.balances.initial,
    )
    concavity = model.concavity(problem.buses.parameters, buses.node, buses.branch)
    weight = _voltage_weights(topology)
    state = buses, found.buses, found.residual, bounds, weight, concavity, response
    first, second, third = (
        Residuals(_sum(part.sums), _max(part.peaks))
        for part in (
            presolve.where_kept(topology, residuals.of_bus(*state)),
            residuals.of_offer(
                problem.offers, offers, found.offers, topology.offer_weight[:, None]
            ),
            residuals.of_balance(energy_price, found.balance_residual),
        )
    )
    return found, residuals.merge(residuals.merge(first, second), third)


def certify(
    model: Model, topology: Topology, problem: Problem, point: Point, measures: Measures
) -> Farkas:
    """Try a point's multipliers as a proof of infeasibility."""
    above, prices = (
        assembly.above(topology, point.buses.node),
        _offer_prices(topology, problem, point),
    )
    moves = _limit_moves(model, topology, problem.buses)
    buses = certificates.of_bus(model, problem.buses, point.buses, above, measures.residual, moves)
    offers = certificates.of_offer(problem.offers, prices)
    balances = certificates.of_balance(problem.balances, point.energy_price)
    total = certificates.add(_sum(presolve.where_kept(topology, buses)), _sum(offers))
    return certificates.add(total, _sum(balances))


def check_stability(
    model: Model, sweeps: Sweeps, buses: Bus, point: BusPoint, wanted: Array
) -> Array:
    """Whether the point is the power flow's high-voltage solution, where that is `wanted`."""

    def visit(below: Triple, given: Any) -> Any:
        parameters, u, w, above = given
        return model.stability(parameters, u, w, above, below)

    def check() -> Array:
        given = (
            buses.parameters,
            point.node,
            point.branch,
            assembly.above(sweeps.topology, point.node),
        )
        _, margin = upward(sweeps, visit, nothing(point.node.v), given)
        return wanted & jnp.all(margin[sweeps.roots :] > 0, axis=0)

    return jax.lax.cond(wanted.any(), check, lambda: wanted) if model.HAS_LOSSES else wanted


def linearise(
    model: Model,
    topology: Topology,
    problem: Problem,
    point: Point,
    measures: Measures,
    min_curvature: Array,
) -> System:
    (u, w, _, disc), buses = point.buses, (point.buses, measures.buses)
    roots = slice(len(topology.free_root))
    return System(
        model.linearise(problem.buses.parameters, u, w, assembly.above(topology, u), min_curvature),
        rating.block(disc, measures.buses.rating, w, _voltage_normal(model, problem.buses)),
        newton.voltage_curvature(*buses).at[roots].set(newton.root_curvature(*rows(buses, roots))),
        problem.offers.direction,
        measures.offers.response,
        problem.balances,
        min_curvature,
        problem.buses.limit,
    )


def affine_rhs(topology: Topology, problem: Problem, measures: Measures, barrier: Array) -> Rhs:
    weight = topology.offer_weight[:, None]
    return Rhs(
        newton.affine_bus_rhs(measures.buses, barrier, _voltage_weights(topology)),
        newton.affine_offer_rhs(problem.offers, measures.offers, barrier, weight),
    )


def combined_rhs(
    topology: Topology,
    problem: Problem,
    point: Point,
    measures: Measures,
    rhs: Rhs,
    affine: Vector,
    centring: Centring,
) -> Rhs:
    buses = measures.buses, rhs.buses, affine.buses
    offers = problem.offers, point.offers, measures.offers, rhs.offers, affine.offers
    return Rhs(
        newton.combined_bus_rhs(*buses, centring, _voltage_weights(topology)),
        newton.combined_offer_rhs(*offers, centring, topology.offer_weight[:, None]),
    )


def condense(
    topology: Topology, problem: Problem, system: System, point: Point, measures: Measures, rhs: Rhs
) -> Vector:
    buses = newton.condense_bus(point.buses, measures.residual, rhs.buses)
    on_v = newton.condense_for_parent(point.buses, system.rating.normal_v, rhs.buses)
    on_v = presolve.where_kept(topology, on_v)
    node = buses.node._replace(v=assembly.onto_parents(topology, buses.node.v, on_v))
    offers = newton.condense_offer(point.offers, measures.offers, rhs.offers)
    if len(topology.elastic):
        premium = newton.elastic_premium(problem.buses, point.buses, rhs.buses)
        offers += soft.for_offers(topology, 0 * offers, premium)
    return Vector(buses._replace(node=node), offers, measures.balance_residual)


def inverse_max_step(
    topology: Topology, point: Point, measures: Measures, rhs: Rhs, step: Vector
) -> Lengths:
    buses = newton.bus_inverse_max_step(measures.buses, rhs.buses, step.buses)
    offers = newton.offer_inverse_max_step(point.offers, measures.offers, rhs.offers, step.offers)
    return newton.larger(_max(presolve.where_kept(topology, buses)), _max(offers))


def advance(
    model: Model,
    topology: Topology,
    problem: Problem,
    point: Point,
    measures: Measures,
    rhs: Rhs,
    step: Vector,
    size: StepSize,
) -> Point:
    by = measures.buses, rhs.buses, step.buses, size
    halfway = newton.advance_node(problem.buses, point.buses, *by)
    offers = newton.advance_offer(
        problem.offers, point.offers, measures.offers, rhs.offers, step.offers, size
    )
    limit = _squared_limit(model, topology, problem.buses, halfway.node, offers.output)
    return Point(
        newton.advance_branch(limit, _limit_moves(model, topology, problem.buses), halfway, *by),
        offers,
        point.energy_price + size.length.dual * step.balances,
    )


def _offer_steps(topology: Topology, buses: Bus, system: System, step: Vector) -> Array:
    flow = system.rating, step.buses, step.buses.node.v[topology.parent]
    own = (soft.of_elastic(topology, x) for x in (system.response, step.offers))
    return soft.for_offers(topology, step.offers, newton.elastic_step(buses, *flow, *own))


def _offer_prices(topology: Topology, problem: Problem, point: Point) -> Array:
    dual = newton.rating_dual(problem.buses, point.buses)
    return assembly.offer_prices(topology, problem, point.buses.node, dual, point.energy_price)


def _squared_limit(
    model: Model, topology: Topology, buses: Bus, node: Triple, output: Array
) -> Array:
    moved = node.v[topology.parent], soft.of_elastic(topology, output)
    return rating.squared_limit(buses.limit, slope_of(model, buses), *moved)


def _limit_moves(model: Model, topology: Topology, buses: Bus) -> Array:
    moves = slope_of(model, buses) > 0
    return moves | (topology.elastic >= 0)[:, None] if len(topology.elastic) else moves


def _voltage_normal(model: Model, buses: Bus) -> Array:
    return rating.voltage_normal(buses.limit, slope_of(model, buses))


def _voltage_weights(topology: Topology) -> Array:
    """A kernel folds away the bus before a far end, and here its infinite bounds weigh nothing."""
    weights = jnp.full((len(topology.parent), 1), topology.voltage_weight)
    return weights.at[topology.parent[topology.far_ends]].multiply(_WEIGHTLESS)


def _path(topology: Topology) -> termination.Path:
    weights, ends = (topology.voltage_weight, topology.offer_weight.sum()), len(topology.far_ends)
    kept = termination.degree(topology.kept - ends, *weights, ends)
    whole = termination.degree(len(topology.parent), *weights)
    batteries, periods = topology.battery_bus.shape
    return termination.central_path(kept, whole, batteries, periods, jnp.log)


def _sum(record: Any) -> Any:
    return jax.tree.map(lambda array: array.sum(axis=0) if jnp.ndim(array) else array, record)


def _max(record: Any) -> Any:
    return jax.tree.map(lambda x: x.max(axis=0, initial=0.0) if jnp.ndim(x) else x, record)


def _select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
