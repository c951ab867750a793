"""What a heading such as `p_demand:5 [kW]` means, and how its numbers change a feeder."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.tabular.table import Mask, Numbers
from ldfjax.io.tabular.units import POWERS, UNITS, Unit, is_currency, is_unit, split_unit, squashed
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS, core_shape
from ldfjax.network.labels import is_known, locate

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
_WHOLE = re.compile(r"(\d+)[.,]0+")


class Column(NamedTuple):
    """Where a column's numbers go."""

    fields: tuple[str, ...]
    position: int | None  # None for every entry of the fields
    scales: bool
    factor: float = 1.0  # from the column's unit to the field's


def keyword(heading: str) -> str:
    """A heading without its label and unit, in one spelling.

    >>> keyword(" P demand:5 [kW]")
    'p_demand'
    """
    name, _ = split_unit(split_unit(heading)[0].partition(":")[0])
    return "_".join(name.lower().replace("-", " ").split())


def resembles(heading: str) -> str | None:
    """The quantity that a heading may be a misspelling of."""
    guesses = difflib.get_close_matches(keyword(heading)[:50], QUANTITIES, n=1, cutoff=0.7)
    return guesses[0] if guesses else None


def own_unit(heading: str) -> str:
    """The unit of the field that a known heading sets, or "factor"."""
    fields, scales = QUANTITIES[keyword(heading)]
    return "factor" if scales else FIELDS[fields[0]].unit


def parse_column(feeder: Feeder, heading: str) -> Column:
    """Read `QUANTITY[:LABEL] [UNIT]`, where there are no periods and no other word on the unit."""
    if (name := keyword(heading)) not in QUANTITIES:
        guess = resembles(heading)
        hint = f"Did you mean {guess}? " if guess else ""
        raise InputError(
            f"{heading!r} names no field of a feeder. {hint}Write FIELD:LABEL, as in p_demand:5, "
            "flow_limit:4-5, p_max:2 or gen_cost:1, or demand_scale to multiply all demand."
        )
    label, text = split_heading(feeder, heading)
    column, own = locate_column(feeder, heading, label), own_unit(heading)
    if text is None or (is_currency(text) and own.startswith("per ")):
        return column
    unit = unit_for(own, text)
    if unit is None or unit.kind == f"{own}h":
        raise InputError(f"{name} cannot be in {text!r}. It takes {choices(own)}.")
    return column._replace(factor=unit.scale)


def unit_for(own: str, text: str) -> Unit | None:
    """The unit that text is, if a field in `own` can be given in it. A power can be an energy."""
    name = squashed(re.sub(r"^in |(?<=%) ?(?:of|de|vo).*", "", text))
    is_share = own in ("factor", "pu", "")
    if name == squashed(own) or (is_share and name in ("", "1")):
        return Unit(own)
    kinds = ("share", "pu") if is_share else (own, f"{own}h")
    return UNITS[name] if name in UNITS and UNITS[name].kind in kinds else None


def choices(own: str) -> str:
    """The units that a field takes, for a message."""
    if own in POWERS:
        return f"{own}, k{own[1:]} or {own[1:]}"
    if own in ("per MWh", "per MVArh"):
        return f"{own} or per k{own[5:]}, in any currency or in cents"
    return "% or pu" if own == "factor" else own or "no unit"


def split_heading(feeder: Feeder, heading: str) -> tuple[str | None, str | None]:
    """The label and the unit in a known heading."""
    head, colon, label = heading.partition(":")
    unit, label = split_unit(head)[1], label.strip()
    field = QUANTITIES[keyword(heading)][0][0]
    if colon and unit is None and not is_known(feeder.layout, field, label):  # it may have brackets
        label, unit = split_unit(label)
        name, _, last = label.rpartition(" ")
        if name and is_unit(last.strip("[]()")):  # p_demand:5 kW
            if unit is not None:
                raise InputError(f"The unit is given both as {last} and as {unit}.")
            label, unit = name, last
    return label if colon else None, unit


def locate_column(feeder: Feeder, heading: str, label: str | None) -> Column:
    """Where the numbers under a known heading go. A long table has the label beside them."""
    fields, scales = QUANTITIES[name := keyword(heading)]
    if label is None and name in ("p_demand", "q_demand"):
        raise InputError(
            f"{name} with no bus could be a total, or the demand of every bus. Name a bus, as in "
            f"{name}:{feeder.bus_ids[-1]}, or use demand_scale to multiply all demand."
        )
    if label is None:
        return Column(fields, None, scales)
    if not is_known(feeder.layout, fields[0], label) and (whole := _WHOLE.fullmatch(label)):
        label = whole[1]  # pandas writes bus 5 as 5.0 in a column that has gaps
    return Column(fields, locate(feeder.layout, fields[0], label), scales)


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
            is_for_all = bool(core) and column.position is None
            if is_for_all:
                values = values[..., None]
            elif core:
                target = target[..., column.position]
            if column.scales:  # none of an unlimited amount is none
                values = np.where(values == 0, 0.0, target) * np.where(target == 0, 0.0, values)
            np.copyto(target, values, where=addressed(feeder, name) if is_for_all else True)
    return changed


def addressed(feeder: Feeder, field: str) -> Mask:
    """The entries that a heading with no label means: an offer to shed load is no generator."""
    is_all = np.ones(core_shape(feeder.layout, field), bool)
    return ~feeder.is_shedding if FIELDS[field].per == "generator" else is_all


def refuse_zero_rating(column: Column, numbers: Numbers) -> None:
    if column.fields == ("flow_limit",) and not column.scales and (numbers == 0).any():
        raise InputError(
            "A rating of 0 is ambiguous, because in MATPOWER it means no limit. Write inf for no "
            "limit, or a tiny rating such as 1e-6 for a line that may carry nothing."
        )
