"""Where an output jumps, its gradient has the size of the slopes on either side, not the jump's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ldfjax
from tests.chain import INF, chain

MODELS = ["linear", "ac"]
STEP = 1e-4

# Each is a feeder that sits on a jump, the output that jumps, and the field that makes it.
SERIES = dict(flow_limit=[INF, 0.5, 0.5], p_max=[INF, 0.0, 2.0])
FAMILIES = {
    "ratings in series, by demand": (SERIES, "price_p", "p_demand"),
    "ratings in series, by rating": (SERIES, "price_p", "flow_limit"),
    "zero demand": (dict(p_demand=0.0), "price_p", "p_demand"),
    "a plant just full": (dict(p_demand=[0.0, 0.0, 0.0, 2.0]), "price_p", "p_max"),
    "equal costs": (dict(gen_cost=[50.0, 20.0, 20.0]), "p_gen", "gen_cost"),
    "free solar": (dict(gen_cost=[50.0, 0.0, 0.0]), "p_gen", "gen_cost"),
    "free reactive power": (dict(q_min=-1.0, q_max=1.0), "q_gen", "reactive_cost"),
}


def assert_slopes_are_those_nearby(function, at, *, directions=3):
    """Compare the gradient with differences that lie wholly on one side of `at`.

    Each entry of the function's value is a scenario, which the same row of `at` belongs to.
    """
    gradient = jax.grad(lambda x: function(x).sum())(at)
    assert np.isfinite(function(at)).all() and np.isfinite(gradient).all()
    slopes, nearby = [], []
    for direction in np.random.default_rng(0).normal(size=(directions, *at.shape)):
        slopes.append((gradient * direction).reshape(function(at).size, -1).sum(axis=-1))
        for step in (STEP * direction, -STEP * direction):  # one side may be infeasible
            nearby.append(np.ravel(function(at + 2 * step) - function(at + step)) / STEP)
    largest = np.nan_to_num(np.abs(nearby)).max(axis=0)
    np.testing.assert_array_less(np.abs(slopes).max(axis=0), 2 * largest + 0.1)


def weighted(values):
    """A sum in which the entries' changes cannot cancel by symmetry."""
    return jnp.mean(values * jnp.linspace(1, 2, values.shape[-1]), axis=-1)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("family", FAMILIES)
def test_solve(family, model):
    changes, output, field = FAMILIES[family]
    feeder = chain(**changes)

    def function(x):
        return weighted(getattr(ldfjax.solve(feeder.replace(**{field: x}), model=model), output))

    assert_slopes_are_those_nearby(function, getattr(feeder, field))


def through_a_schedule(family, model, efficiency=1.0):
    """A family's output as a function of its field, over three periods with a lossless battery."""
    changes, output, field = FAMILIES.get(family, (dict(p_max=[INF, 0, 0]), "stored", "gen_cost"))
    day = chain(**changes)
    day = day.replace(**{field: jnp.tile(getattr(day, field), (3, 1))}).broadcast()
    battery = ldfjax.Storage.build(bus=[0], power=0.2, energy=0.4, efficiency=efficiency)

    def function(x):
        plan = ldfjax.schedule(day.replace(**{field: x}), battery, model=model)
        return weighted(getattr(plan, output).ravel())

    return function, getattr(day, field)


# In a battery that loses nothing, the tie-break between charging and discharging makes a tiny step,
# which the solver takes for a kink. Each family has its scale of power in MW.
STEPPED = {"zero demand": 0.02, "a plant just full": 2.0}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("family", [*sorted(FAMILIES.keys() - STEPPED), "an idle battery"])
@pytest.mark.slow
def test_schedule(family, model):
    assert_slopes_are_those_nearby(*through_a_schedule(family, model))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("family", STEPPED)
@pytest.mark.slow
def test_schedule_with_a_battery_that_has_losses(family, model):
    assert_slopes_are_those_nearby(*through_a_schedule(family, model, efficiency=0.9))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("family", STEPPED)
@pytest.mark.slow
def test_a_slope_on_the_step_of_a_tie_break_is_steeper_but_bounded(family, model):
    """A known limit: it exceeds the slopes nearby, but not price over power."""
    function, at = through_a_schedule(family, model)
    assert np.abs(jax.grad(function)(at)).max() < 50.0 / STEPPED[family]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("field", ["p_demand", "flow_limit"])
def test_the_default_feeder_with_its_own_ratings(field, model):
    feeder = ldfjax.load("case141_der")
    batch = ldfjax.sample_scenarios(feeder, 8).replace(flow_limit=feeder.flow_limit).broadcast()

    def mean_price(x):
        return ldfjax.solve(batch.replace(**{field: x}), model=model).price_p.mean(axis=-1)

    assert_slopes_are_those_nearby(mean_price, getattr(batch, field))


@pytest.mark.parametrize("model", MODELS)
def test_the_rare_jumps_among_sampled_scenarios(model):
    """The steepest few of a thousand scenarios are no steeper than their surroundings."""
    batch = ldfjax.sample_scenarios(ldfjax.load("case69_solar"), 1000, recipe="solar")

    def mean_price(p_demand, batch):
        return ldfjax.solve(batch.replace(p_demand=p_demand), model=model).price_p.mean(axis=-1)

    gradient = jax.grad(lambda x: mean_price(x, batch).sum())(batch.p_demand)
    steepest = batch.select(np.argsort(np.abs(gradient).max(axis=-1))[-8:])
    assert_slopes_are_those_nearby(lambda x: mean_price(x, steepest), steepest.p_demand)


@pytest.mark.parametrize("family", FAMILIES)
def test_what_does_not_jump_keeps_its_derivative(family):
    """Without losses the generators follow demand, and the cost's subgradient is the price."""
    feeder = chain(**FAMILIES[family][0] | dict(p_min=[-INF, 0.0, 0.0]))

    def solve(p_demand):
        return ldfjax.solve(feeder.replace(p_demand=p_demand))

    supply = jax.grad(lambda x: solve(x).p_gen.sum())(feeder.p_demand)
    price = jax.grad(lambda x: solve(x).cost)(feeder.p_demand)
    np.testing.assert_allclose(supply, 1, atol=1e-4)
    np.testing.assert_allclose(price, solve(feeder.p_demand).price_p, atol=1e-6)
