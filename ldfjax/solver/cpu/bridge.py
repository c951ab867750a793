"""The call from a compiled XLA program into the kernels."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

# Unlike `pure_callback`, this copies nothing and keeps float64 in a float32 program.
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array

from ldfjax.solver.cpu import differentiate, horizon, optimise, power_flow
from ldfjax.solver.cpu import tree as separate_trees
from ldfjax.solver.cpu.forest import from_topology
from ldfjax.solver.cpu.kernels import Recipe
from ldfjax.solver.cpu.threads import run_batch
from ldfjax.solver.dispatch import Method
from ldfjax.solver.packing import Job
from ldfjax.solver.problem import FAR, Topology

_LOOPS = {Job.OPTIMISE: optimise, Job.DIFFERENTIATE: differentiate, Job.POWER_FLOW: power_flow}


def run(job: Job, method: Method, tree: Topology, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables."""
    joined = tree.battery_bus.size and job is not Job.POWER_FLOW
    recipe = Recipe(_LOOPS[job], method.model, horizon if joined else separate_trees)
    leaves, rating = method.rating_leaves, method.model.Bus._fields.index("limit")

    def callback(_: Any, outputs: Any, tree: Any, inputs: Any) -> None:
        tree, inputs, outputs = Topology(*_as_arrays(tree)), _as_arrays(inputs), _as_arrays(outputs)
        buses = len(tree.parent)
        # A traced limit has its leaf in case it is finite. Most never are, and then cost nothing.
        if leaves and inputs[0][:, rating, -leaves:].min() >= FAR:
            buses -= leaves
            outputs[0][:, :, buses:] = 1 / FAR if job is Job.OPTIMISE else 0.0
        run_batch(recipe, from_topology(tree, buses), inputs, outputs, method.max_iterations)

    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in job.result_shapes(tables)]
    return buffer_callback(callback, results)(tree, tables)


def _as_arrays(buffers: Any) -> list[Any]:
    return [np.asarray(buffer) for buffer in buffers]
