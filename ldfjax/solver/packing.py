"""Records of arrays as the float64 tables `[scenario, number, row]` that the drivers exchange.

A table with one scenario is shared by all.
"""

from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cache
from typing import Annotated, Any, get_args, get_origin

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.flow import Demand
from ldfjax.solver.ipm.sensitivity import Centre
from ldfjax.solver.placeholders import Bus, Model
from ldfjax.solver.problem import BusUnknowns, Link, Offer, OfferUnknowns, Outcome
from ldfjax.solver.triples import Triple

_UNKNOWNS = BusUnknowns, OfferUnknowns, Real


class Job(Enum):
    """What a driver can do: the records of the tables that it takes, and of those that it gives."""

    # A `Problem`, and a `Guess` if there is one
    OPTIMISE = (Bus, Offer, Link, Real, BusUnknowns, Real, Real, Real), (*_UNKNOWNS, Outcome)
    DIFFERENTIATE = (Bus, Offer, Link, Centre, *_UNKNOWNS, *_UNKNOWNS), _UNKNOWNS  # optimum, rhs
    POWER_FLOW = (Bus, Demand, Triple), (Triple, Real)  # from a start to the flows and v

    def result_shapes(self, tables: Sequence[Any]) -> list[tuple[int, int, int]]:
        """A result has the rows of the argument in its place, and a status has one."""
        rows = [table.shape[2] for table in tables[: len(self.value[1])]]
        if self is not Job.DIFFERENTIATE:
            rows[-1] = 1
        pairs = zip(self.value[1], rows, strict=True)
        return [(count_scenarios(tables), numbers_in(record), count) for record, count in pairs]


def count_scenarios(tables: Sequence[Any]) -> int:
    return next((table.shape[0] for table in tables if table.shape[0] != 1), 1)


def resolve(record: Any, model: Model) -> Any:
    """The class that one of `placeholders` stands for. Any other stays as it is."""
    if get_origin(record) is not Annotated:
        return record
    name = get_args(record)[1]
    return getattr(model if hasattr(model, name) else model.elimination, name)


@cache
def numbers_in(record: Any, model: Model = None) -> int:
    """How many numbers a record holds, or one row of each of a `NamedTuple` of tables."""
    record = resolve(record, model)
    if get_args(record):
        return numbers_in(get_args(record)[0], model)
    if not hasattr(record, "_fields"):
        return 1
    return sum(numbers_in(field, model) for field in record.__annotations__.values())


def pack(record: Any, axis: int = 1) -> Array:
    """Stack a record's arrays along `axis`."""
    return jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(record)), axis)


def unpack(record: Any, table: Array, axis: int = 1) -> Any:
    """Undo `pack`, given the record's class."""

    def fill(kind: Any, numbers: Iterator[Array]) -> Any:
        if not hasattr(kind, "_fields"):
            return next(numbers)
        return kind(*(fill(field, numbers) for field in kind.__annotations__.values()))

    return fill(record, iter(jnp.unstack(table, axis=axis)))
