"""Compiling the kernels, and keeping them on disk."""

import hashlib
import inspect
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from ldfjax.solver import box, circuit, cone, control, newton, problem, sensitivity, status
from ldfjax.solver.cpu import differentiate, lanes, optimise, order, sweeps, tables

# The kernels allocate nothing, so they need no reference counts (`_nrt`).
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_FORMULAS = box, circuit, cone, control, newton, sensitivity
_COMPILED = *_FORMULAS, order, sweeps, optimise, differentiate
_LOCK = threading.Lock()


def _functions(module: ModuleType) -> list[Callable[..., Any]]:
    members = inspect.getmembers(module, inspect.isfunction)
    return [function for _, function in members if function.__module__ == module.__name__]


for _module in _COMPILED:
    for _function in _functions(_module):
        register_jitable(forceinline=True, **OPTIONS)(_function)
for _function in (tables.load, tables.store):
    register_jitable(forceinline=True, **OPTIONS)(_function)


class _LeanCache(FunctionCache):
    """Before it loads a function, Numba imports all that it can compile, SciPy's BLAS included.

    That takes half a second, and finished kernels need none of it.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        return super().load_overload(signature, context.subtarget(refresh=lambda: None))


def kernel(job: ModuleType, width: int) -> Callable[..., None]:
    """The `run` of `optimise` or `differentiate`, compiled at its first call. It frees the GIL."""
    with _LOCK:
        return _kernel(job, width)


@cache
def _kernel(job: Any, width: int) -> Callable[..., None]:
    run, blank = job.run, (0.0,) * width

    def entry(tree: Any, inputs: Any, outputs: Any, memory: int, steps: int) -> None:
        run(tree, inputs, outputs, memory, lanes.zero_lanes(blank), width, steps)

    # Numba names its cache files after the function, and watches only this file for changes. A file
    # for each kernel also keeps processes that compile at once from mixing theirs up.
    entry.__qualname__ = f"{job.__name__.rpartition('.')[2]}_{width}_{_version()}"
    try:
        compiled = numba.njit(entry, nogil=True, cache=True, **OPTIONS)
    except RuntimeError:  # neither the install nor the user's cache directory can be written
        return numba.njit(entry, nogil=True, **OPTIONS)
    compiled._cache = _LeanCache(entry)
    return compiled


def _version() -> str:
    sources = (inspect.getfile(module) for module in (*_COMPILED, lanes, tables, problem, status))
    return hashlib.sha256(b"".join(Path(path).read_bytes() for path in sources)).hexdigest()[:16]
