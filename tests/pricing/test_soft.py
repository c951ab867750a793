"""Pricing with soft limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.oracle import solve_with_cvxpy
from experiments.oracle.polar import solve_with_ipopt
from ldfjax import InputError, pricing
from tests.pricing.cases import as_found_in_the_field, awkward_feeders, counterexample


@pytest.fixture(scope="module")
def soft():
    """Overloaded feeders, whose ratings and voltage limits are cheap to break."""
    feeders = as_found_in_the_field(awkward_feeders(4))
    feeders = feeders.replace(flow_limit=np.minimum(0.5 * feeders.flow_limit, 9))
    return feeders.replace(v_min=0.99, v_max=1.01).with_soft_limits(voltage=40.0, flow=3.0)


@pytest.mark.parametrize("oracle", [solve_with_cvxpy, solve_with_ipopt])
def test_the_parts_add_up_to_the_oracles_prices(soft, oracle):
    expected = oracle(soft)
    solution = ldfjax.solve(soft, model=expected.model)
    parts = ldfjax.price_components(soft, solution)
    assert solution.flow_violation[:, soft.is_current_rated].max() > 0.05
    assert solution.voltage_violation.max() > 0.01
    assert_allclose([sum(parts.p), sum(parts.q)], [expected.price_p, expected.price_q], atol=1e-3)
    assert_allclose([sum(parts.p), sum(parts.q)], [solution.price_p, solution.price_q], atol=1e-6)


def test_the_dual_bound_is_cvxpys_cost_and_never_above_it(soft):
    rng, cost, solution = np.random.default_rng(0), solve_with_cvxpy(soft).cost, ldfjax.solve(soft)
    size = np.append(0, np.geomspace(1e-4, 100, 50))[:, None, None]
    prices = solution.price_p, solution.price_q, solution.voltage_price
    prices = [x + size * rng.normal(size=(51, *x.shape)) for x in prices]
    multipliers = pricing.Multipliers.from_prices(soft, *prices, voltage=solution.voltage)
    found = pricing.cost_lower_bound(soft, multipliers)
    assert_allclose(found[0], cost, rtol=1e-6)
    assert (found <= cost + 1e-6).all()


def test_a_penalty_is_among_the_marginal_costs_and_its_end_is_tracked():
    # Only the substation can serve bus 1, at 3 and an overload's 2 × (flow / 0.5).
    feeder = counterexample().replace(flow_limit=[0.5, 9], p_max=[9, 0]).with_soft_limits(flow=2.0)
    assert_allclose(ldfjax.marginal_costs(feeder).c_load[0], -2 * 1.0 / 0.5, rtol=1e-6)
    series = feeder.replace(p_demand=np.outer([0.52, 0.51, 0.49, 0.48], [0, 1, 0]))
    assert np.flatnonzero(pricing.track_prices(series, 0.5).solved).tolist() == [0, 2]
    with pytest.raises(InputError, match="no soft limits"):
        pricing.reduced_problem(feeder)
