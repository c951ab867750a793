"""Compiling the kernels, and keeping them on disk."""

import hashlib
import importlib
import inspect
import logging
import pkgutil
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from ldfjax.solver import constraints, ipm, kkt, models, storage, triples
from ldfjax.solver import kernel as loops_package
from ldfjax.solver.kernel import forest, tables
from ldfjax.solver.targets.cpu import lanes

# The kernels allocate nothing, so they need no reference counts (`_nrt`).
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_LOCK = threading.Lock()
# Not a Python warning, which a program may have turned into an error.
_LOG = logging.getLogger("ldfjax")
_COMPILING = "ldfjax is compiling a solver kernel for this machine, which takes some seconds. %s"


class Recipe(NamedTuple):
    """The three modules that make a kernel."""

    loops: Any
    model: Any
    solver: Any


def _modules(package: ModuleType) -> list[ModuleType]:
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    return [importlib.import_module(module.name) for module in found]


def _functions(module: ModuleType) -> list[Callable[..., Any]]:
    members = inspect.getmembers(module, inspect.isfunction)
    return [function for _, function in members if function.__module__ == module.__name__]


_PACKAGES = constraints, ipm, kkt, models, loops_package
for _module in (
    *(module for package in _PACKAGES for module in _modules(package)),
    storage,
    triples,
):
    for _function in _functions(_module) if _module not in (forest, tables) else ():
        register_jitable(forceinline=True, **OPTIONS)(_function)
for _function in (tables.load, tables.store, tables.interrupted):
    register_jitable(forceinline=True, **OPTIONS)(_function)


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Skip the refresh, which takes half a second to import all that Numba can compile."""
        try:
            found = super().load_overload(signature, context.subtarget(refresh=lambda: None))
        except Exception:  # a damaged file can fail in any way, and compiling replaces it
            self.flush()
            found = None
        if found is None:
            _LOG.warning(_COMPILING, "Later runs load it from disk.")
        return found


def kernel(recipe: Recipe, width: int) -> Callable[..., None]:
    """The `run` of the recipe's loops, compiled at its first call. It frees the GIL."""
    with _LOCK:
        return _kernel(recipe, width)


@cache
def _kernel(recipe: Recipe, width: int) -> Callable[..., None]:
    (loops, model, solver), blank = recipe, (0.0,) * width

    def entry(tree: Any, inputs: Any, outputs: Any, memory: int, steps: int) -> None:
        zero = lanes.zero_lanes(blank)
        loops.run(model, solver, tree, inputs, outputs, memory, zero, width, steps)

    # Numba names its cache files after the function, and watches only this file for changes. A file
    # for each kernel also keeps processes that compile at once from mixing theirs up.
    names = "_".join(module.__name__.rpartition(".")[2] for module in recipe)
    entry.__qualname__ = f"{names}_{width}_{_version()}"
    try:
        compiled = numba.njit(entry, nogil=True, cache=True, **OPTIONS)
    except RuntimeError:  # neither the install nor the user's cache directory can be written
        _LOG.warning(_COMPILING, "Set NUMBA_CACHE_DIR to a writable directory to keep it.")
        return numba.njit(entry, nogil=True, **OPTIONS)
    compiled._cache = _Cache(entry)
    return compiled


@cache
def _version() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
