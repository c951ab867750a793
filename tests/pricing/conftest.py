import numpy as np
import pytest

from experiments.oracle import solve_with_cvxpy
from tests.pricing.cases import awkward_feeders, with_inverters_and_free_voltage


@pytest.fixture(scope="session")
def awkward():
    """Awkward feeders with CVXPY's solutions, in which lines, floors and ceilings all bind."""
    feeders = awkward_feeders()
    solution = solve_with_cvxpy(feeders)
    assert solution.ok.all()
    assert solution.flow_price.max() > 1
    assert solution.voltage_price.min() < -1 and solution.voltage_price.max() > 1
    return feeders, solution


@pytest.fixture(scope="session")
def modern():
    """The same with inverter limits and a free substation, of which some bind."""
    feeders = with_inverters_and_free_voltage(awkward_feeders())
    solution = solve_with_cvxpy(feeders)
    assert solution.ok.all()
    assert (np.hypot(solution.p_gen, solution.q_gen) > feeders.s_max - 1e-7).any()
    assert abs(solution.voltage_price[:, feeders.tree.roots[1]]).max() > 1
    return feeders, solution
