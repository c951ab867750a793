"""Implicit derivatives against the duals and against finite differences, on both drivers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax.solver.targets.cpu import threads
from tests.differences import floats, one_direction_per_field

EVERYTHING = dict.fromkeys(["shuffle", "reverse", "taps", "quadratic", "reactive_costs"], True)
SMALL = EVERYTHING | {"buses": 16, "substations": 2}
# Its bounds have unequal weights. Taps would curve it so that no one step suits every difference.
DEEP = EVERYTHING | {"buses": 200, "shape": "chain", "taps": False}


@partial(jax.jit, static_argnums=(2, 3))
def push_forward(feeder, direction, backend, smoothing):
    solve = partial(ldfjax.solve, backend=backend, smoothing=smoothing)
    return jax.jvp(lambda feeder: floats(solve(feeder)), (feeder,), (direction,))


@pytest.mark.parametrize(
    ("smoothing", "kind"),
    [(0.0, SMALL), (1e-3, SMALL), (1e-3, DEEP)],
    ids=["exact", "smoothed", "smoothed and deep"],
)
def test_every_output_by_every_field_matches_finite_differences(backend, smoothing, kind):
    worst = {}
    for seed in range(6):
        feeder = random_feeder(seed, layout_seed=0, **kind)
        batch, direction = one_direction_per_field(feeder, np.random.default_rng(seed))
        run = partial(push_forward, direction=direction, backend=backend, smoothing=smoothing)
        value, derivative = run(batch)
        ahead, behind = (
            run(jax.tree.map(lambda x, dx, h=h: x + h * dx, batch, direction))[0]
            for h in (1e-6, -1e-6)
        )
        for name in value:
            expected = np.reshape((ahead[name] - behind[name]) / 2e-6, (len(batch.r), -1))
            error = abs(derivative[name].reshape(expected.shape) - expected).max(axis=1)
            # A derivative of zero has no relative error, so it is judged in the output's own unit.
            unit = feeder.gen_cost.max() if "price" in name or name == "cost" else 1.0
            size = abs(expected).max(axis=1) + 1e-3 * unit
            worst[name] = np.maximum(worst.get(name, 0), (error / size).max())
    assert np.max(list(worst.values())) < 1e-4, worst


def test_derivatives_with_linear_costs_match_finite_differences_on_case141(backend):
    batch = ldfjax.sample_scenarios(ldfjax.load("case141_der"), 16)
    batch = batch.select(np.flatnonzero(ldfjax.solve(batch).ok))
    rng = np.random.default_rng(0)
    moving = {
        name: getattr(batch, name) * rng.uniform(-1, 1, getattr(batch, name).shape)
        for name in ("p_demand", "q_demand", "flow_limit", "gen_cost")
    }
    direction = jax.tree.map(jnp.zeros_like, batch).replace(**moving)
    _, derivative = push_forward(batch, direction, backend, 0.0)
    ahead, behind = (
        floats(ldfjax.solve(jax.tree.map(lambda x, dx, h=h: x + h * dx, batch, direction)))
        for h in (1e-5, -1e-5)
    )
    # Most scenarios price no reactive power at all, so the two prices are judged as one vector.
    for names in (["p_gen"], ["q_gen"], ["price_p", "price_q"], ["flow_price"], ["voltage"]):
        expected = np.hstack([(ahead[name] - behind[name]) / 2e-5 for name in names])
        error = abs(np.hstack([derivative[name] for name in names]) - expected)
        assert (error.max(axis=1) < 1e-4 * abs(expected).max(axis=1)).all(), names


def test_gradients_through_the_dispatch_equal_the_duals_and_ignore_failed_scenarios(backend):
    feeder = random_feeder(1, 30, reverse=True, shuffle=True)
    factors = np.array([0.9, 50.0, 1.0, np.nan, 1.1])[:, None]  # two of these cannot be solved
    batch, good = feeder.replace(p_demand=factors * feeder.p_demand), np.array([0, 2, 4])

    @jax.jit
    @jax.grad
    def gradient(batch):  # the total is NaN, and its gradient must not be
        return (ldfjax.solve(batch, backend=backend).p_gen @ feeder.gen_cost).sum()

    found, duals = gradient(batch), solve_with_cvxpy(batch.select(good))
    assert duals.flow_price.max() > 1
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    assert not found.p_demand[1::2].any()
    tolerance = 1e-5 * feeder.gen_cost.max()
    assert_allclose(found.p_demand[good], duals.price_p, 0, tolerance)
    assert_allclose(found.q_demand, duals.price_q.sum(axis=0), 0, tolerance)
    assert_allclose(found.flow_limit, -duals.flow_price.sum(axis=0), 0, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("buses", "shape", "count"), [(1_600, "chain", 5), (6_100, "tree", 3)])
def test_gradients_equal_the_duals_on_large_feeders(buses, shape, count, monkeypatch):
    monkeypatch.setattr(
        "ldfjax.solver.targets.cpu.threads.cores", lambda: 2
    )  # so that lanes are used
    feeder = random_feeder(0, buses, shape=shape)

    def cost(p_demand):
        solution = ldfjax.solve(feeder.replace(p_demand=p_demand))
        return (solution.p_gen @ feeder.gen_cost).sum(), solution.price_p

    demand = np.linspace(0.99, 1.0, count)[:, None] * feeder.p_demand
    gradient, prices = jax.grad(cost, has_aux=True)(demand)
    assert_allclose(gradient, prices, atol=1e-5 * feeder.gen_cost.max(), equal_nan=False)


def test_prices_and_gradients_do_not_depend_on_what_scratch_memory_held(monkeypatch):
    def all_nan(size, usual=threads._scratch):
        memory = usual(size)
        memory.owner[:] = 255
        return memory

    monkeypatch.setattr(threads, "_scratch", all_nan)
    feeder = random_feeder(0, 30)

    def cost(p_demand):
        solution = ldfjax.solve(feeder.replace(p_demand=p_demand), backend="cpu")
        return solution.p_gen @ feeder.gen_cost, solution.price_p

    expected = solve_with_cvxpy(feeder).price_p
    for found in jax.grad(cost, has_aux=True)(feeder.p_demand):
        assert_allclose(found, expected, atol=1e-5 * feeder.gen_cost.max(), equal_nan=False)


def test_reverse_mode_is_the_transpose_of_forward_mode(backend):
    feeder = random_feeder(0, 16, substations=2, layout_seed=0, **EVERYTHING)
    batch, direction = one_direction_per_field(feeder, np.random.default_rng(0))
    value, forward = push_forward(batch, direction, backend, 0.0)
    flat, unravel = ravel_pytree(value)
    weights = np.random.default_rng(1).normal(size=flat.shape)

    @jax.jit
    def pull_back(batch):
        _, transpose = jax.vjp(lambda f: floats(ldfjax.solve(f, backend=backend)), batch)
        return ravel_pytree(transpose(unravel(weights)))[0]

    expected = ravel_pytree(forward)[0] @ weights
    assert_allclose(pull_back(batch) @ ravel_pytree(direction)[0], expected, rtol=1e-7)


def test_a_fixed_generator_is_priced_on_the_bound_that_would_pay():
    feeder = random_feeder(0, 6).replace(flow_limit=np.inf, v_min=0.5, v_max=2.0, gen_cost=50.0)
    feeder = feeder.replace(p_max=[10.0, 0.0]).add_generator([2, 3], cost=[20.0, 90.0], p_max=0.0)
    for cost in (lambda s: s.cost, lambda s: s.p_gen @ feeder.gen_cost):
        found = jax.jit(jax.grad(lambda f, cost=cost: cost(ldfjax.solve(f))))(feeder)
        assert_allclose(found.p_max[2:], [20 - 50, 0], atol=1e-5)
        assert_allclose(found.p_min[2:], [0, 90 - 50], atol=1e-5)
        assert not found.flow_limit.any()
