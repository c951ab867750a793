"""The fields of a case as matrices and rows."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.io.draft import Draft
from ldfjax.io.matpower.columns import BranchRow, BusRow, GenRow, StorageRow, SwitchRow

Case = Mapping[str, Any]
_Row = TypeVar("_Row", BusRow, BranchRow, GenRow, StorageRow, SwitchRow)


def matrix(case: Case, name: str) -> NDArray[np.float64]:
    """A field as a matrix of floats, which is empty if the case lacks it."""
    value = case.get(name, [])
    try:
        table = np.atleast_2d("" if isinstance(value, tuple) else value)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length.") from None
    if table.ndim != 2 or table.dtype.kind not in "fiub":
        raise InputError(f"{name} must be a full matrix of real numbers.")
    return table.astype(float) if table.size else np.zeros((0, 0))


def rows_of(case: Case, name: str, row: type[_Row]) -> list[_Row]:
    table, needed = matrix(case, name), len(row._fields) - len(row._field_defaults)
    if len(table) and table.shape[1] < needed:
        raise InputError(
            f"The {name} table has {table.shape[1]} columns, but needs {needed}: "
            f"{' '.join(row._fields[:needed]).upper()}."
        )
    return [row(*numbers.tolist()) for numbers in table[:, : len(row._fields)]]


def bus_label(draft: Draft, cell: float, table: str, number: int) -> int:
    """The bus that row `number` of a table names."""
    if not cell.is_integer() or int(cell) not in draft.buses:
        raise InputError(
            f"Row {number} of {table} is at bus {cell:.15g}, which is not in the bus table."
        )
    return int(cell)
