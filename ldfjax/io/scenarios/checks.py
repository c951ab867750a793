"""Checking the numbers that scenarios give a feeder."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios.columns import Column
from ldfjax.io.tabular.table import Numbers, warn
from ldfjax.network import Feeder
from ldfjax.network.validation import check_values

MAX_VALUES = 200_000_000  # in all the fields that the scenarios change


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


def warn_of_sizes(
    name: str, feeder: Feeder, columns: Sequence[Column], changed: dict[str, Numbers]
) -> None:
    """Look for signs that columns with no unit are in kW, per cent or per kWh."""
    bare = {field for column in columns if not column.has_unit for field in column.fields}
    for field in sorted(bare & {"p_demand", "p_max", "gen_cost"}):
        own, new = np.abs(np.asarray(getattr(feeder, field))), np.abs(changed[field])
        touched = (new != own).any(axis=0) & np.isfinite(new).all(axis=0)
        usual = own[touched].sum() or own.max()
        ratio = new.sum(axis=1, where=touched).max() / usual if usual > 0 else 1
        if field != "gen_cost" and ratio >= 50:
            sign, units = f"reaches {ratio:,.0f} times", "in kW or per cent"
        elif field == "gen_cost" and 0 < ratio <= 0.02:
            sign, units = f"stays below 1/{1 / ratio:,.0f} of", "per kWh"
        else:
            continue
        example = "[per kWh]" if field == "gen_cost" else "[kW], [%] or [of peak]"
        warn(
            f"{name}: {field} {sign} the feeder's own. If the file is {units}, say so in each "
            f"heading or --column, with {example}."
        )
