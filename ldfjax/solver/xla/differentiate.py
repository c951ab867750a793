"""The implicit derivative's linear solve on whole arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import soft
from ldfjax.solver.constraints.rating import slope_of
from ldfjax.solver.ipm import noise, sensitivity, settings
from ldfjax.solver.ipm.sensitivity import PathPoint
from ldfjax.solver.kkt import schur
from ldfjax.solver.kkt.blocks import with_rating
from ldfjax.solver.models import Model
from ldfjax.solver.problem import Problem, Unknowns
from ldfjax.solver.xla import assembly
from ldfjax.solver.xla.assembly import KktSolver, System, Vector
from ldfjax.solver.xla.sweeps import Sweeps, rows


def run(
    model: Model,
    solver: KktSolver,
    sweeps: Sweeps,
    problem: Problem,
    point: PathPoint,
    optimum: Unknowns,
    rhs: Unknowns,
) -> Unknowns:
    """Solve `∇²L · answer = rhs` at the optimum, and again without the flows' noise if it is steep.

    It is a loop of one or two turns, so that a program holds the solver once.
    """
    at, above = optimum.buses, rows(optimum.buses.node, sweeps.topology.parent)
    clean = noise.without_noise(model, problem.buses, at, above, point)
    felt = noise.felt(at.branch, clean.branch).max(axis=0)

    def turn(state: Any) -> Any:
        is_first, goal, kept = state
        here = _select(is_first, optimum, optimum._replace(buses=clean))
        found = _filtered(model, solver, sweeps, problem, point, here, rhs)
        slope = _largest(found)
        following = jnp.where(is_first, noise.goal(felt, _largest(rhs), slope), 0.0)
        return jnp.zeros_like(is_first), following, _select(is_first | (slope < goal), found, kept)

    yes = jnp.ones_like(point.barrier, bool)
    first = yes, jnp.ones_like(point.barrier), rhs
    return jax.lax.while_loop(lambda state: jnp.any(state[1] > 0), turn, first)[2]


def _filtered(
    model: Model,
    solver: KktSolver,
    sweeps: Sweeps,
    problem: Problem,
    point: PathPoint,
    optimum: Unknowns,
    rhs: Unknowns,
) -> Unknowns:
    topology, (buses, offers, balances, _), at = sweeps.topology, problem, optimum.buses
    voltage = sensitivity.curvatures(at.voltage_dual, topology.voltage_weight * point.barrier)
    block = sensitivity.offer_block(offers, optimum.offers, point, topology.offer_weight[:, None])
    jacobian = model.linearise(
        buses.parameters, at.node, at.branch, assembly.above(topology, at.node), point.min_curvature
    )
    rating = sensitivity.rating_block(buses, slope_of(model, buses), at, point.barrier)
    curvature = voltage.low + voltage.high
    system = System(
        jacobian, rating, curvature, offers.direction, block.response, balances, point.min_curvature
    )
    factors, _ = solver.factorise(model, sweeps, system)

    regularisation = -schur.regularisation(
        balances, assembly.of_batteries(topology, block.response)
    )

    def improve(rhs: Unknowns, x: Unknowns, jumps: Array) -> Unknowns:
        (u, w, _, eta), output = x.buses, x.offers.output
        above, prices = (
            assembly.above(topology, u),
            assembly.offer_prices(topology, problem, u, eta, x.energy_price),
        )
        terms = model.multiply(buses.parameters, jacobian, u, w, above)
        sent = with_rating(terms.sent, rating.normal_v, eta)
        onward = assembly.onward(topology, sent, offers.direction, output)
        missed = Vector(
            sensitivity.bus_rhs(
                rating,
                voltage,
                rhs.buses,
                x.buses,
                soft.of_elastic(topology, output),
                terms,
                above,
                onward,
            ),
            sensitivity.offer_rhs(offers, block, rhs.offers, x.offers, prices),
            assembly.storage_balance(topology, balances, output)
            - rhs.energy_price
            + jumps * regularisation * x.energy_price,
        )
        step = solver.solve(model, sweeps, system, factors, missed)
        return Unknowns(
            sensitivity.improve_bus(voltage, rhs.buses, x.buses, step.buses),
            sensitivity.improve_offer(block, rhs.offers, x.offers, step.offers),
            x.energy_price + step.balances,
        )

    def barrier_terms(x: Unknowns) -> Unknowns:
        v_above = x.buses.node.v[topology.parent]
        own = sensitivity.slight_curvature(model, buses, jacobian, x.buses.branch, v_above)
        terms, on_v = sensitivity.bus_barrier_terms(rating, voltage, point, x.buses, v_above, own)
        node = terms.node._replace(v=assembly.onto_parents(topology, terms.node.v, on_v))
        offers = sensitivity.offer_barrier_terms(block, x.offers)
        return Unknowns(terms._replace(node=node), offers, regularisation * x.energy_price)

    def solve_and_filter(state: Any) -> Any:
        turn, jumps, rhs, answer = state
        x = jax.lax.fori_loop(
            0, settings.REFINEMENT_PASSES, lambda _, x: improve(rhs, x, jumps & (turn > 0)), zeros
        )
        terms = barrier_terms(x)
        suspect = sensitivity.may_jump(point, _largest(rhs), _largest(x))
        jumps = jnp.where(turn == 0, suspect, jumps)
        rhs = _select(turn < settings.FILTER_ROUNDS, _subtract(rhs, jumps, terms), terms)
        answer = _select(turn > settings.FILTER_ROUNDS, _subtract(answer, jumps, x), x)
        return turn + 1, jumps, rhs, answer

    def is_unfinished(state: Any) -> Array:
        turn, jumps, _, _ = state
        return (turn < settings.FILTER_ROUNDS + 2) & jnp.any(jumps)

    zeros = jax.tree.map(jnp.zeros_like, rhs)
    first = 0, jnp.ones_like(point.barrier, bool), rhs, zeros
    return jax.lax.while_loop(is_unfinished, solve_and_filter, first)[3]


def _largest(x: Unknowns) -> Array:
    return jnp.abs(jnp.concatenate(jax.tree.leaves(x))).max(axis=0)


def _subtract(target: Unknowns, chosen: Array, x: Unknowns) -> Unknowns:
    return jax.tree.map(lambda a, b: a - jnp.where(chosen, b, 0.0), target, x)


def _select(condition: Array, yes: Unknowns, no: Unknowns) -> Unknowns:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
