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
from numba.extending import register_jitable

from ldfjax.solver import box, circuit, cone, control, newton, problem, sensitivity, status
from ldfjax.solver.cpu import differentiate, lanes, optimise, sweeps, tables

# The kernels allocate nothing, so they need no reference counts (`_nrt`).
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_COMPILED = box, circuit, cone, control, newton, sensitivity, sweeps, optimise, differentiate
_LOCK = threading.Lock()


def _functions(module: ModuleType) -> list[Callable[..., Any]]:
    members = inspect.getmembers(module, inspect.isfunction)
    return [function for _, function in members if function.__module__ == module.__name__]


for _module in _COMPILED:
    for _function in _functions(_module):
        register_jitable(forceinline=True, **_OPTIONS)(_function)
for _function in (tables.load, tables.store):
    register_jitable(forceinline=True, **_OPTIONS)(_function)


def kernel(job: ModuleType) -> Callable[..., None]:
    """The compiled `run` of `optimise` or `differentiate`. It releases the GIL."""
    with _LOCK:
        return _kernels()[job]


@cache
def _kernels() -> dict[ModuleType, Callable[..., None]]:
    # Numba watches only this file for changes, but it keys its cache on a closure's variables.
    sources = (inspect.getfile(module) for module in (*_COMPILED, lanes, tables, problem, status))
    version = hashlib.sha256(b"".join(Path(path).read_bytes() for path in sources)).hexdigest()

    def run_optimise(tree: Any, inputs: Any, outputs: Any, scratch: Any, limit: int) -> None:
        _ = version
        optimise.run(tree, inputs, outputs, scratch[0], scratch[1], limit)

    def run_differentiate(tree: Any, inputs: Any, outputs: Any, scratch: Any, limit: int) -> None:
        _ = version
        differentiate.run(tree, inputs, outputs, scratch[0], scratch[1])

    return {optimise: _compile(run_optimise), differentiate: _compile(run_differentiate)}


def _compile(function: Callable[..., None]) -> Callable[..., None]:
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # neither the install nor the user's cache directory can be written
        return numba.njit(function, nogil=True, **_OPTIONS)
