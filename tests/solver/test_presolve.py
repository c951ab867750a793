"""Presolve changes no answer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from experiments.solver.problems import plan
from experiments.solver.steps import per_iteration
from ldfjax.layer.rows import rows_of

BACKENDS = ["cpu", "xla"]


def lateral(**changes):
    """A chain of five whose one generator, at bus 2, costs 30 more than the grid."""
    return (
        ldfjax.Feeder.build(
            bus_ids=[1, 2, 3, 4, 5], slack_bus=1, p_demand=[0.0, 0.0, 0.2, 0.3, 0.5],
            branch_from=[1, 2, 3, 4], branch_to=[2, 3, 4, 5], r=0.01, x=0.01, base_mva=1.0,
            gen_bus=[1], gen_cost=20.0, v_min=0.9, v_max=1.1,
        )
        .add_generator(2, cost=50.0, p_max=2.0)
        .replace(**changes)
    )  # fmt: skip


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_removed_floor_ratings_and_crossed_limits_are_those_worked_by_hand(backend):
    # The squared voltage falls by 0.02 per MW on each line: by 0.046 from bus 2 to bus 5.
    floor = np.sqrt(1 - 0.046 - 0.02 * 0.6)
    v_min, v_max = np.tile([0.9, 0.9, 0.9, 0.9, floor], (4, 1)), np.full((4, 5), 1.1)
    limit = np.full((4, 4), 9.0)
    limit[1, 2], limit[2, 2], v_max[3, 2] = 0.8, 0.8 - 1e-7, 0.98
    feeder = lateral(v_min=v_min, v_max=v_max, flow_limit=limit)
    assert rows_of(feeder, "linear").kept == 2
    found = ldfjax.solve(feeder, backend=backend)
    assert found.status.tolist() == [0, 0, ldfjax.Status.INFEASIBLE, ldfjax.Status.INFEASIBLE]
    assert_allclose(found.p_gen[:2], [[0.6, 0.4]] * 2, atol=1e-7)
    assert_allclose(found.price_p[0], [20, 50, 80, 110, 140], atol=1e-5)
    assert_allclose(found.voltage_price[0], [0, 0, 0, 0, 2 * floor * 30 / 0.02], atol=1e-3)


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_even_outputs_that_are_not_unique_are_those_of_the_whole_problem(smoothing, monkeypatch):
    feeder = random_feeder(3, 40, generator_share=0.1, taps=True, reverse=True, substations=2)
    batch = ldfjax.sample_scenarios(feeder, 16)
    assert rows_of(batch, "linear").kept < 25
    presolved = ldfjax.solve(batch, smoothing=smoothing)
    monkeypatch.setattr("ldfjax.layer.solving.rows_of", lambda feeder, _: rows_of(feeder, None))
    whole = ldfjax.solve(batch, smoothing=smoothing)
    assert whole.ok.sum() > 8 and np.array_equal(presolved.status, whole.status)
    for name in ("p_gen", "q_gen", "voltage", "q_flow", "price_p", "flow_price", "voltage_price"):
        assert_allclose(getattr(presolved, name), getattr(whole, name), 1e-6, 1e-6, err_msg=name)
    if not smoothing:
        at = int(np.argmax(whole.ok))
        assert_allclose(presolved.cost[at], solve_with_cvxpy(batch.select(at)).cost, rtol=1e-7)


def test_an_answer_does_not_depend_on_the_rest_of_its_batch():
    batch = ldfjax.sample_scenarios(ldfjax.load("case141_der"), 40)
    order = np.random.default_rng(0).permutation(40)
    first, second = ldfjax.solve(batch), ldfjax.solve(batch.select(order))
    assert not first.ok.all()
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert np.array_equal(a[order], b, equal_nan=True)


def test_presolve_cuts_the_steps_of_the_xla_driver():
    # Each of the five sweeps of an iteration takes a step for every line of a chain that is left.
    assert per_iteration(plan(lateral(), presolved=False)) == 5 * 4
    assert per_iteration(plan(lateral())) == 5 * 1


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_folding_the_far_ends_changes_no_answer(smoothing, monkeypatch):
    feeder = random_feeder(3, 40, generator_share=0.2, taps=True, reverse=True, substations=2)
    feeder = feeder.replace(charging_q=-0.002, const_z_p=0.2, const_i_q=0.3)
    batch = ldfjax.sample_scenarios(feeder, 16)
    rows = rows_of(batch, "ac")
    folded = ldfjax.solve(batch, model="ac", smoothing=smoothing)
    apart = rows._replace(far_ends=rows.far_ends[:0])
    monkeypatch.setattr("ldfjax.layer.solving.rows_of", lambda *_: apart)
    whole = ldfjax.solve(batch, model="ac", smoothing=smoothing)
    assert len(rows.far_ends) and whole.ok.sum() > 4
    assert np.array_equal(folded.status, whole.status)
    for name in ("p_gen", "voltage", "price_p", "flow_price", "flow_price_to", "voltage_price"):
        assert_allclose(getattr(folded, name), getattr(whole, name), 1e-6, 1e-6, err_msg=name)
