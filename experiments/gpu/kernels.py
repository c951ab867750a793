"""Compiling every kernel side by side, where a program would compile one after another."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from ldfjax.solver.targets.cpu import kernels as cpu
from ldfjax.solver.targets.cpu.threads import LANES, cores
from ldfjax.solver.targets.cuda import kernels as cuda
from ldfjax.solver.targets.cuda.bridge import WARP
from ldfjax.solver.targets.recipes import ALL_RECIPES


def compile_all() -> None:
    tasks = range(len(ALL_RECIPES))
    with ProcessPoolExecutor(
        min(cores(), 2 * len(tasks)), multiprocessing.get_context("spawn")
    ) as pool:
        for done in [pool.submit(work, task) for work in (_for_cpu, _for_gpu) for task in tasks]:
            done.result()


def _for_cpu(task: int) -> None:
    cpu.kernel(ALL_RECIPES[task], LANES)


def _for_gpu(task: int) -> None:
    cuda.ptx(ALL_RECIPES[task], WARP)
