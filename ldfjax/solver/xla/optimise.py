"""The interior-point method on whole arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.cones import box, crowd, rating
from ldfjax.solver.ipm import (
    certificates,
    newton,
    residuals,
    settings,
    starts,
    step_policy,
    termination,
)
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
from ldfjax.solver.placeholders import Model
from ldfjax.solver.problem import Certificate, Guess, Outcome, Problem, Sides, Topology, Unknowns
from ldfjax.solver.xla import folding
from ldfjax.solver.xla import system as kkt
from ldfjax.solver.xla.folding import Folds
from ldfjax.solver.xla.sweeps import Sweeps, rows
from ldfjax.solver.xla.system import Solver, System, Vector


class Point(NamedTuple):
    buses: BusPoint
    offers: OfferPoint
    energy_price: Array


class Measures(NamedTuple):
    buses: BusScaling
    offers: OfferScaling
    residual: BusResidual
    link_residual: Array


class Goal(NamedTuple):
    buses: BusAim
    offers: Sides


State = tuple[Point, Progress, Lengths]  # the lengths are those of the last step


def run(
    model: Model, solver: Solver, sweeps: Sweeps, whole: Problem, guess: Guess | None, limit: int
) -> tuple[Unknowns, Outcome]:
    core, folds = folding.fold(model, sweeps.tree, whole.buses)
    point, end = follow_path(model, solver, sweeps, whole._replace(buses=core), folds, guess, limit)
    buses = folding.unfold(sweeps.tree, whole.buses, folds, point.buses, end.barrier)
    unknowns = Unknowns(buses, newton.offer_unknowns(point.offers), point.energy_price)
    return unknowns, rows(_outcome(end, folds), None)


def start(
    tree: Topology, problem: Problem, folds: Folds | None, guess: Guess | None, progress: Progress
) -> Point:
    barrier = termination.first_barrier(progress, problem.barrier[0], _path(tree))
    per_offer, weight = _offer_weight(tree, problem) * barrier, tree.voltage_weight
    point = Point(
        jax.vmap(starts.cold_bus, (0, None, None))(problem.buses, barrier, weight),
        starts.cold_offer(problem.offers, per_offer),
        jnp.full_like(problem.links.initial, settings.FIRST_PRICE),
    )
    if guess is not None:
        at = guess.buses._replace(voltage_price=folding.at_anchors(tree, guess.buses.voltage_price))
        prices = kkt.offer_prices(tree, problem.links, at.node, guess.energy_price)
        buses = starts.warm_bus(problem.buses, at, barrier, weight)
        offers = starts.warm_offer(problem.offers, guess.output, prices, per_offer)
        point = _select(progress.is_warm > 0, Point(buses, offers, guess.energy_price), point)
    voltage = crowd.centred(point.buses.voltage, folding.count(tree, folds, point.buses.voltage))
    return point._replace(buses=point.buses._replace(voltage=voltage))


def follow_path(
    model: Model,
    solver: Solver,
    sweeps: Sweeps,
    problem: Problem,
    folds: Folds | None,
    guess: Guess | None,
    limit: int,
) -> tuple[Point, Progress]:
    """Iterate until every scenario has ended. One that has ended stays where it is."""
    tree, least, path = sweeps.tree, problem.barrier[0], _path(sweeps.tree)

    def iterate(state: State) -> State:
        point, before, last = state
        priced = problem._replace(offers=certificates.without_cost(problem.offers, before.has_ray))
        measures, found = measure(model, tree, priced, folds, point, step_policy.damping(before))
        proof = certify(model, tree, problem, point, measures)
        progress = termination.check_termination(
            before, found, proof, least, path, limit, model.IS_LINEAR
        )
        progress = progress._replace(status=_outcome(progress, folds).status)
        progress = _select(before.status == RUNNING, progress, before)

        floor = step_policy.curvature_floor(found, progress, last, model.IS_LINEAR)
        system = linearise(model, tree, problem, point, measures, floor)
        system = system._replace(leak=step_policy.leak(found, progress))
        factors = solver.factorise(model, sweeps, system)

        def newton_step(goal: Goal) -> tuple[Vector, Lengths]:
            step = solver.solve(model, sweeps, system, factors, rhs(point, measures, goal))
            return step, inverse_max_step(tree, point, measures, goal, step)

        goal = predict(tree, _offer_weight(tree, problem), measures, progress.barrier)
        trial, inverse = newton_step(goal)
        target = step_policy.mehrotra_target(found, progress, inverse, last, path.degree)
        goal = correct(tree, _offer_weight(tree, problem), point, measures, goal, trial, target)
        step, inverse = newton_step(goal)
        size = step_policy.step_size(found, progress, inverse, path.degree, model.IS_LINEAR)
        moved = advance(problem, point, measures, goal, step, size)
        moved = moved._replace(buses=folding.in_core(tree, moved.buses, point.buses))
        moved = _select(progress.steps < 0, cold, moved)
        return _select(progress.status == RUNNING, moved, point), progress, size.length

    zero = jnp.zeros_like(least)
    begun = termination.begin(zero if guess is None else guess.is_given[0])
    cold = start(tree, problem, folds, None, termination.begin(zero))
    point = cold if guess is None else start(tree, problem, folds, guess, begun)
    first = point, begun, Lengths(zero + 1.0, zero + 1.0)
    return jax.lax.while_loop(lambda state: jnp.any(state[1].status == RUNNING), iterate, first)[:2]


def measure(
    model: Model,
    tree: Topology,
    problem: Problem,
    folds: Folds | None,
    point: Point,
    damping: Array,
) -> tuple[Measures, Residuals]:
    """Find the residuals and the scaling of a point."""
    (buses, offers, energy_price), above = point, rows(point.buses.node, tree.parent)
    terms = model.equations(problem.buses, buses.node, buses.branch, above)
    onward = kkt.onward(tree, folding.in_core(tree, terms.sent), offers.output)
    bounds = folding.count(tree, folds, buses.voltage)
    prices = kkt.offer_prices(tree, problem.links, buses.node, energy_price)
    found = Measures(
        newton.scale_bus(buses, bounds),
        newton.scale_offer(problem.offers, offers, prices, damping),
        newton.bus_residual(problem.buses, buses, terms, above, onward),
        kkt.link_balance(tree, problem.links, offers.output) - problem.links.initial,
    )
    at_buses = residuals.of_bus(buses, found.buses, found.residual, bounds, tree.voltage_weight)
    first, second, third = (
        Residuals(_sum(part.sums), _max(part.peaks))
        for part in (
            folding.in_core(tree, at_buses),
            residuals.of_offer(problem.offers, offers, found.offers, tree.offer_weight[:, None]),
            residuals.of_link(energy_price, found.link_residual),
        )
    )
    return found, residuals.merge(residuals.merge(first, second), third)


def certify(
    model: Model, tree: Topology, problem: Problem, point: Point, measures: Measures
) -> Certificate:
    """Try a point's multipliers as a proof of infeasibility."""
    node, above = point.buses.node, rows(point.buses.node, tree.parent)
    prices = kkt.offer_prices(tree, problem.links, node, point.energy_price)
    buses = certificates.of_bus(model, problem.buses, point.buses, above, measures.residual)
    offers = certificates.of_offer(problem.offers, prices)
    links = certificates.of_link(problem.links, point.energy_price)
    total = certificates.add(_sum(folding.in_core(tree, buses)), _sum(offers))
    return certificates.add(total, _sum(links))


