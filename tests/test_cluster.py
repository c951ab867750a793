"""Two real processes, joined over loopback, against one."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ldfjax
from experiments.feeders import random_feeder
from ldfjax import surrogate
from ldfjax.parallel import data_mesh
from ldfjax.surrogate.model import untrained

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
FEEDER = random_feeder(1, 12)


@pytest.fixture
def feeder_file(tmp_path):
    ldfjax.save(FEEDER, tmp_path / "feeder.json")
    return tmp_path / "feeder.json"


def launch(*arguments):
    """Run Python twice, with two devices each, and return what each process printed."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, *map(str, arguments), "--coordinator", address, "--processes", "2"]
    processes = [
        subprocess.Popen(
            [*command, "--process-id", str(i)], cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True
        )
        for i in range(2)
    ]
    try:
        printed = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    return printed


def test_two_processes_finish_a_sweep_as_one_device_would(feeder_file, tmp_path):
    out = tmp_path / "sweep"
    alone = ldfjax.sweep.run(FEEDER, out, count=50, chunk_size=8, devices=jax.devices()[:1])
    expected_scenarios, expected = alone.read()
    for part in sorted(out.glob("part-*"))[1:]:
        part.unlink()

    printed = launch("-m", "ldfjax", "sweep", feeder_file, "--count", 50, "--float64", "--out", out)
    assert "holds 50 scenarios, 8 of them from an earlier run" in printed[0]
    assert "holds" not in printed[1]
    scenarios, solution = ldfjax.sweep.load(out).read()
    assert_array_equal(scenarios.p_demand, expected_scenarios.p_demand)
    assert_array_equal(solution.status, expected.status)
    assert_allclose(solution.price_p, expected.price_p, atol=1e-9)


def test_two_processes_train_the_model_that_one_would_on_as_many_devices(feeder_file, tmp_path):
    """Where a guess is exact, rounding signs its error. So batches must split alike to agree."""
    options = ["--steps", 30, "--scenarios", 256, "--batch-size", 32, "--out", tmp_path / "model"]
    printed = launch("training/data_parallel.py", feeder_file, *options)
    assert "Devices: 4 (cpu). Processes: 2." in printed[0]

    with jax.enable_x64(False):
        feeder = ldfjax.load(feeder_file)
        alone = surrogate.train(feeder, 256, steps=30, batch_size=32, mesh=data_mesh())
        scenarios = ldfjax.sample_scenarios(feeder, 256)
        expected = alone.model(scenarios).price_p
        found = surrogate.load(tmp_path / "model")(scenarios).price_p
        first = untrained(alone.model)(scenarios).price_p
    assert np.mean(abs(expected - first)) > 1e-3 * np.mean(expected)  # or any run would match
    assert_allclose(found, expected, atol=1e-3 * np.mean(expected))
