"""Batteries as every reader gives them, and the `Storage` that they make."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from ldfjax.errors import InputError
from ldfjax.network import Storage
from ldfjax.network.layout import Label
from ldfjax.network.storage import STORAGE_FIELDS

EXAMPLE = "bus=27,power=0.3,energy=0.9"


class Battery(NamedTuple):
    label: Label | None
    bus: Label
    numbers: dict[str, float]  # by the field of `Storage`, for those that its source gives


def power_limits(charge: float, discharge: float, most: float = inf) -> dict[str, float]:
    """`power`, and a further limit only on the way that is slower, so that no two limits tie."""
    power = min(max(charge, discharge), most)
    ways = {"charge_power": charge, "discharge_power": discharge}
    return {"power": power} | {name: limit for name, limit in ways.items() if not limit >= power}


def build_storage(batteries: Sequence[Battery]) -> Storage:
    """Put batteries together. Where only some give a field, the others take its default."""
    if not batteries:
        raise InputError(
            "There are no batteries. Give a table with the columns bus, power and energy "
            f"(--storage), or --battery {EXAMPLE}."
        )
    given = {name for battery in batteries for name in battery.numbers}
    rows = [_with_defaults(battery.numbers) for battery in batteries]
    return Storage.build(
        bus=[battery.bus for battery in batteries],
        ids=[at if unit.label is None else unit.label for at, unit in enumerate(batteries, 1)],
        **{name: [row[name] for row in rows] for name in given},
    )


def _with_defaults(given: dict[str, float]) -> dict[str, float]:
    numbers = {name: field.harmless for name, field in STORAGE_FIELDS.items()}
    numbers |= {"initial": given["energy"] / 2} | given
    return (
        numbers
        | {"final": numbers["initial"], "discharge_efficiency": numbers["efficiency"]}
        | given
    )
