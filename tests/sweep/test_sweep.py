import itertools
import json
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError, Status, sweep
from ldfjax.sweep.running import _default_chunk_size
from ldfjax.sweep.store import read_inputs
from tests.files.killing import litter, of_one_run, remains_of_kills, visible
from tests.files.one_line import LOSSES, one_line, with_shunts

ROOT = Path(__file__).parents[2]
FEEDER = random_feeder(1, 12)
COUNT, CHUNK = 50, 8  # the last chunk is short


def draw(feeder, key):
    """Up to 2.5 times the demand, which is often infeasible."""
    return feeder.replace(p_demand=feeder.p_demand * jax.random.uniform(key, (), float, 0.5, 2.5))


def run(directory, feeder=FEEDER, **options):
    defaults = {"count": COUNT, "chunk_size": CHUNK, "draw": draw, "devices": jax.devices()[:1]}
    return sweep.run(feeder, directory, **defaults | options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run(tmp_path_factory.mktemp("sweep"))


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole.directory, tmp_path / "copy")


def files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_stored_results_are_those_of_the_stored_scenarios(whole):
    scenarios, solution = sweep.load(whole.directory).read()
    expected = solve_with_cvxpy(scenarios)
    assert_array_equal(solution.status, expected.status)
    assert set(expected.status) == {Status.OK, Status.INFEASIBLE}
    assert_allclose(solution.cost, expected.cost, atol=1e-5)
    assert_allclose(solution.price_p, expected.price_p, atol=1e-3)
    assert len(np.unique(scenarios.p_demand, axis=0)) == len(whole) == COUNT


def test_pandas_opens_the_directory_with_a_row_per_scenario(whole):
    frame = pd.read_parquet(whole.directory)
    assert frame.scenario.tolist() == list(range(COUNT))
    assert_array_equal(np.stack(frame.price_p[7:20]), whole.read(7, 20)[1].price_p)
    assert_array_equal(frame.cost, np.concatenate([part.cost for _, part in whole.chunks()]))
    assert "q_demand" not in frame  # it does not vary


def test_results_depend_on_neither_the_chunk_size_nor_the_devices(whole, tmp_path):
    scenarios, solution = run(tmp_path, chunk_size=21, devices=jax.devices()).read()
    assert_array_equal(scenarios.p_demand, whole.read()[0].p_demand)
    assert_allclose(solution.price_p, whole.read()[1].price_p, atol=1e-9)


@pytest.mark.slow
def test_killed_sweep_resumes_with_nothing_lost_or_doubled(whole, tmp_path):
    script = f"""
import os, signal, conftest, pyarrow.parquet as pq
from tests.sweep.test_sweep import run

def die_in_the_fourth_file(table, file, write=pq.write_table, **options):
    write(table, file, **options)
    if table["scenario"][0].as_py() == {3 * CHUNK}:
        file.truncate(100)
        os.kill(os.getpid(), signal.SIGKILL)

pq.write_table = die_in_the_fourth_file
run({str(tmp_path)!r})
"""
    killed = subprocess.run([sys.executable, "-c", script], cwd=ROOT, timeout=900)
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(InputError, match="unfinished, with 24 of 50"):
        sweep.load(tmp_path)
    with pytest.raises(InputError, match="not yet solved"):
        sweep.load(tmp_path, partial=True).read(20, 30)

    reported = []
    run(tmp_path, chunk_size=5, progress=lambda done, total: reported.append((done, total)))
    assert reported == [(done, COUNT) for done in (24, 32, 40, 48, 50)]
    assert files(tmp_path) == files(whole.directory)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed"),
        ({"count": 51, "outputs": ["cost"]}, "count and outputs"),
        ({"feeder": FEEDER.replace(v_min=0.5)}, "feeder"),
        ({"draw": lambda feeder, key: draw(draw(feeder, key), key)}, "scenarios"),
    ],
)
def test_another_sweep_is_never_mixed_in(whole, copy, change, named):
    with pytest.raises(InputError, match=f"differs in its {named}"):
        run(copy, **change)
    assert files(copy) == files(whole.directory)


def test_overwrite_replaces_the_sweep_and_nothing_else(copy):
    mine = {"notes.txt", "part-time.parquet"}
    for name in mine:
        (copy / name).write_text("mine")
    store = run(copy, count=CHUNK, outputs=["price_p"], overwrite=True)
    assert set(files(copy)) == {*mine, "_feeder.json", "_sweep.json", "part-00000000.parquet"}
    solution = store.read()[1]
    assert solution.price_p.shape == (CHUNK, 12)
    assert solution.voltage is None


