"""Which rows of a table are scenarios."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.clocks import Mask
from ldfjax.io.scenarios.columns import own_unit
from ldfjax.io.scenarios.grouping import combinations, label_of
from ldfjax.io.scenarios.options import Options, by_column
from ldfjax.io.scenarios.roles import Roles
from ldfjax.io.scenarios.stamps import Stamps, read_stamps
from ldfjax.io.scenarios.summaries import find_summaries
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Numbers, distinct

_MISSING = ["", "-", "--", "–", "n/a", "n/e", "na", "#n/a", "nan", "null", "none"]


@dataclass(frozen=True)
class Rows:
    """A table with its times and its numbers, which are NaN where a cell has none."""

    table: Table
    readings: list[Stamps]
    numbers: dict[int, Numbers]  # by column
    in_percent: dict[int, Mask]  # the cells that end in %, in the columns that have any

    def without(self, rows: Any, why: str, roles: Roles) -> "Rows":
        """Leave rows out, with a warning that names them."""
        keep = np.ones(len(self.table), bool)
        keep[rows] = False
        if keep.all():
            return self
        if not keep.any():
            raise self.table.error("No row holds numbers.")
        dropped, word = np.flatnonzero(~keep), "line" if self.table.delimiter else "row"
        names = [f"{word} {line}" for line in self.table.lines[dropped].tolist()]
        for at, row in enumerate(dropped[:5]):
            if label := label_of(self.table, roles, row):
                names[at] += f" {label[:60]!r}"
        self.table.warn(f"Left out {listing(names, 5)}: {why}.")
        numbers = {index: column[keep] for index, column in self.numbers.items()}
        in_percent = {index: column[keep] for index, column in self.in_percent.items()}
        return Rows(
            self.table.take(keep), [r.take(keep) for r in self.readings], numbers, in_percent
        )


def select(table: Table, options: Options) -> Table:
    """The rows that `where` asks for."""
    for index, values in by_column(table, options.where).items():
        cells, codes = distinct(table.columns[index])
        wanted = {value.casefold() for value in values}
        keep = np.array([cell.casefold() in wanted for cell in cells])[codes]
        if not keep.any():
            held = listing(repr(cell[:60]) for cell in cells)
            raise table.error(f"No row holds {values[0]!r}. They hold {held}.", column=index)
        table = table.take(keep)
    return table


def read_rows(table: Table, roles: Roles, options: Options) -> Rows:
    """The rows that are scenarios. Only in a long table may a cell still lack a number."""
    indices = list(dict.fromkeys([q.index for q in roles.quantities] + roles.weights))
    table, in_percent = _without_percent_signs(replace(table, decimal=options.decimal), roles)
    numbers = table.numbers(indices, empty=np.nan, invalid=np.nan)
    table = _with_dates_filled(table, roles)
    times = combinations(table, [column.index for column in roles.times])
    once = table.take(np.unique(times, return_index=True)[1])  # a long table repeats each time
    stamps = [reading.take(times) for reading in read_stamps(once, roles.times, options)]
    rows = Rows(table, stamps, dict(zip(indices, numbers, strict=True)), in_percent)
    if not roles.keeps_all_rows:
        found = find_summaries(
            table, roles, stamps[0].wall if stamps else None, np.transpose(numbers)
        )
        rows = rows.without(*found, roles)
    if stamps and np.isnan(list(rows.numbers.values())).any():
        skipped = np.any([reading.at_change(skipped=True) for reading in rows.readings], axis=0)
        why = "the clocks skip this hour, and it has no numbers"
        rows = rows.without(skipped & _missing(rows).all(axis=0), why, roles)
        if options.align:
            missing = _missing(rows)
            lacking = missing.all(axis=0) if roles.elements else missing.any(axis=0)
            rows = rows.without(lacking, "numbers are missing", roles)
    _refuse_bad_cells(rows, roles)
    return rows


def _with_dates_filled(table: Table, roles: Roles) -> Table:
    """A date that is written once, or in a merged cell, holds for the times below it."""
    columns = list(table.columns)
    clocks = [
        time.index for time in roles.times if time.kind in ("clock", "hour", "period", "time")
    ]
    for index in (time.index for time in roles.times if clocks and time.kind == "date"):
        if (is_open := (columns[index] == "") & (columns[clocks[0]] != "")).any():
            above = np.where(columns[index] == "", 0, np.arange(len(table)))
            dates = np.strings.slice(columns[index], 100)[np.maximum.accumulate(above)]
            columns[index] = np.where(is_open, dates, columns[index])
    return replace(table, columns=columns)


def _without_percent_signs(table: Table, roles: Roles) -> tuple[Table, dict[int, Mask]]:
    factors = [q.index for q in roles.quantities if own_unit(q.meaning) == "factor"]
    columns, shares = list(table.columns), {}
    for index in dict.fromkeys(factors + roles.weights):
        if (in_percent := np.strings.endswith(columns[index], "%")).any():
            columns[index], shares[index] = np.strings.rstrip(columns[index], "% \xa0"), in_percent
    return replace(table, columns=columns), shares


def _missing(rows: Rows) -> Mask:
    """By column and row, the cells that say that they have no number."""
    missing = np.isnan(list(rows.numbers.values()))
    for at, index in enumerate(rows.numbers):
        cells = rows.table.columns[index][missing[at]].tolist()
        missing[at, np.flatnonzero(missing[at])] = [cell.lower() in _MISSING for cell in cells]
    return missing


def _refuse_bad_cells(rows: Rows, roles: Roles) -> None:
    for index, numbers in rows.numbers.items():
        cells = rows.table.columns[index]
        bad = np.isnan(numbers)
        if roles.elements and not bad.all():
            bad &= cells != ""
        if bad.any():
            row = int(np.argmax(bad))
            error = rows.table.fault(row, index, list(rows.numbers))
            advice = " Or give the mark with --decimal." if " could be " in str(error) else ""
            if rows.readings and cells[row].lower() in _MISSING and not bad.all():
                advice = " --align leaves such rows out."
            raise InputError(f"{error}{advice}")
