"""The optimum as a differentiable function of the problem.

At the optimum `∇L(u, θ) = 0`, so `∇²L · du = −∂θ∇L · dθ`: one more solve on the tree. The matrix is
symmetric, so reverse mode is the same solve, and JAX derives higher orders from `lagrangian`.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax.solver.dispatch import Settings, run
from ldfjax.solver.lagrangian import lagrangian, objective
from ldfjax.solver.packing import Job, pack, unpack
from ldfjax.solver.problem import BusUnknowns, OfferUnknowns, Outcome, Problem, Sides, Unknowns
from ldfjax.solver.status import Status

_PINNED = 1e-7  # bounds closer than this, relative to their size, are one fixed value


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(settings: Settings, problem: Problem) -> tuple[Unknowns, Outcome]:
    """Solve a problem whose arrays are `[scenario, row]`.

    The unknowns of a scenario that fails are all 1, which keeps its derivatives finite.
    """
    buses, offers, summary = run(Job.OPTIMISE, settings, [pack(part) for part in problem])
    outcome = unpack(Outcome, summary)
    ok = outcome.status == float(Status.OK)
    unknowns = _unknowns([jnp.where(ok[..., None], table, 1.0) for table in (buses, offers)])
    return unknowns, outcome._replace(barrier=jnp.where(ok, outcome.barrier, 1.0))


@optimum.defjvp
def _optimum_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (problem,), (change,) = primals, tangents
    at, outcome = optimum(settings, problem)
    smoothed = outcome.barrier == problem.barrier
    change = _follow_active_bounds(problem, change, at)
    change = change._replace(barrier=jnp.where(smoothed, change.barrier, 0.0))
    problem = problem._replace(barrier=outcome.barrier)

    def gradient(problem: Problem, at: Unknowns) -> Array:
        slopes = jax.grad(lambda at: lagrangian(settings.tree, problem, at).sum())(at)
        return _flatten([pack(part) for part in slopes])

    def hessian_times(vector: Array) -> Array:
        return jax.jvp(partial(gradient, problem), (at,), (_unknowns(_split(vector, at)),))[1]

    def solve(_: Any, rhs: Array) -> Array:
        tables = [*map(pack, (*problem, *at)), *_split(rhs, at)]
        ok = (outcome.status == float(Status.OK))[..., None]
        results = run(Job.DIFFERENTIATE, settings, tables)
        return _flatten([jnp.where(ok, table, 0.0) for table in results])

    _, push = jax.jvp(lambda problem: gradient(problem, at), (problem,), (change,))
    vector = jax.lax.custom_linear_solve(hessian_times, -push, solve, symmetric=True)
    moved = _unknowns(_split(vector, at))
    still = jnp.zeros_like(outcome.barrier)
    return (at, outcome), (moved, Outcome(still, still, change.barrier))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimal_value(settings: Settings, problem: Problem, at: Unknowns) -> Float[Array, " scenario"]:
    """The cost at an exact optimum, whose gradient needs no solve: it is in the multipliers."""
    return objective(problem.offers, at.offers.output)


@optimal_value.defjvp
def _optimal_value_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (problem, at), (change, _) = primals, tangents
    change = _follow_active_bounds(problem, change, at)

    def value(buses: Any, offers: Any) -> Array:
        return lagrangian(settings.tree, Problem(buses, offers, 0.0), at)

    return optimal_value(settings, problem, at), jax.jvp(value, problem[:2], change[:2])[1]


def _follow_active_bounds(problem: Problem, change: Problem, at: Unknowns) -> Problem:
    """Move both bounds of a fixed value with the one that it presses on.

    Only the difference of its two multipliers means anything, and this gives all of it to the bound
    whose loosening would pay.
    """

    def follow(low: Array, high: Array, by_low: Array, by_high: Array, price: Sides) -> Any:
        pinned = high - low < _PINNED * (0.1 + jnp.abs(high))
        active = jnp.where(price.high > price.low, by_high, by_low)
        return jnp.where(pinned, active, by_low), jnp.where(pinned, active, by_high)

    (bus, offer, _), (by_bus, by_offer, by_barrier) = problem, change
    v_low, v_high = follow(bus.v_low, bus.v_high, by_bus.v_low, by_bus.v_high, at.buses.band_price)
    low, high = follow(offer.low, offer.high, by_offer.low, by_offer.high, at.offers.bound_price)
    by_bus = by_bus._replace(v_low=v_low, v_high=v_high)
    return Problem(by_bus, by_offer._replace(low=low, high=high), by_barrier)


def _unknowns(tables: list[Array]) -> Unknowns:
    return Unknowns(unpack(BusUnknowns, tables[0]), unpack(OfferUnknowns, tables[1]))


def _flatten(tables: list[Array]) -> Array:
    """Join tables into one vector, since JAX cannot transpose a solve if part of it is constant."""
    return jnp.concatenate([jax.lax.collapse(table, 1) for table in tables], axis=1)


def _split(vector: Array, like: Unknowns) -> list[Array]:
    shapes = [(len(leaves), leaves[0].shape[1]) for leaves in map(jax.tree.leaves, like)]
    parts = jnp.split(vector, [math.prod(shapes[0])], axis=1)
    return [part.reshape(len(part), *shape) for part, shape in zip(parts, shapes, strict=True)]
