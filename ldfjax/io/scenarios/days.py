"""Tables with a row for each day and a column for each hour, as exchanges and meters print them."""

import re
from dataclasses import replace

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios.dates import read_spans
from ldfjax.io.scenarios.options import Options
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import TEXT, check_shape
from ldfjax.io.tabular.units import split_unit

_HOUR = re.compile(r"(?:hour|hr|he|h|stunde|hora)(?: ending)? ?(\d\d?[ab]?)", re.IGNORECASE)
_FEWEST = 23


def unfold_days(table: Table, options: Options) -> Table:
    """The table with a row for each time of day, whose numbers are headed "value"."""
    if len(table.headings) < _FEWEST:
        return table
    parts = [split_unit(heading) for heading in table.headings]
    kind, times = _times_of_day([name for name, _ in parts], options)
    units = {parts[index][1] for index in times}
    if len(times) < _FEWEST or len(units) > 1:
        return table
    others = [index for index in range(len(table.headings)) if index not in times]
    try:
        check_shape(len(table) * len(times), len(others) + 2)
    except InputError as error:
        raise table.error(error) from None

    values = np.stack([table.columns[index] for index in times], axis=1).ravel()
    stored = np.stack([table.stored[index] for index in times], axis=1).ravel()
    names = np.tile(np.array(list(times.values()), TEXT), len(table))
    # The column for a repeated hour is empty on every other day.
    is_spare = [name[-1] in "bB" or (kind, name) == ("hour", "25") for name in times.values()]
    keep = ~(np.tile(is_spare, len(table)) & (values == ""))
    days = replace(
        table,
        headings=[table.headings[index] for index in others],
        columns=[table.columns[index] for index in others],
        stored=[table.stored[index] for index in others],
    ).take(np.repeat(np.arange(len(table)), len(times))[keep])
    [unit] = units
    return replace(
        days,
        headings=[*days.headings, kind, f"value [{unit}]" if unit else "value"],
        columns=[*days.columns, names[keep], values[keep]],
        stored=[*days.stored, np.zeros(len(days), bool), stored[keep]],
    )


def _times_of_day(names: list[str], options: Options) -> tuple[str, dict[int, str]]:
    """The headings that are times of day, as cells, and the heading to put above those."""
    if hours := {at: match[1] for at, name in enumerate(names) if (match := _HOUR.fullmatch(name))}:
        return "hour", hours
    # Bare numbers could as well be buses, so they count only if the user asks for "value".
    numbers = {at: name for at, name in enumerate(names) if re.fullmatch(r"\d+([.,]\d+)?", name)}
    if numbers and options.names("value") and "value" not in map(str.lower, names):
        is_of_periods = len(numbers) > 25 and all(map(str.isdecimal, numbers.values()))
        return "period" if is_of_periods else "hour", numbers
    start, _ = read_spans(names)
    clocks = np.flatnonzero(np.isnan(start.days).all(axis=0) & ~np.isnan(start.clock)).tolist()
    last = {at: "24:00" for at in clocks[-1:] if start.clock[at] == 0}
    return "time", {at: names[at] for at in clocks} | last
