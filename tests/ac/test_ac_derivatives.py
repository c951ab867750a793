"""Derivatives of AC solutions against central differences."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.agreement.ac_instances import ac_instances
from experiments.oracle.polar import solve_with_ipopt
from ldfjax.network.fields import FIELDS, PENALTIES, VOLTAGE_SHARES
from tests.differences import (
    assert_matches_differences,
    floats,
    one_direction_per_field,
    side_by_side,
    weighted_sum,
)

FAMILIES = ("inverters", "tight voltage", "all at once", "negative price")
# The families have none of these. See test_real_networks.py and layer/test_soft_limits.py.
TESTED_APART = {*VOLTAGE_SHARES, *PENALTIES.values(), "charging_p", "charging_q", "q_per_p"}


def smooth_feeders(family):
    """Curved costs and unequal limits leave one optimum, away from any kink."""
    feeder = jax.device_get(ac_instances(0, 0, family, 4))
    room = 0.01 * (feeder.p_min == feeder.p_max), 0.01 * (feeder.q_min == feeder.q_max)
    feeder = feeder.replace(
        gen_cost_quadratic=feeder.gen_cost_quadratic + 0.5,
        reactive_cost_quadratic=feeder.reactive_cost_quadratic + 2,
        p_min=feeder.p_min - 0.001,
        p_max=feeder.p_max + room[0],
        q_max=feeder.q_max + room[1],
    )
    return [feeder.select(at) for at in np.flatnonzero(ldfjax.solve(feeder, model="ac").ok)]


def outputs(feeder, smoothing=0.0, **options):
    return floats(ldfjax.solve(feeder, smoothing=smoothing, **options))


@partial(jax.jit, static_argnames=("model", "backend"))
def push_forward(feeder, direction, smoothing, **options):
    return jax.jvp(partial(outputs, smoothing=smoothing, **options), (feeder,), (direction,))


@pytest.mark.parametrize("smoothing", [0.0, 1e-2])
@pytest.mark.parametrize(("model", "backend"), [("ac", "cpu"), ("ac", "xla"), ("linear", "cpu")])
def test_every_output_by_every_field(model, backend, smoothing):
    rng, felt = np.random.default_rng(0), np.zeros(len(FIELDS), bool)
    for feeder in (feeder for family in FAMILIES for feeder in smooth_feeders(family)):
        batch, direction = one_direction_per_field(feeder, rng)
        run = partial(
            push_forward, direction=direction, smoothing=smoothing, model=model, backend=backend
        )
        slopes, price = run(batch)[1], abs(feeder.gen_cost).max()
        assert_matches_differences(slopes, lambda x, run=run: run(x)[0], batch, direction, price)
        felt |= abs(np.asarray(side_by_side(slopes))).max(axis=1) > 1e-4
    unfelt = {name for name, seen in zip(FIELDS, felt, strict=True) if not seen}
    assert unfelt == TESTED_APART


@pytest.mark.parametrize("family", ["inverters", "all at once", "negative price"])
@pytest.mark.slow
def test_reverse_mode_and_second_derivatives(family):
    feeder = smooth_feeders(family)[0]
    assert ldfjax.solve(feeder, model="ac").is_global == (family == "inverters")
    batch, direction = one_direction_per_field(feeder, np.random.default_rng(0))
    gradient, curvature = hessian_product(batch, direction)

    forward = push_forward(batch, direction, 0.0, model="ac", backend="cpu")[1]
    along = np.vdot(gradient["all"], side_by_side(direction))
    assert_allclose(along, weighted_sum(forward), rtol=1e-6)

    assert_matches_differences(
        curvature, lambda x: hessian_product(x, direction)[0], batch, direction
    )


@jax.jit
def hessian_product(batch, direction):
    # Differences magnify what a solve leaves of its tolerance, and a second solve removes that.
    options = {"model": "ac", "start": ldfjax.solve(batch, model="ac")}
    gradient = jax.grad(lambda feeder: weighted_sum(outputs(feeder, **options)))
    return jax.jvp(lambda x: {"all": side_by_side(gradient(x))}, (batch,), (direction,))


def test_gradients_through_the_dispatch_are_ipopts_prices_and_ignore_failures():
    feeder = ldfjax.load("case69_solar")
    batch = feeder.replace(p_demand=np.array([[1.0], [50.0], [np.nan], [0.6]]) * feeder.p_demand)

    def cost(batch):
        solution = ldfjax.solve(batch, model="ac")
        return (solution.p_gen @ feeder.gen_cost).sum(), solution

    found, solution = jax.jit(jax.grad(cost, has_aux=True))(batch)
    good = np.array([0, 3])
    near = solve_with_ipopt(batch.select(good), start=jax.tree.map(lambda x: x[good], solution))
    assert not solution.is_global[good].any()  # some losses have a negative price
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    assert not found.p_demand[1:3].any()
    assert_allclose(found.p_demand[good], near.price_p, atol=1e-5 * feeder.gen_cost.max())
    assert_allclose(found.q_demand, near.price_q.sum(axis=0), atol=1e-5 * feeder.gen_cost.max())
