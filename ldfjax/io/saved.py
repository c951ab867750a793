"""ldfjax's own files for a feeder and for storage: JSON that loads back bit for bit."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Collection, Mapping, Sequence
from math import inf, prod
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.files import formats, publish_file
from ldfjax.io import limits, wirings
from ldfjax.network import Feeder, Storage, ThreePhaseFeeder
from ldfjax.network.fields import FIELDS
from ldfjax.network.layout import Layout
from ldfjax.network.storage import STORAGE_FIELDS
from ldfjax.network.three_phase import feeder as three_phase
from ldfjax.network.three_phase.fields import FIELDS as THREE_PHASE_FIELDS

_DTYPES = ("float64", "float32", "float16", "bfloat16")
_INFINITIES = {"inf": inf, "-inf": -inf}  # JSON has no number for them
_MOST_AXES = 32


def save(
    feeder: Feeder | ThreePhaseFeeder | Storage,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write a feeder or storage, batched or not, to a file that reads back exactly.

    `load` reads a feeder, and `read_storage` storage. The file appears whole or not at all.
    docs/reference/formats.md describes it.

    Args:
        feeder: a `Feeder`, a `ThreePhaseFeeder` or a `Storage`.
        path: a name that ends in .json.
        overwrite: whether to replace a file that exists.

    Raises:
        InputError: if a number cannot be right, or the file exists, cannot be written or would be
            too large to read.
    """
    fields: Mapping[str, Any]
    if isinstance(feeder, Feeder):
        kind, fields, labels = formats.FEEDER, FIELDS, feeder.layout.labels()
    elif isinstance(feeder, ThreePhaseFeeder):
        kind, fields = formats.THREE_PHASE_FEEDER, THREE_PHASE_FIELDS
        labels = wirings.as_members(feeder.wiring)
    elif isinstance(feeder, Storage):
        kind, fields, labels = (
            formats.STORAGE,
            STORAGE_FIELDS,
            {"bus": feeder.bus, "ids": feeder.ids},
        )
    else:
        found = type(feeder).__name__
        raise InputError(f"save takes a Feeder or a Storage and then a path, not a {found}.")
    noun = f"A {type(feeder).__name__}"
    if Path(path).suffix.lower() != ".json":
        raise InputError(f"{noun} is saved as JSON, so {path} should end in .json.")
    if any(isinstance(array, jax.core.Tracer) for array in feeder.numbers().values()):
        raise InputError(f"{noun} cannot be saved from inside jit, grad or vmap.")
    numbers = {
        name: _encode(array, fields[name].unit)
        for name, array in feeder.validate().numbers().items()
    }
    text = (
        f'{{\n "format": "{kind.name}",\n "version": {kind.version},\n'
        f' "labels": {_one_member_a_line(labels)},\n'
        f' "numbers": {_one_member_a_line(numbers)}\n}}\n'
    )
    data = text.encode("utf-8", "backslashreplace")
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"{path} would pass the limit of {limits.FILE_BYTES / 2**20:g} MiB, and so not load. "
            "Save the batch in parts, as from feeder.select."
        )
    with publish_file(path, overwrite=overwrite) as draft:
        draft.write_bytes(data)


def read_saved(document: dict[str, Any]) -> Feeder:
    """Make the feeder of a parsed file. A field that is newer than the file takes its default."""
    document = formats.FEEDER.upgrade(document)
    known = [field.name for field in dataclasses.fields(Layout)]
    labels = _labels(document, known, required=formats.FIRST_LABELS[:5])
    return Feeder.build(**labels, **_numbers(document, FIELDS, required=formats.FIRST_NUMBERS))


def read_saved_three_phase(document: dict[str, Any]) -> ThreePhaseFeeder:
    document = formats.THREE_PHASE_FEEDER.upgrade(document)
    numbers = _numbers(
        document,
        THREE_PHASE_FIELDS,
        required=[name for name in THREE_PHASE_FIELDS if not name.endswith("_penalty")],
    )
    return three_phase.build(wirings.from_members(document.get("labels")), numbers)


