"""What the compiler made of the kernel: do the scenarios really share vector registers?"""

import platform
import re
from collections import Counter
from typing import Any

import jax
import numba
import numpy as np

import ldfjax
from experiments.benchmark.measure import print_table
from ldfjax.layer.rows import rows_of, topology
from ldfjax.solver.kernel import independent, optimise
from ldfjax.solver.kernel.forest import from_topology
from ldfjax.solver.models import lindistflow
from ldfjax.solver.packing import Job
from ldfjax.solver.targets.compiling import OPTIONS
from ldfjax.solver.targets.cpu.lanes import zero_lanes
from ldfjax.solver.targets.cpu.threads import LANES

_BLANK = (0.0,) * LANES
_ARITHMETIC = r"v?(add|sub|mul|div|sqrt|max|min|fn?m(add|sub)\d+)"
_KINDS = {
    "Arithmetic on whole registers": _ARITHMETIC + "pd",
    "Scalar arithmetic": _ARITHMETIC + "sd",
    "Moves of data": r"v?(mov|broadcast)\w*",
    "Others": r".*",
}


def assembly(_: int) -> None:
    if platform.machine().lower() not in ("x86_64", "amd64"):
        print(f"This study reads x86 assembly, and the machine is {platform.machine()}.")
        return
    counts = count_instructions(_listing())
    rows = [[kind, f"{counts[kind]:,}", f"{counts[kind] / counts.total():.1%}"] for kind in _KINDS]
    print_table([f"The kernel for {LANES} lanes", "Instructions", "Share"], rows)


def count_instructions(listing: str) -> Counter[str]:
    """Each instruction counts once, however often it runs."""
    return Counter(
        next(kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, name))
        for name in re.findall(r"^\t([a-z]\w*)", listing, re.MULTILINE)
    )


def _listing() -> str:
    """Compile afresh, since Numba shows no assembly for a kernel that it loads from disk."""

    @numba.njit(no_cpython_wrapper=True, **OPTIONS)
    def entry(forest: Any, inputs: Any, outputs: Any, memory: int, steps: int) -> None:
        zero = zero_lanes(_BLANK)
        optimise.run(lindistflow, independent, forest, inputs, outputs, memory, zero, LANES, steps)

    shape = jax.device_get(topology(rows_of(ldfjax.load("case141_der"), "linear")))
    forest, tables = from_topology(shape, int(shape.kept)), (np.empty((1, 1, 1)),) * 4
    entry.compile(
        tuple(
            map(
                numba.typeof,
                (
                    forest,
                    Job.OPTIMISE.inputs(*tables, *tables),
                    Job.OPTIMISE.outputs(*tables),
                    0,
                    0,
                ),
            )
        )
    )
    (listing,) = entry.inspect_asm().values()
    return listing
