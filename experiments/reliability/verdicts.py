"""Comparing ldfjax with Clarabel. Where they disagree, the optimality conditions decide."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

import ldfjax
from experiments.oracle import solve_with_cvxpy
from experiments.reliability.conditions import (
    cost_scale,
    dearest_offer,
    optimality_errors,
    power_moved,
)
from experiments.reliability.instances import instances
from ldfjax import Feeder, Solution, Status

FEASIBLE = 1e-7  # the most by which an answer may break a constraint
OPTIMAL = 1e-6  # its largest duality gap
AGREE = 1e-5  # the largest difference in cost and prices, as a share of the dearest offer
STRICTLY_FEASIBLE = 1e-10  # what an answer must meet to overrule a proof of infeasibility
SMOOTHINGS = (1.0, 1e-2, 1e-5)

LIES = ("wrong", "called infeasible", "derivative not finite", "wrong with smoothing")
LAPSES = ("unsolved", "unsolved with smoothing")  # allowed in one instance of 10,000


def trial(
    seed: int, size: int, buses: int | None, backend: str, case: tuple[int, str]
) -> dict[str, NDArray[np.bool_]]:
    """Draw and judge one trap on one layout. A worker process can do this by itself."""
    jax.config.update("jax_enable_x64", True)
    return judge(instances(seed, *case, size, buses), backend)


def judge(feeder: Feeder, backend: str) -> dict[str, NDArray[np.bool_]]:
    """For a batch, which instances fall under each heading of the campaign's table."""
    ours, finite = jax.device_get(_solve_and_differentiate(feeder, backend))
    has_nan = _per_scenario(feeder, np.isnan)
    theirs = solve_with_cvxpy(jax.tree.map(lambda leaf: _without(leaf, has_nan), feeder))
    with np.errstate(invalid="ignore", divide="ignore"):
        our_errors, their_errors = (optimality_errors(feeder, s) for s in (ours, theirs))

    optimal = (our_errors.primal <= FEASIBLE) & (our_errors.gap <= OPTIMAL)
    their_optimal = (their_errors.primal <= FEASIBLE) & (their_errors.gap <= OPTIMAL)
    feasible = ~has_nan & (their_errors.primal <= STRICTLY_FEASIBLE)
    dearest = dearest_offer(feeder)
    same_cost = abs(ours.cost - theirs.cost) <= AGREE * dearest * power_moved(feeder, ours)
    apart = np.hypot(ours.price_p - theirs.price_p, ours.price_q - theirs.price_q).max(axis=1)
    agree = same_cost & (apart <= AGREE * dearest)

    smoothed_wrong = smoothed_undecided = np.zeros_like(ours.ok)
    for smoothing in SMOOTHINGS:
        smoothed, also_finite = jax.device_get(_solve_and_differentiate(feeder, backend, smoothing))
        smoothed_wrong = smoothed_wrong | smoothed_is_wrong(feeder, ours, smoothed, smoothing)
        smoothed_undecided = smoothed_undecided | (smoothed.status == Status.NOT_CONVERGED)
        finite = finite & also_finite

    infeasible, unbounded = ours.status == Status.INFEASIBLE, ours.status == Status.UNBOUNDED
    undecided = ours.status == Status.NOT_CONVERGED
    proven_unsolvable = np.isin(theirs.status, [Status.INFEASIBLE, Status.UNBOUNDED])
    return {
        "solved": ours.ok,
        "infeasible": infeasible,
        "unbounded": unbounded,
        "invalid": ours.status == Status.INVALID,
        "undecided": undecided,
        "same cost and prices": agree,
        "peer differs, both optimal": ours.ok & ~agree & optimal & their_optimal,
        "peer failed or is off": ours.ok & ~agree & optimal & ~their_optimal,
        "peer has no such proof": (infeasible | unbounded) & (theirs.status != ours.status),
        "wrong": (ours.ok & ~optimal)
        | (unbounded & their_optimal)
        | (has_nan != (ours.status == Status.INVALID)),
        "called infeasible": infeasible & feasible,
        "unsolved": undecided & ~proven_unsolvable,
        "wrong with smoothing": smoothed_wrong,
        "unsolved with smoothing": smoothed_undecided & ~proven_unsolvable,
        "derivative not finite": ~finite,
    }


def smoothed_is_wrong(
    feeder: Feeder, exact: Solution, smoothed: Solution, smoothing: float
) -> NDArray[np.bool_]:
    """Smoothing may not change the status, break a constraint or cost more than it promises."""
    with np.errstate(invalid="ignore", divide="ignore"):
        feasible = optimality_errors(feeder, smoothed).primal <= FEASIBLE
    rounding = OPTIMAL * dearest_offer(feeder) * power_moved(feeder, exact)
    too_dear = smoothed.cost > exact.cost + smoothing * cost_scale(feeder) + rounding
    decided = (exact.status != Status.NOT_CONVERGED) & (smoothed.status != Status.NOT_CONVERGED)
    changed = decided & (smoothed.status != exact.status)
    return np.asarray(changed | (smoothed.ok & ~feasible) | too_dear)


@partial(jax.jit, static_argnums=1)
def _solve_and_differentiate(
    feeder: Feeder, backend: Any, smoothing: float = 0.0
) -> tuple[Solution, Array]:
    """Also tell whether the gradient of all outputs by all fields is finite."""

    def total(feeder: Feeder) -> tuple[Array, Solution]:
        solution = ldfjax.solve(feeder, backend=backend, smoothing=smoothing)
        floats = [leaf for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"]
        return jnp.stack([leaf.sum() for leaf in floats]).sum(), solution

    gradient, solution = jax.grad(total, has_aux=True)(feeder)
    return solution, ~_per_scenario(gradient, lambda leaf: ~jnp.isfinite(leaf))


def _per_scenario(feeder: Feeder, test: Any) -> Any:
    """Whether any number of each scenario passes the test."""
    found = [test(leaf).reshape(len(leaf), -1).any(axis=1) for leaf in jax.tree.leaves(feeder)]
    return sum(found[1:], found[0])


def _without(leaf: Any, has_nan: NDArray[np.bool_]) -> Any:
    """CVXPY refuses a NaN, so it gets a clean scenario in that place."""
    return np.asarray(leaf)[np.where(has_nan, np.argmin(has_nan), np.arange(len(has_nan)))]
