"""Rows that sum up other rows, found by what they hold, in any place and language."""

import re
from collections.abc import Sequence

import numpy as np

from ldfjax.io.scenarios.clocks import Mask
from ldfjax.io.scenarios.grouping import label_columns, label_of
from ldfjax.io.scenarios.options import flag
from ldfjax.io.scenarios.roles import Roles
from ldfjax.io.scenarios.time_columns import count_of
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Numbers, distinct

# Only a row whose numbers fit is taken at its word, and a row needs no such word to be found.
_WORDS = re.compile(
    r"(?:grand |sub-?)?(?:total[es]?|totaal|totalt|sum|summ[ae]|suma|som|somme|gesamt\w*|average"
    r"|avg|mean|median|mittel\w*|durchschnitt|moyenne|media|promedio|gemiddelde|min|max|minimum"
    r"|maximum|合计|合計|平均|итого)[.:]?",
    re.IGNORECASE,
)
_TOTALS = {"total", "totals", "grand total", "sum", "average", "mean"}
_MOST_AT_AN_END = 6
_WHY = "a summary of other rows is no scenario"


def find_summaries(
    table: Table, roles: Roles, times: Numbers | None, numbers: Numbers
) -> tuple[list[int], str]:
    """The rows to leave out, and why. A row that is only suspect stays, with a warning."""
    if not (columns := label_columns(table, roles)):
        for row in [] if roles.elements else among_names(numbers, [])[:1]:
            table.warn("It holds the total of the other rows, but is a scenario.", row=row)
        return [], _WHY
    labels = table.columns[columns[0]]
    cells, codes = distinct(labels)
    keys = np.array([count_of(c) for c in cells], float)[codes] if times is None else times
    is_keyed = times is not None or np.isfinite(keys).sum() >= max(len(table) / 2, 2)
    odd = np.isnan(keys) if is_keyed else labels == ""
    if (
        odd.any()
        and not odd.all()
        and _are_summaries(table, roles, numbers, odd, times is not None)
    ):
        return np.flatnonzero(odd).tolist(), _WHY
    if roles.elements or len(table) < 3:
        return [], _WHY
    if is_keyed:
        return [] if times is None else _stamped_totals(table, roles, times, numbers), _WHY

    if found := among_names(numbers, labels.tolist()):
        return (
            found,
            f"{_WHY}. If it is one, pass {flag('--column', f'#{columns[0] + 1}', 'label')}",
        )
    if labels[-1].lower().rstrip(":") in _TOTALS:
        message = f"{labels[-1]!r} looks like a summary. Delete the row, or rename it."
        raise table.error(message, row=len(table) - 1)
    for row in (0, len(table) - 1):
        if _holds_the_mean(numbers, row):
            table.warn("It holds the mean of the other rows, but is a scenario.", row=row)
    return [], _WHY


def among_names(numbers: Numbers, labels: Sequence[str]) -> list[int]:
    """The summaries in a table of named scenarios, where a row may hold a mean by design."""
    count = len(numbers)
    worded = [row for row, label in enumerate(labels) if _WORDS.fullmatch(label)]
    others = np.delete(numbers, worded, axis=0)
    statistics = _statistics(others)
    found = [row for row in worded if len(others) > 1 and _holds(numbers[row], statistics, 0.005)]
    if found:
        return found
    sizes = range(1, min(_MOST_AT_AN_END, count - 2) + 1)
    ends = [list(rows) for n in sizes for rows in (range(count - n, count), range(n))]
    largest = int(np.argmax(np.nan_to_num(np.abs(numbers[:, 0]))))
    return next((rows for rows in [*ends, [largest]] if _include_a_total(numbers, rows)), [])


