"""The call from a compiled XLA program into the kernels."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.solver.dispatch import Method
from ldfjax.solver.kernel import differentiate, horizon, independent, optimise, power_flow
from ldfjax.solver.kernel.forest import Forest, from_topology
from ldfjax.solver.packing import Job
from ldfjax.solver.problem import FAR, Bus, Topology
from ldfjax.solver.targets.compiling import Recipe
from ldfjax.solver.targets.cpu.threads import run_batch

_LOOPS = {Job.OPTIMISE: optimise, Job.DIFFERENTIATE: differentiate, Job.POWER_FLOW: power_flow}
_NO_GUESS = np.zeros((1, 1, 1))


def run(job: Job, method: Method, tree: Topology, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables, in a program for the CPU."""
    # Unlike `pure_callback`, this copies nothing and keeps float64 in a float32 program.
    from jax.experimental.buffer_callback import buffer_callback

    fill = _filler(job, method, tree)

    def callback(_: Any, outputs: Any, *inputs: Any) -> None:
        fill(list(map(np.asarray, inputs)), list(map(np.asarray, outputs)))

    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in job.result_shapes(tables)]
    return buffer_callback(callback, results)(_pack(tree), *tables)


def run_on_host(job: Job, method: Method, tree: Topology, tables: Sequence[Array]) -> list[Array]:
    """The same in a program for an accelerator, which copies the tables to the host and back.

    Each number travels as two 32-bit words, since a float32 program would round it on the way.
    """
    fill, shapes = _filler(job, method, tree), job.result_shapes(tables)

    def callback(*words: Any) -> list[Any]:
        inputs = [np.array(x, order="C").view(float)[..., 0] for x in words]
        outputs = [np.empty(shape) for shape in shapes]
        fill(inputs, outputs)
        return [x.view(np.uint32).reshape(*x.shape, 2) for x in outputs]

    words = [jax.lax.bitcast_convert_type(x, np.uint32) for x in (_pack(tree), *tables)]
    results = [jax.ShapeDtypeStruct((*shape, 2), np.uint32) for shape in shapes]
    found = jax.pure_callback(callback, results, *words)
    return [jax.lax.bitcast_convert_type(x, np.float64) for x in found]


def _filler(job: Job, method: Method, like: Topology) -> Callable[[list[Any], list[Any]], None]:
    """A function that fills the job's results, given the packed tree and the tables."""
    joined = like.battery_bus.size and job is not Job.POWER_FLOW
    recipe = Recipe(_LOOPS[job], method.model, horizon if joined else independent)
    layout, count = tuple((array.shape, array.dtype.str) for array in like), len(job.inputs._fields)
    folds, rating = job is Job.OPTIMISE, Bus._fields.index("limit")

    def fill(inputs: list[Any], outputs: list[Any]) -> None:
        packed, tables = inputs[0].tobytes(), (inputs[1:] + [_NO_GUESS] * count)[:count]
        forest = _forest(packed, layout, folds, 0)
        # A traced limit has its leaf in case it is finite. Most never are, and can be folded too.
        leaves = slice(len(forest.parent) - method.rating_leaves, len(forest.parent))
        if folds and method.rating_leaves and tables[0][:, rating, leaves].min() >= FAR:
            forest = _forest(packed, layout, folds, method.rating_leaves)
        run_batch(recipe, forest, job.inputs(*tables), job.outputs(*outputs), method.max_iterations)

    return fill


def _pack(tree: Topology) -> Array:
    """Each buffer costs microseconds, which a single scenario feels."""
    return jnp.concatenate([array.ravel().astype(float) for array in tree])


@lru_cache(maxsize=8)
def _forest(packed: bytes, layout: Any, folds: bool, idle: int) -> Forest:
    parts = np.split(np.frombuffer(packed), np.cumsum([math.prod(shape) for shape, _ in layout]))
    pairs = zip(parts, layout, strict=False)
    tree = Topology(*(part.reshape(shape).astype(dtype) for part, (shape, dtype) in pairs))
    return from_topology(tree, int(tree.kept) - idle if folds else len(tree.parent), idle)
