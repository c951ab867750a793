"""Whole compiled programs on disk, so that a command's second run traces and compiles nothing.

JAX's own cache comes after the tracing, and leaves out every program that calls the CPU's kernels.
A file here holds XLA's executable and, as JSON, the form of the result and the kernels to call.
"""

import dataclasses
import hashlib
import importlib
import json
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import subjaxprs

from ldfjax.network.programs import kept
from ldfjax.solver.packing import Job

_PACKAGE = Path(__file__).parents[1]
_CALL = re.compile(r"custom_call @([\w.$]+)")
_KERNEL_CALL = "xla_buffer_python_cpu_callback"  # any other may need what its lowering sets up
# The first set that XLA knows is used.
_QUICK_COMPILATION: list[dict[str, Any]] = [
    {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
    },
    {"xla_backend_optimization_level": 0},
]
_LEAF = object()
_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    """Only a command calls this, for its own process. Nobody else may write to the folder."""
    global _folder
    _folder = folder


def call(function: Callable[..., Any], *args: Any, quickly: bool = False, **static: Any) -> Any:
    """Run `function(*args, **static)` compiled. It must depend on nothing else.

    Compile it `quickly` where optimising would take longer than it saves.
    """
    leaves, structure = jax.tree.flatten(args)
    types = tuple(map(jax.typeof, leaves))
    return kept(_Program, function, quickly, tuple(static.items()), structure, types)(*args)


class _Program:
    def __init__(self, function: Any, quickly: bool, static: tuple[Any, ...], *_: Any) -> None:
        self._function, self._quickly = partial(function, **dict(static)), quickly
        self._identity = function.__module__, function.__qualname__, quickly, static
        self._run: Callable[..., Any] | None = None

    def __call__(self, *args: Any) -> Any:
        if self._run is None:
            path = self._path(args)
            if path and path.exists():
                with suppress(Exception):  # a damaged file can fail in any way, and is replaced
                    run = _load(path)
                    result, self._run = jax.block_until_ready(run(*args)), run
                    return result
            self._run = self._compile(args, path)
        return self._run(*args)

    def _path(self, args: Any) -> Path | None:
        if _folder is None or jax.default_backend() != "cpu":
            return None
        try:
            types = [repr(jax.typeof(leaf)) for leaf in jax.tree.leaves(args)]
            key = json.dumps([_setting(), self._identity, types, _form(args)])
        except TypeError:  # a static part that has no form
            return None
        return _folder / hashlib.sha256(key.encode()).hexdigest()[:32]

    def _compile(self, args: Any, path: Path | None) -> Callable[..., Any]:
        def program(*args: Any) -> Any:
            return self._function(*args)

        # What JAX has loaded from its own cache cannot be stored again, so keep clear of that.
        program.__name__ = f"ldfjax_{os.urandom(8).hex()}" if path else "ldfjax_program"
        traced = jax.jit(program, keep_unused=True).trace(*args)
        lowered = traced.lower()
        compiled = _compile_quickly(lowered) if self._quickly else lowered.compile()
        if path and set(_CALL.findall(lowered.as_text())) <= {_KERNEL_CALL}:
            with suppress(OSError, TypeError):  # a full disk, or a result that has no form
                _save(path, compiled, _form(lowered.out_info), list(_kernels(traced.jaxpr.jaxpr)))
        return compiled