def test_a_kill_while_overwriting_leaves_one_sweep_or_the_other(whole, copy, tmp_path):
    def overwrite():
        run(copy, count=CHUNK, seed=1, overwrite=True)

    old, remains = files(copy), remains_of_kills(overwrite, copy, tmp_path / "kills")
    new = files(copy)
    begun = {name: new[name] for name in ("_feeder.json", "_sweep.json")}
    assert all(of_one_run(visible(path), old, begun, new) for path in remains)
    interrupted = next(path for path in remains if visible(path) == begun)
    assert litter(interrupted)
    assert files(run(interrupted, count=CHUNK, seed=1).directory) == new


def test_a_second_run_is_refused_while_the_first_runs(whole, copy):
    refusals = []

    def interfere(done, total):
        if done < total:
            with ThreadPoolExecutor(1) as other:
                refusals.append(other.submit(run, copy, seed=1, overwrite=True).exception())

    (copy / "part-00000003.parquet").unlink()
    run(copy, progress=interfere)
    [refusal] = refusals
    assert isinstance(refusal, InputError) and "Another run is writing" in str(refusal)
    assert files(copy) == files(whole.directory)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("tests/data/sweep-v1/part-00000000.parquet", "belongs to another sweep"),
        ("tests/data/sweep-v2/part-00000000.parquet", "belongs to another sweep"),
        ("{copy}/part-00000001.parquet", "does not hold the scenarios from 16 to 23"),
    ],
)
def test_a_part_from_elsewhere_is_neither_read_nor_resumed(copy, source, message):
    shutil.copy(ROOT / source.format(copy=copy), copy / "part-00000002.parquet")
    for use in (sweep.load(copy).read, lambda: run(copy)):
        with pytest.raises(InputError, match=f"part-00000002.parquet: it {message}"):
            use()


def test_a_chunk_fills_each_gpu_unless_it_would_not_fit_in_memory():
    feeder = ldfjax.load("case141_der")
    assert [_default_chunk_size(feeder, kind, 4) for kind in ("cpu", "gpu")] == [4096, 16384]
    assert _default_chunk_size(feeder, "gpu", 64) == 65536


def test_every_nth_scenario_is_read_across_the_files(whole):
    columns, weights = read_inputs(whole, 11, float)
    assert_array_equal(columns["p_demand"], whole.read()[0].p_demand[::11])
    assert weights is None


def test_directory_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "part-00000000.parquet").write_text("mine")
    with pytest.raises(InputError, match="holds other files"):
        run(tmp_path, overwrite=True)
    assert files(tmp_path) == {"part-00000000.parquet": b"mine"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": None}, "Give a count"),
        ({"count": 0}, "count must be an integer from 1"),
        ({"model": "dc"}, "model must be"),
        ({"seed": -1}, "seed must be"),
        ({"chunk_size": 0}, "chunk_size must be"),
        ({"outputs": ["prices"]}, "no 'prices'"),
        ({"backend": "gpu"}, "backend must be"),
        ({"backend": "cvxpylayers"}, "is compiled"),
        ({"smoothing": -1}, "smoothing must be"),
        ({"draw": lambda feeder, key: feeder}, "unchanged"),
        ({"draw": lambda feeder, key: ldfjax.sample_scenarios(feeder, 2)}, "one scenario"),
        ({"feeder": "case33bw"}, "needs a Feeder"),
        ({"feeder": FEEDER.replace(fixed_cost=[1, 2])}, "leave out count"),
    ],
)
def test_bad_options_are_refused_before_anything_is_deleted(whole, copy, options, message):
    with pytest.raises(InputError, match=message):
        run(copy, overwrite=True, **options)
    assert files(copy) == files(whole.directory)


def test_given_batch_is_stored_row_by_row_with_its_failures(tmp_path):
    demand = np.array([np.nan, 1.0])[:, None, None] * FEEDER.p_demand
    batch = FEEDER.replace(p_demand=demand, fixed_cost=[0.0, 10.0, 20.0])
    scenarios, solution = run(tmp_path, batch, count=None, draw=None, chunk_size=4).read()
    assert solution.status.tolist() == [Status.INVALID] * 3 + [Status.OK] * 3
    assert scenarios.fixed_cost.tolist() == [0, 10, 20] * 2
    assert_allclose(solution.cost[3:], solve_with_cvxpy(FEEDER).cost + np.array([0, 10, 20]), 1e-6)


