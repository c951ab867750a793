"""Shedding is a load going unserved."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError, Status

MODELS = ["linear", "ac"]


def chain(**changes):
    given = dict(
        bus_ids=[1, 2, 3], slack_bus=1, branch_from=[1, 2], branch_to=[2, 3], r=0.01, x=0.01,
        p_demand=[0.0, 1.0, 1.0], gen_bus=[1], gen_cost=50.0, flow_limit=[0.5, np.inf],
    )  # fmt: skip
    return ldfjax.Feeder.build(**given | changes)


def test_it_follows_the_demand_at_the_time_of_the_solve():
    feeder = chain().with_load_shedding([100.0, 1000.0])

    def cost(p_demand):
        return ldfjax.solve(feeder.replace(p_demand=p_demand)).cost

    value, slopes = jax.value_and_grad(cost)(np.array([0.0, 0.1, 1.0]))
    assert_allclose(value, 0.5 * 50 + 0.1 * 100 + 0.5 * 1000, rtol=1e-7)
    assert_allclose(slopes, [50, 100, 1000], rtol=1e-6)


def test_a_bus_that_gets_its_demand_later_can_shed_it():
    feeder = chain(p_demand=[0.0, 0.0, 1.0]).with_load_shedding(100.0)
    assert feeder.gen_ids[1:] == ("shed at 3", "shed at 2")
    assert_allclose(
        ldfjax.solve(feeder.replace(p_demand=[0, 2.0, 0])).p_gen, [0.5, 0, 1.5], atol=1e-7
    )


def test_a_load_goes_at_its_own_power_factor_and_one_with_no_real_power_by_the_mvar():
    feeder = chain(x=[0.15, 0.0], r=[0.01, 0.0], flow_limit=np.inf).with_load_shedding(1000.0)
    demand = dict(p_demand=[[0, 1.0, 0], [0, 0, 0], [0, 1e-9, 0]], q_demand=[0, 1.0, 0])
    found = ldfjax.solve(feeder.replace(**demand))
    # The squared voltage may fall by 0.19, and would fall by 0.32 or 0.3.
    both, reactive = 1 - 0.19 / 0.32, 1 - 0.19 / 0.3
    assert_allclose(found.p_gen[:2, 1], [both, 0], atol=1e-6)
    assert_allclose(found.q_gen[:2, 1], [both, reactive], atol=1e-6)
    assert_allclose(found.cost[:2], [1000 * both + 50 * (1 - both), 1000 * reactive], rtol=1e-6)
    assert found.q_gen[2, 1] >= reactive


@pytest.mark.parametrize("price", [1e3, 1e8])
def test_heavy_loads_match_cvxpy(price):
    feeder = ldfjax.load("case33bw")
    level = np.array([[1.3], [2.0], [-4.0]])
    heavy = feeder.replace(p_demand=level * feeder.p_demand, q_demand=level * feeder.q_demand)
    heavy = heavy.with_load_shedding(price)
    assert_allclose(ldfjax.solve(heavy).cost, solve_with_cvxpy(heavy).cost, rtol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_at_any_price_it_changes_nothing_while_nothing_is_shed(model):
    feeder = chain(flow_limit=5.0, gen_cost=20.2).add_generator(3, cost=20.0, p_max=0.5)
    plain = ldfjax.solve(feeder, model=model)
    found = ldfjax.solve(feeder.with_load_shedding([[1e3], [1e8], [1e12]]), model=model)
    assert_allclose(found.p_gen[:, :2], np.tile(plain.p_gen, (3, 1)), atol=1e-6)
    assert_allclose(found.price_p, np.tile(plain.price_p, (3, 1)), atol=1e-6)
    assert_allclose(found.cost, plain.cost, rtol=1e-7)


@pytest.mark.parametrize("price", [1e-2, 1e4])
def test_it_is_the_last_resort_in_project(price):
    feeder = ldfjax.load("case33bw").add_generator([18, 33], cost=0.0, p_min=-0.5, p_max=0.5)
    plain = ldfjax.project(feeder, p_gen=-0.5)
    assert_allclose(plain.p_gen[1:], [-0.098, -0.305], atol=1e-3)
    level = np.array([[1.0], [2.0]])
    both = feeder.replace(p_demand=level * feeder.p_demand).with_load_shedding(price)
    found = ldfjax.project(both, p_gen=-0.5)
    assert_allclose(found.p_gen[0], np.pad(plain.p_gen, (0, 32)), atol=1e-6)
    assert_allclose(found.cost[0], plain.cost, rtol=1e-6)
    assert found.p_gen[1, 3:].sum() > 0.01  # and only once the generators give all that they have
    assert_allclose(found.p_gen[1, 1:3], 0.5, atol=1e-6)


def test_ac_refuses_to_shed_a_demand_that_follows_the_voltage():
    feeder = chain(const_z_p=[0, 0, 0.5]).with_load_shedding(100.0)
    assert ldfjax.solve(feeder).ok
    with pytest.raises(InputError, match="follows the voltage, as at bus 3"):
        ldfjax.solve(feeder, model="ac")
    assert jax.jit(lambda x: ldfjax.solve(x, model="ac").status)(feeder) == Status.INVALID
    batch = feeder.replace(const_z_p=[[0, 0, np.nan], [0, 0, 0]])
    assert ldfjax.solve(batch, model="ac").status.tolist() == [Status.INVALID, Status.OK]
    with pytest.raises(InputError, match="one offer to shed"):
        feeder.with_load_shedding(10.0)
