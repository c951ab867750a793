"""Rows that sum up other rows, found by what they hold, in any place and language."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ldfjax.io.scenarios.clocks import Mask
from ldfjax.io.tabular.table import Numbers

# Only a row whose numbers fit is taken at its word, and a row needs no such word to be found.
_WORDS = re.compile(
    r"(?:grand |sub-?)?(?:total[es]?|totaal|totalt|sum|summ[ae]|suma|som|somme|gesamt\w*|average"
    r"|avg|mean|median|mittel\w*|durchschnitt|moyenne|media|promedio|gemiddelde|min|max|minimum"
    r"|maximum|合计|合計|平均|итого)[.:]?",
    re.IGNORECASE,
)
_MOST_AT_AN_END = 6


def is_summary_word(label: str) -> bool:
    return _WORDS.fullmatch(label) is not None


def among_stamps(numbers: Numbers, odd: Mask, label: Callable[[int], str]) -> list[int]:
    """The summaries among the rows that lack the time stamp, or the number, that the others have.

    If one of them sums up all rows, or those up to the next such row, they are all summaries:
    beside a day's mean, markets print means of peak hours that no rule could foresee.
    """
    rows = np.flatnonzero(odd).tolist()
    whole = _statistics(numbers[~odd])
    cuts, places = np.unique(np.searchsorted(np.flatnonzero(~odd), rows), return_inverse=True)
    blocks = np.split(numbers[~odd], cuts[:100])
    around = [_statistics(block) for block in blocks]
    for row, place in zip(rows, places, strict=True):
        statistics = np.concatenate([whole, *around[place : place + 2]])
        if is_summary_word(label(row)) or _holds(numbers[row], statistics, 0.005):
            return rows
    return []


def among_names(numbers: Numbers, labels: Sequence[str]) -> list[int]:
    """The summaries in a table of named scenarios, where a row may hold a mean by design."""
    count = len(numbers)
    worded = [row for row, label in enumerate(labels) if is_summary_word(label)]
    others = np.delete(numbers, worded, axis=0)
    statistics = _statistics(others)
    found = [row for row in worded if len(others) > 1 and _holds(numbers[row], statistics, 0.005)]
    if found:
        return found
    sizes = range(1, min(_MOST_AT_AN_END, count - 2) + 1)
    ends = [list(rows) for n in sizes for rows in (range(count - n, count), range(n))]
    largest = int(np.argmax(np.nan_to_num(np.abs(numbers[:, 0]))))
    return next((rows for rows in [*ends, [largest]] if include_a_total(numbers, rows)), [])


def holds_the_mean(numbers: Numbers, row: int) -> bool:
    others = np.delete(numbers, row, axis=0)
    means = _statistics(others)[1:2]
    return len(others) > 2 and _holds(numbers[row], means, 1e-6) and _is_telling(numbers, row, 3)


def include_a_total(numbers: Numbers, rows: list[int]) -> bool:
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
