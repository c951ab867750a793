import dataclasses

import jax
import numpy as np

import ldfjax
from ldfjax.pricing import load_buses
from tests.pricing.cases import counterexample


def test_marginal_costs_are_cvxpys_duals_in_the_papers_signs(awkward):
    feeders, solution = awkward
    tree, loads = feeders.tree, load_buses(feeders)
    c_s = feeders.gen_cost[:, [list(tree.gen_bus).index(root) for root in tree.root[loads]]]
    c_load, c_flow = jax.jit(ldfjax.marginal_costs)(feeders)
    expected = np.hstack([c_s - solution.price_p[:, loads], -solution.price_q[:, loads]])
    np.testing.assert_allclose(c_load, expected, atol=1e-3)
    np.testing.assert_allclose(c_flow, -solution.flow_price, atol=1e-3)


def test_each_scenario_gets_its_own_gradient_with_no_multiplier_read(monkeypatch):
    solve = ldfjax.solve

    def without_duals(feeder, **options):
        hidden = dict.fromkeys(["cost", "price_p", "price_q", "flow_price", "voltage_price"])
        return dataclasses.replace(solve(feeder, **options), **hidden)

    monkeypatch.setattr("ldfjax.layer.solve", without_duals)
    # Only the generators differ: held by the line, held by its own limit, marginal, and too small.
    feeder = counterexample().replace(
        p_max=[[9, 2], [9, 0.2], [9, 2], [0.1, 0.1]], p_min=[[0, 0], [0, 0], [0.8, 0], [0, 0]]
    )
    c_load, c_flow = ldfjax.marginal_costs(feeder)
    np.testing.assert_allclose(c_load, [[0, 0], [0, 0], [2, 0], [np.nan] * 2], atol=1e-6)
    np.testing.assert_allclose(c_flow, [[0, -2], [0, 0], [0, 0], [np.nan] * 2], atol=1e-6)
