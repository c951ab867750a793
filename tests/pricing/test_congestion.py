import jax
import numpy as np
import pytest

import ldfjax
from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError
from ldfjax.pricing import price_components, price_distribution, unique_prices
from tests.pricing.cases import counterexample, path_bound_by_brute_force

CASES = {
    "counterexample": {},
    "uncongested": {"flow_limit": [np.inf, 5.0]},
    "load below the line": {"flow_limit": [0.4, np.inf], "p_demand": [1.0, 0.5, 0.0]},
    "ceiling": {"flow_limit": [0.2, np.inf], "p_demand": [1.0, 0.5, 0.0], "v_max": 1.03**0.5},
    "rated at the flow": {"flow_limit": [np.inf, 1.0]},
    "rated just above the flow": {"flow_limit": [np.inf, 1.001]},
    "generator just meets demand": {"flow_limit": [0.4, np.inf], "p_demand": [1.5, 0.5, 0.0]},
    "no more can be served": {"p_demand": [0.0, 1.0, 2.5]},
    "infeasible": {"p_demand": [0.0, 1.0, 9.0]},
}


@pytest.fixture(scope="module")
def variants():
    feeders = [counterexample().replace(**changes) for changes in CASES.values()]
    return jax.tree.map(lambda *fields: np.stack(fields), *feeders)


@pytest.fixture(scope="module")
def bounds(variants):
    return jax.device_get(ldfjax.congestion_bounds(variants))


@pytest.fixture(scope="module")
def case(bounds):
    return lambda name: jax.tree.map(lambda field: field[list(CASES).index(name)], bounds)


def test_theorem1_as_printed_fails_on_the_hand_counterexample(case):
    found = case("counterexample")
    np.testing.assert_allclose(found.change_p, [2, 2, 0], atol=1e-6)
    assert found.theorem1 == 0 and found.k == 0 and not found.theorem1_applies
    np.testing.assert_allclose(found.path_p, 2, atol=1e-6)
    assert found.path_applies and found.unique.all()


def test_theorem1_applies_with_a_load_below_the_binding_line(case):
    found = case("load below the line")
    np.testing.assert_allclose(found.change_p, [2, 0, 0], atol=1e-6)
    np.testing.assert_allclose(found.theorem1, 2 * 2**0.5, atol=1e-6)
    assert found.theorem1_applies


def test_theorem1_is_not_claimed_if_a_voltage_limit_binds_in_the_free_solve_alone(case):
    found = case("ceiling")
    assert found.congested.voltage.max() < 1.03**0.5 - 1e-3 and found.k > 1
    assert found.voltage_binds and found.path_applies and not found.theorem1_applies
    np.testing.assert_allclose(found.change_p, [0, -1, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["uncongested", "rated just above the flow"])
def test_a_slack_line_does_not_bind_and_changes_nothing(case, name):
    found = case(name)
    assert not found.binding.any() and found.theorem1 == 0 and found.unique.all()
    np.testing.assert_allclose(found.change_p, 0, atol=1e-4)


def test_a_rating_of_exactly_the_flow_flags_the_prices_that_it_leaves_open(case):
    assert case("rated at the flow").unique.tolist() == [False, False, True]
    assert unique_prices(counterexample(1.0)).tolist() == [False, False, True]


def test_a_price_with_no_upper_end_is_flagged_and_the_others_are_not(case):
    assert case("no more can be served").unique.tolist() == [True, True, False]


def test_neither_bound_is_claimed_if_the_uncongested_prices_are_not_unique(case):
    found = case("generator just meets demand")
    assert found.ok and found.k > 1 and not found.voltage_binds
    assert not (found.unique.any() or found.path_applies or found.theorem1_applies)


def test_a_failed_scenario_has_no_numbers_and_no_claims(case):
    found = case("infeasible")
    assert np.isnan([*found.change_p, *found.path_q, found.theorem1, found.k]).all()
    assert not (found.ok or found.path_applies or found.theorem1_applies or found.unique.any())


def test_vmap_in_float32_gives_what_a_batch_gives_in_float64(variants, bounds):
    with jax.enable_x64(False):
        narrow = jax.tree.map(lambda field: np.asarray(field, np.float32), variants)
        found = jax.jit(jax.vmap(ldfjax.congestion_bounds))(narrow)
    assert found.path_p.dtype == found.theorem1.dtype == np.float32
    np.testing.assert_array_equal(found.unique, bounds.unique)
    unique = bounds.unique.all(axis=-1) | ~bounds.ok  # elsewhere a whole range of prices is right
    assert unique.sum() == 6
    for name in ("change_p", "path_p", "path_q", "theorem1", "theorem1_applies"):
        values = (np.asarray(getattr(each, name))[unique] for each in (found, bounds))
        np.testing.assert_allclose(*values, atol=1e-3)


def test_changes_and_bounds_match_cvxpy_and_brute_force_on_awkward_feeders(awkward):
    feeders, congested = awkward
    unlimited = feeders.replace(flow_limit=np.full(feeders.flow_limit.shape, np.inf))
    free, found = solve_with_cvxpy(unlimited), jax.device_get(ldfjax.congestion_bounds(feeders))
    np.testing.assert_allclose(found.change_p, congested.price_p - free.price_p, atol=1e-3)
    np.testing.assert_allclose(found.change_q, congested.price_q - free.price_q, atol=1e-3)
    voltage = (
        price_components(feeders, congested).voltage - price_components(unlimited, free).voltage
    )
    moves = np.stack([congested.p_gen - free.p_gen, congested.q_gen - free.q_gen], axis=1).round(3)
    for row, (path, change) in enumerate(
        [(found.path_p, found.change_p), (found.path_q, found.change_q)]
    ):
        rows = zip(congested.flow_price, np.asarray(voltage)[:, row], moves[:, row], strict=True)
        expected = [path_bound_by_brute_force(feeders.tree, *given) for given in rows]
        np.testing.assert_allclose(path, expected, atol=1e-3)
        assert found.path_applies.all() and (abs(change) <= path + 1e-6).all()


def test_the_distribution_weighs_the_scenarios_that_were_solved(bounds):
    weights = [1, 3, 0, 0, 0, 0, 0, 0, 4]  # the counterexample, uncongested, and infeasible
    found = price_distribution(bounds, weights=weights, levels=(0.5, 0.9))
    assert (found.solved, found.path_applies, found.theorem1_applies) == (0.5, 1, 0)
    np.testing.assert_allclose(found.binding, [0, 0.25])
    np.testing.assert_allclose(found.price_p.mean, [1.5, 1.5, 1], atol=1e-6)
    np.testing.assert_allclose(found.price_p.std, [0.75**0.5, 0.75**0.5, 0], atol=1e-6)
    np.testing.assert_allclose(found.price_p.quantiles, [[1, 1, 1], [3, 3, 1]], atol=1e-6)
    np.testing.assert_allclose(found.change_p.mean, [0.5, 0.5, 0], atol=1e-6)
    np.testing.assert_allclose(found.path_p.quantiles, [[0] * 3, [2] * 3], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2]}, "the scenarios have .9,."),
        ({"weights": [-1] + [1] * 8}, "not negative"),
        ({"weights": [0] * 8 + [1]}, "No scenario was solved"),
        ({"levels": [95]}, "between 0 and 1"),
    ],
)
def test_a_distribution_refuses_what_it_cannot_summarise(bounds, options, message):
    with pytest.raises(InputError, match=message):
        price_distribution(bounds, **options)
