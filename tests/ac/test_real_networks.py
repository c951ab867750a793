"""Ratings in current, line charging, loads that follow the voltage, and tied reactive power."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from experiments.oracle.polar import solve_with_ipopt
from ldfjax import Status
from tests.differences import assert_matches_differences, floats, one_direction_per_field
from tests.pair import pair

FIELDS = ("p_gen", "voltage", "p_flow", "price_p", "price_q", "flow_price")


def with_everything(seed):
    """Its ratings are a little under the flows that the cheapest dispatch would have."""
    rng = np.random.default_rng(seed)
    feeder = random_feeder(1, 12, generator_share=0.5, taps=True, reverse=True)
    lines, buses, gens = len(feeder.r), len(feeder.v_min), len(feeder.p_max)
    size, plant = np.mean(feeder.p_demand), np.arange(gens) > 0
    feeder = feeder.replace(
        rating_kinds=["current", "current", "power"] * 3 + ["current"] * (lines - 9),
        v_min=0.8,
        v_max=1.2,
        v_slack=0.96,
        flow_limit=np.inf,
        gen_cost=np.where(plant, rng.uniform(60, 90, gens), 40.0),
        gen_cost_quadratic=rng.uniform(1, 5, gens) / size,
        reactive_cost_quadratic=rng.uniform(1, 5, gens) / size,
        p_max=np.where(plant, 3 * size, np.inf),
        q_per_p=plant * rng.uniform(-0.5, 0.5, gens),
        shunt_q=size * rng.uniform(-0.3, 0, buses),
        charging_p=size * rng.uniform(0, 0.02, lines),
        charging_q=size * rng.uniform(-0.2, 0, lines),
        **{f"const_{k}_{part}": rng.uniform(0, 0.5, buses) for k in "zi" for part in "pq"},
    )
    free = solve_with_ipopt(feeder)
    supplied = feeder.tree.subtree_max(np.isin(np.arange(buses), feeder.tree.gen_bus) * 1.0)
    share = np.where(supplied[feeder.tree.downstream] > 0, rng.uniform(0.85, 1.1, lines), 2.0)
    return feeder.replace(flow_limit=share * np.hypot(free.p_flow, free.q_flow))


@pytest.fixture(scope="module")
def batch():
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(with_everything, range(8)))


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_optimum_and_prices_match_ipopt(batch, backend):
    ours, theirs = ldfjax.solve(batch, model="ac", backend=backend), solve_with_ipopt(batch)
    assert theirs.ok.all() and (theirs.flow_price > 1).any(axis=-1).all()
    assert_allclose(ours.cost, theirs.cost, rtol=1e-7)
    for name in FIELDS:
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-5, 1e-4, err_msg=name)
    assert not ours.is_global.any()  # a constant current makes the problem concave


def test_the_linear_model_takes_demand_at_one_pu_and_matches_cvxpy(batch):
    ours, theirs = ldfjax.solve(batch), solve_with_cvxpy(batch)
    assert theirs.ok.sum() > 5 and np.array_equal(ours.status, theirs.status)
    for name in (*FIELDS, "q_gen", "cost"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-5, 1e-4, err_msg=name)


def test_a_power_flow_of_the_optimum_has_its_voltages_and_just_meets_its_ratings(batch):
    best = ldfjax.solve(batch, model="ac")
    state = ldfjax.power_flow(batch, best.p_gen, best.q_gen)
    assert_allclose(state.voltage, best.voltage, atol=1e-8)
    assert_allclose(state.p_gen, best.p_gen, atol=1e-7)
    assert_allclose(state.loading[best.flow_price > 1e-3], 1.0, atol=1e-6)
    assert state.gen_violation.max() < 1e-7


def test_a_warm_start_needs_few_iterations(batch):
    cold = ldfjax.solve(batch, model="ac")
    warm = ldfjax.solve(batch, model="ac", start=cold)
    assert_allclose(warm.cost, cold.cost, rtol=1e-8)
    assert warm.iterations.mean() < 0.7 * cold.iterations.mean()


@pytest.mark.parametrize("job", ["solve", "power_flow"])
def test_derivatives_by_every_field_match_differences(batch, job):
    def outputs(feeder):
        if job == "solve":
            return floats(ldfjax.solve(feeder, model="ac"))
        return floats(ldfjax.power_flow(feeder, 0.01, 0.003))

    copies, direction = one_direction_per_field(batch.select(0), np.random.default_rng(0))
    slopes = jax.jvp(outputs, (copies,), (direction,))[1]
    assert_matches_differences(slopes, outputs, copies, direction, price=50.0)


def test_a_rating_in_current_carries_less_at_a_low_voltage():
    lossless = pair(r=0.0, x=0.0, flow_limit=0.5, rating_kinds="current", v_slack=0.92)
    found = ldfjax.solve(lossless.add_generator(2, cost=80.0, p_max=2.0), model="ac")
    assert_allclose(found.p_gen, [0.46, 0.54], atol=1e-7)
    assert_allclose(found.flow_price, 0.92 * 30, atol=1e-5)


def test_a_current_over_the_rating_is_proven_infeasible():
    feeder = pair(rating_kinds="current", flow_limit=[[1.05], [1.15]], v_slack=0.92, v_min=0.8)
    assert ldfjax.solve(feeder, model="ac").status.tolist() == [Status.INFEASIBLE, Status.OK]


def test_scaling_demand_leaves_a_capacitor_alone():
    # With no demand, V₂ = V₁ / (1 − x b) behind a pure reactance.
    feeder = pair(r=0.0, x=0.1, shunt_q=[0.0, -0.5])
    state = ldfjax.power_flow(feeder.replace(p_demand=0.0, q_demand=0.0), 0.0, 0.0)
    assert_allclose(state.voltage[1], 1 / 0.95)
    assert_allclose(ldfjax.sample_scenarios(feeder, 3).shunt_q, feeder.shunt_q)


@pytest.mark.parametrize(("share", "voltage"), [("const_i_p", 0.9), ("const_z_p", 1 / 1.1)])
def test_a_load_behind_a_resistance(share, voltage):
    state = ldfjax.power_flow(pair(r=0.1, x=0.0, **{share: 1.0}), 0.0, 0.0)
    assert_allclose(state.voltage[1], voltage)


def test_a_load_of_constant_power_factor_behind_a_rating():
    feeder = pair(p_demand=0.0, flow_limit=2.0)
    found = ldfjax.solve(feeder.add_generator(2, cost=100.0, p_min=-5.0, p_max=0.0, q_per_p=0.75))
    assert_allclose([found.p_gen[1], found.q_gen[1]], [-1.6, -1.2], atol=1e-7)
