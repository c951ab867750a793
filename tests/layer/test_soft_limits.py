"""Limits that may be broken at a price."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import schedule_with_cvxpy, solve_with_cvxpy
from experiments.oracle.polar import schedule_with_ipopt, solve_with_ipopt
from ldfjax import InputError, Status
from tests.differences import assert_matches_differences, floats, one_direction_per_field
from tests.pair import pair

MODELS = ["linear", "ac"]
ORACLES = {"linear": solve_with_cvxpy, "ac": solve_with_ipopt}


def strained(count=12):
    """Most of these break a rating or a voltage limit, whatever the dispatch."""
    feeder = random_feeder(2, 10, taps=True, reverse=True, quadratic=True, reactive_costs=True)
    feeder = feeder.replace(
        rating_kinds=["current", "power", "power"] * 3,
        p_max=np.r_[np.inf, feeder.p_max[1:]],
        charging_q=-0.004,
    )
    level = np.r_[np.linspace(0.8, 2.6, count - 2), -0.5, -1.5][:, None]
    return feeder.replace(p_demand=level * feeder.p_demand, q_demand=level * feeder.q_demand)


def soft(feeder):
    return feeder.with_soft_limits(voltage=2e3, flow=300.0)


@pytest.mark.parametrize("backend", ["cpu", "xla"])
@pytest.mark.parametrize("model", MODELS)
def test_cost_and_prices_match_the_oracle(model, backend):
    batch = soft(strained())
    ours, theirs = ldfjax.solve(batch, model=model, backend=backend), ORACLES[model](batch)
    assert theirs.ok.all()
    assert_allclose(ours.cost, theirs.cost, rtol=1e-6)
    for name in ("p_gen", "voltage", "price_p", "price_q", "voltage_violation"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-5, 1e-4, err_msg=name)
    state = ldfjax.power_flow(batch, ours.p_gen, ours.q_gen, model=model)
    for name in ("voltage_violation", "flow_violation"):
        assert 3 < np.any(getattr(ours, name) > 1e-3, axis=-1).sum() < 12
        assert_allclose(getattr(ours, name), getattr(state, name), atol=1e-7, err_msg=name)


@pytest.mark.parametrize("model", MODELS)
def test_a_horizon_matches_the_oracle(model):
    day, battery = soft(strained()), ldfjax.Storage.build(bus=[7], power=0.2, energy=0.5)
    oracle = schedule_with_cvxpy if model == "linear" else schedule_with_ipopt
    hours = np.linspace(0.5, 1.5, 12)
    ours, theirs = (
        ldfjax.schedule(day, battery, hours=hours, model=model),
        oracle(day, battery, hours=hours),
    )
    assert_allclose(ours.cost, theirs.cost, rtol=1e-6)
    assert_allclose(ours.price_p, theirs.price_p, 1e-5, 1e-3)
    assert ours.flow_violation.max() > 0.01


@pytest.mark.parametrize("model", MODELS)
def test_just_above_a_limits_own_price_the_answer_is_the_hard_one(model):
    batch = strained().replace(rating_kinds="power")
    hard = ldfjax.solve(batch, model=model)
    ok = np.asarray(hard.ok)
    assert 2 < ok.sum() < 10 and (hard.flow_price[ok] > 1).any()
    voltage, flow = (
        np.nan_to_num(1.01 * abs(x)) + 1 for x in (hard.voltage_price, hard.flow_price)
    )
    found = ldfjax.solve(batch.with_soft_limits(voltage=voltage, flow=flow), model=model)
    assert found.ok.all()
    for name in ("cost", "p_gen", "price_p", "flow_price", "voltage_price", "flow_violation"):
        assert_allclose(getattr(found, name)[ok], getattr(hard, name)[ok], 1e-5, 1e-4, err_msg=name)


@pytest.mark.parametrize("model", MODELS)
def test_an_overload_is_paid_for_once_although_both_ends_have_it(model):
    feeder = pair(flow_limit=0.99, r=1e-4, x=1e-4).with_soft_limits(flow=1e3)
    found = ldfjax.solve(feeder, model=model)
    assert found.is_global
    assert_allclose(found.flow_violation, 0.01, rtol=0.02)
    assert_allclose(found.cost, 50 + 1e3 * found.flow_violation.sum(), rtol=2e-3)


@pytest.mark.parametrize("smoothing", [0.0, 1e-3])
@pytest.mark.parametrize("model", MODELS)
def test_derivatives_by_every_field_match_differences(model, smoothing):
    def outputs(feeder):
        return floats(ldfjax.solve(feeder, model=model, smoothing=smoothing))

    one = soft(strained()).select(8)
    copies, direction = one_direction_per_field(one, np.random.default_rng(0))
    values, slopes = jax.jvp(outputs, (copies,), (direction,))
    assert min(values["voltage_violation"].max(), values["flow_violation"].max()) > 1e-3
    assert_matches_differences(slopes, outputs, copies, direction, price=50.0)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_the_gradient_is_the_prices_and_a_start_saves_iterations(model):
    batch = soft(strained()).broadcast()
    cold = ldfjax.solve(batch, model=model)
    slopes = jax.grad(lambda feeder: ldfjax.solve(feeder, model=model).cost.sum())(batch)
    assert_allclose(slopes.p_demand, cold.price_p, atol=1e-5)
    warm = ldfjax.solve(batch, model=model, start=cold)
    assert_allclose(warm.cost, cold.cost, rtol=1e-7)
    assert warm.iterations.mean() < 0.8 * cold.iterations.mean()


def test_project_gives_way_only_where_it_must():
    feeder = pair(flow_limit=0.5, r=0.0, x=0.0).add_generator(2, cost=0.0, p_max=[[0.8], [0.2]])
    safe = ldfjax.project(feeder.with_soft_limits(flow=10.0), p_gen=0.0)
    assert_allclose(safe.p_gen[:, 1], [0.5, 0.2], atol=1e-6)
    assert_allclose(safe.flow_violation[:, 0], [0.0, 0.3], atol=1e-6)


def test_what_has_no_price_stays_hard():
    feeder = pair(flow_limit=[[0.5], [2.0], [2.0], [0.0]], v_min=[[0.9], [0.995], [0.995], [0.9]])
    prices = dict(voltage=[[1e3], [1e3], [np.inf], [1e3]], flow=[[np.inf], [1.0], [1.0], [1.0]])
    status = ldfjax.solve(feeder.with_soft_limits(**prices)).status
    assert status.tolist() == [Status.INFEASIBLE, Status.OK, Status.INFEASIBLE, Status.INFEASIBLE]


def test_a_price_may_be_traced_but_is_never_ignored():
    feeder = pair(flow_limit=0.5)
    slope = jax.grad(lambda price: ldfjax.solve(feeder.with_soft_limits(flow=price)).cost)(10.0)
    assert_allclose(slope, (1 - 0.5**2) / (2 * 0.5), rtol=1e-6)
    assert feeder.replace(flow_penalty=10.0).has_soft_limits
    status = jax.jit(lambda x: ldfjax.solve(feeder.replace(flow_penalty=x)).status)(jnp.ones(1))
    assert status == Status.INVALID


def test_refusals():
    with pytest.raises(InputError, match="needs a price"):
        pair().with_soft_limits()
    with pytest.raises(InputError, match="must be positive"):
        pair().with_soft_limits(voltage=0.0)
    with pytest.raises(InputError, match="no soft limits"):
        ldfjax.solve(soft(pair()), backend="cvxpylayers")


def test_behind_a_tap_a_rating_in_current_is_paid_at_the_dearer_end():
    """The sending end has the greater excess, but the other more per unit of its voltage."""
    feeder = ldfjax.Feeder.build(
        bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 2.0], branch_from=[1], branch_to=[2], r=0.005,
        x=0.0, tap=1.05, flow_limit=0.5, rating_kinds="current", gen_bus=[1], gen_cost=20.0,
    )  # fmt: skip
    found = ldfjax.solve(feeder.with_soft_limits(flow=300.0), model="ac")
    loss = 0.005 * 1.05**2  # per squared MW that is sent
    sent = (1 - np.sqrt(1 - 8 * loss)) / (2 * loss)
    assert found.is_global
    assert_allclose(found.cost, 20 * sent + 300 * (sent**2 - 0.5**2) / (2 * 0.5), rtol=1e-7)
