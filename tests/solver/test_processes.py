"""The compiled kernel among threads, processes and signals."""

import gc
import multiprocessing
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder


def run(script, **environment):
    return finished(script, **environment).stdout.strip()


def finished(script, **environment):
    command = [sys.executable, "-c", script]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done


def test_threads_get_the_answers_that_they_would_get_alone():
    feeder = ldfjax.load("case141_der")
    batches = [ldfjax.sample_scenarios(feeder, 40, seed=seed) for seed in range(8)]
    expected = [ldfjax.solve(batch).price_p for batch in batches]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda batch: np.asarray(ldfjax.solve(batch).price_p), batches * 5))
    assert np.array_equal(found, expected * 5, equal_nan=True)


@pytest.mark.slow
def test_a_spawned_worker_solves_a_feeder_that_it_is_sent():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        solution = pool.submit(ldfjax.solve, ldfjax.load("case141_der")).result(timeout=600)
    assert_allclose(solution.cost, 393.134, atol=1e-3)


@pytest.mark.slow
def test_a_second_process_loads_the_kernel_without_the_compilers_imports():
    script = """
import sys, ldfjax
cost = ldfjax.solve(ldfjax.load("case141_der")).cost
print(f"{cost:.2f}", "scipy.linalg" in sys.modules)
"""
    run(script)
    assert run(script) == "393.13 False"


LOSSES = """
import ldfjax
print(f"{1000 * ldfjax.power_flow(ldfjax.load('case33bw'), 0.0, 0.0, model='ac').losses:.1f}")
"""


@pytest.mark.slow
def test_a_kernel_says_when_it_compiles_and_a_damaged_cache_is_mended(tmp_path):
    def compiles():
        done = finished(LOSSES, NUMBA_CACHE_DIR=str(tmp_path))
        assert done.stdout.strip() == "202.7"
        return "ldfjax is compiling" in done.stderr

    assert compiles()
    for suffix in ("nbc", "nbi"):  # the machine code, and its index
        (file,) = tmp_path.rglob(f"*power_flow*.{suffix}")
        file.write_bytes(file.read_bytes()[:100])
        assert compiles()
    assert not compiles()


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written():
    # Permissions do not bind a root user, so the directories refuse in another way.
    script = """
import numba.core.caching
def refuse(self):
    raise PermissionError("read-only")
numba.core.caching._CacheLocator.ensure_cache_path = refuse
"""
    assert run(script + LOSSES) == "202.7"


@pytest.mark.slow
def test_thousands_of_calls_leak_no_memory():
    feeder, solve = random_feeder(0, 5), jax.jit(ldfjax.solve)

    def held_after(calls):
        for _ in range(calls):
            solve(feeder).cost.block_until_ready()
        gc.collect()
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    held_after(1)
    tracemalloc.start()
    try:
        before, after = held_after(100), held_after(2_000)
    finally:
        tracemalloc.stop()
    assert after[0] - before[0] < 16_000  # less than one pointer per call
    assert after[1] == before[1]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_ctrl_c_stops_a_long_batch_and_the_solver_works_afterwards():
    script = """
import os, signal, ldfjax
from ldfjax.solver.targets.cpu import threads
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
feeder, real, solved = ldfjax.load("case141_der"), threads.kernel, []

def press_during_the_first_chunk(*choice):
    def run(tree, inputs, *rest):
        solved.append(len(inputs[0]))
        if len(solved) == 1:
            os.kill(os.getpid(), signal.SIGINT)
        real(*choice)(tree, inputs, *rest)
    return run

threads.kernel, threads.cores = press_during_the_first_chunk, lambda: 2
try:
    ldfjax.solve(ldfjax.sample_scenarios(feeder, 10_000)).cost.block_until_ready()
except KeyboardInterrupt:
    print(sum(solved) < 5_000, bool(ldfjax.solve(feeder).ok))
"""
    assert run(script) == "True True"


def test_importing_the_package_loads_no_heavy_library():
    heavy = "{'cvxpy', 'flax', 'matplotlib', 'pandas', 'numba'}"
    assert run(f"import sys; from ldfjax import *; print({heavy} & set(sys.modules))") == "set()"