def linearise(
    model: Model, tree: Topology, problem: Problem, point: Point, measures: Measures, floor: Array
) -> System:
    (u, w, _, _), buses = point.buses, (point.buses, measures.buses)
    roots = slice(len(tree.free_root))
    return System(
        model.linearise(problem.buses, u, w, rows(u, tree.parent), floor),
        rating.block(point.buses.rating, measures.buses.rating, w),
        newton.voltage_curvature(*buses).at[roots].set(newton.root_curvature(*rows(buses, roots))),
        measures.offers.response,
        problem.links,
        floor,
    )


def _offer_weight(tree: Topology, problem: Problem) -> Array:
    return tree.offer_weight[:, None] * problem.offers.share


def predict(tree: Topology, weight: Array, measures: Measures, barrier: Array) -> Goal:
    """Aim straight at the end of the path."""
    return Goal(
        newton.aim_bus(measures.buses, barrier, tree.voltage_weight),
        box.aim(measures.offers.bounds, weight * barrier),
    )


def correct(
    tree: Topology,
    weight: Array,
    point: Point,
    measures: Measures,
    goal: Goal,
    trial: Vector,
    target: Target,
) -> Goal:
    """Aim again, with what the predictor's step showed."""
    buses = measures.buses, goal.buses, trial.buses
    offers = point.offers, measures.offers, goal.offers, trial.offers
    return Goal(
        newton.correct_bus(*buses, target, tree.voltage_weight),
        newton.correct_offer(*offers, target, weight),
    )


def rhs(point: Point, measures: Measures, goal: Goal) -> Vector:
    return Vector(
        newton.bus_rhs(point.buses, measures.residual, goal.buses),
        newton.offer_rhs(point.offers, measures.offers, goal.offers),
        measures.link_residual,
    )


def inverse_max_step(
    tree: Topology, point: Point, measures: Measures, goal: Goal, step: Vector
) -> Lengths:
    buses = newton.bus_inverse_max_step(measures.buses, goal.buses, step.buses)
    offers = newton.offer_inverse_max_step(point.offers, measures.offers, goal.offers, step.offers)
    return newton.larger(_max(folding.in_core(tree, buses)), _max(offers))


def advance(
    problem: Problem, point: Point, measures: Measures, goal: Goal, step: Vector, size: StepSize
) -> Point:
    by = measures.buses, goal.buses, step.buses, size
    halfway = newton.advance_node(problem.buses, point.buses, *by)
    return Point(
        newton.advance_branch(problem.buses, halfway, *by),
        newton.advance_offer(
            problem.offers, point.offers, measures.offers, goal.offers, step.offers, size
        ),
        point.energy_price + size.length.dual * step.links,
    )


def _path(tree: Topology) -> termination.Path:
    weights = tree.voltage_weight, tree.offer_weight.sum()
    core, whole = (termination.degree(buses, *weights) for buses in (tree.core, len(tree.parent)))
    return termination.central_path(core, whole, *tree.battery_bus.shape)


def _outcome(progress: Progress, folds: Folds | None) -> Outcome:
    return termination.outcome(progress, 1.0 if folds is None else folds.room)


def _sum(record: Any) -> Any:
    return jax.tree.map(lambda array: array.sum(axis=0) if jnp.ndim(array) else array, record)


def _max(record: Any) -> Any:
    return jax.tree.map(lambda x: x.max(axis=0, initial=0.0) if jnp.ndim(x) else x, record)


def _select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
