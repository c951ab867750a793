"""Running a kernel over a batch, on every core."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features
from numpy.typing import NDArray

from ldfjax.solver.kernel.forest import Indices
from ldfjax.solver.targets import words
from ldfjax.solver.targets.cpu import interrupts
from ldfjax.solver.targets.cpu.kernels import kernel
from ldfjax.solver.targets.cpu.tables import ALIGNMENT
from ldfjax.solver.targets.recipes import Recipe

# An AVX-512 register holds eight. Without it eight spill, which costs a tenth of the speed.
LANES = 8 if "+avx512f" in get_host_cpu_features() else 4
_CHUNK_BUSES = 100_000  # buses times scenarios in one call of the kernel: some tens of milliseconds
_WATCHED_NUMBERS = 1_000_000  # of scratch memory in all. Less is done before anyone presses Ctrl-C.
_KEPT_BYTES = 64 << 20  # a thread keeps scratch memory up to this size for its next call
_kept = threading.local()


def run_batch(recipe: Recipe, forest: Indices, inputs: Any, outputs: Any, steps: int) -> None:
    """Fill the job's `outputs` from its `inputs`, given a packed `Forest`."""
    header = forest[: words.header_length(recipe.loops.Forest)].tobytes()
    scenarios, (buses, numbers) = len(outputs[0]), _sizes(recipe, header)
    threads = cores() if scenarios > 1 else 1
    width = _lanes_for(buses, scenarios / threads)
    groups, run, size = -(-scenarios // width), kernel(recipe, width), 8 * width * numbers
    is_long, presses = scenarios * numbers > _WATCHED_NUMBERS, interrupts.check()
    if groups == 1 and not is_long:
        memory = _scratch(size)
        run(forest, inputs, outputs, memory.address, steps)
        interrupts.check(presses)
        return
    chunks = iter(_chunks(groups, width, threads, max(1, _CHUNK_BUSES // (buses * width))))

    def work() -> None:
        memory = _scratch(size)
        for chunk in chunks:
            given = inputs._make(x if len(x) == 1 else x[chunk] for x in inputs)
            run(forest, given, outputs._make(x[chunk] for x in outputs), memory.address, steps)
            interrupts.check(presses)

    with interrupts.watch() if is_long else nullcontext():
        helpers = [
            _pool(os.getpid(), threads).submit(work) for _ in range(min(threads, groups) - 1)
        ]
        try:
            work()
        finally:
            for _ in chunks:  # after an error, leave the other threads nothing more to take
                pass
            busy = [helper for helper in helpers if not helper.cancel()]
            wait(busy)  # XLA frees the arrays as soon as this returns
        for helper in busy:
            helper.result()


@lru_cache(maxsize=64)
def _sizes(recipe: Recipe, header: bytes) -> tuple[int, int]:
    """The buses that the kernel iterates on, and the numbers of scratch memory for each lane."""
    forest = words.sizes(recipe.loops.Forest, iter(np.frombuffer(header, np.int64).tolist()))
    return len(forest.parent), recipe.scratch_numbers(forest)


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


@cache
def cores() -> int:
    """As many as the process's affinity, its container's quota and NUMBA_NUM_THREADS allow."""
    import joblib  # it takes a tenth of a second, which a single scenario does not wait for

    return min(joblib.cpu_count(), numba.config.NUMBA_NUM_THREADS)


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """One pool per process id, since threads do not survive a fork."""
    return ThreadPoolExecutor(size, thread_name_prefix="ldfjax")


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
