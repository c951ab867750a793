"""The compiled kernel among threads, processes and signals."""

import ast
import gc
import multiprocessing
import os
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder
from ldfjax.solver.targets import compiling
from ldfjax.solver.targets.cpu import threads
from ldfjax.solver.targets.recipes import ALL_RECIPES
from tests.chain import chain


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
def test_a_kernel_is_compiled_once_and_a_damaged_cache_is_mended(tmp_path):
    def compiles():
        done = finished(LOSSES, NUMBA_CACHE_DIR=str(tmp_path))
        assert done.stdout.strip() == "202.7"
        return "ldfjax is compiling" in done.stderr

    with ThreadPoolExecutor(2) as pool:  # one of two processes waits for the other
        assert sorted(pool.map(lambda _: compiles(), range(2))) == [False, True]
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
@pytest.mark.skipif(os.name != "posix", reason="limits the size of its files")
def test_it_runs_when_the_disk_is_full(tmp_path):
    script = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    done = finished(script + LOSSES, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")
    assert done.stdout.strip() == "202.7"
    assert "could not keep that kernel" in done.stderr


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
    def run(forest, inputs, *rest):
        solved.append(len(inputs[0]))
        if len(solved) == 1:
            os.kill(os.getpid(), signal.SIGINT)
        real(*choice)(forest, inputs, *rest)
    return run

threads.kernel, threads.cores = press_during_the_first_chunk, lambda: 2
try:
    ldfjax.solve(ldfjax.sample_scenarios(feeder, 10_000)).cost.block_until_ready()
except KeyboardInterrupt:
    print(sum(solved) < 5_000, bool(ldfjax.solve(feeder).ok))
"""
    assert run(script) == "True True"


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_ctrl_c_stops_the_iterations_of_one_long_horizon():
    script = """
import signal, ldfjax, numpy as np
from ldfjax.solver.targets.cpu import threads
from tests.chain import chain
signal.signal(signal.SIGINT, signal.default_int_handler)
year = chain().replace(p_demand=np.linspace(0.5, 1, 5_000)[:, None] * chain().p_demand)
storage, real, iterations = ldfjax.Storage.build(bus=[1], power=0.3, energy=1.0), threads.kernel, []

def pressing(*choice):
    def run(forest, inputs, outputs, *rest):
        outputs.outcome[...] = 0  # a kernel that is cut short writes nothing
        signal.raise_signal(signal.SIGINT)
        real(*choice)(forest, inputs, outputs, *rest)
        iterations.append(outputs.outcome[0, 1, 0])
    return run

threads.kernel, threads._lanes_for = pressing, lambda *_: threads.LANES
try:
    ldfjax.schedule(year, storage).cost.block_until_ready()
except KeyboardInterrupt:
    threads.kernel = real
    print(len(iterations), iterations[0] < 1, ldfjax.schedule(year, storage).iterations > 5)
"""
    assert run(script) == "1 True True"


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_forked_worker_solves_unless_its_parent_has_used_jax():
    script = """
import os, signal, ldfjax

def in_a_fork():
    if not os.fork():
        signal.alarm(300)
        try:
            from tests.chain import chain
            print(ldfjax.solve(chain()).ok, flush=True)
        except ldfjax.InputError as error:
            print("spawn" if "spawn" in str(error) else error, flush=True)
        os._exit(0)
    print(os.wait()[1], flush=True)

in_a_fork()
import jax.numpy
jax.numpy.zeros(1)
in_a_fork()
"""
    assert run(script).split() == ["True", "0", "spawn", "0"]


def test_without_numbas_compiler_the_error_names_the_variable(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(ldfjax.InputError, match="NUMBA_DISABLE_JIT"):
        ldfjax.solve(chain(), max_iterations=77)  # a program that no other test has compiled


@pytest.mark.parametrize(("allowed", "limit", "expected"), [(48, 128, 48), (128, 3, 3)])
def test_every_core_that_may_be_used_gets_a_thread(allowed, limit, expected, monkeypatch):
    everyone, seen, usual = threading.Barrier(expected, timeout=300), set(), threads.kernel

    def meeting(*choice):
        def run(*args):
            if threading.get_ident() not in seen:
                seen.add(threading.get_ident())
                everyone.wait()
            usual(*choice)(*args)

        return run

    monkeypatch.setattr("joblib.cpu_count", lambda: allowed)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", limit)
    monkeypatch.setattr(threads, "cores", threads.cores.__wrapped__)
    monkeypatch.setattr(threads, "kernel", meeting)
    assert ldfjax.solve(chain().replace(fixed_cost=np.zeros(800))).ok.all()
    assert len(seen) == expected


@pytest.mark.parametrize("recipe", ALL_RECIPES, ids=str)
def test_a_kernels_key_covers_what_it_imports_and_no_other_driver(recipe):
    sources = compiling.sources_of(*recipe.modules)
    for node in (node for text in sources.values() for node in ast.walk(ast.parse(text))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("ldfjax") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("ldfjax")):
            names = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
            assert {name for name in names if name in sys.modules} <= set(sources)
    assert not [name for name in sources if ".xla" in name or ".targets" in name]


def test_importing_the_package_loads_no_heavy_library():
    heavy = "{'cvxpy', 'flax', 'matplotlib', 'pandas', 'numba'}"
    assert run(f"import sys; from ldfjax import *; print({heavy} & set(sys.modules))") == "set()"
