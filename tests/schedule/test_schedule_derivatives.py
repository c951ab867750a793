"""Derivatives of schedules, and schedules under JAX's transformations."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import ldfjax
from experiments.agreement.horizon_instances import horizon_instances
from experiments.oracle import schedule_with_cvxpy
from tests.differences import (
    assert_matches_differences,
    floats,
    one_direction_per_field,
    weighted_sum,
)

pytestmark = pytest.mark.slow


def smooth_horizons(trap):
    """Curved costs and unequal limits leave one optimum. No number is at the edge of its range."""
    drawn = jax.device_get(horizon_instances(0, 0, trap, 3, periods=4))
    feeder, storage, hours = drawn
    feeder = feeder.replace(
        gen_cost_quadratic=feeder.gen_cost_quadratic + 0.5,
        reactive_cost_quadratic=feeder.reactive_cost_quadratic + 2,
        p_max=feeder.p_max + 0.01 * (feeder.p_min == feeder.p_max),
        q_max=feeder.q_max + 0.01 * (feeder.q_min == feeder.q_max),
    )
    storage = storage.replace(
        floor=0.1 * storage.energy,
        self_discharge=np.random.default_rng(0).uniform(0.005, 0.03, storage.floor.shape),
        final_max=1.2 * storage.final,
    )
    hours = hours * np.array([0.5, 1.0, 2.0, 0.75])
    return jax.device_get(drawn._replace(feeder=feeder, storage=storage, hours=hours))


def schedule(horizons, **options):
    return ldfjax.schedule(horizons.feeder, horizons.storage, hours=horizons.hours, **options)


@partial(jax.jit, static_argnames=("model", "backend"))
def push_forward(horizons, direction, smoothing, **options):
    def outputs(horizons):
        return floats(schedule(horizons, smoothing=smoothing, **options))

    return jax.jvp(outputs, (horizons,), (direction,))


def apart_from_a_negligible_slope(slopes, values, batch, direction):
    """Two batteries nearly tie, so the barrier alone moves their charges, by 4e-7 MW per `v_slack`.

    A derivative leaves the barrier out. Hold both under 1e-6 MW, and compare all else as usual.
    """
    is_other = ~direction.feeder.v_slack.reshape(len(slopes["cost"]), -1).any(axis=1)

    def masked(outputs):
        return outputs | {"charge": outputs["charge"] * is_other[:, None, None]}

    ahead, behind = (
        values(jax.tree.map(lambda x, dx, h=h: x + h * dx, batch, direction))["charge"]
        for h in (1e-4, -1e-4)
    )
    assert abs(np.array([slopes["charge"], (ahead - behind) / 2e-4])[:, ~is_other]).max() < 1e-6
    return masked(slopes), lambda x: masked(values(x))


@pytest.mark.parametrize("trap", ["every field varies", "solar at the ceiling", "negative prices"])
@pytest.mark.parametrize("smoothing", [0.0, 1e-2])
@pytest.mark.parametrize(("model", "backend"), [("linear", "cpu"), ("ac", "cpu"), ("ac", "xla")])
def test_every_output_by_every_number(model, backend, smoothing, trap):
    rng = np.random.default_rng(0)
    # At negative prices the second has several local optima in AC, and the drivers part.
    for at in range(1 if (backend, trap) == ("xla", "negative prices") else 2):
        batch, direction = one_direction_per_field(smooth_horizons(trap).select(at), rng)
        run = partial(push_forward, direction=direction, smoothing=smoothing, model=model)
        slopes, price = run(batch, backend=backend)[1], abs(batch.feeder.gen_cost).max()

        def values(x, run=run):
            return run(x, backend="cpu")[0]

        if (model, smoothing, trap) == ("linear", 0.0, "solar at the ceiling"):
            slopes, values = apart_from_a_negligible_slope(slopes, values, batch, direction)
        hops = (model, trap, at) == ("ac", "negative prices", 1)
        assert_matches_differences(slopes, values, batch, direction, price, either_side=hops)


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_reverse_mode_is_the_transpose_of_forward_mode(model):
    one = smooth_horizons("solar at the ceiling").select(0)
    batch, direction = one_direction_per_field(one, np.random.default_rng(0))
    forward = push_forward(batch, direction, 0.0, model=model, backend="cpu")[1]
    gradient = jax.jit(jax.grad(lambda h: weighted_sum(floats(schedule(h, model=model)))))(batch)
    along = ravel_pytree(gradient)[0] @ ravel_pytree(direction)[0]
    assert_allclose(along, weighted_sum(forward), rtol=1e-6)


@pytest.mark.parametrize("empty", ["power", "energy"])
def test_a_battery_of_no_size_has_the_value_of_its_first_unit(empty):
    feeder = horizon_instances(0, 0, "ordinary", 1, periods=4).feeder.select(0)
    storage = ldfjax.Storage.build(bus=[feeder.gen_bus[0]], power=1.0, energy=1.0, efficiency=0.95)
    nothing, little = (storage.replace(**{empty: size}) for size in (0.0, 1e-4))
    costs = [schedule_with_cvxpy(feeder, one).cost for one in (nothing, little)]
    value = (costs[1] - costs[0]) / 1e-4
    assert value < -1
    gradient = jax.grad(lambda storage: ldfjax.schedule(feeder, storage).cost)(nothing)
    assert_allclose(getattr(gradient, empty), [value], rtol=1e-3)


def test_a_failed_horizon_has_no_derivative_and_leaves_the_others_alone():
    feeder, storage, hours = drawn = smooth_horizons("ordinary")
    factors = np.ones((*hours.shape, 1))
    factors[1, 2], factors[2, 0] = 100.0, np.nan

    def cost(feeder, storage):
        plan = ldfjax.schedule(feeder, storage, hours=hours)
        return plan.cost.sum() + 0 * plan.stored.sum(), plan.status

    spoilt = feeder.replace(p_demand=factors * feeder.p_demand)
    found, status = jax.jit(jax.grad(cost, (0, 1), has_aux=True))(spoilt, storage)
    assert status.tolist() == [ldfjax.Status.OK, ldfjax.Status.INFEASIBLE, ldfjax.Status.INVALID]
    assert not any(np.any(leaf[1:]) for leaf in jax.tree.leaves(found))
    first = drawn.select(0)
    prices = schedule_with_cvxpy(first.feeder, first.storage, hours=first.hours).price_p
    assert_allclose(found[0].p_demand[0], hours[0, :, None] * prices, atol=1e-3)


def test_vmap_and_scan_in_a_float32_program_give_what_a_batch_does():
    drawn = smooth_horizons("every field varies")
    expected = jax.device_get(schedule(drawn))

    def total(horizons):
        plans = jax.lax.map(schedule, horizons)
        return plans.cost.sum(), plans

    with jax.enable_x64(False):
        narrow = jax.tree.map(np.float32, drawn)
        gradient, scanned = jax.jit(jax.grad(total, has_aux=True))(narrow)
        mapped = jax.jit(jax.vmap(schedule))(narrow)
    for plan in mapped, scanned:
        assert plan.stored.dtype == plan.cost.dtype == np.float32
        assert_allclose(plan.stored, expected.stored, atol=1e-4, equal_nan=False)
    assert_allclose(gradient.feeder.p_demand, drawn.hours[..., None] * expected.price_p, atol=1e-2)
