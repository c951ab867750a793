"""The call from a compiled XLA program into the kernels."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Unlike `pure_callback`, this copies nothing and keeps float64 in a float32 program.
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array

from ldfjax.solver.cpu import differentiate, horizon, optimise, power_flow
from ldfjax.solver.cpu import tree as separate_trees
from ldfjax.solver.cpu.forest import Forest, from_topology
from ldfjax.solver.cpu.kernels import Recipe
from ldfjax.solver.cpu.threads import run_batch
from ldfjax.solver.dispatch import Method
from ldfjax.solver.packing import Job
from ldfjax.solver.problem import FAR, Topology

_LOOPS = {Job.OPTIMISE: optimise, Job.DIFFERENTIATE: differentiate, Job.POWER_FLOW: power_flow}
_NO_GUESS = np.frombuffer(bytes(8)).reshape(1, 1, 1)  # read-only, as XLA's arguments are


def run(job: Job, method: Method, tree: Topology, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables."""
    joined = tree.battery_bus.size and job is not Job.POWER_FLOW
    recipe = Recipe(_LOOPS[job], method.model, horizon if joined else separate_trees)
    leaves, rating = method.rating_leaves, method.model.Bus._fields.index("limit")
    layout = tuple((array.shape, array.dtype) for array in tree)
    lacking = [_NO_GUESS] * (len(job.value[0]) - len(tables))

    def callback(_: Any, outputs: Any, tree: Any, inputs: Any) -> None:
        inputs, outputs = list(map(np.asarray, inputs)), list(map(np.asarray, outputs))
        packed = np.asarray(tree).tobytes()
        forest = _forest(packed, layout, job is Job.OPTIMISE, 0)
        # A traced limit has its leaf in case it is finite. Most never are, and can be folded too.
        if leaves and job is Job.OPTIMISE:
            core = len(forest.parent)
            if inputs[0][:, rating, core - leaves : core].min() >= FAR:
                forest = _forest(packed, layout, True, leaves)
        run_batch(recipe, forest, inputs + lacking, outputs, method.max_iterations)

    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in job.result_shapes(tables)]
    # Each buffer costs microseconds, which a single scenario feels.
    packed = jnp.concatenate([array.ravel().astype(float) for array in tree])
    return buffer_callback(callback, results)(packed, tables)


@lru_cache(maxsize=8)
def _forest(packed: bytes, layout: Any, folds: bool, idle: int) -> Forest:
    parts = np.split(np.frombuffer(packed), np.cumsum([math.prod(shape) for shape, _ in layout]))
    pairs = zip(parts, layout, strict=False)
    tree = Topology(*(part.reshape(shape).astype(dtype) for part, (shape, dtype) in pairs))
    return from_topology(tree, int(tree.core) - idle if folds else len(tree.parent), idle)
