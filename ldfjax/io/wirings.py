"""A three-phase feeder's wiring as the members of a JSON object, and back."""

from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.network.three_phase.wiring import COLUMNS, LABELS, Table, Wiring, table

_WORDS = "inf", "-inf", "nan"  # JSON has no number for them


def as_members(wiring: Wiring) -> dict[str, Any]:
    """The labels, and each table by its columns."""

    def spelled(column: Any) -> list[Any]:
        return [x if np.isfinite(x) else str(x) for x in column.tolist()]

    tables = {
        name: {key: spelled(getattr(wiring, name)[key]) for key in columns}
        for name, columns in COLUMNS.items()
    }
    return {name: getattr(wiring, name) for name in LABELS} | tables


def from_members(members: Any) -> Wiring:
    _require("labels", members, [*LABELS, *COLUMNS])
    for name in LABELS:
        if not isinstance(members[name], list) or any(type(x) is not str for x in members[name]):
            raise InputError(f"{name} must be a list of strings.")
    parts: dict[str, Any] = {name: tuple(members[name]) for name in LABELS}
    parts.update({name: _table(name, members[name]) for name in COLUMNS})
    return Wiring(**parts).check()


def _require(name: str, members: Any, keys: list[str]) -> None:
    if not isinstance(members, dict) or members.keys() != set(keys):
        raise InputError(f'"{name}" must be an object of just {listing(keys, len(keys))}.')


def _table(name: str, members: Any) -> Table:
    _require(name, members, list(COLUMNS[name]))
    for key, kind in COLUMNS[name].items():
        types = (float, int) if kind is float else (bool,) if kind is bool else (int,)
        words, column = _WORDS * (kind is float), members[key]
        if not isinstance(column, list) or not all(type(x) in types or x in words for x in column):
            raise InputError(f"The column {key} of {name} holds something of the wrong kind.")
    try:
        return table(name, zip(*(members[key] for key in COLUMNS[name]), strict=True))
    except (OverflowError, ValueError):
        raise InputError(
            f"The columns of {name} differ in length, or hold a huge number."
        ) from None
