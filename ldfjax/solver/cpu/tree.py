"""The KKT solver for trees that nothing joins: the two sweeps of `system` are all of it.

`horizon` has the same functions.
"""

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.system import System
from ldfjax.solver.placeholders import Model


def numbers(tree: Forest) -> int:
    """How many numbers `place` needs for each lane."""
    return 0


def place(model: Model, tree: Forest, memory: int, zero: Real) -> int:
    """Lay out the solver's own tables."""
    return memory


def factorise(model: Model, tree: Forest, system: System) -> None:
    """Finish the factorisation, once every bus is eliminated."""


def solve(model: Model, tree: Forest, system: System) -> None:
    """Between the forward and the back substitution, solve for the energy prices."""
