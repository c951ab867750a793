"""Records of arrays as the float64 tables `[scenario, number, row]` that the drivers exchange."""

from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cache
from typing import Any, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.problem import BusUnknowns, OfferUnknowns, Outcome


class Job(Enum):
    """What a driver can do. Both jobs take the three tables of a `Problem` first."""

    OPTIMISE = "optimise"  # gives the two tables of `Unknowns`, and an `Outcome`
    DIFFERENTIATE = "differentiate"  # also takes the optimum and a right-hand side

    def result_shapes(self, tables: Sequence[Any]) -> list[tuple[int, int, int]]:
        records = BusUnknowns, OfferUnknowns, Outcome
        shapes = [
            (table.shape[0], numbers_in(record), table.shape[2])
            for record, table in zip(records, tables, strict=False)
        ]
        return shapes if self is Job.OPTIMISE else shapes[:2]


@cache
def numbers_in(record: Any) -> int:
    """How many numbers a record holds, or one row of each of a `NamedTuple` of tables."""
    (record,) = get_args(record) or (record,)
    if not hasattr(record, "_fields"):
        return 1
    return sum(map(numbers_in, record.__annotations__.values()))


def pack(record: Any, axis: int = 1) -> Array:
    """Stack a record's arrays along `axis`."""
    return jnp.stack(jax.tree.leaves(record), axis)


def unpack(record: Any, table: Array, axis: int = 1) -> Any:
    """Undo `pack`, given the record's class."""

    def fill(kind: Any, numbers: Iterator[Array]) -> Any:
        if not hasattr(kind, "_fields"):
            return next(numbers)
        return kind(*(fill(field, numbers) for field in kind.__annotations__.values()))

    return fill(record, iter(jnp.unstack(table, axis=axis)))
