"""Which rows of a table are scenarios, and which scenario each is of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import listing
from ldfjax.io.scenarios import summaries
from ldfjax.io.scenarios.clocks import Mask
from ldfjax.io.scenarios.columns import keyword, own_unit
from ldfjax.io.scenarios.options import Options, by_column, flag
from ldfjax.io.scenarios.roles import Roles
from ldfjax.io.scenarios.stamps import Stamps, read_stamps
from ldfjax.io.scenarios.timeline import is_repeat
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Numbers, distinct

Indices = NDArray[np.intp]
_SUMMARY = "a summary of other rows is no scenario"
_TOTALS = {"total", "totals", "grand total", "sum", "average", "mean"}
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
        dropped = np.flatnonzero(~keep).tolist()
        word = "line" if self.table.delimiter else "row"
        names = [
            f"{word} {self.table.lines[r]} {_quoted(self.label(r, roles))}" for r in dropped[:5]
        ]
        self.table.warn(
            f"Left out {listing(map(str.strip, names + [''] * (len(dropped) - 5)), 5)}: {why}."
        )
        numbers = {index: column[keep] for index, column in self.numbers.items()}
        in_percent = {index: column[keep] for index, column in self.in_percent.items()}
        return Rows(
            self.table.take(keep), [r.take(keep) for r in self.readings], numbers, in_percent
        )

    def label(self, row: int, roles: Roles) -> str:
        columns = _label_columns(self.table, roles)
        return " ".join(filter(None, (self.table.columns[index][row] for index in columns)))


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
    times = _codes(table, [column.index for column in roles.times])
    once = table.take(np.unique(times, return_index=True)[1])  # a long table repeats each time
    stamps = [reading.take(times) for reading in read_stamps(once, roles.times, options)]
    rows = Rows(table, stamps, dict(zip(indices, numbers, strict=True)), in_percent)
    if not roles.keeps_all_rows:
        rows = _without_summaries(rows, roles)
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


def group(rows: Rows, roles: Roles) -> tuple[list[str], Indices]:
    """The scenarios' labels, as they are written, and the scenario of each row."""
    table, count = rows.table, len(rows.table)
    columns = _label_columns(table, roles)
    if roles.elements:
        columns = _without_row_ids(table, columns, roles)
    codes = _codes(table, columns)
    repeats = [reading.at_change(skipped=False) for reading in rows.readings]
    repeated_hour = np.any([np.zeros(count, bool), *repeats], axis=0)
    if roles.elements:
        things = _codes(table, [*columns, *roles.elements.values()])
        codes = _renumber(2 * codes + (is_repeat(things) & repeated_hour))
    first_rows = np.unique(codes, return_index=True)[1] if roles.elements else np.arange(count)
    cells = zip(*(table.columns[index][first_rows].tolist() for index in columns), strict=True)
    labels = [" ".join(filter(None, parts)) for parts in cells]
    if roles.elements and "" in labels:
        row = first_rows[labels.index("")]
        raise table.error("This row does not say which scenario it is of.", row=row)

    again = is_repeat(distinct(labels)[1]) & np.array(list(map(bool, labels)), bool)
    if again.any() and repeated_hour[first_rows][again].all() and not where_advice(rows, roles):
        table.warn("Some rows share a label, as the clocks go back. Each pass is its own scenario.")
    elif again.any():
        advice = where_advice(rows, roles)
        table.warn(f"Some rows share a label. Each is a scenario of its own.{advice}")
    labels = [label or str(at + 1) for at, label in enumerate(labels or [""] * len(first_rows))]
    return labels, codes if roles.elements else np.arange(count)


def where_advice(rows: Rows, roles: Roles) -> str:
    """How to choose among several zones or meters, if a column tells rows of one time apart."""
    if roles.elements or not roles.times:
        return ""
    table = rows.table
    times = _codes(table, [column.index for column in roles.times])
    again = is_repeat(times)
    if again.sum() >= max(len(table) / 3, 2):
        row = int(np.argmax(again))
        first = int(np.argmax(times == times[row]))
        for index, cells in enumerate(table.columns):
            if index not in rows.numbers and cells[first] != cells[row] and table.headings[index]:
                option = flag("--where", table.headings[index], cells[first][:60])
                return f" To keep one row for each time, pass {option}."
    return ""


def _with_dates_filled(table: Table, roles: Roles) -> Table:
    """A date that is written once, or in a merged cell, holds for the times below it."""
    columns = list(table.columns)
    clocks = [
        time.index for time in roles.times if time.kind in ("clock", "hour", "period", "time")
    ]
    for index in (time.index for time in roles.times if clocks and time.kind == "date"):
        if (is_open := (columns[index] == "") & (columns[clocks[0]] != "")).any():
            above = np.where(columns[index] == "", 0, np.arange(len(table)))
            dates = columns[index][np.maximum.accumulate(above)]
            columns[index] = np.where(is_open, dates, columns[index])
    return replace(table, columns=columns)