def test_ac_sweep_keeps_its_model_and_losses(tmp_path):
    batch = one_line(p_demand=[[0, 2], [0, 0]])
    options = {"count": None, "draw": None}
    solution = run(tmp_path, batch, model="ac", **options).read()[1]
    assert solution.model == "ac"
    assert_allclose(solution.losses, [LOSSES, 0], atol=1e-7)
    assert pd.read_parquet(tmp_path).is_global.all()
    with pytest.raises(InputError, match="differs in its model"):
        run(tmp_path, batch, **options)


def test_draws_leave_the_shunts_alone_and_each_scenario_sheds_its_own_demand(tmp_path):
    # The line brings 0.6 MW and the load's MVAr. The shunt takes 0.1 MW, and the rest is shed.
    feeder = with_shunts(2.0).replace(shunt_q=0.0, p_max=0.6).with_load_shedding(1000.0)
    scenarios, solution = run(tmp_path, feeder, count=4, draw=None).read()
    demand = np.asarray(scenarios.p_demand[:, 1])
    assert_array_equal(scenarios.shunt_p, [0, 0.1])
    assert np.ptp(demand) > 0.1
    assert_allclose(solution.cost, 50 * 0.6 + 1000 * (demand - 0.5), 1e-6)
    assert_allclose(solution.q_gen[:, 1], (demand - 0.5) / 4, 1e-6)


def test_violations_are_stored_only_of_limits_that_are_soft(tmp_path):
    batch = one_line(p_demand=[[0, 2], [0, 4]], q_min=0.0, q_max=0.0).with_soft_limits(flow=100.0)
    scenarios, solution = run(tmp_path, batch, count=None, draw=None).read()
    assert scenarios.layout == batch.layout
    assert_allclose(solution.flow_violation, [[0], [1]], atol=1e-6)  # the line is rated 3 MVA
    assert not solution.voltage_violation.any()
    assert "voltage_violation" not in pd.read_parquet(tmp_path)
    lines = ldfjax.to_frames(scenarios, solution).lines
    assert_allclose(lines.flow_violation_mva, [0, 1], atol=1e-6)


def test_every_multiplier_can_be_stored(tmp_path):
    # A plant that offers 20 is at its ceiling of 0.5 MW, and one that offers 90 at its floor.
    batch = one_line(p_demand=[[0, 2], [0, 9]]).add_generator([2, 2], cost=[20, 90], p_max=0.5)
    options = {"count": None, "draw": None}
    columns = run(tmp_path, batch, multipliers=True, **options).columns(0)
    expected = {"p_demand": [50, 50], "p_max": [0, -30, 0], "p_min": [0, 0, 40], "v_slack": 0}
    for name, slope in expected.items():
        assert_allclose(columns[f"cost_by_{name}"][0], slope, atol=1e-5)
        assert np.isnan(columns[f"cost_by_{name}"][1]).all()
    with pytest.raises(InputError, match="differs in its multipliers"):
        run(tmp_path, batch, **options)


def test_an_epoch_of_batches_holds_each_solved_scenario_once(whole):
    scenarios, solution = whole.read()
    pairs = np.column_stack([scenarios.p_demand[:, 1], solution.cost])[solution.ok]

    def epochs(count, size, seed):
        batches = itertools.islice(whole.batches(size, seed=seed), count * len(pairs) // size)
        return np.concatenate([np.column_stack([f.p_demand[:, 1], s.cost]) for f, s in batches])

    first = epochs(1, 1, seed=0)
    assert first.tolist() != pairs.tolist()
    assert sorted(first.tolist()) == sorted(pairs.tolist())
    assert epochs(1, 1, seed=1).tolist() != first.tolist()
    assert sorted(epochs(3, 3, seed=0).tolist()) == sorted(pairs.tolist() * 3)


def test_damaged_part_is_named_and_can_be_solved_anew(whole, copy):
    part = copy / "part-00000002.parquet"
    part.write_bytes(part.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"part-00000002.parquet.*Delete it"):
        sweep.load(copy).read()
    part.unlink()
    assert files(run(copy).directory) == files(whole.directory)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 99}, "Upgrade"), ({"chunk_size": 0}, "damaged"), ({"inputs": 3}, "damaged")],
)
def test_unreadable_manifest_is_refused(copy, change, message):
    path = copy / "_sweep.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        sweep.load(copy)
