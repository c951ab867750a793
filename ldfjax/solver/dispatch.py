"""One JAX primitive for every job, which picks its driver when the program is lowered.

`lax.platform_dependent` would trace every driver for every program. This way only the one that runs
is traced, or even imported. The tree is an argument, so trees of one size share a program.
"""

import importlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.solver.packing import Job, Method, count_scenarios
from ldfjax.solver.problem import Topology


@contextmanager
def standard_rules() -> Iterator[None]:
    """Trace the solver in float64 and with NumPy's promotion, whatever the program has chosen."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def run(job: Job, method: Method, tree: Any, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables. It cannot be differentiated: `implicit` sees to that.

    `tree` is what all scenarios share: a `Topology`, or the record that the job's loops read.
    """
    return _primitive.bind(*tree, *tables, job=job, method=method, kind=type(tree))


def _evaluate(*args: Array, **static: Any) -> list[Array]:
    with jax.enable_x64(True), jax.disable_jit(False):  # a driver exists only once lowered
        return jax.jit(partial(_primitive.bind, **static))(*args)


def _shapes(*args: Any, job: Job, method: Method, kind: Any) -> list[Any]:
    # Under `shard_map` a result varies over every mesh axis that an argument varies over.
    tables = args[len(kind._fields) :]
    varying = frozenset().union(*(table.manual_axis_type.varying for table in tables))
    axes = tables[0].manual_axis_type.update(varying=varying)
    shapes = job.result_shapes(tables)
    return [tables[0].update(shape=shape, manual_axis_type=axes) for shape in shapes]


def _batch(args: Any, axes: Any, *, job: Job, method: Method, kind: Any) -> tuple[Any, Any]:
    """Fold a mapped axis into the scenarios, so that `vmap` fills the lanes too.

    A table that all scenarios share stays single.
    """
    pairs, first = list(zip(args, axes, strict=True)), len(kind._fields)
    size = next(arg.shape[axis] for arg, axis in pairs if axis is not None)
    with standard_rules():
        # A tree has a mapped axis only where JAX has copied it, as under a mapped `cond`.
        tree = [x if axis is None else jnp.take(x, 0, axis) for x, axis in pairs[:first]]
        stacks = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs[first:]
        ]
        batch = size, next((stack.shape[1] for stack in stacks if stack.shape[1] != 1), 1)
        if all(axis is None for _, axis in pairs[first:]):  # one table must tell the batch's size
            stacks[0] = jnp.broadcast_to(stacks[0], batch + stacks[0].shape[2:])
        stacks = [
            x if x.shape[:2] == (1, 1) else jnp.broadcast_to(x, batch + x.shape[2:]) for x in stacks
        ]
        tables = [jax.lax.collapse(stack, 0, 2) for stack in stacks]
        results = run(job, method, kind(*tree), tables)
        results = [table.reshape(batch + table.shape[1:]) for table in results]
    return results, [0] * len(results)


def _lower(platform: str, context: Any, *args: Any, job: Job, method: Method, kind: Any) -> Any:
    module = context.module_context
    # An exported program can hold neither a callback nor XLA's own call of a kernel.
    is_portable = module.lowering_parameters.for_export or len(module.platforms) > 1
    backend = "xla" if is_portable and method.backend == "auto" else method.backend

    def call(*args: Array) -> list[Array]:
        tree, tables = kind(*args[: len(kind._fields)]), args[len(kind._fields) :]
        if count_scenarios(tables) == 0:
            return [jnp.zeros(shape) for shape in job.result_shapes(tables)]
        return _route(platform, backend, job, method, tree, tables)(job, method, tree, tables)

    with standard_rules():
        return mlir.lower_fun(call, multiple_results=True)(context, *args)


def _route(
    platform: str, backend: str, job: Job, method: Method, tree: Any, tables: Sequence[Array]
) -> Callable[..., list[Array]]:
    """The function that does a job on this platform: "cpu", "cuda" or "other"."""
    has_xla = isinstance(tree, Topology)  # other jobs exist only as kernels
    if backend == "auto" and platform == "cuda":
        backend = "cuda" if _part("targets.choice").is_for_gpu(job, method, tree, tables) else "cpu"
    elif backend == "auto":
        backend = "xla" if has_xla and platform != "cpu" else "cpu"
    match backend, platform:
        case "cuda", "cuda":
            return _part("targets.cuda.bridge").run
        case "cuda", _:
            raise InputError(
                'backend="cuda" needs a program that runs on an NVIDIA GPU, and this one does not. '
                'Install "jax[cuda13]" and keep the arrays on the GPU, or use backend="auto".'
            )
        case "cpu", "cpu" if _has_buffer_callback():
            return _part("targets.cpu.bridge").run
        case "cpu", _:
            return _part("targets.cpu.bridge").run_on_host
    if not has_xla:
        raise InputError(
            f'The {method.model.NAME} model has no "xla" back end, which jax.export needs too. '
            'Use backend="auto", outside an export.'
        )
    return _part("xla.bridge").run


def _part(name: str) -> Any:
    return importlib.import_module(f"{__package__}.{name}")


def _has_buffer_callback() -> bool:
    try:
        from jax.experimental.buffer_callback import buffer_callback  # noqa: F401
    except ImportError:
        warnings.warn(
            f"JAX {jax.__version__} has no buffer_callback, through which ldfjax calls its "
            "compiled kernel. It takes a slower way, with copies: upgrade ldfjax, or pin JAX.",
            RuntimeWarning,
            stacklevel=1,
        )
        return False
    return True


_primitive = Primitive("ldfjax_tree_solver")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_primitive, partial(_lower, "cuda"), platform="cuda")
mlir.register_lowering(_primitive, partial(_lower, "other"))
