"""What the loops over dense matrices ask of a target, so that one scenario can fill a register.

Like those of `tables`, these functions exist only in compiled code.
"""

from typing import TypeVar

from ldfjax.solver.arithmetic import Real

Record = TypeVar("Record")
WIDEST = 8


def widen(memory: int, like: Real) -> tuple[int, Real, int]:
    """A kind of number that holds several of `like` side by side, or one where it is full.

    It gives the next address at which a table of them can begin, their zero, and how many each
    holds: a power of two up to `WIDEST`.
    """
    raise NotImplementedError


def spread(record: Record, wide: Real) -> Record:
    """The record in that kind of number, with a copy in each place."""
    raise NotImplementedError
