"""Stored models of each version. Each predicted.json is what its own release predicted."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ldfjax import InputError, surrogate
from ldfjax.files import formats
from ldfjax.surrogate.data import Data
from tests.surrogate.cases import FEEDER, SHUNTS, batch

DATA = Path(__file__).parents[1] / "data"


def assert_as_predicted(prediction, name):
    for output, expected in json.loads((DATA / name / "predicted.json").read_text()).items():
        assert_allclose(getattr(prediction, output)[:3], expected, 1e-4, 1e-3, err_msg=output)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_model_still_gives_the_prices_worked_out_by_hand(version):
    model = surrogate.load(DATA / f"surrogate-v{version}")
    prediction = model(batch(1.25))
    assert_allclose(prediction.price_p[0], [30, 30, 10, 80], atol=0.5)
    assert_allclose(prediction.cost[0], 81.5, rtol=0.003)


def test_version_2_is_calibrated_for_todays_checks_when_they_are_first_used(unseen, tmp_path):
    model = surrogate.load(DATA / "surrogate-v2")
    _, doubts = jax.jit(lambda scenarios: surrogate.check(model, scenarios))(unseen.scenarios)
    flagged = np.asarray(doubts.flagged(0.03))[unseen.ok]
    assert model.handed_over(0.03) == pytest.approx(flagged.mean(), abs=0.08)
    assert flagged.mean() < 0.5
    surrogate.save(model, tmp_path)
    assert surrogate.load(tmp_path).handed_over(0.03) == model.handed_over(0.03)
    assert np.isnan(surrogate.load(DATA / "surrogate-v1").handed_over())  # it never had any


def test_version_3_predicts_as_it_did_and_keeps_its_calibration():
    model = surrogate.load(DATA / "surrogate-v3")
    assert_as_predicted(model(batch([0.8, 1.1, 1.5])), "surrogate-v3")
    with np.load(DATA / "surrogate-v3/model/arrays.npz") as stored:
        assert model.handed_over(0.01) == stored["residuals.share"][24] < 0.5


def test_version_1_takes_a_feeder_whose_shunts_are_now_apart_but_no_new_limit():
    model, scenarios = surrogate.load(DATA / "surrogate-v1"), batch(1.25)
    apart = batch(1.125).replace(shunt_p=SHUNTS["shunt_p"])
    assert_array_equal(model(apart).cost, model(scenarios).cost)
    model.require_same(apart.replace(rating_kinds="current", const_z_p=1.0, charging_q=-0.1))
    with pytest.raises(InputError, match="s_max is not the one"):
        model(scenarios.replace(s_max=2.0))
    with pytest.raises(InputError, match="their free_voltage differ"):
        model(scenarios.with_free_voltage())


def test_version_2_predicts_as_it_did_beside_shunts_and_is_checked_by_todays_shedding():
    model = surrogate.load(DATA / "surrogate-v2-shunts")
    assert_allclose(model.feeder.p_demand, FEEDER.p_demand, 1e-6)
    assert not model.feeder.q_demand.any()
    scenarios = batch([0.8, 1.1, 1.5]).replace(**SHUNTS)
    assert_as_predicted(model(scenarios), "surrogate-v2-shunts")
    checked = surrogate.predict_checked(model, scenarios, tolerance=1e-4)
    assert checked.ok.all() and not checked.doubts.outside[:2].any()
    assert_allclose(checked.price_p[:3, 3], [10, 80, 200], 1e-4)
    assert_allclose(checked.cost[2], 30 * 1.5 + 10 * 2.05 + 80 * 0.5 + 200 * 0.075, 1e-4)


def test_version_2_in_ac_reads_a_switched_capacitor_and_its_own_shedding_as_it_did(tmp_path):
    """Its weights are random, so that every number that it reads matters."""
    demand = np.array([[0, 2.5, 0, load] for load in (0.9, 1.2, 1.7)], "f")
    scenarios = FEEDER.with_load_shedding(np.float32(200), buses=[1, 3]).replace(
        p_demand=demand,
        q_demand=demand / 8,
        flow_limit=np.tile(FEEDER.flow_limit, (3, 1)),
        shunt_p=SHUNTS["shunt_p"],
        shunt_q=np.outer([0, 1, 2], SHUNTS["shunt_q"]).astype("f"),
    )
    surrogate.save(surrogate.load_run(DATA / "surrogate-v2-shedding"), tmp_path)
    run = surrogate.load_run(tmp_path)
    assert_as_predicted(run.model(scenarios), "surrogate-v2-shedding")
    for name, value in scenarios.broadcast().numbers().items():
        assert_allclose(getattr(run.test.broadcast(), name), value, 1e-6, 1e-7, err_msg=name)
    with pytest.raises(InputError, match="their rating_kinds differ"):
        run.model(scenarios.replace(rating_kinds="current"))


def test_a_later_release_migrates_the_old_models(monkeypatch):
    def count_anew(old):
        return old | {"content": old["content"] | {"seed": len(old["content"]["labels"])}}

    later = (*formats.SURROGATE.migrations, count_anew)
    monkeypatch.setattr(
        formats, "SURROGATE", dataclasses.replace(formats.SURROGATE, migrations=later)
    )
    assert [surrogate.load_run(DATA / f"surrogate-v{n}").seed for n in (1, 2)] == [11, 12]


@pytest.mark.slow
def test_a_checkpoint_of_version_1_still_resumes(tmp_path):
    directory, seen = shutil.copytree(DATA / "checkpoint-v1", tmp_path / "run"), []
    same = {"scenarios": 256, "steps": 300, "hidden": [8], "directory": directory}
    with pytest.raises(InputError, match="unfinished run with other scenarios"):
        surrogate.train(FEEDER.replace(s_max=2.0), **same)
    run = surrogate.train(FEEDER, **same, on_progress=seen.append)
    assert (seen[0].steps, run.history[0].steps, run.history[-1].steps) == (112, 0, 300)
    assert_allclose(run.model(batch(1.25)).price_p[0], [30, 30, 10, 80], atol=0.5)


def test_a_checkpoint_of_version_2_resumes_on_the_same_feeder_with_its_shunts_apart(tmp_path):
    def stop(point):
        assert point.steps == 32
        raise KeyboardInterrupt

    directory = shutil.copytree(DATA / "checkpoint-v2", tmp_path / "run")
    same = {"steps": 96, "hidden": [16], "shed_price": 200.0, "directory": directory}
    for feeder, count in [(FEEDER, 256), (FEEDER.replace(**SHUNTS), 512)]:
        with pytest.raises(InputError, match="unfinished run with other scenarios"):
            surrogate.train(feeder, count, **same)
    for _ in range(2):  # and then from the checkpoint that took its place
        with pytest.raises(KeyboardInterrupt):
            surrogate.train(FEEDER.replace(**SHUNTS), 256, **same, on_progress=stop)
    names = {path.name for path in (directory / "checkpoint-32").iterdir()}
    assert names == {"manifest.json", "arrays.npz"}


def test_the_users_scenarios_in_an_old_checkpoint_are_known_by_those_held_out():
    def data(demand):
        return Data(feeder, batch(demand).replace(**SHUNTS), None, seed=0, shed_price=None)

    feeder, demand = FEEDER.replace(**SHUNTS), np.linspace(0.8, 1.4, 256)
    test = {name: np.nextafter(x, 2 * x) for name, x in data(demand).test.items()}
    assert data(demand).were_those_of(feeder, feeder, test, "")
    assert not data(1.01 * demand).were_those_of(feeder, feeder, test, "")
    assert not data(demand).were_those_of(feeder, feeder, {}, "")


def test_a_changed_file_of_an_old_model_is_reported(tmp_path):
    shutil.copytree(DATA / "surrogate-v2", tmp_path, dirs_exist_ok=True)
    next((tmp_path / "model/arrays/d").iterdir()).write_bytes(b"")
    with pytest.raises(InputError, match="is damaged"):
        surrogate.load(tmp_path)
