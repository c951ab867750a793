import jax.numpy as jnp
import numpy as np
import pytest

from ldfjax import InputError, InputWarning
from ldfjax.planning import minimise
from ldfjax.planning.descent import Region, descend, minibatches
from tests.planning.towns import DEMANDS, town


def distance(x, batch, weights):
    return weights @ ((batch.p_demand - x) ** 2).sum(axis=-1)


@pytest.mark.parametrize(("batch_size", "error"), [(8, 1e-3), (4, 0.03)])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_least_squares_gives_the_weighted_mean_within_bounds(unit, batch_size, error):
    weights = np.arange(8.0)
    loss = lambda *arguments: unit * distance(*arguments)  # noqa: E731
    limits = {"scale": 3.0, "lower": [0.1, 0, 0], "upper": [9, 0.4, 9]}
    x = minimise(loss, np.zeros(3), town(), weights=weights, batch_size=batch_size, **limits)
    assert x == pytest.approx([0.1, 0.4, np.average(DEMANDS, weights=weights)], abs=error)


def test_minibatches_draw_scenarios_in_proportion_to_their_weights():
    weights = np.array([0.0, 0.5, 0.3, 0.0, 0.15, 0.05, 0.0])
    drawn = minibatches(weights, 4000, 3, seed=0).indices
    assert np.bincount(drawn.ravel(), minlength=7) / drawn.size == pytest.approx(weights, abs=0.01)


def test_a_budget_goes_where_it_earns_most():
    region = Region(np.ones(3), np.zeros(3), np.full(3, 0.8), np.array([1.0, 1.0, 2.0]), 1.0)
    earnings = lambda x, *_: (0.0, -np.array([3.0, 2.0, 3.0]))  # noqa: E731
    x, _ = descend(earnings, np.zeros(3), region, minibatches(np.ones(1), 200, 1, 0))
    assert x == pytest.approx([0.8, 0.2, 0], abs=1e-3)


def test_steps_with_a_failed_scenario_are_reported():
    def fails_when_heavy(x, batch, weights):
        return distance(x, batch, weights * jnp.where(batch.p_demand[:, 2] < 3, 1, jnp.nan))

    with pytest.warns(InputWarning, match=r"not finite in \d+ of 200 steps"):
        assert np.isfinite(
            minimise(fails_when_heavy, [0, 0, 0], town(), scale=3, batch_size=4)
        ).all()
    with pytest.raises(InputError, match="with_load_shedding"):
        minimise(fails_when_heavy, [0, 0, 0], town(), scale=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": [1, 2]}, "start's shape"),
        ({"scale": np.inf}, "finite"),
        ({"upper": -1}, "exceed"),
    ],
)
def test_bad_limits_are_named(options, message):
    with pytest.raises(InputError, match=message):
        minimise(distance, np.zeros(3), town(), **{"scale": 1} | options)
