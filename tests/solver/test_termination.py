"""The verdict on an iterate, and the recoveries, from residuals made by hand."""

import numpy as np
import pytest

from ldfjax import Status
from ldfjax.solver.ipm import settings, step_policy
from ldfjax.solver.ipm.newton import Lengths
from ldfjax.solver.ipm.residuals import Peaks, Residuals, Sums
from ldfjax.solver.ipm.termination import RUNNING, begin, central_path, check_termination
from ldfjax.solver.problem import Certificate

PATH = central_path(100.0, 100.0, 0, 1)
OPTIMAL = dict(
    gap=1e-9, turnover=1.0, cost=1.0, primal=0.0, dual=0.0, output=1.0, extent=1.0, price=1.0,
    curvature=0.0, complementarity=1e-11, inverse_complementarity=1e11,
)  # fmt: skip
START = begin(0.0)._replace(iterations=5.0, steps=5.0)


def residuals(**changes):
    given = OPTIMAL | changes
    return Residuals(*(kind(*map(given.get, kind._fields)) for kind in (Sums, Peaks)))


def check(before=START, worth=0.0, exposure=0.0, linear=True, **changes):
    proof = Certificate(worth, exposure)
    return check_termination(before, residuals(**changes), proof, 0.0, PATH, 500, linear)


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
        ({"primal": 1.0, "worth": 1.0}, Status.INFEASIBLE),
        ({"primal": 1.0, "worth": 1.0, "exposure": 1e-3}, RUNNING),
    ],
    ids=str,
)
def test_the_verdict(changes, status):
    assert check(**changes).status == status


def test_a_profitable_ray_is_unbounded_only_once_an_ordinary_point_is_feasible():
    vast = dict(output=1e12, turnover=1e12)
    assert not check(**vast, cost=0.0).has_ray
    assert not check(**vast, cost=-1e11, primal=1e9).has_ray
    ray = check(**vast, cost=-1e11)
    assert (ray.status, ray.steps, ray.has_ray) == (RUNNING, -1, 1)
    assert check(ray, primal=1e-3).status == RUNNING
    assert check(ray, primal=1e-3, worth=1.0).status == Status.INFEASIBLE
    assert check(ray, gap=1.0).status == check(ray).status == Status.UNBOUNDED


def test_an_optimum_off_the_central_path_is_accepted_only_after_some_centring():
    progress, steps = START, 0
    while (progress := check(progress, complementarity=1.001e-11)).status == RUNNING:
        steps += 1
    assert (progress.status, steps) == (Status.OK, settings.CENTRING_STEPS)


def test_the_last_iteration_gives_an_answer_only_if_it_has_one():
    last = START._replace(iterations=499.0)
    assert check(last, complementarity=1.001e-11).status == Status.OK
    assert check(last, primal=1e-3).status == Status.NOT_CONVERGED


def test_a_solve_with_losses_that_diverges_starts_again_once():
    first = check(linear=False, primal=1.0, price=1e13)
    assert (first.status, first.steps) == (RUNNING, -1) and step_policy.is_cautious(first)
    assert check(first, linear=False, primal=1.0).steps == 0
    assert check(first, linear=False, primal=1.0, price=1e13).status == Status.NOT_CONVERGED
    assert check(primal=1.0, price=1e13).steps == START.steps + 1


@pytest.mark.parametrize(
    ("steps", "changes"),
    [
        (settings.WARM_STEPS, {"primal": 1.0}),
        (5, {"primal": 1.0, "worth": 1.0}),
        (5, {"gap": np.nan}),
    ],
)
def test_a_guess_that_leads_to_no_optimum_is_dropped_for_a_cold_start(steps, changes):
    warm = START._replace(is_warm=1.0, steps=steps)
    assert check(warm).status == Status.OK
    after = check(warm, **changes)
    assert (after.status, after.steps, after.is_warm, after.restarts) == (RUNNING, -1, 0, 0)


def test_two_very_short_steps_raise_the_target_and_two_long_ones_lower_it():
    found, progress = residuals(gap=1.0), check(gap=1.0)

    def target(length):
        steps = Lengths(1 / length, 1 / length), Lengths(length, length)
        return step_policy.mehrotra_target(found, progress, *steps, PATH.degree).barrier

    assert target(1.0) < found.sums.gap / PATH.degree < target(1e-3)


def test_a_guess_that_the_bounds_hold_back_gets_a_wider_gap_and_a_cold_start_does_not():
    found, cold = residuals(gap=1e-4, primal=1e-2), check(begin(0.0), gap=1e-4, primal=1e-2)

    def gap(progress, length):
        steps = Lengths(1 / length, 1 / length), Lengths(1.0, 1.0)
        return PATH.degree * step_policy.mehrotra_target(found, progress, *steps, PATH.degree)[0]

    warm = cold._replace(is_warm=1.0)
    assert gap(cold, 0.1) < found.sums.gap < gap(warm, 0.1)
    assert gap(warm, 1.0) == gap(cold, 1.0)
