"""Which rows of a table are scenarios, and what those are called."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.clocks import instants, is_skipped, is_twice
from ldfjax.io.scenarios.columns import keyword
from ldfjax.io.scenarios.dates import HOUR
from ldfjax.io.scenarios.options import Options, by_column
from ldfjax.io.scenarios.roles import Roles
from ldfjax.io.scenarios.stamps import Stamps
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.layout import TOTAL_WORDS, is_value
from ldfjax.io.tabular.table import Indices, Mask, Numbers, distinct, flag, is_repeat

_MISSING = ["", "-", "--", "–", "n/a", "n/e", "na", "#n/a", "nan", "null", "none"]
_MEANS = ("average", "avg", "mittelwert", "durchschnitt", "moyenne", "promedio", "gemiddelde")


@dataclass
class Rows:
    """A table with its times and its numbers, which are NaN where a cell says that it has none."""

    table: Table
    roles: Roles
    readings: list[Stamps]
    numbers: dict[int, Numbers]  # by column

    def label_columns(self) -> list[int]:
        """An end is left out where a start stands beside it."""
        starts = {time.kind for time in self.roles.times if not time.ends}
        columns = [t.index for t in self.roles.times if not (t.ends and starts & {"stamp", t.kind})]
        # A column with no heading is pandas' number of the row, unless nothing else names the rows.
        named = [index for index in self.roles.names if self.table.headings[index]]
        return sorted(columns + named) or self.roles.names[:1]

    def labels(self, rows: Indices, columns: Sequence[int] | None = None) -> list[str]:
        cells = [self.table.columns[at][rows].tolist() for at in columns or self.label_columns()]
        labels = [" ".join(filter(None, parts)) for parts in zip(*cells, strict=True)]
        return labels or [""] * len(rows)

    def leave_out(self, rows: Mask, why: str) -> None:
        """Drop rows, with a warning that names them."""
        if rows.all():
            raise self.table.error("No row holds numbers.")
        if rows.any():
            warn_of_dropping(self.table.take(rows), self.labels(np.flatnonzero(rows)), why)
            self.table = self.table.take(~rows)
            self.readings = [stamps.take(~rows) for stamps in self.readings]
            self.numbers = {index: column[~rows] for index, column in self.numbers.items()}


def warn_of_dropping(table: Table, labels: Sequence[str], why: str) -> None:
    word = "line" if table.delimiter else "row"
    pairs = zip(table.lines.tolist(), labels, strict=True)
    names = (f"{word} {line} {label[:60]!r}".removesuffix(" ''") for line, label in pairs)
    table.warn(f"Left out {listing(names, 5)}: {why}.")


def select(table: Table, options: Options) -> Table:
    """The rows that `where` asks for."""
    for index, values in by_column(table, options.where, "--where").items():
        cells, codes = distinct(table.columns[index])
        wanted = {value.casefold() for value in values}
        keep = np.array([cell.casefold() in wanted for cell in cells])[codes]
        if not keep.any():
            held = listing(repr(cell[:60]) for cell in cells)
            raise table.error(f"No row holds {values[0]!r}. They hold {held}.", column=index)
        table = table.take(keep)
    return table


def read_rows(table: Table, roles: Roles, readings: list[Stamps]) -> Rows:
    """The rows that are scenarios, with their numbers."""
    rows = Rows(table, roles, readings, {})
    if readings or not roles.keeps_all_rows:
        rows.leave_out(_summaries(rows), "a summary of other rows is no scenario")
    table = rows.table
    indices = list(dict.fromkeys([q.column for q in roles.quantities] + roles.weights))
    columns = table.numbers(indices, empty=np.nan, invalid=np.nan)
    rows.numbers = dict(zip(indices, columns, strict=True))
    for index, numbers in rows.numbers.items():
        lacking = np.flatnonzero(np.isnan(numbers))
        is_missing = np.isin(np.strings.lower(table.columns[index][lacking]), _MISSING)
        for row in lacking[~is_missing | (len(lacking) == len(table))][:1].tolist():
            error = table.fault(row, index, indices)
            advice = " Or give the decimal mark: --decimal . or --decimal ,"
            raise InputError(f"{error}{advice}") if " could be " in str(error) else error
    is_filler = np.logical_and.reduce(np.isnan(columns))
    is_filler &= is_filler.any() and _in_any(rows, is_skipped)
    if len(rows.readings) == 1 and (is_lost := np.isnan(instants(rows.readings[0]))).any():
        # Stamps that repeat the autumn's hour follow the clocks, so the spring's is a filler.
        keys = combinations(table, [*rows.label_columns(), *roles.elements.values()])
        is_filler |= is_lost & (is_repeat(keys) & _in_any(rows, is_twice)).any()
    rows.leave_out(is_filler, "the clocks skip this hour")
    return rows


def group(rows: Rows) -> tuple[list[str], Indices]:
    """The scenarios' labels, as they are written, and the scenario of each row."""
    table, roles, columns = rows.table, rows.roles, rows.label_columns()
    twice = _in_any(rows, is_twice)
    scenarios = np.arange(len(table))
    if roles.elements:
        columns = _without_row_ids(table, columns, list(roles.elements.values()))
        is_second = is_repeat(combinations(table, [*columns, *roles.elements.values()])) & twice
        scenarios = _renumber(2 * combinations(table, columns) + is_second)
    first_rows = np.unique(scenarios, return_index=True)[1]
    labels = rows.labels(first_rows, columns)
    again = is_repeat(distinct(labels)[1]) & np.array(labels, bool) & ~twice[first_rows]
    if again.any():
        if advice := advice_on_repeats(rows, or_keep=True):
            raise table.error(f"Several rows have the same time.{advice}")
        table.warn("Some rows share a label. Each is a scenario of its own.")
    return [label or str(at + 1) for at, label in enumerate(labels)], scenarios


