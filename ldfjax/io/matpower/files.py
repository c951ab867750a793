"""Finding the case in a .m or .mat file."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io import limits
from ldfjax.io.matlab import evaluate_file, is_mat_file, read_mat_file
from ldfjax.io.matpower.columns import CONSTANTS
from ldfjax.io.text import check_size, decode

_NOT_A_CASE = "This is not a MATPOWER case: it sets no bus table."
_FIELDS = ("baseMVA", "bus", "gen", "branch", "gencost")


def read_case(data: bytes, notes: list[str], *, costs: bool = True) -> Mapping[str, Any]:
    """The fields of the case in a file, after all of its statements.

    Args:
        data: the bytes of a .m or .mat file.
        notes: a list, which gains what was assumed.
        costs: whether a statement that sets gencost has to be right.

    Returns:
        The tables, text and structs of the case, by name.
    """
    if is_mat_file(data):
        return _find_case(read_mat_file(data))
    check_size(len(data), limits.MATLAB_BYTES)
    text, guessed = decode(data)
    if not sets_bus_table(text):
        raise InputError(_NOT_A_CASE)
    case = _find_case(evaluate_file(text, CONSTANTS, unused=None if costs else "gencost"))
    names = case.get("bus_name")
    if guessed and isinstance(names, tuple):
        doubtful = [repr(name) for name in names if isinstance(name, str) and not name.isascii()]
        if doubtful:
            notes.append(
                f"The file is not UTF-8, so names were read as Windows-1252: {listing(doubtful, 3)}"
                ". If they look wrong, save it as UTF-8."
            )
    return case


def sets_bus_table(text: str) -> bool:
    return re.search(r"\.bus\b|\bbus\s*+=|\bmpc\s*+=", text) is not None


def _find_case(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    cases = [
        name for name, value in variables.items() if isinstance(value, dict) and "bus" in value
    ]
    if len(cases) > 1:
        raise InputError(f"The file holds several cases: {listing(cases)}. Keep one case.")
    if cases:
        return variables[cases[0]]
    if "bus" in variables:  # version 1 of the format has a variable for each table
        return {
            name: value
            for name, value in variables.items()
            if name in _FIELDS or not (isinstance(value, np.ndarray) and value.size == 1)
        }  # any other lone number is a constant of the script
    raise InputError(_NOT_A_CASE)
