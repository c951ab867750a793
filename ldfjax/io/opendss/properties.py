"""An object's properties as OpenDSS may be given them: named in full, and naming no file."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ldfjax.errors import InputError
from ldfjax.io.opendss import vocabulary
from ldfjax.io.opendss.folder import Folder
from ldfjax.io.opendss.syntax import Parameter, parse

# What a file's columns are, for a shape at fixed intervals. Any other has its hours first.
_COLUMNS = {
    "loadshape": ["mult"],
    "tshape": ["temp"],
    "growthshape": ["year", "mult"],
    "xycurve": ["xarray", "yarray"],
}
_SHAPE_ARRAYS = "mult", "pmult", "qmult", "hour", "temp"


@dataclass
class Shape:
    """What must be known of a shape to read its files."""

    points: int | None = None
    has_hours: bool = False


def named(kind: str, parameters: list[Parameter]) -> Iterator[Parameter]:
    """Each parameter under its full name. One with none follows the one before it."""
    known, position = vocabulary.PROPERTIES[kind], -1
    for parameter in parameters:
        if not parameter.name:
            position += 1
        elif name := vocabulary.spell_out(parameter.name, known):
            position = known.index(name)
        else:
            raise InputError(f"A {kind} has no property {parameter.name!r:.60}.")
        if position >= len(known):
            raise InputError(f"This gives more values than a {kind} has properties.")
        yield parameter._replace(name=known[position])


def assignments(kind: str, given: Parameter, shape: Shape, folder: Folder) -> Iterator[str]:
    """What stands for one property, with the numbers of any file that it names."""
    name, text, _ = given
    if name in vocabulary.DROPPED:
        return
    if name == "action" and kind in vocabulary.SHAPES:  # the others save the shape to a file
        yield from ["action=normalize"] * (kind == "loadshape" and text.lower().startswith("n"))
    elif name in vocabulary.FILES:
        yield from _arrays(_columns(kind, given, shape, folder), shape)
    elif "=" not in text:
        _remember(given, shape)
        yield f"{name}={given.spelled()}"
    elif kind in vocabulary.SHAPES and name in _SHAPE_ARRAYS:
        yield from _arrays({name: _array(text, folder)}, shape)
    else:
        yield _spelled(name, _array(text, folder))


def _remember(given: Parameter, shape: Shape) -> None:
    try:
        if given.name == "npts":
            shape.points = round(float(given.text))
        elif given.name in ("interval", "sinterval", "minterval"):
            shape.has_hours = float(given.text) == 0
    except (OverflowError, ValueError):  # a formula, or something that OpenDSS will refuse
        pass


def _columns(kind: str, given: Parameter, shape: Shape, folder: Folder) -> dict[str, Any]:
    names = ["hour"] * shape.has_hours + _COLUMNS[kind] + ["qmult"] * (given.name == "pqcsvfile")
    if given.name.endswith("csvfile"):
        numbers = folder.columns(given.text, range(len(names)))
    else:
        numbers = folder.binary(given.text, given.name == "dblfile", len(names))
    return dict(zip(names, numbers.T, strict=True))


def _array(text: str, folder: Folder) -> Any:
    """The numbers that a value such as `(file=day.csv, column=2, header=yes)` stands for."""
    source, *options = parse(text) or [Parameter("", "")]
    kind = vocabulary.spell_out(source.name, ["file", "dblfile", "sngfile"])
    if kind is None:
        raise InputError("A value holds an equals sign, but names no file of numbers.")
    if kind != "file":
        return folder.binary(source.text, kind == "dblfile", 1)[:, 0]
    given = {vocabulary.spell_out(x.name, ["column", "header"]): x.text.lower() for x in options}
    column = given.get("column", "1")
    if not (column.isdecimal() and len(column) < 9 and int(column)):
        raise InputError("A file's column is a whole number, from 1 on.")
    has_header = given.get("header", "no").startswith(("y", "t"))
    return folder.columns(source.text, range(int(column) - 1, int(column)), has_header)[:, 0]


def _arrays(columns: dict[str, Any], shape: Shape) -> Iterator[str]:
    """A shape ends with its file, or sooner if it has fewer points."""
    rows = min(map(len, columns.values()))
    if shape.points is None or not 0 < shape.points <= rows:
        shape.points = rows
        yield f"npts={rows}"
    for name, numbers in columns.items():
        yield _spelled(name, numbers[: shape.points])


def _spelled(name: str, numbers: Any) -> str:
    return f"{name}=[{' '.join(map(repr, numbers.tolist()))}]"
