"""The `KktSolver` for trees that nothing joins: the two sweeps are all that it takes."""

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import System
from ldfjax.solver.models import Model


def numbers(forest: Forest) -> int:
    return 0


def place(model: Model, forest: Forest, memory: int, zero: Real) -> int:
    return memory


def factorise(model: Model, forest: Forest, system: System) -> Real:
    return zeros_like(system.offers.response[0])


def solve(model: Model, forest: Forest, system: System) -> None:
    pass
