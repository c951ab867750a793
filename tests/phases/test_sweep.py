"""Sweeps of three-phase feeders."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.phases.opendss import OpenDSS
from ldfjax import InputError, sweep
from ldfjax.cli.main import main
from tests.pair import pair
from tests.phases.inverter import COST, END, with_inverter
from tests.phases.scripts import INPUTS, MIXED, loaded

STORED = INPUTS.parent / "sweep-v3-three-phase"


def test_a_stored_sweep_opens_and_resumes(tmp_path):
    """It varies the floor at one node of `with_inverter`, which is too high in the second."""
    directory = shutil.copytree(STORED, tmp_path / "sweep")
    (directory / "part-00000001.parquet").unlink()
    given = sweep.load(STORED).read()[0]
    with pytest.raises(InputError, match="differs in its feeder"):
        sweep.run(pair(p_demand=[[0.0, 1.0]] * 3), directory, devices=jax.devices()[:1])
    store = sweep.run(given, directory, chunk_size=2, multipliers=True, devices=jax.devices()[:2])

    feeder, found = store.read()
    assert found.ok.tolist() == [True, False, True] and np.isnan(found.current[1]).all()
    end = np.array([feeder.node_ids.index(f"end.{k}") for k in (1, 2, 3)])
    assert_allclose(found.cost[::2], COST, rtol=1e-7)
    assert_allclose(found.node_price_p[2, end], np.real(END), atol=1e-4)
    assert_allclose(store.columns(1)["cost_by_p_demand"][0, 1:4], np.real(END), atol=1e-4)
    direct = ldfjax.solve(with_inverter())
    for field in dataclasses.fields(direct):
        if field.name not in ("iterate", "iterations"):
            ours, theirs = getattr(found, field.name)[2], getattr(direct, field.name)
            assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5, err_msg=field.name)
    assert ldfjax.to_frames(feeder, found).nodes.shape[0] == 3 * len(feeder.node_ids)


@pytest.mark.slow
def test_the_command_stores_the_taps_at_which_each_draw_rests(tmp_path, capsys):
    options = "--count", "6", "--soft-limits", "voltage=1e3,flow=1e3", "--out", str(tmp_path)
    assert main(["sweep", str(MIXED), *options]) == 0
    printed = capsys.readouterr().out
    feeder, found = sweep.load(tmp_path).read()
    assert len(np.unique(found.tap, axis=0)) > 1
    judge = OpenDSS(MIXED, loaded(MIXED))
    for at in range(6):
        own = jax.tree.map(lambda x, at=at: np.asarray(x[at], float), found)
        assert judge.replay(feeder.select(at), own) < 1e-6 and not judge.would_act()
    assert f"{found.voltage.min():.4f}" in printed and "transformer.ra" in printed
    assert (tmp_path / "_prices.png").stat().st_size > 10_000
