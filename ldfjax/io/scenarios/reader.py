"""Scenarios from a CSV file, checked against the feeder."""

import bisect
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError, InputWarning
from ldfjax.io.scenarios.columns import Numbers, changed_fields
from ldfjax.io.scenarios.series import Series, is_heading, read_series
from ldfjax.io.scenarios.table import Table, read_table
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS
from ldfjax.network.validation import check_values

MAX_VALUES = 200_000_000  # in all the fields that the scenarios change

_SMALL_UNITS = re.compile(r"(?<![a-z])(?:kw|kvar|kva)h?(?![a-z])", re.IGNORECASE)


class Scenarios(NamedTuple):
    """A batched feeder, with a weight and a label for each scenario. The weights sum to 1."""

    feeder: Feeder
    weights: Numbers
    labels: tuple[str, ...]

    @classmethod
    def of(cls, feeder: Feeder) -> "Scenarios":
        """A feeder's own scenarios, equally likely and numbered from 1."""
        count = int(np.prod(feeder.batch_shape))
        return cls(feeder, np.full(count, 1 / count), tuple(map(str, range(1, count + 1))))


def read_scenarios(path: str | os.PathLike[str], feeder: Feeder) -> Scenarios:
    """Read variations of a feeder from a CSV file. What the file leaves out keeps its value.

    Each row is a scenario, and each heading a field and a label, with a unit if it is not the
    field's own. docs/your-data.md has the whole format.

        time,  weight, p_demand:5 [kW], flow_limit:4-5, p_max_scale:2, gen_cost:1
        08:00, 3,      180,             0.5,            0.4,           50
    """
    if not isinstance(feeder, Feeder) or feeder.batch_shape:
        raise InputError("read_scenarios takes a path, and then a Feeder that has one scenario.")
    table = read_table(Path(path).expanduser(), is_heading)
    series = read_series(table, feeder)
    _check_size(table, series, feeder)
    changed = changed_fields(feeder, series.columns)
    _check_values(table, series, feeder, changed)
    _check_units(table, series, feeder, changed)
    typed = {name: value.astype(getattr(feeder, name).dtype) for name, value in changed.items()}
    return Scenarios(feeder.replace(**typed), series.weights, series.labels)


def _check_size(table: Table, series: Series, feeder: Feeder) -> None:
    names = {name for column, _ in series.columns for name in column.fields}
    each = sum(math.prod(getattr(feeder, name).shape) for name in names)
    if each * len(series.labels) > MAX_VALUES:
        raise table.error(
            f"{len(series.labels):,} scenarios of this feeder would hold more than {MAX_VALUES:,} "
            f"numbers. Split the file in parts of at most {MAX_VALUES // each:,}."
        )


def _check_values(
    table: Table, series: Series, feeder: Feeder, changed: dict[str, Numbers]
) -> None:
    """Raise, naming the line of the first scenario that has an impossible number."""

    def fault(scenarios: int | slice) -> InputError | None:
        chosen: dict[str, Any] = {name: value[scenarios] for name, value in changed.items()}
        try:
            check_values(feeder.layout, feeder.numbers() | chosen)
        except InputError as error:
            return error
        return None

    if fault(slice(None)):
        scenarios = range(len(series.labels))
        first = bisect.bisect(scenarios, False, key=lambda last: bool(fault(slice(last + 1))))
        message = f"In scenario {series.labels[first]}: {fault(first)}"
        if "p_min" in message and "p_min" not in changed:
            message += " To change an output that is fixed, use p_gen, which sets both."
        raise table.error(message, row=series.first_rows[first])


def _check_units(table: Table, series: Series, feeder: Feeder, changed: dict[str, Numbers]) -> None:
    """Look for signs that columns with no unit are in kW, or that factors are percentages."""
    bare = [column for column, _ in series.columns if not column.has_unit]
    powers = [c for c in bare if not c.scales and FIELDS[c.fields[0]].unit in ("MW", "MVAr", "MVA")]
    if powers and (unit := _SMALL_UNITS.search(table.comments)):
        raise table.error(
            f"The text around the table speaks of {unit[0]}, but a column with no unit is in MW, "
            "MVAr or MVA. Put the unit in each heading, as in p_demand:5 [kW]."
        )
    for name in sorted({name for column in bare for name in column.fields} & {"p_demand", "p_max"}):
        own, new = np.abs(np.asarray(getattr(feeder, name))), np.abs(changed[name])
        touched = (new != own).any(axis=0) & np.isfinite(new).all(axis=0)
        usual = own[touched].sum() or own.max()
        if usual > 0 and (ratio := new[:, touched].sum(axis=1).max() / usual) >= 50:
            warnings.warn(
                f"{table.path}: {name} reaches {ratio:,.0f} times the feeder's own. If the file is "
                "in kW or per cent, say so in each heading, with [kW] or [%].",
                InputWarning,
                stacklevel=3,
            )
