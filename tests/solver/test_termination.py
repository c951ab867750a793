"""The verdict on an iterate, the restarts and the recoveries, from residuals made by hand."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from ldfjax import Status
from ldfjax.solver.ipm import restarts, settings, step_policy, termination
from ldfjax.solver.ipm.newton import Lengths
from ldfjax.solver.ipm.residuals import Peaks, Residuals, Sums
from ldfjax.solver.kkt.blocks import INDEFINITE
from ldfjax.solver.problem import Farkas, Outcome
from ldfjax.solver.status import RUNNING

PATH = termination.central_path(100.0, 100.0, 0, 1, math.log)
OPTIMAL = dict(
    gap=1e-9, turnover=1.0, cost=1.0, primal=0.0, dual=0.0, output=1.0, extent=1.0, price=1.0,
    curvature=0.0, complementarity=1e-11, inverse_complementarity=1e11, concavity=0.0, subsidy=0.0,
)  # fmt: skip
NO_STEP = termination.no_step(0.0)


class State(NamedTuple):
    attempt: restarts.Attempt
    progress: termination.Progress
    outcome: Outcome
    keeps_point: bool = False

    @property
    def status(self):
        return self.outcome.status


def start(steps=5.0, iterations=5.0, is_warm=0.0):
    progress = termination.no_progress(0.0)._replace(steps=steps)
    return State(restarts.first_attempt(is_warm), progress, Outcome(RUNNING, iterations, 0.0))


START = start()


def residuals(**changes):
    given = OPTIMAL | changes
    return Residuals(*(kind(*map(given.get, kind._fields)) for kind in (Sums, Peaks)))


def check(before=START, farkas=(0.0, 0.0), affine=True, inertia=None, stable=True, **changes):
    """With an `inertia`, the last step used the true Hessian."""
    (attempt, progress, outcome, _), found = before, residuals(**changes)
    last = NO_STEP._replace(inertia=inertia or 0, min_curvature=INDEFINITE * (inertia is not None))
    is_last = restarts.is_last(attempt, outcome, 0.0, 500)
    progress, verdict = termination.check_termination(
        progress, last, found, Farkas(*farkas), 0.0, PATH, is_last, affine
    )
    decided = restarts.decide(
        attempt, outcome, progress, verdict, stable, found, is_last, 2.0, affine
    )
    onward = termination.no_progress(0.0) if decided.attempt.is_new else progress
    return State(decided.attempt, onward, decided.outcome, decided.keeps_point)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, Status.OK),
        ({"primal": 1e-8}, RUNNING),
        ({"primal": 1e-8, "output": 100.0}, Status.OK),
        ({"dual": 1e-8}, RUNNING),
        ({"gap": 1e-8}, RUNNING),
        ({"inverse_complementarity": 1.001e11}, RUNNING),
        ({"complementarity": 2e-11}, RUNNING),
        ({"extent": 1e12}, RUNNING),
        ({"turnover": np.nan}, Status.NOT_CONVERGED),
        ({"primal": 1.0, "farkas": (1.0, 0.0)}, Status.INFEASIBLE),
        ({"primal": 1.0, "farkas": (1.0, 1e-3)}, RUNNING),
        ({"concavity": 1.0}, RUNNING),
        ({"concavity": 1.0, "inertia": 0}, Status.OK),
        ({"inertia": 1}, Status.OK),
        ({"stable": False}, Status.COLLAPSED),
    ],
    ids=str,
)
def test_the_verdict(changes, status):
    assert check(**changes).status == status


def test_a_profitable_ray_is_unbounded_only_once_an_ordinary_point_is_feasible():
    vast = dict(output=1e12, turnover=1e12)
    assert not check(**vast, cost=0.0).attempt.ignores_cost
    assert not check(**vast, cost=-1e11, primal=1e9).attempt.ignores_cost
    ray = check(**vast, cost=-1e11)
    assert (ray.status, ray.attempt.is_new, ray.attempt.ignores_cost) == (RUNNING, 1, 1)
    assert check(ray, primal=1e-3).status == RUNNING
    assert check(ray, primal=1e-3, farkas=(1.0, 0.0)).status == Status.INFEASIBLE
    assert check(ray, gap=1.0).status == check(ray).status == Status.UNBOUNDED


def test_an_optimum_off_the_central_path_is_accepted_only_after_some_centring():
    state, steps = START, 0
    while (state := check(state, complementarity=1.001e-11)).status == RUNNING:
        steps += 1
    assert (state.status, steps) == (Status.OK, settings.CENTRING_STEPS)


def test_the_last_iteration_gives_an_answer_only_if_it_has_one():
    last = start(iterations=499.0)
    assert check(last, complementarity=1.001e-11).status == Status.OK
    assert check(last, primal=1e-3).status == Status.NOT_CONVERGED


def test_a_solve_with_losses_that_diverges_starts_again_once_and_then_seeks_a_feasible_point():
    first = check(affine=False, primal=1.0, price=1e13)
    assert (first.status, first.attempt.is_new, first.attempt.is_cautious) == (RUNNING, 1, 1)
    assert not check(first, affine=False, primal=1.0).attempt.is_new
    last = check(first, affine=False, primal=1.0, price=1e13)
    assert (last.status, last.attempt.is_new, last.attempt.is_restoration) == (RUNNING, 1, 1)
    assert check(last, affine=False, primal=1.0, price=1e13).status == Status.NOT_CONVERGED
    assert check(last, affine=False, cost=1e-10).status == Status.NOT_CONVERGED
    assert check(last, affine=False, cost=0.5).status == Status.LOCALLY_INFEASIBLE
    assert not check(primal=1.0, price=1e13).attempt.is_new


@pytest.mark.parametrize(
    ("steps", "changes"),
    [
        (settings.WARM_STEPS, {"primal": 1.0}),
        (5, {"primal": 1.0, "farkas": (1.0, 0.0)}),
        (5, {"gap": np.nan}),
        (5, {"concavity": 1.0, "inertia": 1}),
    ],
)
def test_a_warm_start_that_leads_to_no_minimum_is_dropped_for_a_cold_one(steps, changes):
    warm = start(steps, is_warm=1.0)
    assert check(warm).status == Status.OK
    attempt, _, outcome, _ = check(warm, **changes)
    assert (outcome.status, *attempt[:3], attempt.perturbation) == (RUNNING, 1, 0, 0, 0)


def test_a_saddle_point_is_never_the_answer():
    state, saddles = START, 1
    while (state := check(state, affine=False, concavity=1.0, inertia=1)).status == RUNNING:
        assert state.attempt.perturbation == saddles and not state.keeps_point
        saddles += 1
    assert (state.status, saddles) == (Status.NOT_CONVERGED, 1 + settings.ESCAPES)


def test_at_a_negative_cost_the_cheapest_of_three_minima_is_kept():
    state, kept = START, []
    for cost in (2.0, 1.0, 1.5):
        assert state.status == RUNNING
        state = check(state, affine=False, concavity=1.0, subsidy=1.0, inertia=0, cost=cost)
        kept.append(bool(state.keeps_point))
    assert (state.status, kept) == (Status.OK, [True, True, False])


def centring(found, state, length, before):
    steps = Lengths(1 / length, 1 / length), Lengths(before, before)
    return PATH.degree * step_policy.centring(found, *state[:2], *steps, PATH).barrier


def test_two_very_short_steps_raise_the_target_and_two_long_ones_lower_it():
    found, state = residuals(gap=1.0), check(gap=1.0)
    assert centring(found, state, 1.0, 1.0) < found.sums.gap < centring(found, state, 1e-3, 1e-3)


def test_a_warm_start_that_the_bounds_hold_back_gets_a_wider_gap_and_a_cold_one_does_not():
    found = residuals(gap=1e-4, primal=1e-2)
    cold, warm = (check(start(0.0, is_warm=x), gap=1e-4, primal=1e-2) for x in (0.0, 1.0))
    assert centring(found, cold, 0.1, 1.0) < found.sums.gap < centring(found, warm, 0.1, 1.0)
    assert centring(found, warm, 1.0, 1.0) == centring(found, cold, 1.0, 1.0)
