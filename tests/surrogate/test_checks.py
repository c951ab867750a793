import dataclasses

import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import ldfjax
from ldfjax import InputError, surrogate
from ldfjax.surrogate.calibration import fit_calibration
from tests.surrogate.cases import FEEDER, batch


def flags_of(model, scenarios, count):
    flags = jax.device_get(surrogate.check(model, scenarios)[1]).flags()
    return [{name for name, flag in flags.items() if flag[index]} for index in range(count)]


@pytest.fixture(scope="module")
def wrong(model):
    """Its stage adds to the price of every full line."""
    copy = nnx.clone(model)
    outputs, directions = copy.network.sizes[:2]
    bias = np.array(copy.network.stages.write_bias[...])
    bias[:, outputs + 1 : outputs + 3] += 5
    bias[:, outputs + directions :] = 5
    copy.network.stages.write_bias.set_value(jax.device_put(bias))
    return copy


def test_each_check_flags_its_own_kind_of_trouble(model, wrong):
    scenarios = batch([1.25, 0.1, 1.5501])
    sound, tiny, too_much = flags_of(model, scenarios, 3)
    assert not sound and "outside" in tiny and "overloaded" in too_much
    assert model(scenarios).outside[:2].tolist() == [False, True]
    assert flags_of(wrong, scenarios, 1)[0] - {"overloaded"} == {"error"}


def test_no_ratings_at_all_are_inside_the_training_range_but_a_new_rating_is_not(model):
    ratings = np.resize([[np.inf] * 3, [1.0, 1.0, 1.05]], (256, 3))
    unrated, newly_rated = flags_of(model, batch(1.25, flow_limit=ratings), 2)
    assert "outside" not in unrated
    assert "outside" in newly_rated


def test_a_model_that_is_not_calibrated_is_judged_by_its_residual(model):
    further = surrogate.TrainState.create(model).model
    _, doubts = surrogate.check(further, batch(1.25))
    assert np.isnan(further.handed_over())
    assert doubts.residual[0] <= doubts.error[0] <= max(1.4 * doubts.residual[0], 1.1e-4) < 0.01


def test_what_is_kept_under_shift_is_right_and_has_a_feasible_dispatch(model):
    random = np.random.default_rng(0)
    ratings = FEEDER.flow_limit * random.uniform(0.7, 1.5, (256, 3))
    demand = FEEDER.p_demand * random.uniform(0.3, 1.5, (256, 4))
    scenarios = batch(0, p_demand=demand, flow_limit=ratings)
    (found, doubts), exact = jax.device_get(
        (surrogate.check(model, scenarios), surrogate.label(scenarios))
    )
    kept = ~doubts.overloaded & (doubts.error <= 0.01)  # whatever the training range
    assert kept.sum() > 50 and not exact.ok.all() and doubts.overloaded[~exact.ok].all()
    assert_allclose(found.price_p[kept], exact.target.price_p[kept], atol=1.0)
    state = ldfjax.power_flow(scenarios, found.p_gen, found.q_gen, model="linear")
    assert not np.any((state.flow_violation + state.gen_violation)[kept])


def test_a_checked_prediction_gives_the_solvers_answer_where_it_doubts(wrong, model, unseen):
    scenarios = batch([1.25, 0.1, 1.57, np.nan])
    checked = jax.device_get(surrogate.predict_checked(model, scenarios))
    assert checked.solved[:4].tolist() == [False, True, True, True]
    assert checked.ok[:4].tolist() == [True, True, False, False]
    assert_allclose(checked.price_p[0], model(scenarios).price_p[0], rtol=1e-5)
    assert_allclose(checked.cost[1], 30 * 1.5 + 10 * 1.1, rtol=1e-5)
    assert np.isnan(checked.price_p[2:4]).all()
    mended = surrogate.predict_checked(surrogate.calibrate(wrong, unseen), scenarios)
    assert_allclose(mended.p_gen[0], [1.5, 2.05, 0.2], atol=1e-3)
    assert_allclose(mended.price_p[0], [30, 30, 10, 80], atol=1e-3)
    with pytest.raises(InputError, match="tolerance"):
        surrogate.predict_checked(model, scenarios, tolerance=-1)


def test_calibration_keeps_as_much_as_the_binomial_law_allows():
    # The chance of at most 3 failures in n is under 0.001 at a rate of 0.001 once n is over 13,058.
    scores, errors = 1e-6 * np.arange(16000.0), np.zeros(16000)
    errors[[10, 20, 30]], errors[14000:] = 0.03, 0.5
    errors[15999], scores[15000] = np.nan, np.inf
    calibration = fit_calibration(scores, errors)
    assert calibration.handed_over(0.01) == pytest.approx(1999 / 15999)
    assert calibration.handed_over(0.6) == pytest.approx(1 / 15999)
    assert calibration.handed_over(0) == 1
    found = calibration.error(np.array([0.000005, 0.0145, 0.0165, np.nan], "f"))
    assert_allclose(found, [1e-4, 0.5, np.inf, np.inf], rtol=1e-6)

    few = fit_calibration(scores[:13000], errors[:13000])
    assert few.handed_over(0.01) == pytest.approx(1 - 10 / 13000)


def test_calibration_keeps_no_residual_over_twice_the_tolerance_even_if_all_were_right():
    calibration = fit_calibration(np.arange(100) / 1000 + 0.0005, np.zeros(100))
    assert calibration.handed_over(0.01) == pytest.approx(0.8)


def test_calibration_refuses_examples_of_another_problem(model, unseen):
    with pytest.raises(InputError, match="shed_price=None"):
        surrogate.calibrate(model, dataclasses.replace(unseen, shed_price=200.0))


def test_the_report_has_the_errors_computed_directly(model, unseen):
    report = surrogate.evaluate(model, unseen.scenarios)
    ok, exact = np.asarray(unseen.ok), np.asarray(unseen.target.price_p)
    errors = abs(np.asarray(model(unseen.scenarios).price_p) - exact)[ok][:, [1, 3]].mean(axis=1)
    errors /= exact[ok][:, [1, 3]].mean()
    expected = errors.mean(), np.median(errors), np.quantile(errors, 0.99), errors.max()
    assert_allclose(report.errors["price_p"], expected, rtol=1e-3, atol=1e-6)
    assert report.errors["price_p"].mean < 0.01 < report.errors["price_p_constant"].mean
    assert (report.scenarios, report.infeasible) == (256, (~ok).sum())
    assert "voltage_price" in report.omitted
    copied = abs(exact - exact[:, :1])[ok][:, [1, 3]].mean() / exact[ok][:, [1, 3]].mean()
    assert_allclose(report.errors["price_p_substation"].mean, copied, rtol=1e-4)
    shares = [row.share for row in report.handover]
    assert shares == sorted(shares)
    assert all(row.infeasible_missed == 0 for row in report.handover)


def test_the_report_counts_breaches_beside_the_solvers_own(wrong, unseen):
    report = surrogate.evaluate(wrong, unseen.scenarios)
    share = {row[:3]: row.share for row in report.breaches}
    assert share["path", "exact", "exact"] == 0
    assert share["path", "predicted", "exact"] > 0
    # No load bus lies below a line here, as both have generators: K is 0, and Theorem 1 fails.
    assert share["theorem1", "exact", "exact"] > 0.9
    assert report.unproven["theorem1"] >= share["theorem1", "exact", "exact"]
    assert report.unproven["path"] == 0