def read_saved_storage(document: dict[str, Any]) -> Storage:
    """Make the storage of a parsed file. A field that is left out takes its default."""
    document = formats.STORAGE.upgrade(document)
    labels = _labels(document, ["bus", "ids"], required=["bus"])
    return Storage.build(
        **labels, **_numbers(document, STORAGE_FIELDS, required=["power", "energy"])
    )


def significant_fields(
    feeder: Feeder | ThreePhaseFeeder,
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The labels and numbers to hash, so that the fields of later releases change no stored hash.

    Such a field counts only where it differs from what a file of version 1 would give it.
    """
    arrays = {name: np.asarray(value) for name, value in feeder.numbers().items()}
    if isinstance(feeder, ThreePhaseFeeder):
        own = {n: x for n, x in arrays.items() if np.any(x != THREE_PHASE_FIELDS[n].default)}
        return wirings.as_members(feeder.wiring) | {"fields": list(own)}, own
    labels = feeder.layout.labels()
    first = {name: labels[name] for name in formats.FIRST_LABELS}
    implied = Layout.build(**formats.with_gen_kinds(first)).labels()
    numbers = {
        name: array
        for name, array in arrays.items()
        if name in formats.FIRST_NUMBERS or np.any(array != FIELDS[name].default)
    }
    return first | {name: x for name, x in labels.items() if x != implied[name]}, numbers


def fingerprint(feeder: Feeder | ThreePhaseFeeder, notes: object = None) -> str:
    """A hash of some notes and the `significant_fields` of a feeder."""
    labels, numbers = significant_fields(feeder)
    digest = hashlib.sha256(repr((labels, notes)).encode())
    for name, array in numbers.items():
        digest.update(f"{'' if name in formats.FIRST_NUMBERS else name}{array.shape}".encode())
        digest.update(array.ravel().view(np.uint8).data)
    return digest.hexdigest()


def _one_member_a_line(members: dict[str, Any]) -> str:
    lines = (
        f'  "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in members.items()
    )
    return "{\n" + ",\n".join(lines) + "\n }"


def _encode(value: Any, unit: str) -> dict[str, Any]:
    array = np.asarray(value)
    values = [str(x) if abs(x) == inf else x for x in array.astype(float).ravel().tolist()]
    return {"unit": unit, "dtype": array.dtype.name, "shape": array.shape, "values": values}


def _labels(document: dict[str, Any], known: list[str], required: Sequence[str]) -> dict[str, Any]:
    labels = _section(document, "labels", known, required)
    for name, value in labels.items():
        items = value if isinstance(value, list) else [value]
        if value is not None and not all(type(item) in (int, str) for item in items):
            raise InputError(f"{name} must hold only whole numbers and strings.")
        if name != "slack_bus" and not isinstance(value, list | None):
            raise InputError(f"{name} must be a list.")
    return labels


def _numbers(
    document: dict[str, Any], fields: Mapping[str, Any], required: Sequence[str]
) -> dict[str, Any]:
    entries = _section(document, "numbers", fields, required)
    return {name: _decode(name, entry, fields[name].unit) for name, entry in entries.items()}


def _section(
    document: dict[str, Any], name: str, known: Collection[str], required: Sequence[str]
) -> dict[str, Any]:
    section = document.get(name)
    if not isinstance(section, dict):
        raise InputError(f'The file lacks the object "{name}".')
    if unknown := [repr(key) for key in section if key not in known]:
        raise InputError(f'"{name}" has entries that this format does not: {listing(unknown)}.')
    if missing := [key for key in required if key not in section]:
        raise InputError(f"The file lacks {listing(missing)}.")
    return section


def _decode(name: str, entry: Any, wanted: str) -> NDArray[Any]:
    match entry:
        case {"unit": unit, "dtype": str(dtype), "shape": list(shape), "values": list(values)}:
            pass
        case _:
            raise InputError(f"{name} needs a unit, a dtype, a shape and a list of values.")
    if unit != wanted:
        raise InputError(f"{name} is in {unit!r:.40}, but must be in {wanted!r}.")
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
