import jax
import numpy as np
import pytest

from ldfjax import InputError
from ldfjax.pricing import track_prices
from tests.pricing.cases import counterexample


def track(*steps, threshold=0.25):
    """Follow six changes to the counterexample with a load of 0.3, where every price is 1."""
    start = counterexample().replace(p_demand=[0.0, 0.3, 0.0])
    feeders = [start.replace(**changes) for changes in steps]
    found = track_prices(jax.tree.map(lambda *fields: np.stack(fields), *feeders), threshold)
    return np.flatnonzero(found.solved).tolist(), np.asarray(found.price_p)[:, 1].round(5).tolist()


def loads(*sizes, **changes):
    return [{"p_demand": [0.0, size, 0.0], **changes} for size in sizes]


@pytest.mark.parametrize(
    "limit",
    [
        {},
        {"flow_limit": np.inf, "p_max": [np.inf, 0.5]},
        {"flow_limit": np.inf, "v_max": 1.01**0.5, "r": [0.0, 0.01]},
    ],
    ids=["line", "generator", "voltage"],
)
def test_a_solve_follows_each_crossing_of_a_limit_and_nothing_else(limit):
    solved, prices = track(*loads(0.3, 0.45, 0.55, 0.9, 0.6, 0.4, **limit))
    assert (solved, prices) == ([0, 2, 5], [1, 1, 3, 3, 3, 1])


@pytest.mark.parametrize(("threshold", "expected"), [(0.25, [0, 3]), (0.15, [0, 2, 4]), (9, [0])])
def test_a_drifting_price_is_held_until_it_passes_the_threshold(threshold, expected):
    steps = [{"gen_cost": [3.0, 1 + step / 10]} for step in range(6)]
    assert track(*steps, threshold=threshold)[0] == expected


def test_a_generator_that_is_undercut_triggers_a_solve():
    steps = [{"gen_cost": [cost, 1.0]} for cost in (3.0, 2.0, 1.1, 0.5, 0.5, 0.5)]
    assert track(*steps) == ([0, 3], [1, 1, 1, 0.5, 0.5, 0.5])


def test_a_rating_that_comes_or_goes_is_noticed():
    steps = [
        {"flow_limit": [np.inf, limit]} for limit in (np.inf, np.inf, 0.2, 0.2, np.inf, np.inf)
    ]
    assert track(*steps) == ([0, 2, 4], [1, 1, 3, 3, 1, 1])


def test_failed_steps_are_nan_and_are_never_held():
    solved, prices = track({}, {}, {"p_demand": 9.0}, {"p_demand": 9.0}, {}, {})
    assert solved == [0, 2, 3, 4]
    np.testing.assert_array_equal(prices, [1, 1, np.nan, np.nan, 1, 1])


def test_a_trigger_needs_a_series_and_a_threshold():
    with pytest.raises(InputError, match="one axis of steps"):
        track_prices(counterexample(), 1.0)
    with pytest.raises(InputError, match="0 or more"):
        track_prices(counterexample().replace(base_mva=[1.0, 1.0]), -1.0)