def _are_summaries(table: Table, roles: Roles, numbers: Numbers, odd: Mask, timed: bool) -> bool:
    """Whether the rows that lack the others' time stamp, number or label are summaries.

    If one of them sums up all rows, or those up to the next such row, they all are: beside a day's
    mean, markets print means of peak hours that no rule could foresee.
    """
    rows, others = np.flatnonzero(odd)[:100].tolist(), np.flatnonzero(~odd)
    labels = [label_of(table, roles, row) for row in rows]
    cuts, places = np.unique(np.searchsorted(others, rows), return_inverse=True)
    whole, *around = map(_statistics, [numbers[others], *np.split(numbers[others], cuts)])
    near = [np.concatenate([whole, *around[place : place + 2]]) for place in places]
    pairs = list(zip(numbers[rows], near, strict=True))
    has_total = any(_holds(row, statistics[:: len(whole)], 0.005) for row, statistics in pairs)
    has_statistic = any(_holds(row, statistics, 0.005) for row, statistics in pairs)
    digits = sum(map(str.isdigit, label_of(table, roles, int(others[0]))))
    misspelt = any(t[:1].isdigit() and sum(map(str.isdigit, t)) >= digits for t in labels)
    is_summary = any(map(_WORDS.fullmatch, labels)) or has_total or (timed and has_statistic)
    if is_summary and not (timed and misspelt):
        return True
    if (timed or has_statistic) and not roles.elements:
        lacks = "time" if timed else "number"
        message = f"{labels[0][:60]!r} has no {lacks} as the others do, but is a scenario."
        table.warn(message, row=rows[0])
    return False


def _stamped_totals(table: Table, roles: Roles, times: Numbers, numbers: Numbers) -> list[int]:
    """A first or last row that holds the total, under a stamp for the whole, such as its date."""
    last = len(table) - 1
    for row, neighbour in ((0, 1), (last, last - 1)):
        others = np.delete(times, row)
        colons = {label_of(table, roles, at).count(":") for at in (row, neighbour)}
        is_unlike = len(colons) > 1 or others.min() <= times[row] <= others.max()
        if is_unlike and _include_a_total(numbers, [row]):
            return [row]
    return []


def _holds_the_mean(numbers: Numbers, row: int) -> bool:
    others = np.delete(numbers, row, axis=0)
    means = _statistics(others)[1:2]
    return len(others) > 2 and _holds(numbers[row], means, 1e-6) and _is_telling(numbers, row, 3)


def _include_a_total(numbers: Numbers, rows: list[int]) -> bool:
    """Whether rows all sum up the others, and one is a total that chance is unlikely to give."""
    others = np.delete(numbers, rows, axis=0)
    statistics = _statistics(others)
    if len(others) < 2 or not all(_holds(numbers[row], statistics, 0.005) for row in rows):
        return False
    has_parts = (np.nan_to_num(others) != 0).sum(axis=0) > 1
    for row in rows:
        is_total = np.isclose(numbers[row], statistics[0], rtol=1e-9, atol=0) & has_parts
        if is_total.any() and _is_telling(numbers[:, is_total], row, 2 if len(others) < 4 else 1):
            return True
    return False


def _is_telling(numbers: Numbers, row: int, digits: int) -> bool:
    """Round or evenly spaced numbers, such as 0.5, 1 and 1.5, add up by accident."""
    steps = np.diff(np.sort(numbers, axis=0), axis=0)
    is_even = np.isclose(steps, steps[0]).all(axis=0)
    lengths = [len(f"{abs(value):e}".split("e")[0].rstrip("0")) - 1 for value in numbers[row]]
    return bool((~is_even & (np.array(lengths) >= digits)).any())


def _statistics(numbers: Numbers) -> Numbers:
    """The sum, mean, least, greatest and median of each column."""
    known = np.ma.masked_invalid(numbers)
    if not len(numbers):
        return np.full((5, numbers.shape[1]), np.nan)
    rows = [known.sum(0), known.mean(0), known.min(0), known.max(0), np.ma.median(known, 0)]
    return np.ma.filled(np.ma.array(rows), np.nan)


def _holds(row: Numbers, statistics: Numbers, tolerance: float) -> bool:
    """Whether a row has numbers, and each is one of its column's statistics."""
    matches = np.isclose(row, statistics, rtol=tolerance, atol=0).any(axis=0)
    return bool(matches.any() and (matches | np.isnan(row)).all())