def _without_percent_signs(table: Table, roles: Roles) -> tuple[Table, dict[int, Mask]]:
    factors = [q.index for q in roles.quantities if own_unit(q.meaning) == "factor"]
    columns, shares = list(table.columns), {}
    for index in dict.fromkeys(factors + roles.weights):
        if (in_percent := np.strings.endswith(columns[index], "%")).any():
            columns[index], shares[index] = np.strings.rstrip(columns[index], "% \xa0"), in_percent
    return replace(table, columns=columns), shares


def _without_summaries(rows: Rows, roles: Roles) -> Rows:
    table, columns = rows.table, _label_columns(rows.table, roles)
    numbers = np.transpose(list(rows.numbers.values()))
    labels = table.columns[columns[0]] if columns else np.full(len(table), "")
    is_number = np.strings.isdecimal(labels)
    is_numbered = is_number.sum() >= max(len(table) / 2, 2)
    odd = ~is_number if is_numbered else labels == ""
    if rows.readings:
        odd = np.isnan(rows.readings[0].wall)
    if odd.any() and not odd.all():
        if found := summaries.among_stamps(numbers, odd, lambda row: rows.label(row, roles)):
            return rows.without(found, _SUMMARY, roles)
        if (rows.readings or is_numbered) and not roles.elements:
            label = _quoted(rows.label(row := int(np.argmax(odd)), roles)) or "This row"
            lacks = "time" if rows.readings else "number"
            table.warn(f"{label} has no {lacks} as the others do, but is a scenario.", row=row)
    if roles.elements or (is_numbered and not rows.readings) or len(table) < 3:
        return rows
    if rows.readings:
        return rows.without(_stamped_totals(rows, roles, numbers), _SUMMARY, roles)

    if found := summaries.among_names(numbers, labels.tolist()):
        if not columns:  # nothing but chance speaks against it
            table.warn("It holds the total of the other rows, but is a scenario.", row=found[0])
            return rows
        option = flag("--column", f"#{columns[0] + 1}", "label")
        return rows.without(found, f"{_SUMMARY}. If it is one, pass {option}", roles)
    if labels[-1].lower().rstrip(":") in _TOTALS:
        message = f"{labels[-1]!r} looks like a summary. Delete the row, or rename it."
        raise table.error(message, row=len(table) - 1)
    for row in (0, len(table) - 1) if columns else ():
        if summaries.holds_the_mean(numbers, row):
            table.warn("It holds the mean of the other rows, but is a scenario.", row=row)
    return rows


def _stamped_totals(rows: Rows, roles: Roles, numbers: Numbers) -> list[int]:
    """A first or last row that holds the total, under a stamp for the whole, such as its date."""
    stamps, last = rows.readings[0], len(numbers) - 1
    for row, neighbour in ((0, 1), (last, last - 1)):
        others = np.delete(stamps.wall, row)
        is_unlike = (
            rows.label(row, roles).count(":") != rows.label(neighbour, roles).count(":")
            or others.min() <= stamps.wall[row] <= others.max()
        )
        if is_unlike and summaries.include_a_total(numbers, [row]):
            return [row]
    return []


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
            can_align = rows.readings and cells[row].lower() in _MISSING and not bad.all()
            raise type(error)(f"{error}{' --align leaves such rows out.' if can_align else ''}")


def _label_columns(table: Table, roles: Roles) -> list[int]:
    times = [time for time in roles.times if time.kind != "duration"]
    has_start = any(time.kind in ("stamp", "clock", "hour") and not time.ends for time in times)
    columns = [time.index for time in times if not (time.ends and has_start)]
    # An unnamed column is a row number that pandas wrote, unless nothing else names the rows.
    named = [index for index in roles.names if table.headings[index]]
    return sorted(columns + named) or roles.names


def _without_row_ids(table: Table, columns: list[int], roles: Roles) -> list[int]:
    """In a long table, a column that tells the rows or the buses apart names no scenario."""
    things = _codes(table, list(roles.elements.values()))
    kept = list(columns)
    for index in columns:
        if len(kept) > 1 and keyword(table.headings[index]) in ("id", "index", "name", "label"):
            pairs = _codes(table, [index, *roles.elements.values()]).max()
            own = _codes(table, [index]).max()
            if things.max() > 0 and own == pairs and own in (things.max(), len(table) - 1):
                kept.remove(index)
    return kept


def _codes(table: Table, columns: Sequence[int]) -> Indices:
    """A number for each combination of cells, in the order in which they appear."""
    codes = np.zeros(len(table), np.intp)
    for index in columns:
        cells, own = distinct(table.columns[index])
        codes = _renumber(codes * len(cells) + own) if codes.any() else own
    return codes


def _renumber(codes: Indices) -> Indices:
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _quoted(label: str) -> str:
    return label and repr(label[:60])
