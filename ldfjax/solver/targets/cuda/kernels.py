"""The GPU's kernels as PTX, kept on disk."""

import os
import subprocess
import sys
import zlib
from contextlib import suppress
from functools import cache

import numba

from ldfjax.errors import InputError
from ldfjax.solver.targets import compiling
from ldfjax.solver.targets.recipes import Recipe

IS_SUPPORTED = numba.version_info.short >= (0, 62)  # before, its LLVM has typed pointers


@cache
def ptx(recipe: Recipe, abreast: int) -> str:
    """The text of the recipe's kernel, with the scratch memory of `abreast` threads interleaved."""
    compiling.check_numba()
    if not IS_SUPPORTED:
        raise InputError(f'backend="cuda" needs Numba 0.62 or later, not {numba.__version__}.')
    if not (folder := compiling.cache_folder()):
        return _compile(recipe, abreast)
    name = compiling.name_of(recipe, abreast, "cuda.compiler", "cuda.entry", "cuda.tables")
    path = folder / f"{name}.ptx.z"
    with compiling.in_turn(name):
        with suppress(
            OSError, zlib.error
        ):  # its checksum tells a file that is cut short or damaged
            return zlib.decompress(path.read_bytes()).decode()
        text = _compile(recipe, abreast)
        with compiling.unless_unwritable():
            path.write_bytes(zlib.compress(text.encode()))
    return text


def _compile(recipe: Recipe, abreast: int) -> str:
    compiling.announce("the GPU")
    command = sys.executable, "-P", "-m", f"{__package__}.compiler"
    # It finds the same packages as this process, and leaves the card alone.
    settings = {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "JAX_PLATFORMS": "cpu",
    }
    done = subprocess.run(
        [*command, str(abreast), recipe.job.name, *recipe.modules],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"Compiling the CUDA kernel failed:\n{done.stderr[-2000:]}")
    return done.stdout
