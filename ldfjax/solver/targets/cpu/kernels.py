"""Compiling the CPU's kernels, and keeping them on disk."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from ldfjax.solver.targets import compiling, words
from ldfjax.solver.targets.cpu.tables import Lanes
from ldfjax.solver.targets.haste import on_deep_stack, without_collection
from ldfjax.solver.targets.numbers import tuple_of, zero_of
from ldfjax.solver.targets.recipes import Recipe

_LOCK = threading.Lock()


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Skip the refresh, which takes half a second to import all that Numba can compile."""
        try:
            found = super().load_overload(signature, context.subtarget(refresh=lambda: None))
        except Exception:  # a damaged file can fail in any way, and compiling replaces it
            with compiling.unless_unwritable():
                self.flush()
            found = None
        if found is None:
            compiling.announce("this machine")
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        with compiling.unless_unwritable():
            super().save_overload(signature, result)

    def _index_key(self, _: Any, codegen: Any) -> Any:
        """The file's name stands for everything but the processor."""
        return codegen.magic_tuple()


def kernel(recipe: Recipe, width: int) -> Callable[..., None]:
    """The `run` of the recipe's loops, for a packed `Forest`. It frees the GIL."""
    with _LOCK:
        return _kernel(recipe, width)


@intrinsic
def _start(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return words.WORDS(array), emit


@cache
def _kernel(recipe: Recipe, width: int) -> Callable[..., None]:
    job, loops, parts = recipe.job, recipe.loops, tuple_of(recipe.parts)
    read_forest, zero = words.reader(loops.Forest), zero_of(Lanes(width))

    def entry(packed: Any, inputs: Any, outputs: Any, memory: int, steps: int) -> None:
        forest = read_forest(_start(packed))
        loops.run(*parts(), forest, inputs, outputs, memory, zero(), width, steps)

    # Numba names its cache files after the function, and watches only this file for changes.
    entry.__qualname__ = name = compiling.name_of(recipe, width, "cpu.kernels", "cpu.tables")
    table = types.Array(types.float64, 3, "C")
    signature = (
        types.Array(types.int64, 1, "C", readonly=True),
        types.NamedUniTuple(table.copy(readonly=True), len(job.inputs._fields), job.inputs),
        types.NamedUniTuple(table, len(job.outputs._fields), job.outputs),
        types.intp,
        types.intp,
    )
    compiling.register_formulas(recipe)
    compiled = numba.njit(entry, nogil=True, **compiling.OPTIONS)
    if compiling.cache_folder():
        compiled._cache = _Cache(entry)
    else:
        compiling.announce("this machine")
    with compiling.in_turn(name), without_collection():
        return on_deep_stack(compiled.compile, signature)
