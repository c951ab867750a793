import jax
import numpy as np
import pytest

from experiments.feeders import random_feeder
from ldfjax import Feeder, InputError
from ldfjax.pricing import path_bound, theorem1_bound, theorem1_constant
from tests.pricing.cases import counterexample, path_bound_by_brute_force


def fork():
    """0-1-2-3 and 1-4, with generators at 0 and 3. Buses 1, 2 and 4 are load buses."""
    return Feeder.build(
        bus_ids=range(5),
        slack_bus=0,
        p_demand=1.0,
        branch_from=[0, 1, 3, 1],
        branch_to=[1, 2, 2, 4],
        r=0.01,
        x=0.01,
        gen_bus=[0, 3],
        gen_cost=[50.0, 10.0],
    )


def test_k_counts_the_load_buses_below_the_highest_binding_line():
    binding = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0]], bool)
    np.testing.assert_allclose(theorem1_constant(fork(), binding), 2**0.5 * np.array([3, 1, 0, 0]))


def test_theorem1_ignores_the_tiny_price_of_a_slack_line_and_takes_c_flow():
    flow_price = np.array([[1e-8, 2.0, 3.0, 0.0], [0.0, -2.0, -3.0, 0.0]])
    np.testing.assert_allclose(theorem1_bound(fork(), flow_price), 5 * 2**0.5)


def test_path_bound_is_the_dearest_path_to_a_generator():
    np.testing.assert_allclose(path_bound(fork(), np.array([1.0, 2, 4, 8])), [7, 6, 4, 7, 14])


def test_a_known_redispatch_gives_the_cheapest_paths_to_generators_that_moved_each_way():
    feeder = fork().add_generator([1, 4], cost=1.0, p_max=1.0)  # now at 0, 3, 1 and 4
    redispatch = np.array([[1.0, -1, 0, -1], [1, -1, 1, -1], [1, -1, 0, 0], [0, 0, 0, 0]])
    change = np.zeros((4, 5))
    change[2, 4] = -3  # at bus 4 this takes 3 from the rise, of 14, and adds 3 to the fall, of 9
    flow_price = np.array([1.0, 2, 4, 8])
    found = path_bound(feeder, flow_price, voltage_change=change, redispatch=redispatch)
    expected = [[7, 6, 4, 7, 9], [7, 6, 4, 6, 8], [7, 6, 4, 7, 12], [9, 8, 10, 14, 14]]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(("shape", "substations"), [("tree", 3), ("star", 2)])
def test_path_bound_matches_brute_force_even_with_ties(shape, substations):
    feeder = random_feeder(0, 30, shape=shape, substations=substations, shuffle=True, reverse=True)
    rng = np.random.default_rng(0)
    flow_price = rng.integers(0, 3, (40, 30 - substations)) * rng.choice([0, 1.0], (40, 1))
    flow_price[20:] += rng.exponential(size=flow_price[20:].shape)
    change = rng.integers(-2, 3, (40, 30)) * rng.choice([0, 1.0, 3.3], (40, 1))
    redispatch = rng.integers(-1, 2, (40, len(feeder.gen_bus))) * rng.choice([0, 1.0], (40, 1))
    rows = zip(flow_price, change, redispatch, strict=True)
    expected = [path_bound_by_brute_force(feeder.tree, *row) for row in rows]
    found = path_bound(feeder, flow_price, voltage_change=change, redispatch=redispatch)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    farthest, still = path_bound(feeder, flow_price, voltage_change=change), ~redispatch.any(axis=1)
    assert still.any() and (found <= farthest).all()
    np.testing.assert_allclose(farthest[still], np.array(expected)[still], atol=1e-12)


def test_path_bound_rises_with_each_line_on_the_longest_path():
    slope = jax.jit(jax.grad(lambda price: path_bound(fork(), price)[4]))(np.array([1.0, 2, 4, 8]))
    np.testing.assert_allclose(slope, [0, 1, 1, 1])


@pytest.mark.parametrize("shape", ["chain", "star"])
def test_the_work_grows_linearly_with_the_buses(shape):
    def bytes_touched(buses):
        feeder = random_feeder(0, buses, shape=shape)
        return jax.jit(path_bound).lower(feeder, feeder.r).cost_analysis()["bytes accessed"]

    assert bytes_touched(65536) < 20 * bytes_touched(4096)  # XLA fuses small arrays further


def test_an_unknown_flow_price_gives_unknown_bounds():
    flow_price = np.array([[np.nan, 1.0], [1.0, 1.0]])
    for bound in (path_bound, theorem1_bound):
        found = bound(counterexample(), flow_price)
        assert np.isnan(found[0]).all() and np.isfinite(found[1]).all()


def test_flow_prices_of_the_wrong_length_are_refused():
    with pytest.raises(InputError, match="one entry per branch: 4"):
        path_bound(fork(), np.ones(5))