def _compile_quickly(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    for quick in _QUICK_COMPILATION if jax.default_backend() == "cpu" else []:
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(quick)
    return lowered.compile()


@cache
def _setting() -> list[Any]:
    """All but the arguments that an executable depends on."""
    import jaxlib
    from llvmlite import binding

    sources = [(str(x), x.stat().st_size, x.stat().st_mtime_ns) for x in _PACKAGE.rglob("*.py")]
    variables = [x for x in os.environ.items() if x[0].startswith(("JAX_", "XLA_"))]
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    libraries = (
        jax.__version__,
        jaxlib.__version__,
        np.__version__,
        str(jax.dtypes.canonicalize_dtype(float)),
    )
    return [sorted(sources), sorted(variables), processor, libraries]


def _form(tree: Any) -> Any:
    """A pytree as JSON, without its leaves. Anything but labels in records is a `TypeError`."""

    def form(part: Any) -> Any:
        if part is _LEAF:
            return {}
        if part is None or type(part) in (str, int, bool):
            return part
        if type(part) is tuple:
            return list(map(form, part))
        names = getattr(part, "_fields", None) or [x.name for x in dataclasses.fields(part)]
        fields = {name: form(getattr(part, name)) for name in names}
        return {"module": type(part).__module__, "class": type(part).__name__, "fields": fields}

    return form(jax.tree.map(lambda _: _LEAF, tree))


def _filled(form: Any, arrays: Iterator[Any]) -> Any:
    """Undo `_form`."""
    if isinstance(form, list):
        return tuple(_filled(part, arrays) for part in form)
    if not isinstance(form, dict):
        return form
    if not form:
        return next(arrays)
    kind = getattr(importlib.import_module(form["module"]), form["class"])
    return kind(**{name: _filled(part, arrays) for name, part in form["fields"].items()})


def _kernels(jaxpr: Any) -> Iterator[tuple[str, str, int]]:
    """For each job in a program: the shapes of its tables, its recipe and its most iterations."""
    from ldfjax.solver.targets.recipes import recipe_for

    for step in jaxpr.eqns:
        if isinstance(job := step.params.get("job"), Job):
            method, kind = step.params["method"], step.params["kind"]
            tree = kind(*(x.aval for x in step.invars[: len(kind._fields)]))
            shapes = _shapes(x.aval for x in (*step.invars[len(tree) :], *step.outvars))
            yield shapes, str(recipe_for(job, method, tree)), method.max_iterations
    for inner in subjaxprs(jaxpr):
        yield from _kernels(inner)


def _shapes(tables: Iterable[Any]) -> str:
    return str([table.shape for table in tables])


def _save(path: Path, compiled: Any, form: Any, kernels: list[tuple[str, str, int]]) -> None:
    if len({shapes for shapes, _, _ in kernels}) < len(set(kernels)):
        return  # `_call_kernel` could not tell them apart
    header = json.dumps([form, kernels]).encode()
    draft = path.with_suffix(f".{os.getpid()}")  # others may be reading `path`
    draft.write_bytes(zlib.compress(header + b"\n" + compiled.runtime_executable().serialize(), 1))
    draft.replace(path)


def _load(path: Path) -> Callable[..., Any]:
    from jaxlib.xla_client import DeviceList

    header, _, code = zlib.decompress(path.read_bytes()).partition(b"\n")
    (form, kernels), device = json.loads(header), jax.devices()[0]
    callbacks = [partial(_call_kernel, kernels)] * len(kernels)
    executable = device.client.deserialize_executable(code, DeviceList((device,)), None, callbacks)

    def run(*args: Any) -> Any:
        results = executable.execute_sharded(jax.device_put(jax.tree.leaves(args), device))
        return _filled(
            form, (array for (array,) in results.disassemble_into_single_device_arrays())
        )

    return run


def _call_kernel(kernels: list[Any], _: Any, *buffers: Any) -> tuple[()]:
    """As `targets.cpu.bridge` does, for the job whose tables have these shapes."""
    from ldfjax.solver.targets.compiling import check_numba
    from ldfjax.solver.targets.cpu.threads import run_batch
    from ldfjax.solver.targets.recipes import ALL_RECIPES

    check_numba()
    forest, *tables = map(np.asarray, buffers)
    name, steps = next(kernel[1:] for kernel in kernels if kernel[0] == _shapes(tables))
    recipe = next(recipe for recipe in ALL_RECIPES if str(recipe) == name)
    job = recipe.job
    given, results = tables[: -len(job.outputs._fields)], tables[-len(job.outputs._fields) :]
    given += [np.zeros((1, 1, 1))] * (len(job.inputs._fields) - len(given))  # no warm start
    run_batch(recipe, forest, job.inputs(*given), job.outputs(*results), steps)
    return ()
