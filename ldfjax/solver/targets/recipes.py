"""Which kernel does a job."""

from typing import Any, NamedTuple

from ldfjax.solver.kernel import differentiate, horizon, independent, optimise, power_flow
from ldfjax.solver.kernel.three_phase import phase_flow, phase_tangent
from ldfjax.solver.kernel.three_phase.opf import differentiate as phase_differentiate
from ldfjax.solver.kernel.three_phase.opf import optimise as phase_optimise
from ldfjax.solver.models import distflow, lindistflow, three_phase
from ldfjax.solver.packing import Job, Method

_LOOPS = {Job.OPTIMISE: optimise, Job.DIFFERENTIATE: differentiate, Job.POWER_FLOW: power_flow}


class Recipe(NamedTuple):
    """The modules that make a job's kernel, for any size of problem.

    The loops have a record `Forest` with a field `parent`, and two functions:

        numbers(*parts, forest)
        run(*parts, forest, inputs, outputs, memory, zero, width, max_iterations)
    """

    job: Job
    loops: Any
    parts: tuple[Any, ...]  # such as the model and the KKT solver

    def __str__(self) -> str:
        return "_".join(name.rpartition(".")[2] for name in self.modules)

    @property
    def modules(self) -> list[str]:
        return [module.__name__ for module in (self.loops, *self.parts)]

    def scratch_numbers(self, forest: Any) -> int:
        """How many numbers of scratch memory a scenario needs. Only the arrays' lengths count."""
        return self.loops.numbers(*self.parts, forest)


PHASE_RECIPES = {
    job: Recipe(job, loops, (three_phase,))
    for job, loops in (
        (Job.PHASE_FLOW, phase_flow),
        (Job.PHASE_TANGENT, phase_tangent),
        (Job.PHASE_OPTIMISE, phase_optimise),
        (Job.PHASE_DIFFERENTIATE, phase_differentiate),
    )
}


def recipe_for(job: Job, method: Method, topology: Any) -> Recipe:
    if job in PHASE_RECIPES:
        return PHASE_RECIPES[job]
    is_joined = job is not Job.POWER_FLOW and topology.battery_bus.size
    return Recipe(job, _LOOPS[job], (method.model, horizon if is_joined else independent))


ALL_RECIPES = [
    *(
        Recipe(job, _LOOPS[job], (model, solver))
        for job in (Job.OPTIMISE, Job.DIFFERENTIATE)
        for model in (distflow, lindistflow)
        for solver in (horizon, independent)
    ),
    *PHASE_RECIPES.values(),
    Recipe(Job.POWER_FLOW, power_flow, (distflow, independent)),
]
