"""Which scenario each row is of, and what it is called."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ldfjax.io.scenarios.columns import keyword
from ldfjax.io.scenarios.options import flag
from ldfjax.io.scenarios.roles import Roles
from ldfjax.io.scenarios.stamps import Stamps
from ldfjax.io.scenarios.timeline import is_repeat
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import distinct

Indices = NDArray[np.intp]


def group(table: Table, roles: Roles, readings: Sequence[Stamps]) -> tuple[list[str], Indices]:
    """The scenarios' labels, as they are written, and the scenario of each row."""
    count = len(table)
    columns = label_columns(table, roles)
    if roles.elements:
        columns = _without_row_ids(table, columns, roles)
    codes = combinations(table, columns)
    repeats = [reading.at_change(skipped=False) for reading in readings]
    repeated_hour = np.any([np.zeros(count, bool), *repeats], axis=0)
    if roles.elements:
        things = combinations(table, [*columns, *roles.elements.values()])
        codes = _renumber(2 * codes + (is_repeat(things) & repeated_hour))
    first_rows = np.unique(codes, return_index=True)[1] if roles.elements else np.arange(count)
    cells = zip(*(table.columns[index][first_rows].tolist() for index in columns), strict=True)
    labels = [" ".join(filter(None, parts)) for parts in cells]
    if roles.elements and "" in labels:
        row = first_rows[labels.index("")]
        raise table.error("This row does not say which scenario it is of.", row=row)

    again = is_repeat(distinct(labels)[1]) & np.array(list(map(bool, labels)), bool)
    if again.any() and repeated_hour[first_rows][again].all() and not where_advice(table, roles):
        table.warn("Some rows share a label, as the clocks go back. Each pass is its own scenario.")
    elif again.any():
        advice = where_advice(table, roles)
        table.warn(f"Some rows share a label. Each is a scenario of its own.{advice}")
    labels = [label or str(at + 1) for at, label in enumerate(labels or [""] * len(first_rows))]
    return labels, codes if roles.elements else np.arange(count)


def where_advice(table: Table, roles: Roles) -> str:
    """How to choose among several zones or meters, if a column tells rows of one time apart."""
    if roles.elements or not roles.times:
        return ""
    numeric = {quantity.index for quantity in roles.quantities}
    times = combinations(table, [column.index for column in roles.times])
    again = is_repeat(times)
    if again.sum() >= max(len(table) / 3, 2):
        row = int(np.argmax(again))
        first = int(np.argmax(times == times[row]))
        for index, cells in enumerate(table.columns):
            if index not in numeric and cells[first] != cells[row] and table.headings[index]:
                option = flag("--where", table.headings[index], cells[first][:60])
                return f" To keep one row for each time, pass {option}."
    return ""


def label_columns(table: Table, roles: Roles) -> list[int]:
    times = [time for time in roles.times if time.kind != "duration"]
    has_start = any(time.kind in ("stamp", "clock", "hour") and not time.ends for time in times)
    columns = [time.index for time in times if not (time.ends and has_start)]
    # An unnamed column is a row number that pandas wrote, unless nothing else names the rows.
    named = [index for index in roles.names if table.headings[index]]
    return sorted(columns + named) or roles.names


def label_of(table: Table, roles: Roles, row: int) -> str:
    cells = (table.columns[index][row] for index in label_columns(table, roles))
    return " ".join(filter(None, cells))


def _without_row_ids(table: Table, columns: list[int], roles: Roles) -> list[int]:
    """In a long table, a column that tells the rows or the buses apart names no scenario."""
    things = combinations(table, list(roles.elements.values()))
    kept = list(columns)
    for index in columns:
        if len(kept) > 1 and keyword(table.headings[index]) in ("id", "index", "name", "label"):
            pairs = combinations(table, [index, *roles.elements.values()]).max()
            own = combinations(table, [index]).max()
            if things.max() > 0 and own == pairs and own in (things.max(), len(table) - 1):
                kept.remove(index)
    return kept


def combinations(table: Table, columns: Sequence[int]) -> Indices:
    """A number for each combination of cells, in the order in which they appear."""
    codes = np.zeros(len(table), np.intp)
    for index in columns:
        cells, own = distinct(table.columns[index])
        codes = _renumber(codes * len(cells) + own) if codes.any() else own
    return codes


def _renumber(codes: Indices) -> Indices:
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
