"""Finding the case in a .m or .mat file."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io import limits
from ldfjax.io.matlab import evaluate_file, is_mat_file, read_mat_file
from ldfjax.io.matpower.columns import CONSTANTS
from ldfjax.io.text import as_text, check_size

_NOT_A_CASE = "This is not a MATPOWER case: it sets no bus table."
_FIELDS = ("baseMVA", "bus", "gen", "branch", "gencost")


def read_case(data: bytes, *, costs: bool = True) -> Mapping[str, Any]:
    """The fields of the case in a file, after all of its statements.

    Args:
        data: the bytes of a .m or .mat file.
        costs: whether a statement that sets gencost has to be right.

    Returns:
        The tables, text and structs of the case, by name.
    """
    if is_mat_file(data):
        return _find_case(read_mat_file(data))
    check_size(len(data), limits.MATLAB_BYTES)
    text = as_text(data)
    if not sets_bus_table(data):
        raise InputError(_NOT_A_CASE)
    if "\0" in text[:4]:
        raise InputError("The file is UTF-16 or UTF-32 with no byte-order mark. Save it as UTF-8.")
    return _find_case(evaluate_file(text, CONSTANTS, unused=None if costs else "gencost"))


def sets_bus_table(data: bytes) -> bool:
    """Whether text looks like a case. Without its zero bytes, this is the same in any encoding."""
    return re.search(rb"\.bus\b|\bbus\s*+=|\bmpc\s*+=", data.replace(b"\0", b"")) is not None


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
