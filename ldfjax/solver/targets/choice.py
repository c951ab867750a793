"""Whether "auto" gives a job to the GPU or to its host."""

import textwrap
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from jaxtyping import Array

from ldfjax.solver.packing import Job, Method, count_scenarios
from ldfjax.solver.problem import Topology
from ldfjax.solver.targets import self_test
from ldfjax.solver.targets.compiling import LOG
from ldfjax.solver.targets.cuda.bridge import count_room
from ldfjax.solver.targets.indices import forest_for
from ldfjax.solver.targets.recipes import Recipe, recipe_for

# A GPU's thread is far slower than a core, so the card wins only with many at once. This is an
# estimate. `python -m experiments.gpu` shows where the two routes cross on a machine.
LEAST_THREADS = 2_048


def is_for_gpu(job: Job, method: Method, topology: Topology, tables: Sequence[Array]) -> bool:
    """A whole horizon is one scenario, and so takes one thread."""
    scenarios, recipe = count_scenarios(tables), recipe_for(job, method, topology)
    if scenarios < LEAST_THREADS:
        return False
    numbers = recipe.scratch_numbers(forest_for(job, method, topology, tables))
    return count_room(numbers) >= LEAST_THREADS and is_trusted(recipe)


@cache
def is_trusted(recipe: Recipe) -> bool:
    """Whether this kernel gives the CPU's answer on this machine."""
    try:
        # The caller is lowering a program, perhaps under a mesh. A new thread has none of that.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self_test.run, recipe).result()
    except Exception as error:  # a driver, XLA or Numba can each refuse in its own way
        said = " ".join(line for line in str(error).splitlines() if not line.startswith(" "))
        LOG.warning(
            "ldfjax's CUDA kernel failed its test on this machine, so the host's CPU solves "
            "instead. %s",
            textwrap.shorten(f"{type(error).__name__}: {said}", 600),
        )
        return False
    return True
