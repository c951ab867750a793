"""What compiling takes on every target: the functions that Numba may inline, and a cache's keys."""

import hashlib
import importlib
import inspect
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import numba
from numba.core.caching import FunctionCache
from numba.extending import overload, register_jitable

import ldfjax.solver.targets.widths  # noqa: F401
from ldfjax.errors import InputError
from ldfjax.solver import arithmetic
from ldfjax.solver.kernel import tables, widths
from ldfjax.solver.targets.pipeline import Inlined
from ldfjax.solver.targets.recipes import Recipe

# The kernels allocate nothing, so they need no reference counts (`_nrt`).
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INLINED = {"forceinline": True, "pipeline_class": Inlined, **OPTIONS}
# Not a Python warning, which a program may have turned into an error.
LOG = logging.getLogger("ldfjax")

_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^ *from (ldfjax\.solver[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PRIMITIVES = arithmetic.__name__, tables.__name__, widths.__name__  # the targets define these
_PATIENCE = 600  # seconds to wait for another process that compiles the same kernel


def sources_of(*modules: str) -> dict[str, str]:
    """The text of these modules of the solver, and of all that they import from it."""
    found, waiting = {}, list(modules)
    while waiting:
        if (name := waiting.pop()) not in found and (source := _source(name)) is not None:
            found[name] = source
            for module, names in _IMPORT.findall(source):
                waiting += [module, *(f"{module}.{x}" for x in re.findall(r"\b[a-z]\w*", names))]
    return dict(sorted(found.items()))


@cache
def _source(module: str) -> str | None:
    path = _ROOT.joinpath(*module.split("."))
    files = (file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file())
    return next((file.read_text(encoding="utf-8") for file in files), None)


def name_of(recipe: Recipe, variant: int, *own: str) -> str:
    """A kernel's name on disk. It changes with every source that goes in, and with no other.

    `own` are the target's modules that make machine code, such as "cpu.tables".
    """
    names = (
        f"{__package__}.{name}"
        for name in ("compiling", "pipeline", "numbers", "widths", "words", *own)
    )
    sources = *sources_of(*recipe.modules).values(), *map(_source, names)
    text = repr((numba.__version__, *sources))
    return f"{recipe}_{variant}_{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def register_formulas(recipe: Recipe) -> None:
    """Let compiled code call the formulas and loops, which know nothing of Numba."""
    for name in sources_of(*recipe.modules):
        if name not in _PRIMITIVES:
            _register(name)


@cache
def _register(name: str) -> None:
    for _, function in inspect.getmembers(importlib.import_module(name), inspect.isfunction):
        if function.__module__ == name:
            register_jitable(**INLINED)(function)


def implement(primitive: Callable[..., None], form: Callable[..., None], table: type) -> None:
    """Compile `form` in place of a primitive whose first argument is a target's kind of `table`."""

    @overload(primitive, jit_options=INLINED, strict=False)
    def choose(*kinds: Any) -> Any:
        return form if isinstance(kinds[0], table) else None


@cache
def cache_folder() -> Path | None:
    """Where Numba would keep this file's code: NUMBA_CACHE_DIR, the install or the user's cache."""
    try:
        return Path(FunctionCache(check_numba).cache_path)
    except RuntimeError:  # none of them can be written
        return None


@contextmanager
def in_turn(name: str) -> Iterator[None]:
    """Let one process compile a kernel, and the others load it afterwards."""
    with ExitStack() as stack:
        if folder := cache_folder():
            with suppress(OSError, NotImplementedError):  # a full disk, or one without locks
                stack.enter_context(filelock.FileLock(folder / f"{name}.lock", _PATIENCE))
        yield


def announce(device: str) -> None:
    keeping = "Later runs load it from disk."
    if not cache_folder():
        keeping = "Set NUMBA_CACHE_DIR to a writable directory to keep it."
    LOG.warning(
        "ldfjax is compiling a solver kernel for %s, which takes some seconds. %s", device, keeping
    )


@contextmanager
def unless_unwritable() -> Iterator[None]:
    """A kernel that cannot be kept still runs."""
    try:
        yield
    except OSError as error:
        LOG.warning("ldfjax could not keep that kernel in %s: %s.", cache_folder(), error.strerror)


def check_numba() -> None:
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, and the solver's kernel exists only as compiled code. "
            'Unset it, or pass backend="xla".'
        )
