"""`project` with weights."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from ldfjax import InputError, Status
from tests.chain import INF, chain

WISH = [0.0, 1.0, 1.0]


def crowded():
    """The two plants share a line of 1.1 MVA, so together they must give up 0.9 MW."""
    return chain(flow_limit=[INF, 1.1, INF], p_min=[-INF, 0, 0])


def test_each_plant_gives_way_in_inverse_proportion_to_its_weight():
    def given_up(weights):
        safe = ldfjax.project(crowded(), p_gen=WISH, weights=weights, model="linear")
        return 1 - safe.p_gen[:, 1:], safe.status

    weights = np.array([[0, 1, 2], [7, 2e-6, 1e-6], [1, -1, 1], [1, np.nan, 1]])
    change = np.zeros((4, 3)) + np.array([0, 1, 0])
    cut, slope, status = jax.jvp(given_up, (weights,), (change,), has_aux=True)
    assert_allclose(cut[:2], [[0.6, 0.3], [0.3, 0.6]], atol=1e-6)
    assert_allclose(slope[0], [-0.2, 0.2], atol=1e-6)  # of 0.9 × 2 / (w + 2), and of the rest
    assert status.tolist() == [Status.OK] * 2 + [Status.INVALID] * 2


def test_a_weight_counts_for_reactive_power_too():
    feeder = crowded().replace(q_min=-2, q_max=2)
    safe = ldfjax.project(feeder, p_gen=0.0, q_gen=WISH, weights=[1, 1, 2], model="linear")
    assert_allclose(safe.q_gen[1:], [0.4, 0.7], atol=1e-6)


@pytest.mark.parametrize("weights", [0.0, [1, 1, INF], [1, 1]])
def test_unusable_weights_are_refused(weights):
    with pytest.raises(InputError, match="weights"):
        ldfjax.project(crowded(), p_gen=WISH, weights=weights)
