"""Sweeps that 0.1.0 and 0.2.0 wrote."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ldfjax
from ldfjax import InputError, Status, sweep
from ldfjax.sweep import old_parts
from tests.files.killing import visible
from tests.files.one_line import with_shunts

DATA = Path(__file__).parents[1] / "data"


def unfinished(name, tmp_path):
    directory = shutil.copytree(DATA / name, tmp_path / "old")
    (directory / "part-00000001.parquet").unlink()
    return directory


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_version_still_loads(version):
    scenarios, solution = sweep.load(DATA / f"sweep-v{version}").read()
    assert_allclose(scenarios.p_demand, [[0, 1], [0, 2], [0, 4]])
    assert_allclose(solution.cost, [50, 100, np.nan], rtol=1e-6)  # at 50 per MWh, up to 3 MW
    assert solution.status.tolist() == [Status.OK, Status.OK, Status.INFEASIBLE]
    assert_array_equal(solution.losses, [0, 0, np.nan])  # these were never stored
    assert_array_equal(solution.s_price, [[0], [0], [np.nan]])
    assert solution.is_global.tolist() == [True, True, False]


def test_version_2_gives_its_scenarios_with_their_shunts_apart_and_resumes_as_it_began(tmp_path):
    directory, given = unfinished("sweep-v2-shunts", tmp_path), with_shunts([1.0, 2.0, 2.5])
    same = {"model": "ac", "outputs": ["cost", "voltage"]}
    for other, named in [
        (with_shunts([1.0, 2.1, 2.5]), "scenarios"),
        (given.replace(shunt_q=0.0), "feeder"),
        (given.replace(rating_kinds="current"), "feeder"),
        (given.replace(r=[[0.01], [0.01], [0.02]]), "inputs"),
    ]:
        with pytest.raises(InputError, match=f"differs in its {named}"):
            sweep.run(other, directory, **same)

    scenarios, _ = sweep.run(given, directory, **same).read()
    for name, value in given.numbers().items():
        assert_allclose(getattr(scenarios, name), value, 1e-12, err_msg=name)
    ours, theirs = (pd.read_parquet(place) for place in (directory, DATA / "sweep-v2-shunts"))
    assert [*ours] == [*theirs]
    for name in ("p_demand", "q_demand", "cost", "voltage"):
        assert_allclose(np.stack(ours[name]), np.stack(theirs[name]), 1e-6)


def test_the_shedding_of_version_2_follows_the_demand_and_is_not_mixed_with_todays(tmp_path):
    store = sweep.load(shutil.copytree(DATA / "sweep-v2-shedding", tmp_path / "old"))
    scenarios, solution = store.read()
    assert_allclose(scenarios.p_demand[:, 1], [1, -1.1, 4.1])
    assert_allclose(scenarios.q_demand[:, 1], [0.25, -0.25, 1])
    offer = {"gen_cost": 1000, "reactive_cost": 1000, "p_max": np.inf, "q_max": np.inf}
    for name, value in (offer | {"p_min": -np.inf, "q_min": -np.inf}).items():
        assert_array_equal(getattr(scenarios, name)[:, 1], value)
    columns = store.columns(0)
    assert_allclose(columns["cost_by_gen_cost"][:, 1], abs(solution.p_gen[:, 1]), atol=1e-6)
    assert_allclose(columns["cost_by_shunt_p"][0], [50, 50])
    with pytest.raises(InputError, match="can be read, but not continued"):
        sweep.run(scenarios, store.directory)


def test_where_only_a_shunt_varied_the_demand_made_up_the_difference():
    old = {"shunt_q": np.array([[0, -0.7], [0, 0.0]]), "ok": np.ones(2, bool)}
    assert_allclose(old_parts.upgraded(with_shunts(2.0), old)["q_demand"], [[0, 0.5], [0, -0.2]])


def test_the_shedding_of_version_1_is_read_likewise():
    scenarios, _ = sweep.load(DATA / "sweep-v1-shedding", partial=True).read(0, 2)
    assert scenarios.is_shedding.any()
    assert np.isinf(scenarios.p_max[:, scenarios.is_shedding]).all()


def test_version_1_resumes_unless_its_draws_scaled_a_shunt(tmp_path):
    directory = unfinished("sweep-v1-drawn", tmp_path)
    feeder, before = ldfjax.load(directory / "_feeder.json"), visible(directory)
    with pytest.raises(InputError, match="differs in its feeder"):
        sweep.run(feeder.replace(free_voltage=True), directory, count=3)
    shunt = np.array([0, 0.5], feeder.p_demand.dtype)
    apart = feeder.replace(p_demand=feeder.p_demand - shunt, shunt_p=shunt)
    with pytest.raises(InputError, match=r"differs in its scenarios.*draws scaled the shunts"):
        sweep.run(apart, directory, count=3)
    assert visible(directory) == before
    store = sweep.run(feeder.replace(rating_kinds="current"), directory, count=3)
    assert_allclose(store.read()[1].cost, sweep.load(DATA / "sweep-v1-drawn").read()[1].cost, 1e-6)


def test_version_1_is_not_resumed_with_a_part_of_another_sweep(tmp_path):
    directory = unfinished("sweep-v1-drawn", tmp_path)
    shutil.copy(DATA / "sweep-v1/part-00000001.parquet", directory)
    with pytest.raises(InputError, match=r"part-00000001\.parquet"):
        sweep.run(ldfjax.load(directory / "_feeder.json"), directory, count=3)
