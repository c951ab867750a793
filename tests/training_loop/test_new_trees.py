"""A new tree of a known size is data for a program that has been compiled already."""

import jax
import numpy as np
import pytest

import ldfjax
from tests.chain import chain

pytestmark = pytest.mark.slow


def sitings():
    return [chain().add_generator(bus, cost=5.0, p_max=0.2 + bus / 10) for bus in range(4)]


def switchings():
    parents = [(0, 1, 2), (0, 0, 0), (0, 1, 1), (3, 0, 2)]
    return [chain(branch_from=ends, p_max=[9.0, 0.2, 0.3 + sum(ends) / 20]) for ends in parents]


@pytest.mark.parametrize("model", ["linear", "ac"])
@pytest.mark.parametrize("study", [sitings, switchings])
def test_only_the_first_feeder_compiles(study, model, compilations):
    def price_two_ways(feeder):
        def solve(p_demand):
            return ldfjax.solve(feeder.replace(p_demand=p_demand), model=model)

        solution = solve(feeder.p_demand)
        by_demand = jax.grad(lambda x: solve(x).p_gen @ feeder.gen_cost)(feeder.p_demand)
        np.testing.assert_allclose(by_demand, solution.price_p, rtol=1e-5)
        return float(solution.cost)

    costs = [price_two_ways(study()[0])]
    compilations.clear()
    costs += [price_two_ways(feeder) for feeder in study()[1:]]
    assert not compilations
    assert np.diff(np.sort(costs)).min() > 0.1  # no answer is an earlier feeder's
