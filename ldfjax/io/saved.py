"""ldfjax's own file for a feeder: versioned JSON that loads back bit for bit."""

import dataclasses
import json
import os
from math import inf, prod
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.files.formats import FEEDER, FIRST_NUMBERS
from ldfjax.io import limits
from ldfjax.io.files import atomic_path
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS
from ldfjax.network.layout import Layout

FORMAT, VERSION = FEEDER.name, FEEDER.version

_DTYPES = ("float64", "float32", "float16", "bfloat16")
_INFINITIES = {"inf": inf, "-inf": -inf}  # JSON has no number for them
_MOST_AXES = 32


def save(feeder: Feeder, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a feeder, batched or not, to a .json file that `load` reads back exactly.

    The file appears whole or not at all, and replaces another only with `overwrite=True`.
    docs/formats.md describes it.
    """
    if not isinstance(feeder, Feeder):
        raise InputError(f"save takes a Feeder and then a path, not a {type(feeder).__name__}.")
    if Path(path).suffix.lower() != ".json":
        raise InputError(f"A feeder is saved as JSON, so {path} should end in .json.")
    if any(isinstance(array, jax.core.Tracer) for array in feeder.numbers().values()):
        raise InputError("A feeder cannot be saved from inside jit, grad or vmap.")
    numbers = {name: _encode(name, array) for name, array in feeder.validate().numbers().items()}
    text = (
        f'{{\n "format": "{FORMAT}",\n "version": {VERSION},\n'
        f' "labels": {_one_member_a_line(feeder.layout.labels())},\n'
        f' "numbers": {_one_member_a_line(numbers)}\n}}\n'
    )
    data = text.encode("utf-8", "backslashreplace")
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"{path} would pass the limit of {limits.FILE_BYTES / 2**20:g} MiB, and so not load. "
            "Save the batch in parts, with feeder.select."
        )
    with atomic_path(path, overwrite=overwrite) as draft:
        draft.write_bytes(data)


def read_saved(document: dict[str, Any]) -> Feeder:
    """Make the feeder of a parsed file."""
    document = FEEDER.upgrade(document)
    labels = _section(document, "labels", [field.name for field in dataclasses.fields(Layout)])
    for name, value in labels.items():
        items = value if isinstance(value, list) else [value]
        if value is not None and not all(type(item) in (int, str) for item in items):
            raise InputError(f"{name} must hold only whole numbers and strings.")
        if name != "slack_bus" and not isinstance(value, list | None):
            raise InputError(f"{name} must be a list.")
    numbers = _section(document, "numbers", list(FIELDS))
    if missing := [name for name in FIRST_NUMBERS if name not in numbers]:
        raise InputError(f"The file lacks {listing(missing)}.")
    return Feeder.build(**labels, **{name: _decode(name, numbers[name]) for name in numbers})


def _one_member_a_line(members: dict[str, Any]) -> str:
    lines = (
        f'  "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in members.items()
    )
    return "{\n" + ",\n".join(lines) + "\n }"


def _encode(name: str, value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    values = [str(x) if abs(x) == inf else x for x in array.astype(float).ravel().tolist()]
    unit, dtype = FIELDS[name].unit, array.dtype.name
    return {"unit": unit, "dtype": dtype, "shape": array.shape, "values": values}


def _section(document: dict[str, Any], name: str, known: list[str]) -> dict[str, Any]:
    section = document.get(name)
    if not isinstance(section, dict):
        raise InputError(f'The file lacks the object "{name}".')
    if unknown := [repr(key) for key in section if key not in known]:
        raise InputError(f'"{name}" has entries that a feeder does not: {listing(unknown)}.')
    return section


def _decode(name: str, entry: Any) -> NDArray[Any]:
    match entry:
        case {"unit": unit, "dtype": str(dtype), "shape": list(shape), "values": list(values)}:
            pass
        case _:
            raise InputError(f"{name} needs a unit, a dtype, a shape and a list of values.")
    if unit != FIELDS[name].unit:
        raise InputError(f"{name} is in {unit!r:.40}, but must be in {FIELDS[name].unit!r}.")
    if dtype not in _DTYPES:
        raise InputError(f"{name} has the dtype {dtype!r:.40}, not one of {listing(_DTYPES)}.")
    sizes = all(type(size) is int and 0 <= size <= limits.FILE_BYTES for size in shape)
    if not sizes or len(shape) > _MOST_AXES or prod(shape) != len(values):
        raise InputError(f"{name} has {len(values)} values, but the shape {shape!r:.80}.")
    numbers = [_INFINITIES.get(value, value) if type(value) is str else value for value in values]
    for number in numbers:
        if type(number) not in (float, int):
            raise InputError(f"{name} holds {number!r:.40}, which is not a number.")
    try:
        return np.array(numbers, float).reshape(shape).astype(jnp.dtype(dtype))
    except (OverflowError, ValueError):
        raise InputError(f"{name} holds a number or a size that is too large.") from None
