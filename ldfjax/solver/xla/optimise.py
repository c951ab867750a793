"""The interior-point method on whole arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.cones import box, rating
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
from ldfjax.solver.placeholders import Model
from ldfjax.solver.problem import Certificate, Outcome, Problem, Sides, Topology, Unknowns
from ldfjax.solver.xla import system as kkt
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
    model: Model, solver: Solver, sweeps: Sweeps, problem: Problem, max_iterations: int
) -> tuple[Unknowns, Outcome]:
    point = start(sweeps.tree, problem)
    (buses, offers, price), end = follow_path(model, solver, sweeps, problem, point, max_iterations)
    unknowns = Unknowns(newton.bus_unknowns(buses), newton.offer_unknowns(offers), price)
    return unknowns, Outcome(end.status[None], end.iterations[None], end.barrier[None])


def start(tree: Topology, problem: Problem) -> Point:
    barrier = jnp.maximum(problem.barrier[0], _path(tree).first_barrier)
    return Point(
        jax.vmap(newton.start_bus, (0, None, None))(problem.buses, barrier, tree.voltage_weight),
        newton.start_offer(problem.offers, tree.offer_weight[:, None] * barrier),
        jnp.full_like(problem.links.initial, settings.FIRST_PRICE),
    )


def follow_path(
    model: Model, solver: Solver, sweeps: Sweeps, problem: Problem, point: Point, limit: int
) -> tuple[Point, Progress]:
    """Iterate until every scenario has ended. One that has ended stays where it is."""
    tree, least, path = sweeps.tree, problem.barrier[0], _path(sweeps.tree)

    def iterate(state: State) -> State:
        point, before, last = state
        measures, found = measure(model, tree, problem, point, step_policy.damping(before))
        proof = certify(model, tree, problem, point, measures)
        progress = termination.check_termination(
            before, found, proof, least, path, limit, model.IS_LINEAR
        )
        progress = _select(before.status == RUNNING, progress, before)

        floor = step_policy.curvature_floor(found, progress, model.IS_LINEAR)
        system = linearise(model, tree, problem, point, measures, floor)
        factors = solver.factorise(model, sweeps, system)

        def newton_step(goal: Goal) -> tuple[Vector, Lengths]:
            step = solver.solve(model, sweeps, system, factors, rhs(point, measures, goal))
            return step, inverse_max_step(point, measures, goal, step)

        goal = predict(tree, measures, progress.barrier)
        trial, inverse = newton_step(goal)
        target = step_policy.mehrotra_target(found, progress, inverse, last, path.degree)
        goal = correct(tree, point, measures, goal, trial, target)
        step, inverse = newton_step(goal)
        size = step_policy.step_size(found, progress, inverse, path.degree, model.IS_LINEAR)
        moved = advance(point, measures, goal, step, size)
        if not model.IS_LINEAR:
            moved = _select(progress.steps < 0, start(tree, problem), moved)
        return _select(progress.status == RUNNING, moved, point), progress, size.length

    zero = jnp.zeros_like(least)
    first = point, termination.begin(zero), Lengths(zero + 1.0, zero + 1.0)
    return jax.lax.while_loop(lambda state: jnp.any(state[1].status == RUNNING), iterate, first)[:2]


def measure(
    model: Model, tree: Topology, problem: Problem, point: Point, damping: Array
) -> tuple[Measures, Residuals]:
    """Find the residuals and the scaling of a point."""
    (buses, offers, energy_price), above = point, rows(point.buses.node, tree.parent)
    terms = model.equations(problem.buses, buses.node, buses.branch, above)
    onward = kkt.onward(tree, terms.sent, offers.output)
    prices = kkt.offer_prices(tree, problem.links, buses.node, energy_price)
    found = Measures(
        newton.scale_bus(problem.buses, buses),
        newton.scale_offer(problem.offers, offers, prices, damping),
        newton.bus_residual(problem.buses, buses, terms, above, onward),
        kkt.link_balance(tree, problem.links, offers.output) - problem.links.initial,
    )
    first, second, third = (
        Residuals(_sum(part.sums), _max(part.peaks))
        for part in (
            residuals.of_bus(buses, found.buses, found.residual, tree.voltage_weight),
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
    return certificates.add(certificates.add(_sum(buses), _sum(offers)), _sum(links))


def linearise(
    model: Model, tree: Topology, problem: Problem, point: Point, measures: Measures, floor: Array
) -> System:
    u, w, _, _ = point.buses
    return System(
        model.linearise(problem.buses, u, w, rows(u, tree.parent), floor),
        rating.block(measures.buses.rating),
        newton.voltage_curvature(point.buses, measures.buses),
        measures.offers.response,
        problem.links,
        floor,
    )


def predict(tree: Topology, measures: Measures, barrier: Array) -> Goal:
    """Aim straight at the end of the path."""
    return Goal(
        newton.aim_bus(measures.buses, barrier, tree.voltage_weight),
        box.aim(measures.offers.bounds, tree.offer_weight[:, None] * barrier),
    )


def correct(
    tree: Topology, point: Point, measures: Measures, goal: Goal, trial: Vector, target: Target
) -> Goal:
    """Aim again, with what the predictor's step showed."""
    buses = point.buses, measures.buses, goal.buses, trial.buses
    offers = point.offers, measures.offers, goal.offers, trial.offers
    return Goal(
        newton.correct_bus(*buses, target, tree.voltage_weight),
        newton.correct_offer(*offers, target, tree.offer_weight[:, None]),
    )


def rhs(point: Point, measures: Measures, goal: Goal) -> Vector:
    return Vector(
        newton.bus_rhs(point.buses, measures.buses, measures.residual, goal.buses),
        newton.offer_rhs(point.offers, measures.offers, goal.offers),
        measures.link_residual,
    )


def inverse_max_step(point: Point, measures: Measures, goal: Goal, step: Vector) -> Lengths:
    return newton.larger(
        _max(newton.bus_inverse_max_step(point.buses, measures.buses, goal.buses, step.buses)),
        _max(
            newton.offer_inverse_max_step(point.offers, measures.offers, goal.offers, step.offers)
        ),
    )


def advance(point: Point, measures: Measures, goal: Goal, step: Vector, size: StepSize) -> Point:
    return Point(
        newton.advance_bus(point.buses, measures.buses, goal.buses, step.buses, size),
        newton.advance_offer(point.offers, measures.offers, goal.offers, step.offers, size),
        point.energy_price + size.length.dual * step.links,
    )


def _path(tree: Topology) -> termination.Path:
    degree = termination.degree(len(tree.parent), tree.voltage_weight, tree.offer_weight.sum())
    return termination.central_path(degree, *tree.battery_bus.shape)


def _sum(record: Any) -> Any:
    return jax.tree.map(lambda array: array.sum(axis=0) if jnp.ndim(array) else array, record)


def _max(record: Any) -> Any:
    return jax.tree.map(lambda x: x.max(axis=0, initial=0.0) if jnp.ndim(x) else x, record)


def _select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
