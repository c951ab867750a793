"""What a heading such as `p_demand:5 [kW]` means, and how its numbers change a feeder."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS, core_shape
from ldfjax.network.labels import is_known, locate

Numbers = NDArray[np.float64]

# Each quantity is the fields that it sets, and whether it multiplies the feeder's own values.
QUANTITIES: dict[str, tuple[tuple[str, ...], bool]] = {
    **{name: ((name,), False) for name in FIELDS},
    **{f"{name}_scale": ((name,), True) for name in FIELDS},
    "demand_scale": (("p_demand", "q_demand"), True),
    "p_gen": (("p_min", "p_max"), False),
    "p_gen_scale": (("p_min", "p_max"), True),
    "rating": (("flow_limit",), False),
    "rating_scale": (("flow_limit",), True),
}
_UNITS = {
    "MW": {"MW": 1.0, "kW": 1e-3, "W": 1e-6},
    "MVAr": {"MVAr": 1.0, "kVAr": 1e-3, "VAr": 1e-6},
    "MVA": {"MVA": 1.0, "kVA": 1e-3, "VA": 1e-6},
    "per MWh": {"per MWh": 1.0, "per kWh": 1e3},
    "per MVArh": {"per MVArh": 1.0, "per kVArh": 1e3},
    "factor": {"%": 1e-2},
}
_CURRENCY = re.compile(r"^(?:[$€£¥]|[A-Z]{3})?\s*(?:/|per )\s*")  # but not cents: ct/kWh
_UNIT = re.compile(r"[\[(]([^\[\]()]*)[\])]$")


class Column(NamedTuple):
    """Where a column's numbers go."""

    fields: tuple[str, ...]
    position: int | None  # None for every entry of the fields
    scales: bool
    factor: float  # from the column's unit to the field's
    has_unit: bool


def keyword(heading: str) -> str:
    """A heading without its label and unit, in one spelling.

    >>> keyword(" P demand:5 [kW]")
    'p_demand'
    """
    return "_".join(_split_unit(heading.partition(":")[0])[0].lower().replace("-", " ").split())


def resembles(heading: str) -> str | None:
    """The quantity that a heading may be a misspelling of."""
    guesses = difflib.get_close_matches(keyword(heading)[:50], QUANTITIES, n=1, cutoff=0.7)
    return guesses[0] if guesses else None


def parse_column(feeder: Feeder, heading: str, label: str | None = None) -> Column:
    """Read `QUANTITY[:LABEL] [UNIT]`. A long table gives the label apart from the heading."""
    name = keyword(heading)
    if name not in QUANTITIES:
        guess = resembles(heading)
        hint = f"Did you mean {guess}? " if guess else ""
        raise InputError(
            f"{heading!r} names no field of a feeder. {hint}Write FIELD:LABEL, as in p_demand:5, "
            "flow_limit:4-5, p_max:2 or gen_cost:1, or demand_scale to multiply all demand."
        )
    fields, scales = QUANTITIES[name]
    head, colon, rest = heading.partition(":")
    unit = _split_unit(head)[1]
    if label is None and colon:
        label = rest.strip()
        if unit is None and not is_known(feeder.layout, fields[0], label):  # it may end in brackets
            label, unit = _split_unit(label)
    if label is None and not scales and name in ("p_demand", "q_demand"):
        raise InputError(
            f"{name} with no bus could be a total, or the demand of every bus. Name a bus, as in "
            f"{name}:{feeder.bus_ids[-1]}, or use demand_scale to multiply all demand."
        )
    position = None if label is None else locate(feeder.layout, fields[0], label)
    factor = _factor(name, "factor" if scales else FIELDS[fields[0]].unit, unit)
    return Column(fields, position, scales, factor, unit is not None)


def changed_fields(feeder: Feeder, columns: Sequence[tuple[Column, Numbers]]) -> dict[str, Numbers]:
    """The fields that the columns change. Values are set first, labelled ones last, then scaled."""
    changed: dict[str, Numbers] = {}
    for column, numbers in sorted(columns, key=lambda c: (c[0].scales, c[0].position is not None)):
        for name in column.fields:
            core = core_shape(feeder.layout, name)
            if name not in changed:
                own = np.asarray(getattr(feeder, name), np.float64)
                changed[name] = np.broadcast_to(own, numbers.shape + core).copy()
            target, values = changed[name], numbers * column.factor
            if core and column.position is None:
                values = values[..., None]
            elif core:
                target = target[..., column.position]
            if column.scales:  # none of an unlimited amount is none
                values = np.where(values == 0, 0.0, target) * np.where(target == 0, 0.0, values)
            target[...] = values
    return changed


def refuse_zero_rating(column: Column, numbers: Numbers) -> None:
    if column.fields == ("flow_limit",) and not column.scales and (numbers == 0).any():
        raise InputError(
            "A rating of 0 is ambiguous, because in MATPOWER it means no limit. Write inf for no "
            "limit, or a tiny rating such as 1e-6 for a line that may carry nothing."
        )


def _split_unit(text: str) -> tuple[str, str | None]:
    text = text.strip()
    match = _UNIT.search(text)
    return (text[: match.start()].strip(), match[1].strip()) if match else (text, None)


def _factor(name: str, own: str, unit: str | None) -> float:
    if unit is None:
        return 1.0
    known = _UNITS.get(own, {own: 1.0})
    spelling = _CURRENCY.sub("per ", unit).replace(".", "").replace(" ", "").lower()
    for candidate, factor in known.items():
        if candidate.replace(" ", "").lower() == spelling:
            return factor
    choices = listing(filter(None, known)).replace(" and ", " or ") or "no unit"
    raise InputError(f"{name} cannot be in {unit!r}. It takes {choices}.")
