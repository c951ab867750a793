import jax
import numpy as np

from ldfjax.pricing import Multipliers, cost_lower_bound
from tests.pricing.cases import counterexample


def bound(feeder, *prices):
    return cost_lower_bound(feeder, Multipliers.from_prices(feeder, *prices))


def test_the_bound_is_the_cost_at_the_optimal_prices(awkward):
    feeders, solution = awkward
    found = bound(feeders, solution.price_p, solution.price_q, solution.voltage_price)
    np.testing.assert_allclose(found, solution.cost, rtol=1e-7)


def test_wrong_prices_give_a_finite_bound_below_the_cost(awkward):
    feeders, solution = awkward
    rng = np.random.default_rng(0)
    size = np.geomspace(1e-4, 100, 200)[:, None, None]
    prices = solution.price_p, solution.price_q, solution.voltage_price
    found = bound(feeders, *(x + size * rng.normal(size=(200, *x.shape)) for x in prices))
    assert np.isfinite(found).all() and (found <= solution.cost + 1e-8).all()


def test_power_balance_caps_an_unlimited_substation():
    # At 5 everywhere demand pays 5. The substation gains 2 on 1 MW, and the generator 4 on 1 MW.
    np.testing.assert_allclose(bound(counterexample(), 5.0, 0.0), -1)


def test_two_unlimited_generators_make_a_wrong_price_worthless():
    feeder = counterexample().replace(q_min=-np.inf, q_max=np.inf)
    price_q = np.array([[1e-9] * 3, [0.1] * 3])
    np.testing.assert_allclose(bound(feeder, np.array([3.0, 3, 1]), price_q), [2, -np.inf])


def test_the_bound_falls_with_each_rating_at_its_flow_price():
    feeder = counterexample()
    multipliers = Multipliers.from_prices(feeder, np.array([3.0, 3, 1]), 0.0)
    slopes = jax.jit(jax.grad(cost_lower_bound, argnums=(0, 1)))(feeder, multipliers)
    np.testing.assert_allclose(slopes[0].flow_limit, [0, -2])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_float32_stays_float32_and_a_huge_limit_does_not_spoil_the_bound():
    with jax.enable_x64(False):
        feeder = counterexample().replace(p_max=[1e9, 2.0], p_min=[-1e9, 0.0])
        found = bound(feeder, np.array([[3, 3, 1], [2.5, 2.5, 1]], np.float32), 0.0)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found[0], 2, rtol=1e-6)
    assert found[1] <= 2


def test_the_bound_is_tight_and_safe_with_inverter_limits_and_free_voltage(modern):
    feeders, solution = modern
    rng = np.random.default_rng(0)
    size = np.append(0, np.geomspace(1e-4, 100, 50))[:, None, None]
    prices = solution.price_p, solution.price_q, solution.voltage_price
    found = bound(feeders, *(x + size * rng.normal(size=(51, *x.shape)) for x in prices))
    np.testing.assert_allclose(found[0], solution.cost, rtol=1e-7)
    assert (found <= solution.cost + 1e-8).all()
