"""Checking the numbers that scenarios give a feeder."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios.columns import Column, addressed
from ldfjax.io.tabular.table import Numbers
from ldfjax.io.tabular.units import POWERS
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS
from ldfjax.network.validation import check_values

MAX_VALUES = 200_000_000  # in all the fields that the scenarios change
_UNLIKELY_RATIO, _UNLIKELY_FACTOR = 50, 20


def check_size(name: str, feeder: Feeder, columns: Sequence[Column], count: int) -> None:
    fields = {field for column in columns for field in column.fields}
    each = sum(math.prod(getattr(feeder, field).shape) for field in fields)
    if each * count > MAX_VALUES:
        raise InputError(
            f"{name}: {count:,} scenarios of this feeder would hold more than {MAX_VALUES:,} "
            f"numbers. Split the file in parts of at most {MAX_VALUES // each:,}."
        )


def check_scenarios(
    place: Callable[[int], str], feeder: Feeder, changed: dict[str, Numbers], labels: Sequence[str]
) -> None:
    """Raise, naming the place of the first scenario that has an impossible number."""

    def fault(scenarios: int | slice) -> InputError | None:
        chosen: dict[str, Any] = {name: value[scenarios] for name, value in changed.items()}
        try:
            check_values(feeder.layout, feeder.numbers() | chosen)
        except InputError as error:
            return error
        return None

    if fault(slice(None)):
        scenarios = range(len(labels))
        first = bisect.bisect(scenarios, False, key=lambda last: bool(fault(slice(last + 1))))
        message = f"In scenario {labels[first]}: {fault(first)}"
        if "p_min" in message and "p_min" not in changed:
            message += " To change an output that is fixed, use p_gen, which sets both."
        raise InputError(f"{place(first)}: {message}")


def unlikely_size(feeder: Feeder, column: Column, numbers: Numbers) -> str | None:
    """Why numbers that have no unit seem to be in kW, per cent or per kWh, if they do."""
    field, sizes = column.fields[-1], np.abs(np.nan_to_num(numbers, posinf=0, neginf=0))
    largest = sizes.max()
    if column.scales:
        return f"It reaches {largest:g}, as a factor" if largest >= _UNLIKELY_FACTOR else None
    if field in ("v_min", "v_max", "v_slack"):
        return f"It reaches {largest:g}, as a voltage" if largest >= _UNLIKELY_FACTOR else None
    own, unit = np.abs(np.atleast_1d(getattr(feeder, field))), FIELDS[field].unit
    own = np.where(np.isfinite(own), own, 0)
    usual = 0 if column.position is None else own[column.position]
    usual = usual or own.max(initial=0, where=addressed(feeder, field))
    if unit in POWERS:
        usual = usual or np.abs(np.asarray(feeder.p_demand)).sum()
        if largest >= _UNLIKELY_RATIO * usual > 0:
            return f"It reaches {largest:g}, where the feeder has about {usual:.3g} {unit}"
    # Prices have spikes. A feeder whose file has no costs offers at 1, which sets no scale.
    most, least = np.quantile(sizes, 0.95), 1 if usual == 1 else usual / _UNLIKELY_RATIO
    if field == "gen_cost" and 0 < most < least:
        return f"It hardly exceeds {most:.2g}, where the feeder has {usual:g} {unit}"
    return None
