"""From a table, wide (a column per label) or long (a row per label), to series of numbers."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError, InputWarning, listing
from ldfjax.io.scenarios.columns import (
    QUANTITIES,
    Column,
    Numbers,
    keyword,
    parse_column,
    refuse_zero_rating,
    resembles,
)
from ldfjax.io.scenarios.numbers import NumberFormat
from ldfjax.io.scenarios.table import Table
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS

_NAMES = {"scenario", "name", "label", "id", "index", "step", "period", "snapshot", "year", "month"}
_NAMES |= {"day", "date", "hour", "time", "datetime", "timestamp", "date_time", "time_stamp"}
_WEIGHTS = {"weight", "probability"}
_ELEMENTS = {"bus": "bus", "line": "branch", "branch": "branch", "generator": "generator"}
_SUMMARIES = {"total", "totals", "grand total", "sum", "average", "mean"}


class Series(NamedTuple):
    """What a table says, with one entry per scenario everywhere."""

    labels: tuple[str, ...]
    first_rows: list[int]
    weights: Numbers
    columns: list[tuple[Column, Numbers]]


class _Roles(NamedTuple):
    """The table's columns by what they hold."""

    names: list[int]
    weights: list[int]
    quantities: list[int]
    elements: dict[str, int]  # in a long table, the column that labels each kind of thing


def read_series(table: Table, feeder: Feeder) -> Series:
    roles = _sort_columns(table, feeder)
    labels, scenario_of_row = _label_scenarios(table, roles)
    numbers = _read_numbers(table, roles)
    columns = _gather(table, roles, numbers, feeder, labels, scenario_of_row)
    weights = np.ones(len(labels))
    for index in roles.weights:
        given = numbers[index]
        for row in np.flatnonzero((given < 0) | np.isinf(given)).tolist():
            raise table.error("A weight must be finite and not negative.", row=row, column=index)
        rows = np.flatnonzero(~np.isnan(given))
        weights = _series(table, index, rows, given[rows], scenario_of_row, labels)
        if not weights.any():
            raise table.error("Every weight is zero.", column=index)
        weights /= weights.max()
    first_rows = np.unique(scenario_of_row, return_index=True)[1].tolist()
    return Series(labels, first_rows, weights / weights.sum(), columns)


def is_heading(cell: str) -> bool:
    word = keyword(cell.lstrip("# "))
    return word in QUANTITIES or word in _NAMES or word in _WEIGHTS or word in _ELEMENTS


def _sort_columns(table: Table, feeder: Feeder) -> _Roles:
    roles = _Roles([], [], [], {})
    for index, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        word = keyword(heading)
        if word in _NAMES:
            roles.names.append(index)
        elif word in _WEIGHTS:
            roles.weights.append(index)
        elif word in _ELEMENTS and ":" not in heading and _ELEMENTS[word] not in roles.elements:
            roles.elements[_ELEMENTS[word]] = index
        elif word in QUANTITIES or ":" in heading or resembles(heading):
            roles.quantities.append(index)
        elif not any(cells):
            continue
        elif any(re.fullmatch(r"[-+\d.,]*\d", cell) for cell in cells) and (heading or index):
            roles.quantities.append(index)  # to be refused: numbers are never dropped unread
        elif index == 0:
            roles.names.append(index)
        else:
            message = f"{table.path}: The text in column {heading or index + 1!r} is ignored."
            warnings.warn(message, InputWarning, stacklevel=4)
    if not roles.quantities:
        raise table.error(
            "No column changes the feeder. The header needs headings such as "
            f"p_demand:{feeder.bus_ids[-1]} or demand_scale, with a row per scenario below."
        )
    if len(roles.weights) > 1:
        raise table.error("There is a column of weights already.", column=roles.weights[1])
    return roles


def _label_scenarios(table: Table, roles: _Roles) -> tuple[tuple[str, ...], Any]:
    """The scenarios' labels, and the scenario of each row. Time stamps stay as they are written."""
    count = len(table.lines)
    # An unnamed column is a row number that pandas wrote, unless nothing else names the rows.
    named = [index for index in roles.names if table.headings[index]] or roles.names
    names = [
        " ".join(filter(None, cells))
        for cells in zip(*(table.columns[i] for i in named), strict=True)
    ]
    for row, name in enumerate(names):
        if name.lower().rstrip(":") in _SUMMARIES and row == count - 1 and count > 1:
            raise table.error(
                f"{name!r} looks like a summary. Delete the row, or rename it.", row=row
            )
    if not roles.elements:
        if len(set(names) - {""}) < sum(map(bool, names)):
            message = f"{table.path}: Some rows share a label. Each is a scenario of its own."
            warnings.warn(message, InputWarning, stacklevel=4)
        labels = tuple(name or str(row + 1) for row, name in enumerate(names or [""] * count))
        return labels, np.arange(count)
    if "" in names:
        raise table.error("This row does not say which scenario it is of.", row=names.index(""))
    names = names or ["1"] * count
    order = {name: index for index, name in enumerate(dict.fromkeys(names))}
    return tuple(order), np.array([order[name] for name in names])


