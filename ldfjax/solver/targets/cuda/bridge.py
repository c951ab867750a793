"""The call from a compiled XLA program into the GPU's kernels."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ffi import ffi_call
from jaxtyping import Array

from ldfjax.solver.packing import Job, Method, count_scenarios
from ldfjax.solver.problem import Topology
from ldfjax.solver.targets import words
from ldfjax.solver.targets.cuda import kernels
from ldfjax.solver.targets.cuda.entry import launch_record
from ldfjax.solver.targets.indices import forest_for
from ldfjax.solver.targets.recipes import Recipe, recipe_for

WARP = 32
_SCRATCH_SHARE = 1 / 4  # of the memory that JAX may use. The rest is for the program's own arrays.
_THREADS_PER_CORE = 256  # a multiprocessor has registers for no more at once


class Card(NamedTuple):
    """The defaults are for a program that is compiled where there is none."""

    memory: int = 8 << 30
    cores: int = 132


def device() -> Any:
    """This process's first GPU, if it has one."""
    try:
        return jax.local_devices(backend="cuda")[0]
    except RuntimeError:
        return None


def card() -> Card:
    gpu, usual = device(), Card()
    stats = (gpu and gpu.memory_stats()) or {}
    return Card(stats.get("bytes_limit") or usual.memory, getattr(gpu, "core_count", usual.cores))


def count_room(scratch_numbers: int) -> int:
    """For how many threads the card has scratch memory."""
    return int(_SCRATCH_SHARE * card().memory) // (8 * scratch_numbers)


def count_threads(scenarios: int, scratch_numbers: int) -> tuple[int, int]:
    """How many threads share out the scenarios, and how many lie abreast in scratch memory."""
    room = count_room(scratch_numbers)
    if room < WARP:
        return max(1, min(room, scenarios)), 1
    warps, most = -(-scenarios // WARP), min(room, card().cores * _THREADS_PER_CORE) // WARP
    turns = -(-warps // most)
    return WARP * -(-warps // turns), WARP


def run(job: Job, method: Method, topology: Topology, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables, in a program for a GPU."""
    recipe, forest = recipe_for(job, method, topology), forest_for(job, method, topology, tables)
    # How much presolve removes is data, so the scratch memory must do for the whole tree.
    scenarios, numbers = count_scenarios(tables), recipe.scratch_numbers(forest)
    threads, abreast = count_threads(scenarios, numbers)
    shapes = job.result_shapes(tables)
    absent = len(job.inputs._fields) - len(tables)  # those of a warm start
    tables = [*tables, *[jnp.zeros((1, 1, 1))] * absent]

    launch = launch_record(recipe.loops.Forest)(
        forest,
        scenarios,
        threads,
        method.max_iterations,
        inputs=_places([table.shape for table in tables]),
        outputs=_places(shapes),
        scratch=WARP * -(-sum(map(math.prod, shapes)) // WARP),
        scratch_numbers=numbers,
    )
    inputs = jnp.concatenate([jnp.moveaxis(table, 0, 2).ravel() for table in tables])
    filled = _queue(recipe, abreast, launch, inputs)
    return [
        jnp.moveaxis(filled[start : start + math.prod(shape)].reshape(*shape[1:], scenarios), 2, 0)
        for start, shape in zip(launch.outputs[::3].tolist(), shapes, strict=True)
    ]


def _queue(recipe: Recipe, abreast: int, launch: Any, inputs: Array) -> Any:
    """XLA loads the PTX and puts the kernel on its stream, so no Python runs with the program."""
    size, blocks = (
        launch.scratch + launch.threads * launch.scratch_numbers,
        -(-launch.threads // WARP),
    )
    grid = dict(grid_x=blocks, grid_y=1, grid_z=1, block_x=WARP, block_y=1, block_z=1)
    return ffi_call("__gpu$xla.gpu.ptx", jax.ShapeDtypeStruct((size,), "float64"))(
        words.pack(launch),
        inputs,
        name=f"ldfjax_{recipe}",
        kernel_type="ptx",
        kernel_data=kernels.ptx(recipe, abreast),
        shared_mem_bytes=np.int32(0),
        **{name: np.int32(count) for name, count in grid.items()},
    )


def _places(shapes: Sequence[tuple[int, ...]]) -> Any:
    """For each table of a buffer, its start, its rows and its scenarios."""
    starts = itertools.accumulate(map(math.prod, shapes), initial=0)
    pairs = zip(starts, shapes, strict=False)
    return np.array([(start, rows, count) for start, (count, _, rows) in pairs]).ravel()
