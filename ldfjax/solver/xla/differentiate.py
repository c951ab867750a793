"""The implicit derivative's linear solve on whole arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.ipm import sensitivity, settings
from ldfjax.solver.placeholders import Model
from ldfjax.solver.problem import Problem, Unknowns
from ldfjax.solver.xla import system as kkt
from ldfjax.solver.xla.sweeps import Sweeps, rows
from ldfjax.solver.xla.system import Solver, System, Vector


def run(
    model: Model, solver: Solver, sweeps: Sweeps, problem: Problem, optimum: Unknowns, rhs: Unknowns
) -> Unknowns:
    """Solve `∇²L · answer = rhs` at the optimum. The problem's barrier is a `Centre`."""
    tree, (buses, offers, links, centre), at = sweeps.tree, problem, optimum.buses
    voltage = sensitivity.curvatures(at.voltage_price, tree.voltage_weight * centre.barrier)
    block = sensitivity.offer_block(offers, optimum.offers, centre, tree.offer_weight[:, None])
    jacobian = model.linearise(buses, at.node, at.branch, rows(at.node, tree.parent), centre.floor)
    rating = sensitivity.rating_block(buses, at, centre.barrier)
    curvature = voltage.low + voltage.high
    system = System(jacobian, rating, curvature, block.response, links, centre.floor)
    factors = solver.factorise(model, sweeps, system)

    def improve(rhs: Unknowns, guess: Unknowns) -> Unknowns:
        (u, w, _, _), output = guess.buses, guess.offers.output
        above, prices = rows(u, tree.parent), kkt.offer_prices(tree, links, u, guess.energy_price)
        terms = model.multiply(buses, jacobian, u, w, above)
        onward = kkt.onward(tree, terms.sent, output)
        missed = Vector(
            sensitivity.bus_rhs(rating, voltage, rhs.buses, guess.buses, terms, above, onward),
            sensitivity.offer_rhs(offers, block, rhs.offers, guess.offers, prices),
            kkt.link_balance(tree, links, output) - rhs.energy_price,
        )
        step = solver.solve(model, sweeps, system, factors, missed)
        return Unknowns(
            sensitivity.improve_bus(voltage, rhs.buses, guess.buses, step.buses),
            sensitivity.improve_offer(block, rhs.offers, guess.offers, step.offers),
            guess.energy_price + step.links,
        )

    def solve_and_filter(state: Any) -> Any:
        turn, jumps, rhs, answer = state
        x = jax.lax.fori_loop(0, settings.REFINEMENT_PASSES, lambda _, x: improve(rhs, x), zeros)
        ramp = Unknowns(
            sensitivity.bus_ramp(rating, voltage, centre, x.buses),
            sensitivity.offer_ramp(block, x.offers),
            zeros.energy_price,
        )
        suspect = sensitivity.may_jump(centre, _largest(rhs), _largest(x))
        jumps = jnp.where(turn == 0, suspect, jumps)
        rhs = _select(turn < settings.FILTER_ROUNDS, _subtract(rhs, jumps, ramp), ramp)
        answer = _select(turn > settings.FILTER_ROUNDS, _subtract(answer, jumps, x), x)
        return turn + 1, jumps, rhs, answer

    def is_unfinished(state: Any) -> Array:
        turn, jumps, _, _ = state
        return (turn < settings.FILTER_ROUNDS + 2) & jnp.any(jumps)

    zeros = jax.tree.map(jnp.zeros_like, rhs)
    first = 0, jnp.ones_like(centre.barrier, bool), rhs, zeros
    return jax.lax.while_loop(is_unfinished, solve_and_filter, first)[3]


def _largest(x: Unknowns) -> Array:
    return jnp.abs(jnp.concatenate(jax.tree.leaves(x))).max(axis=0)


def _subtract(target: Unknowns, chosen: Array, x: Unknowns) -> Unknowns:
    return jax.tree.map(lambda a, b: a - jnp.where(chosen, b, 0.0), target, x)


def _select(condition: Array, yes: Unknowns, no: Unknowns) -> Unknowns:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
