"""Running a kernel over a batch, on every core."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.core.codegen import get_host_cpu_features
from numpy.typing import NDArray

from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.tables import ALIGNMENT
from ldfjax.solver.targets.compiling import Recipe, kernel
from ldfjax.solver.targets.cpu import interrupts

# An AVX-512 register holds eight. Without it eight spill, which costs a tenth of the speed.
LANES = 8 if "+avx512f" in get_host_cpu_features() else 4
_CHUNK_BUSES = 100_000  # buses times scenarios in one call of the kernel: some tens of milliseconds
_KEPT_BYTES = 64 << 20  # a thread keeps scratch memory up to this size for its next call
_kept = threading.local()


def run_batch(recipe: Recipe, tree: Forest, inputs: Any, outputs: Any, steps: int) -> None:
    """Fill `outputs` from `inputs`. Every array is `[scenario, number, row]`."""
    scenarios, buses, threads = len(outputs[0]), len(tree.parent), cores()
    width = _lanes_for(buses, scenarios / threads)
    groups, run = -(-scenarios // width), kernel(recipe, width)
    size = 8 * width * recipe.loops.numbers(recipe.model, recipe.solver, tree)
    if groups == 1:
        memory = _scratch(size)
        return run(tree, inputs, outputs, memory.address, steps)
    chunks = iter(_chunks(groups, width, threads, max(1, _CHUNK_BUSES // (buses * width))))

    def work(interrupted: Callable[[], bool]) -> None:
        memory = _scratch(size)
        for chunk in chunks:
            if interrupted():
                raise KeyboardInterrupt
            given = inputs._make(x if len(x) == 1 else x[chunk] for x in inputs)
            wanted = outputs._make(array[chunk] for array in outputs)
            run(tree, given, wanted, memory.address, steps)

    with interrupts.watch(scenarios * buses > 2 * _CHUNK_BUSES) as interrupted:
        pool = _pool(os.getpid())
        helpers = [pool.submit(work, interrupted) for _ in range(min(threads, groups) - 1)]
        try:
            work(interrupted)
        finally:
            for _ in chunks:  # after an error, leave the other threads nothing more to take
                pass
            busy = [helper for helper in helpers if not helper.cancel()]
            wait(busy)  # XLA frees the arrays as soon as this returns
        for helper in busy:
            helper.result()


def _chunks(groups: int, width: int, threads: int, most: int) -> list[slice]:
    """They shrink towards the end, so that the threads finish together."""
    chunks, done = [], 0
    while done < groups:
        size = min(max(1, (groups - done) // (2 * threads)), most)
        chunks.append(slice(done * width, (done + size) * width))
        done += size
    return chunks


def _lanes_for(buses: int, scenarios_per_core: float) -> int:
    """A lane holds about 1 KB per bus. Out of the cache, another core is worth more than lanes."""
    if scenarios_per_core <= 1:
        return 1
    if buses <= 1_500:
        return LANES
    return 4 if scenarios_per_core > 2 else 2


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process id, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="ldfjax")


class _Memory(NamedTuple):
    owner: NDArray[np.uint8]
    address: int  # aligned


def _scratch(size: int) -> _Memory:
    kept = getattr(_kept, "memory", None)
    if kept is not None and len(kept.owner) >= size + ALIGNMENT:
        return kept
    owner = np.empty(size + ALIGNMENT, np.uint8)
    memory = _Memory(owner, -(-owner.ctypes.data // ALIGNMENT) * ALIGNMENT)
    if size <= _KEPT_BYTES:
        _kept.memory = memory
    return memory
