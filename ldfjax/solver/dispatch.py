"""One JAX primitive for both jobs, which picks its driver when the program is lowered.

`lax.platform_dependent` would trace both drivers for every program. This way only the one that runs
is traced, or even imported.
"""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.solver.packing import Job
from ldfjax.solver.problem import Topology

_DRIVERS = {"cpu": "ldfjax.solver.cpu.bridge", "xla": "ldfjax.solver.xla.bridge"}


@dataclass(frozen=True, eq=False)
class Settings:
    """The static arguments of a solve."""

    tree: Topology
    backend: str
    max_iterations: int

    def __repr__(self) -> str:
        return f"{self.backend} on {len(self.tree.parent)} buses"


def run(job: Job, settings: Settings, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables. It cannot be differentiated: `implicit` sees to that."""
    return _primitive.bind(*tables, job=job, settings=settings)


def _evaluate(*tables: Array, job: Job, settings: Settings) -> list[Array]:
    with jax.enable_x64(True), jax.disable_jit(False):  # a driver exists only once lowered
        return jax.jit(partial(run, job, settings))(tables)


def _shapes(*tables: Any, job: Job, settings: Settings) -> list[Any]:
    # Under `shard_map` a result varies over every mesh axis that an argument varies over.
    varying = frozenset().union(*(table.manual_axis_type.varying for table in tables))
    kind = tables[0].manual_axis_type.update(varying=varying)
    shapes = job.result_shapes(tables)
    return [tables[0].update(shape=shape, manual_axis_type=kind) for shape in shapes]


def _batch(tables: Any, axes: Any, *, job: Job, settings: Settings) -> tuple[Any, Any]:
    """Fold a mapped axis into the scenarios, so that `vmap` fills the lanes too."""
    pairs = list(zip(tables, axes, strict=True))
    size = next(table.shape[axis] for table, axis in pairs if axis is not None)
    with jax.enable_x64(True):
        stacks = [
            jnp.broadcast_to(table, (size, *table.shape))
            if axis is None
            else jnp.moveaxis(table, axis, 0)
            for table, axis in pairs
        ]
        results = run(job, settings, [jax.lax.collapse(stack, 0, 2) for stack in stacks])
        results = [table.reshape(stacks[0].shape[:2] + table.shape[1:]) for table in results]
    return results, [0] * len(results)


def _lower(on_cpu: bool, context: Any, *tables: Any, job: Job, settings: Settings) -> Any:
    backend = settings.backend
    if backend == "auto":  # a program for several platforms cannot call back to the host
        backend = "cpu" if on_cpu and len(context.module_context.platforms) == 1 else "xla"
    if backend == "cpu" and not on_cpu:
        raise InputError(
            'backend="cpu" cannot be compiled for an accelerator. Use "auto" or "xla".'
        )
    driver = importlib.import_module(_DRIVERS[backend])

    def call(*tables: Array) -> list[Array]:
        if tables[0].shape[0] == 0:
            return [jnp.zeros(shape) for shape in job.result_shapes(tables)]
        return driver.run(job, settings.tree, tables, settings.max_iterations)

    with jax.enable_x64(True):
        return mlir.lower_fun(call, multiple_results=True)(context, *tables)


_primitive = Primitive("ldfjax_tree_solver")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, partial(_lower, True), platform="cpu")
mlir.register_lowering(_primitive, partial(_lower, False))
