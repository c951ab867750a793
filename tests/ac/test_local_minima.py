"""An AC answer is a local minimum, and an AC failure has a verdict."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.local_minima import excess_over_ipopt, paid_to_consume
from experiments.oracle.polar import solve_with_ipopt
from ldfjax import Status
from tests.pair import pair


def with_reactive_source(**changes):
    return pair(r=0.02, x=0.0, **changes).add_generator(
        2, cost=0.0, p_max=0.0, q_min=-1.0, q_max=1.0
    )


def burnt(q):
    """What the grid supplies, from P = 1 + r (P² + q²)."""
    return (1 - np.sqrt(1 - 4 * 0.02 * (1 + 0.02 * q * q))) / (2 * 0.02)


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_the_dearest_point_is_stationary_and_is_not_the_answer(backend):
    found = ldfjax.solve(with_reactive_source(gen_cost=-40.0), model="ac", backend=backend)
    assert_allclose([found.cost, abs(found.q_gen[1])], [-40 * burnt(1.0), 1.0], rtol=1e-7)
    assert not found.is_global


def test_a_start_at_a_saddle_point_leaves_it():
    start = ldfjax.solve(with_reactive_source(gen_cost=40.0), model="ac")
    assert_allclose(start.q_gen[1], 0.0, atol=1e-9)
    found = ldfjax.solve(with_reactive_source(gen_cost=-40.0), model="ac", start=start)
    assert_allclose(found.cost, -40 * burnt(1.0), rtol=1e-7)


@pytest.mark.slow
def test_a_horizon_leaves_it_in_every_period_that_has_one():
    day = with_reactive_source(gen_cost=[[-40.0], [30.0], [-10.0]])
    plan = ldfjax.schedule(day, ldfjax.Storage.build(bus=1, power=0.1, energy=0.1), model="ac")
    assert_allclose(abs(plan.q_gen[:, 1]), [1, 0, 1], atol=1e-6)


def test_at_negative_prices_ipopts_flat_start_is_seldom_better():
    excess = np.concatenate([excess_over_ipopt(paid_to_consume(seed, 25)) for seed in range(2)])
    assert len(excess) > 45 and np.mean(~(excess <= 0.01)) <= 0.02


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_voltage_that_only_feigned_losses_could_lower_is_locally_infeasible(backend):
    # The cone relaxation is feasible, so there can be no proof.
    feeder = with_reactive_source(p_demand=[[0.0, -3.0], [0.0, -2.0]], v_max=1.05)
    assert solve_with_ipopt(feeder).status.tolist() == [Status.INFEASIBLE, Status.OK]
    status = ldfjax.solve(feeder, model="ac", backend=backend).status
    assert status.tolist() == [Status.LOCALLY_INFEASIBLE, Status.OK]
