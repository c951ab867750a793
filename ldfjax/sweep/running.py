"""Solving a sweep chunk by chunk. A chunk's file appears whole, and is its only record."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios import Scenarios
from ldfjax.layer.solving import Backend
from ldfjax.network import Feeder
from ldfjax.parallel import agree, data_mesh, solve_sharded, wait_for_all
from ldfjax.sweep.manifest import (
    ALWAYS_STORED,
    MOST_SCENARIOS,
    Manifest,
    check_outputs,
    check_whole,
    part_path,
)
from ldfjax.sweep.opening import start_or_resume
from ldfjax.sweep.parts import write_part
from ldfjax.sweep.sources import Draw, Drawn, Given, default_draw
from ldfjax.sweep.store import Store

_ELEMENTS_PER_CHUNK = 2**19  # buses and generators, times scenarios


def run(
    scenarios: Feeder | Scenarios,
    directory: str | os.PathLike[str],
    *,
    count: int | None = None,
    seed: int = 0,
    draw: Draw | None = None,
    outputs: Sequence[str] | None = None,
    chunk_size: int | None = None,
    backend: Backend = "auto",
    smoothing: float = 0.0,
    devices: Sequence[Any] | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Store:
    """Solve scenarios into `directory`. Called again after an interruption, it does what is left.

    In a cluster every process makes the same call, on a directory that all of them can reach.

    Args:
        scenarios: a single feeder to draw `count` scenarios around; or a batched feeder, or what
            `read_scenarios` returns. Numbers are stored in its dtype.
        draw: a JAX function `(feeder, key) -> feeder` that makes one scenario. The default is the
            distribution of `sample_scenarios`.
        outputs: the fields of `Solution` to store. By default, all.
        chunk_size: scenarios per file. It sets the memory used, and changes no result.
        devices: this process's devices to split each chunk over. By default, all.
        overwrite: start afresh, deleting any sweep in `directory`.
        progress: called with the number of scenarios done and their total. In a cluster, both
            leave out what the other processes still have to do.
    """
    if backend == "cvxpylayers":
        raise InputError('A sweep is compiled, so its backend must be "auto", "cpu" or "xla".')
    directory = Path(directory).expanduser()
    source = _source(scenarios, count, seed, draw)
    feeder = source.feeder
    if chunk_size is None:
        elements = len(feeder.bus_ids) + len(feeder.gen_ids)
        chunk_size = 2 ** round(np.log2(max(1, _ELEMENTS_PER_CHUNK / elements)))
    wanted = Manifest(
        count=source.count,
        chunk_size=min(check_whole("chunk_size", chunk_size, 1, MOST_SCENARIOS), source.count),
        seed=source.seed,
        smoothing=float(smoothing),
        dtype=np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(feeder))).name,
        inputs=sorted(source.inputs),
        outputs=check_outputs(outputs),
        digest=source.digest,
    )
    mesh = data_mesh(jax.local_devices() if devices is None else devices)

    @jax.jit
    def solve_chunk(inputs: dict[str, jax.Array]) -> dict[str, jax.Array]:
        batch = feeder.replace(**inputs)
        solution = solve_sharded(batch, mesh, backend=backend, smoothing=smoothing)
        return {name: getattr(solution, name) for name in (*ALWAYS_STORED, *wanted.outputs)}

    # A bad option must fail before anything on disk changes.
    jax.eval_shape(solve_chunk, source.take(np.zeros(wanted.chunk_size, int)))
    store = start_or_resume(directory, wanted, source, overwrite)
    manifest = store.manifest
    missing = agree(~np.isin(np.arange(manifest.chunks), store.finished))
    share = np.flatnonzero(missing)[jax.process_index() :: jax.process_count()]
    done = len(store)
    total = done + sum(len(manifest.span(chunk)) for chunk in share)

    # One chunk is written while the next is solved.
    with ThreadPoolExecutor(1) as writer:
        writing: Future[None] = writer.submit(lambda: None)
        for chunk in share:
            if progress:
                progress(done, total)
            numbers = np.asarray(manifest.span(chunk))
            inputs = source.take(np.resize(numbers, manifest.chunk_size))  # one shape to compile
            arrays = jax.device_get(solve_chunk(inputs) | inputs)
            columns = {"scenario": numbers, **source.notes(numbers)}
            columns |= {name: values[: len(numbers)] for name, values in arrays.items()}
            writing.result()
            writing = writer.submit(write_part, part_path(directory, chunk), columns)
            done += len(numbers)
        writing.result()
    if progress:
        progress(done, total)
    wait_for_all()
    return Store(directory)


def _source(
    scenarios: Feeder | Scenarios, count: int | None, seed: int, draw: Draw | None
) -> Drawn | Given:
    table = scenarios if isinstance(scenarios, Scenarios) else None
    feeder = table.feeder if table else scenarios
    if not isinstance(feeder, Feeder):
        raise InputError(f"A sweep needs a Feeder, not a {type(feeder).__name__}. Use ldfjax.load.")
    if feeder.batch_shape:
        if count is not None or draw is not None:
            raise InputError("The scenarios are given already, so leave out count and draw.")
        return Given(feeder, table)
    if count is None:
        raise InputError("Give a count of scenarios to draw, or a batch of scenarios.")
    count, seed = (
        check_whole("count", count, 1, MOST_SCENARIOS),
        check_whole("seed", seed, 0, 2**31 - 1),
    )
    return Drawn(feeder.validate(), count, seed, draw or default_draw)
