"""The call from a compiled XLA program into the kernels."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

# Unlike `pure_callback`, this copies nothing and keeps float64 in a float32 program.
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array

from ldfjax.solver.cpu import differentiate, optimise
from ldfjax.solver.cpu.threads import run_batch
from ldfjax.solver.packing import Job
from ldfjax.solver.problem import Topology
from ldfjax.solver.sensitivity import PASSES


def run(job: Job, tree: Topology, tables: Sequence[Array], max_iterations: int) -> list[Array]:
    """Do a job on packed tables."""
    module, steps = (optimise, max_iterations) if job is Job.OPTIMISE else (differentiate, PASSES)

    def callback(_: Any, outputs: Any, *inputs: Any) -> None:
        given, wanted = ([np.asarray(buffer) for buffer in group] for group in (inputs, outputs))
        run_batch(module, tree, given, wanted, steps)

    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in job.result_shapes(tables)]
    return buffer_callback(callback, results)(*tables)
