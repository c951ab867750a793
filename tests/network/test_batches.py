import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ldfjax import InputError
from ldfjax.network.batches import chunks, map_chunks, probabilities
from tests.six_buses import six_buses

GRID = six_buses(fixed_cost=[[0], [10]], v_slack=[1, 2, 3, 4])


def test_chunks_have_one_shape_and_leave_shared_fields_shared():
    first, last = chunks(GRID, 5)
    assert (first.length, last.start, last.length) == (5, 5, 3)
    assert_array_equal(last.scenarios.fixed_cost + last.scenarios.v_slack, [12, 13, 14, 14, 14])
    assert last.scenarios.r.shape == (5,) and last.scenarios.p_demand.shape == (6,)


@pytest.mark.parametrize("size", [3, 100])
def test_results_are_joined_in_the_shape_of_the_batch(size):
    total = map_chunks(lambda feeder: {"sum": feeder.fixed_cost + feeder.v_slack}, GRID, size)
    assert_array_equal(total["sum"], [[1, 2, 3, 4], [11, 12, 13, 14]])


@pytest.mark.parametrize("weights", [[1, -1], [0, 0], [1, np.nan], [1], "heavy"])
def test_unusable_weights_are_refused(weights):
    with pytest.raises(InputError, match="weights"):
        probabilities(weights, (2,))
