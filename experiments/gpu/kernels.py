"""Compiling every kernel side by side, where a program would compile one after another."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from ldfjax.solver.targets.cpu import kernels as cpu
from ldfjax.solver.targets.cpu.threads import LANES, cores
from ldfjax.solver.targets.cuda import kernels as cuda
from ldfjax.solver.targets.cuda.bridge import WARP
from ldfjax.solver.targets.recipes import ALL_RECIPES, Recipe


def compile_all(recipes: list[Recipe]) -> None:
    tasks = [(target, str(recipe)) for target in ("cpu", "cuda") for recipe in recipes]
    with ProcessPoolExecutor(
        min(cores(), len(tasks)), multiprocessing.get_context("spawn")
    ) as pool:
        for done in [pool.submit(_compile, *task) for task in tasks]:
            done.result()


def _compile(target: str, name: str) -> None:
    """A recipe holds modules, and so reaches another process only by its name."""
    (recipe,) = (recipe for recipe in ALL_RECIPES if str(recipe) == name)
    if target == "cpu":
        cpu.kernel(recipe, LANES)
    else:
        cuda.ptx(recipe, WARP)
