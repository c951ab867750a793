"""A slice of the reliability campaign, and proof that its judge can say no."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from experiments.reliability.__main__ import main
from experiments.reliability.conditions import optimality_errors
from experiments.reliability.instances import instances
from experiments.reliability.verdicts import FEASIBLE, OPTIMAL, smoothed_is_wrong


def awkward(name):
    """A feeder on which the solver once failed, as a batch of one."""
    feeder = ldfjax.load(Path(__file__).parents[1] / "data" / "awkward" / f"{name}.json")
    return feeder.replace(fixed_cost=np.reshape(feeder.fixed_cost, 1))


def assert_solves(feeder, backend):
    solution = jax.device_get(ldfjax.solve(feeder, backend=backend))
    assert solution.ok.all()
    errors = optimality_errors(feeder, solution)
    assert errors.primal.max() <= FEASIBLE
    assert errors.gap.max() <= OPTIMAL


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_every_trap_is_survived(backend, capsys):
    status = main(["--size", "12", "--layouts", "1", "--backend", backend])
    printed = capsys.readouterr()
    assert status == 0, printed
    assert "| **all** | 240 |" in printed.out


@pytest.mark.parametrize("backend", ["cpu", "xla"])
@pytest.mark.parametrize("habit", ["overshoots", "drifts", "cycles"])
def test_an_output_with_no_bound_near_it_settles(habit, backend):
    assert_solves(awkward(f"unbounded_output_{habit}"), backend)


@pytest.mark.parametrize("backend", ["cpu", "xla"])
@pytest.mark.parametrize("name", ["zero_rating", "equal_bounds"])
def test_rounding_errors_at_the_final_gap_die_down(name, backend):
    assert_solves(awkward(name), backend)


@pytest.mark.parametrize(
    "name",
    ["smoothed_infinite_bounds", "smoothed_fixed_voltages"],
    ids=["outputs are not flung to infinity", "fixed voltages do not magnify rounding"],
)
def test_heavy_smoothing_converges(name):
    feeder = awkward(name)
    exact, smoothed = (jax.device_get(ldfjax.solve(feeder, smoothing=share)) for share in (0, 1))
    assert smoothed.ok.all()
    assert not smoothed_is_wrong(feeder, exact, smoothed, 1.0).any()


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_solve_jammed_at_the_edge_of_feasibility_finds_its_proof(backend):
    feeder = awkward("barely_infeasible")
    assert solve_with_cvxpy(feeder).status == ldfjax.Status.INFEASIBLE
    assert ldfjax.solve(feeder, backend=backend).status == ldfjax.Status.INFEASIBLE


@pytest.mark.parametrize(
    "name", ["cost", "p_gen", "q_flow", "voltage", "price_p", "price_q", "flow_price"]
)
def test_the_judge_refuses_an_answer_that_is_off_by_a_thousandth(name):
    feeder = jax.tree.map(lambda leaf: np.asarray(leaf)[None], random_feeder(1, 30))
    right = solve_with_cvxpy(feeder)
    wrong = dataclasses.replace(right, **{name: getattr(right, name) * 1.001})
    verdicts = [optimality_errors(feeder, solution) for solution in (right, wrong)]
    assert [bool(e.primal[0] <= FEASIBLE and e.gap[0] <= OPTIMAL) for e in verdicts] == [
        True,
        False,
    ]


def test_the_judge_holds_smoothing_to_each_of_its_promises():
    feeder = instances(0, 0, "ordinary", 12)
    exact, right = (jax.device_get(ldfjax.solve(feeder, smoothing=share)) for share in (0, 0.1))
    unbalanced = dataclasses.replace(right, p_gen=right.p_gen * 1.001)
    refused = dataclasses.replace(right, status=right.status + ldfjax.Status.INFEASIBLE)
    assert not smoothed_is_wrong(feeder, exact, right, 0.1).any()
    assert smoothed_is_wrong(feeder, exact, right, 1e-4).all()  # too dear for so little smoothing
    assert smoothed_is_wrong(feeder, exact, unbalanced, 0.1).all()
    assert smoothed_is_wrong(feeder, exact, refused, 0.1).all()


def test_the_judge_goes_on_past_a_scenario_whose_taps_are_not_numbers():
    feeder = instances(0, 2, "ordinary", 2)
    right = solve_with_cvxpy(feeder)
    errors = optimality_errors(feeder.replace(tap=feeder.tap * np.array([[1], [np.nan]])), right)
    assert errors.primal[0] <= FEASIBLE
    assert np.isnan(errors.primal[1])