def _read_numbers(table: Table, roles: _Roles) -> dict[int, Numbers]:
    """The numeric columns. The empty cells that a long table may have are NaN."""
    indices = roles.quantities + roles.weights
    if table.delimiter == "," and (plain := _plain_numbers([table.columns[i] for i in indices])):
        return dict(zip(indices, plain, strict=True))
    distinct = {cell for index in indices for cell in table.columns[index]}
    marks = NumberFormat((c.rstrip("% ") for c in distinct), delimiter=table.delimiter)
    numbers = {}
    for index in indices:
        heading, cells = table.headings[index], table.columns[index]
        is_share = index in roles.weights or keyword(heading).endswith("_scale")
        known = {"": np.nan} if roles.elements else {}
        for cell in dict.fromkeys(cells):
            try:
                if cell.endswith("%") and is_share:
                    known[cell] = marks.read(cell.rstrip("% ")) / (1 if "%" in heading else 100)
                elif cell not in known:
                    known[cell] = marks.read(cell)
            except ValueError as error:
                raise table.error(error, row=cells.index(cell), column=index) from None
        numbers[index] = np.array([known[cell] for cell in cells])
    return numbers


def _plain_numbers(columns: Sequence[Sequence[str]]) -> list[Numbers] | None:
    """The quick way, for files that a program wrote."""
    try:
        numbers = [np.array(cells, dtype=np.float64) for cells in columns]
    except ValueError:
        return None
    return None if any(np.isnan(column).any() for column in numbers) else numbers


def _gather(
    table: Table,
    roles: _Roles,
    numbers: dict[int, Numbers],
    feeder: Feeder,
    labels: Sequence[str],
    scenario_of_row: Any,
) -> list[tuple[Column, Numbers]]:
    """One series of numbers, in the order of the scenarios, for each field and label."""
    found, taken = [], set[Any]()
    for index in roles.quantities:
        for label, rows in _rows_by_label(table, roles, index, numbers[index]).items():
            values = numbers[index][rows]
            try:
                column = parse_column(feeder, table.headings[index], label)
                refuse_zero_rating(column, values)
            except InputError as error:
                row = None if label is None else rows[0]
                raise table.error(error, row=row, column=index) from None
            # Factors of different kinds multiply, but a value can be set only once.
            targets = (
                {column[:3]} if column.scales else {(f, column.position) for f in column.fields}
            )
            if targets & taken:
                raise table.error("An earlier column sets the same thing.", column=index)
            series = _series(table, index, rows, values, scenario_of_row, labels, label)
            found.append((column, series))
            taken |= targets
    if not found:
        raise table.error("The table holds no numbers.")
    return found


def _rows_by_label(table: Table, roles: _Roles, index: int, numbers: Numbers) -> dict[Any, Any]:
    """The rows that hold a column's numbers, by the label beside them, if there is one."""
    heading, filled = table.headings[index], np.flatnonzero(~np.isnan(numbers))
    fields, _ = QUANTITIES.get(keyword(heading), ((), False))
    per = FIELDS[fields[0]].per if fields and ":" not in heading else None
    if per not in roles.elements:
        if roles.elements and per in _ELEMENTS.values():
            noun = "line" if per == "branch" else per
            raise table.error(f"No column headed {noun} says whose number this is.", column=index)
        return {None: filled}
    rows = defaultdict(list)
    for row in filled:
        rows[table.columns[roles.elements[per]][row]].append(row)
    return rows


def _series(
    table: Table,
    index: int,
    rows: Any,
    values: Numbers,
    scenario_of_row: Any,
    labels: Sequence[str],
    label: str | None = None,
) -> Numbers:
    """Order a column's numbers by scenario. Each scenario must have exactly one."""
    series, scenarios = np.full(len(labels), np.nan), scenario_of_row[rows]
    series[scenarios] = values
    whose = "" if label is None else f" for {label}"
    # What belongs to no label, such as a weight, may be repeated on each row of its scenario.
    repeated = (
        values != series[scenarios] if label is None else np.bincount(scenarios)[scenarios] > 1
    )
    if repeated.any():
        at = np.argmax(repeated)
        message = f"Scenario {labels[scenarios[at]]} has more than one number{whose}."
        raise table.error(message, row=rows[at], column=index)
    if missing := [labels[scenario] for scenario in np.flatnonzero(np.isnan(series)).tolist()]:
        raise table.error(f"No number{whose} in scenario {listing(missing, 5)}.", column=index)
    return series