def advice_on_repeats(rows: Rows, *, or_keep: bool = False) -> str:
    """What to do if a column tells apart the rows of one time, as for several zones or meters."""
    table, roles = rows.table, rows.roles
    times = combinations(table, [column.index for column in roles.times])
    again = is_repeat(times)
    if roles.elements or not roles.times or again.sum() < max(len(table) / 3, 2):
        return ""
    row = int(np.argmax(again))
    first = int(np.argmax(times == times[row]))
    others = [index for index in range(len(table.columns)) if index not in rows.numbers]
    differing = [at for at in others if table.columns[at][first] != table.columns[at][row]]
    if not differing:
        return ""
    # Text is likelier to name the zone than a number, which may be a price or an hour.
    index = min(differing, key=lambda at: is_value(table.columns[at][row]))
    name, cell = table.name_of(index), table.columns[index][first][:60]
    ways = [
        f" If {name!r} counts the hours, pass {flag('--column', name, 'hour')}."
    ] * cell.isdigit()
    ways += [f" To keep one series of {name!r}, pass {flag('--where', name, cell)}."]
    ways += [f" To keep all as scenarios, pass {flag('--column', name, 'label')}."] * or_keep
    return "".join(ways)


def combinations(table: Table, columns: Sequence[int]) -> Indices:
    """A number for each combination of cells, in the order in which they appear."""
    codes = np.zeros(len(table), np.intp)
    for index in columns:
        cells, own = distinct(table.columns[index])
        codes = _renumber(codes * len(cells) + own) if codes.any() else own
    return codes


def _summaries(rows: Rows) -> Mask:
    """The rows that lack the time stamp, the number or the label that the others have."""
    table, columns = rows.table, rows.label_columns()
    if not columns:
        return np.zeros(len(table), bool)
    found = _unstamped(rows) if rows.readings else _unnamed(rows)
    # Above other rows, or beside a bus, a blank is likelier to be a merged cell or an oversight.
    is_blank = np.all([table.columns[index] == "" for index in columns], axis=0)
    is_data = np.logical_or.accumulate(~found[::-1])[::-1] | (is_blank.mean() > 0.5)
    for index in rows.roles.elements.values():
        is_data |= table.columns[index] != ""
    for row in np.flatnonzero(is_blank & is_data)[:1].tolist():
        message = "This row does not say which scenario it is. Fill that in, or delete the row."
        raise table.error(message, row=row)
    return found


def _unstamped(rows: Rows) -> Mask:
    table, stamps, times = rows.table, rows.readings[0], rows.roles.times
    odd = np.flatnonzero(np.isnan(stamps.wall))
    for row, label in zip(odd.tolist(), rows.labels(odd, [t.index for t in times]), strict=True):
        if label[:1].isdigit() and not any(word in label.lower() for word in TOTAL_WORDS):
            raise table.error(f"{label[:60]!r} is no time in a known spelling.", row=row)
    # A bare date is midnight, as spreadsheets write it, but not after that day's later hours.
    is_bare = (stamps.clock == 0) & (np.strings.find(table.columns[times[0].index], ":") < 0)
    is_late = np.append(False, (np.diff(stamps.day) == 0) & (np.diff(stamps.wall) < -3 * HOUR))
    return np.isnan(stamps.wall) | (is_bare & is_late & (times[0].kind == "stamp"))


def _unnamed(rows: Rows) -> Mask:
    table = rows.table
    cells, codes = distinct(rows.labels(np.arange(len(table))))
    words = [cell.lower().rstrip(":.") for cell in cells]
    if words[codes[-1]] in _MEANS:
        option = flag("--column", table.name_of(rows.label_columns()[0]), "label")
        message = f"{cells[codes[-1]]!r} could be a summary or a scenario. If it is a summary, "
        raise table.error(f"{message}delete the row. If not, pass {option}.", row=len(table) - 1)
    numbers = list(takewhile(str.isdecimal, words))
    rest = words[len(numbers) :]
    is_counted = len(numbers) > max(len(rest), 2) and numbers[0] in ("0", "1")
    odd = {"", *TOTAL_WORDS, *(rest if is_counted and not any(map(is_value, rest)) else ())}
    return np.array([word in odd for word in words])[codes]


def _in_any(rows: Rows, test: Callable[[Stamps], Mask]) -> Mask:
    return np.any([np.zeros(len(rows.table), bool), *map(test, rows.readings)], axis=0)


def _without_row_ids(table: Table, columns: list[int], elements: list[int]) -> list[int]:
    """In a long table, a column that tells the rows or the buses apart names no scenario."""
    things, kept = combinations(table, elements).max(), list(columns)
    for index in columns:
        if len(kept) > 1 and keyword(table.headings[index]) in ("id", "index", "name", "label"):
            own, pairs = (combinations(table, [index, *more]).max() for more in ([], elements))
            if things > 0 and own == pairs and own in (things, len(table) - 1):
                kept.remove(index)
    return kept


def _renumber(codes: Indices) -> Indices:
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
