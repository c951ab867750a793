import dataclasses

import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

from ldfjax import InputError, surrogate
from ldfjax.surrogate import bounds, symptoms
from ldfjax.surrogate.calibration import fit_calibration
from ldfjax.surrogate.networks import hinges
from tests.surrogate.cases import FEEDER, batch


def flags_of(model, scenarios, count):
    flags = jax.device_get(surrogate.check(model, scenarios)[1]).flags()
    return [{name for name, flag in flags.items() if flag[index]} for index in range(count)]


def exaggerate(network):
    """Make every step between two prices e times as high."""
    log_weight = network.merit_order.log_weight
    log_weight.set_value(log_weight[...] + 1 / hinges._SLOW)


@pytest.fixture(scope="module")
def wrong(model):
    copy = nnx.clone(model)
    exaggerate(copy.network.merit)
    return copy


def test_each_check_flags_its_own_kind_of_trouble(model):
    tiny, too_much = flags_of(model, batch([0.1, 1.57]), 2)
    assert "outside" in tiny
    assert "overloaded" in too_much
    jump = surrogate.check(model, batch([1.25, 1.05]))[1].jump
    assert jump[0] < 0.01 < jump[1]


def test_no_ratings_at_all_are_inside_the_training_range_but_a_new_rating_is_not(model):
    ratings = np.resize([[np.inf] * 3, [1.0, 1.0, 1.05]], (256, 3))
    unrated, newly_rated = flags_of(model, batch(1.25, flow_limit=ratings), 2)
    assert "outside" not in unrated
    assert "outside" in newly_rated


def test_only_wrong_prices_are_far_from_their_dual_bound(model, wrong):
    assert np.isinf(FEEDER.q_max).all()  # which could trade without end on the least error
    good, bad = (surrogate.check(x, batch(np.linspace(1.15, 1.35, 16)))[1] for x in (model, wrong))
    assert good.gap.max() < 0.01 < bad.gap.min()


def test_a_model_that_is_not_calibrated_keeps_no_prediction(model):
    further = surrogate.TrainState.create(model).model
    assert further.handed_over() == 1
    assert flags_of(further, batch(1.25), 1) == [{"error"}]


def test_calibrated_checks_doubt_the_prices_at_a_jump(model):
    assert flags_of(model, batch([1.25, 1.05]), 2) == [set(), {"error"}]


def test_a_voltage_floor_out_of_reach_is_an_overload():
    # At least 0.7 MW crosses the last line, so the squared voltage there is at most 0.86.
    feeder = FEEDER.replace(r=[0, 0, 0.1], x=0.0, v_min=[[0.92], [0.93]] * np.ones(4))
    assert jax.jit(symptoms.overloaded)(feeder).tolist() == [False, True]


def test_a_shunt_and_tied_reactive_power_count_towards_an_overload():
    # Line 2-3 must bring 0.7 MW, which leaves room for 0.78 MVAr. The shunt draws 0.9, and the
    # generator beside it can give up to 0.5 times its q_per_p.
    feeder = FEEDER.replace(shunt_q=[0, 0, 0, 0.9], q_min=[-9, -9, 0], q_max=[9, 9, 0])
    feeder = feeder.replace(q_per_p=np.outer([0, 0.2, 0.3], [0, 0, 1]))
    assert jax.jit(symptoms.overloaded)(feeder).tolist() == [True, True, False]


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
    scores, errors = np.arange(16000.0), np.zeros(16000)
    errors[[10, 20, 30]], errors[14000:] = 0.03, 0.5
    errors[15999], scores[15000] = np.nan, np.inf
    calibration = fit_calibration(scores, errors)
    assert calibration.handed_over(0.01) == pytest.approx(1999 / 15999)
    assert calibration.handed_over(0.6) == pytest.approx(1 / 15999)
    assert calibration.handed_over(0) == 1
    found = calibration.error(np.array([5, 14500, 16500, np.nan], "f"))
    assert_allclose(found, [1e-4, 0.5, np.inf, np.inf], rtol=1e-6)

    few = fit_calibration(scores[:13000], errors[:13000])
    assert few.handed_over(0.01) == pytest.approx(1 - 10 / 13000)


def test_calibration_refuses_examples_of_another_problem(model, unseen):
    with pytest.raises(InputError, match="shed_price=None"):
        surrogate.calibrate(model, dataclasses.replace(unseen, shed_price=200.0))


def test_the_projection_moves_only_the_prices_that_break_the_bound(unseen):
    free = jax.tree.map(lambda label: np.zeros_like(label[0]), jax.device_get(unseen.target))
    congested = dataclasses.replace(free, price_p=np.array([1.0, -2.0, 9.0, -9.0]))
    moved = jax.jit(bounds.project)(bounds.Pair(congested, free), np.full((2, 4), 5.0))
    assert moved.price_p.tolist() == [1, -2, 5, -5]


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
