"""Solving a sweep chunk by chunk. A chunk's file appears whole, and is its only record."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios import Scenarios
from ldfjax.layer import Backend, Model
from ldfjax.layer.kinds import model_for
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.batches import AnyFeeder, fill_failed, padded
from ldfjax.parallel import agree, data_mesh, solve_sharded, wait_for_all
from ldfjax.sweep import old_parts
from ldfjax.sweep.manifest import (
    ALWAYS_STORED,
    CONSTRAINED,
    MOST_SCENARIOS,
    Manifest,
    check_outputs,
    check_whole,
    multiplier_column,
)
from ldfjax.sweep.opening import start_or_resume
from ldfjax.sweep.parts import write_part
from ldfjax.sweep.sources import Draw, Drawn, Given, Source, default_draw
from ldfjax.sweep.store import Store, constant_outputs

_ELEMENTS_PER_CHUNK = 2**19  # buses or nodes, and generators, times scenarios
_SCENARIOS_PER_GPU, _MOST_ELEMENTS = 4096, 2**23  # fewer scenarios leave the card idle


def run(
    scenarios: Feeder | ThreePhaseFeeder | Scenarios,
    directory: str | os.PathLike[str],
    *,
    count: int | None = None,
    seed: int = 0,
    draw: Draw | None = None,
    outputs: Sequence[str] | None = None,
    multipliers: bool = False,
    chunk_size: int | None = None,
    model: Model | None = None,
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
            `read_scenarios` returns. Numbers are stored in its dtype. Three phases are solved at
            each scenario's `tap` and `capacitor_state`.
        directory: a new or empty one, or that of the same sweep.
        count: how many scenarios to draw.
        seed: of the draws. Scenario `i` depends only on it and on `i`.
        draw: a JAX function `(feeder, key) -> feeder` that makes one scenario. The default is the
            distribution of `sample_scenarios`.
        outputs: the fields of the solution to store. By default, all but those that the model makes
            constant, such as the losses of the linear one, which are filled in on reading.
        multipliers: also store the derivative of the cost by every demand and limit, and by every
            other field that varies, each as a column "cost_by_FIELD".
        chunk_size: scenarios per file. It sets the memory used, and changes no result.
        model: as in `solve`.
        backend: any of `solve` but "cvxpylayers".
        smoothing: as in `solve`.
        devices: this process's devices to split each chunk over. By default, all.
        overwrite: start afresh, deleting any sweep in `directory`, but no other file.
        progress: called with the number of scenarios done and their total. In a cluster, both
            leave out what the other processes still have to do.

    Returns:
        The finished sweep.

    Raises:
        InputError: if the directory holds other files or a different sweep, or if another run is
            writing there.
    """
    if backend == "cvxpylayers":
        raise InputError('A sweep is compiled, so its backend cannot be "cvxpylayers".')
    directory = Path(os.path.expanduser(directory))
    source = _source(scenarios, count, seed, draw)
    feeder, model = source.feeder, model_for(source.feeder, model)
    mesh = data_mesh(jax.local_devices() if devices is None else devices)
    if chunk_size is None:
        chunk_size = _default_chunk_size(feeder, mesh.devices.flat[0].platform, mesh.size)
    wanted = Manifest(
        count=source.count,
        chunk_size=min(check_whole("chunk_size", chunk_size, 1, MOST_SCENARIOS), source.count),
        seed=source.seed,
        model=model,
        smoothing=float(smoothing),
        dtype=np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(feeder))).name,
        inputs=sorted(source.inputs),
        outputs=check_outputs(feeder, outputs, [*constant_outputs(feeder, source.inputs, model)]),
        multipliers=sorted({*CONSTRAINED, *source.inputs}) if multipliers else [],
        digest=source.digest(),
        stamp=None,
    )

    solve = partial(solve_sharded, mesh=mesh, model=model, backend=backend, smoothing=smoothing)

    @jax.jit
    def solve_chunk(inputs: dict[str, jax.Array]) -> dict[str, jax.Array]:
        solution, columns = _differentiate(solve, feeder.replace(**inputs), wanted.multipliers)
        return columns | {n: getattr(solution, n) for n in (*ALWAYS_STORED, *wanted.outputs)}

    # A bad option must fail before anything on disk changes.
    first = source.take(np.zeros(wanted.chunk_size, int))
    jax.eval_shape(solve_chunk, first)
    with start_or_resume(directory, _stamped(wanted, first), source, overwrite) as store:
        _solve_missing(store, source, solve_chunk, progress or (lambda done, total: None))
        wait_for_all()
        return Store(directory)


