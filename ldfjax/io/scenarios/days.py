"""Tables with a row for each day and a column for each hour, as exchanges and meters print them."""

import re
from dataclasses import replace
from math import isnan

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios.spellings import read_span
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import TEXT, check_shape
from ldfjax.io.tabular.units import split_unit

_HOUR = re.compile(r"(?:hour|hr|he|h|stunde|hora)(?: ending)? ?(\d\d?[ab]?)", re.IGNORECASE)
_FEWEST = 23


def unfold_days(table: Table) -> Table:
    """The table with a row for each time of day, whose numbers are headed "value"."""
    if len(table.headings) < _FEWEST:
        return table
    parts = [split_unit(heading) for heading in table.headings]
    hours = {i: match[1] for i, (name, _) in enumerate(parts) if (match := _HOUR.fullmatch(name))}
    times = hours or {i: name for i, (name, _) in enumerate(parts) if _is_clock(name)}
    units = {parts[index][1] for index in times}
    if len(times) < _FEWEST or len(units) > 1:
        return table
    others = [index for index in range(len(table.headings)) if index not in times]
    try:
        check_shape(len(table) * len(times), len(others) + 2)
    except InputError as error:
        raise table.error(error) from None
    if read_span(times[last := max(times)])[0].clock == 0:
        times[last] = "24:00"

    values = np.stack([table.columns[index] for index in times], axis=1).ravel()
    stored = np.stack([table.stored[index] for index in times], axis=1).ravel()
    names = np.tile(np.array(list(times.values()), TEXT), len(table))
    # The column for a repeated hour is empty on every other day.
    is_spare = [name[-1] in "bB" or name == "25" for name in times.values()]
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
        headings=[
            *days.headings,
            "hour" if hours else "time",
            f"value [{unit}]" if unit else "value",
        ],
        columns=[*days.columns, names[keep], values[keep]],
        stored=[*days.stored, np.zeros(len(days), bool), stored[keep]],
    )


def _is_clock(heading: str) -> bool:
    start, _ = read_span(heading)
    return isnan(start.has_year) and not isnan(start.clock)
