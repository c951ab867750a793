"""The interior-point method on whole arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import box, control, newton
from ldfjax.solver.circuit import Move, plus, shunt
from ldfjax.solver.control import Farkas, Progress, Tally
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
from ldfjax.solver.problem import Outcome, Problem, Sides, Topology, Unknowns
from ldfjax.solver.xla import sweeps
from ldfjax.solver.xla.sweeps import Factors, Schedule, rows


class Point(NamedTuple):
    buses: BusPoint
    offers: OfferPoint


class Measures(NamedTuple):
    buses: BusScaling
    offers: OfferScaling
    residual: BusResidual


class Goal(NamedTuple):
    buses: BusAim
    offers: Sides


class Step(NamedTuple):
    buses: Move
    offers: Array
    reach: Lengths


State = tuple[Point, Progress, Lengths]  # the lengths are those of the last step


def run(tree: Topology, problem: Problem, max_iterations: int) -> tuple[Unknowns, Outcome]:
    point, end = follow_path(tree, problem, start(tree, problem), max_iterations)
    unknowns = Unknowns(newton.bus_unknowns(point.buses), newton.offer_unknowns(point.offers))
    return unknowns, Outcome(end.status[None], end.iterations[None], end.barrier[None])


def start(tree: Topology, problem: Problem) -> Point:
    barrier = control.first_barrier(problem.barrier[0], control.count_bounds(tree))
    return Point(
        jax.vmap(newton.start_bus, (0, None, None))(problem.buses, barrier, tree.band_weight),
        newton.start_offer(problem.offers, tree.offer_weight[:, None] * barrier),
    )


def follow_path(
    tree: Topology, problem: Problem, point: Point, max_iterations: int
) -> tuple[Point, Progress]:
    """Iterate until every scenario has ended. One that has ended stays where it is."""
    plan, least, bounds = sweeps.schedule(tree), problem.barrier[0], control.count_bounds(tree)

    def iterate(state: State) -> State:
        point, before, length = state
        measures, tally = measure(tree, problem, point, control.damping(before))
        farkas = certify(tree, problem, point, measures)
        progress = control.judge(before, tally, farkas, least, bounds, max_iterations)
        progress = _select(before.status == control.RUNNING, progress, before)

        factors = factorise(tree, plan, problem, point, measures)
        goal = predict(tree, measures, progress.barrier)
        trial = newton_step(tree, plan, point, measures, factors, goal)
        target = control.corrector_target(tally, progress, trial.reach, length, bounds)
        goal = correct(tree, point, measures, goal, trial, target)
        step = newton_step(tree, plan, point, measures, factors, goal)
        stride = control.choose_stride(tally, progress, step.reach, bounds)
        moved = advance(point, measures, goal, step, stride)
        return _select(progress.status == control.RUNNING, moved, point), progress, stride.length

    def is_running(state: State) -> Array:
        return jnp.any(state[1].status == control.RUNNING)

    zero = jnp.zeros_like(least)
    first = point, control.begin(zero), Lengths(zero + 1.0, zero + 1.0)
    return jax.lax.while_loop(is_running, iterate, first)[:2]


def measure(
    tree: Topology, problem: Problem, point: Point, damping: Array
) -> tuple[Measures, Tally]:
    """Find the residuals and the scaling of a point."""
    buses, offers = point
    onward = sweeps.onward(tree, buses.current, offers.output)
    prices = sweeps.offer_prices(tree, buses.potential)
    found = Measures(
        newton.scale_bus(problem.buses, buses),
        newton.scale_offer(problem.offers, offers, prices, damping),
        newton.bus_residual(problem.buses, buses, rows(buses.potential, tree.parent), onward),
    )
    tallies = (
        control.tally_bus(buses, found.buses, found.residual, tree.band_weight),
        control.tally_offer(problem.offers, offers, found.offers, tree.offer_weight[:, None]),
    )
    totals = (Tally(_sum(tally.sums), _max(tally.peaks)) for tally in tallies)
    return found, control.merge(*totals)


def certify(tree: Topology, problem: Problem, point: Point, measures: Measures) -> Farkas:
    """Try a point's multipliers as a proof of infeasibility."""
    potential = point.buses.potential
    above = rows(potential, tree.parent)
    buses = control.farkas_bus(problem.buses, point.buses, above, measures.residual)
    offers = control.farkas_offer(problem.offers, sweeps.offer_prices(tree, potential))
    return jax.tree.map(jnp.add, _sum(buses), _sum(offers))


def factorise(
    tree: Topology, plan: Schedule, problem: Problem, point: Point, measures: Measures
) -> Factors:
    response = sweeps.onto_buses(tree, measures.offers.response)
    own = shunt(plus(newton.bus_shunt(point.buses, measures.buses), response))
    return sweeps.factorise(plan, own, newton.impedance(problem.buses, measures.buses))


def predict(tree: Topology, measures: Measures, barrier: Array) -> Goal:
    """Aim straight at the end of the path."""
    return Goal(
        newton.aim_bus(measures.buses, barrier, tree.band_weight),
        box.aim(measures.offers.bounds, tree.offer_weight[:, None] * barrier),
    )


def correct(
    tree: Topology, point: Point, measures: Measures, goal: Goal, trial: Step, target: Target
) -> Goal:
    """Aim again, with what the predictor's step showed."""
    buses = point.buses, measures.buses, goal.buses, trial.buses
    offers = point.offers, measures.offers, goal.offers, trial.offers
    return Goal(
        newton.correct_bus(*buses, target, tree.band_weight),
        newton.correct_offer(*offers, target, tree.offer_weight[:, None]),
    )


def newton_step(
    tree: Topology, plan: Schedule, point: Point, measures: Measures, factors: Factors, goal: Goal
) -> Step:
    """Find the step towards a goal, and one over the length at which it meets a bound."""
    offers = point.offers, measures.offers, goal.offers
    drive = newton.bus_drive(point.buses, measures.buses, measures.residual, goal.buses)
    supply = sweeps.onto_buses(tree, -newton.offer_change(*offers, 0.0))
    move = sweeps.solve(plan, factors, drive._replace(source=plus(drive.source, supply)))
    change = newton.offer_change(*offers, sweeps.offer_prices(tree, move.potential))
    reach = newton.farther(
        _max(newton.bus_reach(point.buses, measures.buses, goal.buses, move)),
        _max(newton.offer_reach(*offers, change)),
    )
    return Step(move, change, reach)


def advance(point: Point, measures: Measures, goal: Goal, step: Step, stride: Stride) -> Point:
    return Point(
        newton.advance_bus(point.buses, measures.buses, goal.buses, step.buses, stride),
        newton.advance_offer(point.offers, measures.offers, goal.offers, step.offers, stride),
    )


def _sum(record: Any) -> Any:
    return jax.tree.map(lambda array: array.sum(axis=0) if jnp.ndim(array) else array, record)


def _max(record: Any) -> Any:
    return jax.tree.map(lambda array: array.max(axis=0) if jnp.ndim(array) else array, record)


def _select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
