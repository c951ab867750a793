"""One JAX primitive for every job, which picks its driver when the program is lowered.

`lax.platform_dependent` would trace both drivers for every program. This way only the one that runs
is traced, or even imported. The tree is an argument, so trees of one size share a program.
"""

import importlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from ldfjax.solver.models import Model
from ldfjax.solver.packing import Job, count_scenarios
from ldfjax.solver.problem import Topology

_DRIVERS = {"cpu": "targets.cpu", "xla": "xla"}
_TREE = len(Topology._fields)


@dataclass(frozen=True)
class Method:
    """The static arguments of a job."""

    model: Model
    backend: str
    max_iterations: int
    level_size: int  # the buses that the xla driver visits at once
    rating_leaves: (
        int  # the last kept buses: leaves that have a rating and offers, and nothing else
    )

    def __repr__(self) -> str:
        return f"{self.model.NAME} on {self.backend}"


@contextmanager
def standard_rules() -> Iterator[None]:
    """Trace the solver in float64 and with NumPy's promotion, whatever the program has chosen."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def run(job: Job, method: Method, tree: Topology, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables. It cannot be differentiated: `implicit` sees to that."""
    return _primitive.bind(*tree, *tables, job=job, method=method)


def _evaluate(*args: Array, job: Job, method: Method) -> list[Array]:
    with jax.enable_x64(True), jax.disable_jit(False):  # a driver exists only once lowered
        return jax.jit(partial(_primitive.bind, job=job, method=method))(*args)


def _shapes(*args: Any, job: Job, method: Method) -> list[Any]:
    # Under `shard_map` a result varies over every mesh axis that an argument varies over.
    tables = args[_TREE:]
    varying = frozenset().union(*(table.manual_axis_type.varying for table in tables))
    kind = tables[0].manual_axis_type.update(varying=varying)
    shapes = job.result_shapes(tables)
    return [tables[0].update(shape=shape, manual_axis_type=kind) for shape in shapes]


def _batch(args: Any, axes: Any, *, job: Job, method: Method) -> tuple[Any, Any]:
    """Fold a mapped axis into the scenarios, so that `vmap` fills the lanes too."""
    pairs = list(zip(args, axes, strict=True))
    size = next(arg.shape[axis] for arg, axis in pairs if axis is not None)
    with standard_rules():
        # A tree has a mapped axis only where JAX has copied it, as under a mapped `cond`.
        tree = [x if axis is None else jnp.take(x, 0, axis) for x, axis in pairs[:_TREE]]
        stacks = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs[_TREE:]
        ]
        batch = size, next((stack.shape[1] for stack in stacks if stack.shape[1] != 1), 1)
        tables = [jax.lax.collapse(jnp.broadcast_to(x, batch + x.shape[2:]), 0, 2) for x in stacks]
        results = run(job, method, Topology(*tree), tables)
        results = [table.reshape(batch + table.shape[1:]) for table in results]
    return results, [0] * len(results)


def _lower(on_cpu: bool, context: Any, *args: Any, job: Job, method: Method) -> Any:
    backend = _backend(method.backend, on_cpu, len(context.module_context.platforms))
    bridge = importlib.import_module(f"ldfjax.solver.{_DRIVERS[backend]}.bridge")
    run_job = bridge.run_on_host if backend == "cpu" and not on_cpu else bridge.run

    def call(*args: Array) -> list[Array]:
        tree, tables = Topology(*args[:_TREE]), args[_TREE:]
        if count_scenarios(tables) == 0:
            return [jnp.zeros(shape) for shape in job.result_shapes(tables)]
        return run_job(job, method, tree, tables)

    with standard_rules():
        return mlir.lower_fun(call, multiple_results=True)(context, *args)


def _backend(wanted: str, on_cpu: bool, platforms: int) -> str:
    if wanted == "auto":  # a program for several platforms cannot call back to the host
        wanted = "cpu" if on_cpu and platforms == 1 else "xla"
    if wanted == "cpu" and on_cpu:
        try:
            from jax.experimental.buffer_callback import buffer_callback  # noqa: F401
        except ImportError:
            warnings.warn(
                f"JAX {jax.__version__} has no buffer_callback, through which ldfjax calls its "
                'compiled kernel. Using the slower backend="xla": upgrade ldfjax, or pin JAX.',
                RuntimeWarning,
                stacklevel=1,
            )
            return "xla"
    return wanted


_primitive = Primitive("ldfjax_tree_solver")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, partial(_lower, True), platform="cpu")
mlir.register_lowering(_primitive, partial(_lower, False))
