"""The call from a compiled XLA program into the CPU's kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.solver.packing import Job, Method
from ldfjax.solver.problem import Bus, Circuit, Topology
from ldfjax.solver.targets import words
from ldfjax.solver.targets.compiling import check_numba
from ldfjax.solver.targets.cpu.threads import run_batch
from ldfjax.solver.targets.indices import forest_for
from ldfjax.solver.targets.recipes import recipe_for

_ABSENT = np.zeros((1, 1, 1))  # in place of the tables of a warm start
_SMALL = 1_000  # buses
_BLOCK = 8
_PLAIN = Bus._fields.index("parameters") + Circuit._fields.index("current_p")


def run(job: Job, method: Method, topology: Topology, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables, in a program for the CPU."""
    # Unlike `pure_callback`, this copies nothing and keeps float64 in a float32 program.
    from jax.experimental.buffer_callback import buffer_callback

    fill = _filler(job, method, topology)

    def callback(_: Any, outputs: Any, *inputs: Any) -> None:
        fill(list(map(np.asarray, inputs)), list(map(np.asarray, outputs)))

    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in job.result_shapes(tables)]
    return buffer_callback(callback, results)(*_arguments(job, method, topology, tables))


def run_on_host(
    job: Job, method: Method, topology: Topology, tables: Sequence[Array]
) -> list[Array]:
    """The same in a program for an accelerator, which copies the tables to the host and back.

    Each number travels as two 32-bit halves, since a float32 program would round it on the way.
    """
    fill, shapes = _filler(job, method, topology), job.result_shapes(tables)
    given = _arguments(job, method, topology, tables)
    dtypes = [array.dtype for array in given]

    def callback(*halves: Any) -> list[Any]:
        pairs = zip(halves, dtypes, strict=True)
        inputs = [np.require(x, requirements=["C", "A"]).view(dtype)[..., 0] for x, dtype in pairs]
        outputs = [np.empty(shape) for shape in shapes]
        fill(inputs, outputs)
        return [x.view(np.uint32).reshape(*x.shape, 2) for x in outputs]

    halves = [jax.lax.bitcast_convert_type(x, np.uint32) for x in given]
    results = [jax.ShapeDtypeStruct((*shape, 2), np.uint32) for shape in shapes]
    found = jax.pure_callback(callback, results, *halves)
    return [jax.lax.bitcast_convert_type(x, np.float64) for x in found]


def _arguments(
    job: Job, method: Method, topology: Topology, tables: Sequence[Array]
) -> list[Array]:
    """The zeros that end a plain bus's row stay behind, and so XLA never writes them."""
    buses = tables[0][:, :_PLAIN] if method.is_plain else tables[0]
    return [_forest(job, method, topology, tables), buses, *tables[1:]]


def _forest(job: Job, method: Method, topology: Topology, tables: Sequence[Array]) -> Array:
    forest = forest_for(job, method, topology, tables)
    if not isinstance(topology, Topology):
        return words.pack(forest)
    # In a short loop the processor overlaps one bus with the next, and a few buses' rows stay in
    # the nearest cache from one stage to the next. A large feeder waits on memory instead. It takes
    # each bus through all the stages at once, and so fetches its rows during the bus before.
    block: Any = jnp.where(topology.kept <= _SMALL, _BLOCK, 1)
    return words.pack(forest._replace(block=block))


def _filler(job: Job, method: Method, topology: Topology) -> Callable[[list[Any], list[Any]], None]:
    """A function that fills the job's results, given the packed forest and the tables."""
    check_numba()
    recipe, count = recipe_for(job, method, topology), len(job.inputs._fields)

    def fill(inputs: list[Any], outputs: list[Any]) -> None:
        tables = (inputs[1:] + [_ABSENT] * count)[:count]
        run_batch(
            recipe, inputs[0], job.inputs(*tables), job.outputs(*outputs), method.max_iterations
        )

    return fill
