import pytest

from experiments.oracle import solve_with_cvxpy
from tests.pricing.cases import awkward_feeders


@pytest.fixture(scope="session")
def awkward():
    """Awkward feeders with CVXPY's solutions, in which lines, floors and ceilings all bind."""
    feeders = awkward_feeders()
    solution = solve_with_cvxpy(feeders)
    assert solution.ok.all()
    assert solution.flow_price.max() > 1
    assert solution.voltage_price.min() < -1 and solution.voltage_price.max() > 1
    return feeders, solution
