import numpy as np
import pytest

from ldfjax import InputError
from ldfjax.pricing import tariff_risk
from tests.pricing.cases import counterexample

C_FLOW = [[0, -2], [-4, -1], [0, 0], [np.nan, np.nan], [-99, 0]]
LIMITS = [[np.inf, 0.5], [0.3, 0.5], [np.inf, 0.52], [np.inf, 0.5], [0.1, 0.5]]
WEIGHTS = [1, 2, 5, 2, 0]


def test_the_risk_leaves_out_failed_and_impossible_samples():
    risk = tariff_risk(counterexample(), C_FLOW, LIMITS, WEIGHTS)
    np.testing.assert_allclose(risk.worst, [5, 4, 5])
    np.testing.assert_allclose(risk.expected, np.array([12, 10, 12]) / 8)
    assert risk.worst_sample.tolist() == [1, 1, 1]
    assert risk.theorem1_worst == pytest.approx(5 * 2**0.5)
    assert risk.theorem1_expected == pytest.approx(10 * 2**0.5 / 8)
    assert risk.probability == pytest.approx(0.8)


@pytest.mark.parametrize(("tolerance", "expected"), [(0.0, 2), (0.05, 2 / 6)])
def test_the_risk_at_given_ratings_uses_the_samples_near_them(tolerance, expected):
    options = {"at": [np.inf, 0.5], "tolerance": tolerance}
    risk = tariff_risk(counterexample(), C_FLOW, LIMITS, WEIGHTS, **options)
    np.testing.assert_allclose([risk.worst, risk.expected], [[2] * 3, [expected] * 3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"at": [7.0, 7.0]}, "no solved sample with these ratings"),
        ({"c_flow": [1.0, 2.0]}, r"shape \(samples, 2\)"),
        ({"flow_limit": [1.0]}, "flow_limit has shape"),
        ({"probability": [np.nan] * 5}, "must be finite"),
    ],
)
def test_a_dataset_that_cannot_answer_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        tariff_risk(counterexample(), **{"c_flow": C_FLOW, "flow_limit": LIMITS} | changes)