def _default_chunk_size(feeder: AnyFeeder, platform: str, devices: int) -> int:
    elements = feeder.v_min.shape[-1] + len(feeder.gen_ids)
    size = _ELEMENTS_PER_CHUNK / elements
    if platform == "gpu":
        size = max(size, min(_SCENARIOS_PER_GPU * devices, _MOST_ELEMENTS / elements))
    return 2 ** round(np.log2(max(1, size)))


def _differentiate(
    solve: Callable[[Any], Any], batch: AnyFeeder, fields: Sequence[str]
) -> tuple[Any, dict[str, jax.Array]]:
    """The solution, and a column of each scenario's derivatives of the cost by each field."""
    if not fields:
        return solve(batch), {}

    def total(own: dict[str, jax.Array]) -> tuple[jax.Array, Any]:
        solution = solve(batch.replace(**own))
        return jnp.where(solution.ok, solution.cost, 0).sum(), solution

    every = batch.broadcast()
    slopes, solution = jax.grad(total, has_aux=True)({n: getattr(every, n) for n in fields})
    columns = {multiplier_column(name): slope for name, slope in slopes.items()}
    return solution, fill_failed(solution.ok, columns, jnp.nan)


def _stamped(manifest: Manifest, inputs: dict[str, Any]) -> Manifest:
    """A draw function has no digest, so the first scenario that it makes stands for it."""
    stamp = hashlib.sha256(manifest.to_json().encode())
    for name in manifest.inputs:
        stamp.update(np.asarray(inputs[name])[0].tobytes())
    return dataclasses.replace(manifest, stamp=stamp.hexdigest()[:32])


def _solve_missing(
    store: Store,
    source: Source,
    solve_chunk: Callable[[dict[str, Any]], dict[str, jax.Array]],
    progress: Callable[[int, int], None],
) -> None:
    manifest = store.manifest
    stored = sorted([*ALWAYS_STORED, *manifest.outputs, *manifest.inputs])
    stored += map(multiplier_column, manifest.multipliers)
    missing = agree(~np.isin(np.arange(manifest.chunks), store.finished))
    share = np.flatnonzero(missing)[jax.process_index() :: jax.process_count()]
    done = len(store)
    total = done + sum(len(manifest.span(chunk)) for chunk in share)

    # One chunk is written while the next is solved.
    with ThreadPoolExecutor(1) as writer:
        writing: Future[None] = writer.submit(lambda: None)
        for chunk in share:
            progress(done, total)
            numbers = np.asarray(manifest.span(chunk))
            inputs = source.take(padded(numbers, manifest.chunk_size))
            arrays = jax.device_get(solve_chunk(inputs) | inputs)
            if manifest.shunts_in_demand:
                arrays = old_parts.downgraded(source.feeder, manifest, arrays)
            columns = {"scenario": numbers, **source.notes(numbers)}
            columns |= {name: arrays[name][: len(numbers)] for name in stored}
            writing.result()
            writing = writer.submit(write_part, store.directory, manifest, chunk, columns)
            done += len(numbers)
        writing.result()
    progress(done, total)


def _source(
    scenarios: AnyFeeder | Scenarios, count: int | None, seed: int, draw: Draw | None
) -> Source:
    table = scenarios if isinstance(scenarios, Scenarios) else None
    feeder = table.feeder if table else scenarios
    if not isinstance(feeder, AnyFeeder):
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
