"""All that the loops ask of a target, besides `arithmetic`: tables, and what differs by scenario.

A record is a `NamedTuple` of numbers and records. A table holds one for each row in scratch memory,
so that a loop reads `work.point[bus].branch.p`. A `Real` holds a number for each of `width`
scenarios: a vector register's lanes on a CPU, and a single one in a GPU's thread.

These functions exist only in compiled code. Each target defines them for its own kind of `Real`.
"""

from typing import Any, Generic, Protocol, TypeVar

from ldfjax.solver.arithmetic import Flag, Real

Record = TypeVar("Record")
Batch = Any  # one of a job's arguments or results. Its length is its number of scenarios.


class Table(Protocol, Generic[Record]):
    def __getitem__(self, row: Any, /) -> Record: ...
    def __setitem__(self, row: Any, record: Record, /) -> None: ...


def lay_out(
    tables: type[Record], model: Any, memory: int, rows: int, like: Real
) -> tuple[Record, int]:
    """Place the tables that the `NamedTuple` class `tables` lists, and give the address after them.

    They hold anything at first. A target may interleave them, and assumes that none overlap.
    """
    raise NotImplementedError


def as_lanes(table: Table[Any], like: Real) -> Table[Real]:
    """A table that was laid out alone, and any such that follow it, as one number after another."""
    raise NotImplementedError


def load(table: Table[Any], rows: int, source: Batch, first: int, width: int) -> None:
    """Fill every lane from the scenarios at `first` on. Spare lanes repeat the last scenario.

    On a CPU the source may lack a record's last numbers, which are then zero.
    """
    raise NotImplementedError


def store(table: Table[Any], rows: int, target: Batch, first: int, width: int, lanes: int) -> None:
    """Copy out the lanes whose bits are set in `lanes`, other than spare ones."""
    raise NotImplementedError


def select(flag: Flag, yes: Record, no: Record) -> Record:
    """`arithmetic.where` for two records of one class."""
    raise NotImplementedError


def lanes_set(flag: Flag) -> int:
    """The flag as an integer, with bit `i` for lane `i`."""
    raise NotImplementedError


def interrupted(like: Real) -> bool:
    """Whether the user has pressed Ctrl-C. A loop may then stop, and its results go unread."""
    raise NotImplementedError
