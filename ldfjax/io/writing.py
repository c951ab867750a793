"""Writing CSV and JSON a piece at a time, so that no large file is ever whole in memory."""

import codecs
import json
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ldfjax.files import publish_file
from ldfjax.io.printable import printable

if TYPE_CHECKING:
    from pandas import DataFrame

NUMBERS_AT_A_TIME = 2**16  # of one array
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def write_csv(frame: "DataFrame", path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a table as `append_csv` does, whole or not at all."""
    with publish_file(path, overwrite=overwrite) as draft:
        append_csv(frame, draft)


def append_csv(frame: "DataFrame", path: Path) -> None:
    """Add a table's rows to a file, with its index if that has a name. A new file gets headings.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    table = frame.reset_index(drop=not any(frame.index.names)).rename(columns=_as_text)
    for name in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        table[name] = table[name].map({cell: _as_text(cell) for cell in table[name].unique()})
    text = table.to_csv(index=False, header=not path.exists())
    with path.open("ab") as file:
        file.write(text.encode())
    if not text.isascii():
        _mark_as_utf8(path)


def write_json(
    record: Mapping[str, Any], path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write an object as `dump_json` does, whole or not at all."""
    with (
        publish_file(path, overwrite=overwrite) as draft,
        draft.open("w", encoding="ascii") as file,
    ):
        dump_json(record, file)


def dump_json(record: Mapping[str, Any], file: Any) -> None:
    """Write an object to a text stream, as one line of ASCII. It may hold arrays and `Rows`."""
    for piece in _pieces(record):
        file.write(piece)
    file.write("\n")


def jsonable(value: Any) -> Any:
    """Turn arrays into lists, and NaN and infinities, which JSON lacks, into None."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            array = np.where(np.isfinite(array), array, np.array(None))
        return array.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Rows:
    """A JSON array that grows along its first axis, and waits in a file that has no name."""

    def __init__(self, near: Path | None = None) -> None:
        # The system's temporary directory is often in memory, but only POSIX has nameless files.
        place = near if os.name == "posix" else None
        self._file = tempfile.TemporaryFile("w+", encoding="ascii", dir=place)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def extend(self, rows: Any) -> None:
        if len(rows):
            self._file.write(", " if self._file.seek(0, os.SEEK_END) else "")
            self._file.writelines(_items(rows))

    def __iter__(self) -> Iterator[str]:
        self._file.seek(0)
        return iter(lambda: self._file.read(2**20), "")


def _pieces(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield "{"
        for at, (key, item) in enumerate(value.items()):
            yield f"{', ' * bool(at)}{json.dumps(str(key))}: "
            yield from _pieces(item)
        yield "}"
    elif isinstance(value, Rows) or getattr(value, "shape", None):
        yield "["
        yield from value if isinstance(value, Rows) else _items(value)
        yield "]"
    else:
        yield json.dumps(jsonable(value), allow_nan=False)


def _items(rows: Any) -> Iterator[str]:
    """The JSON of an array, without its outer brackets."""
    rows = np.asarray(rows, None if hasattr(rows, "dtype") else object)
    step = NUMBERS_AT_A_TIME // max(1, math.prod(rows.shape[1:]))
    for start in range(0, len(rows), step or 1):
        yield ", " * bool(start)
        if step:
            yield json.dumps(jsonable(rows[start : start + step]), allow_nan=False)[1:-1]
        else:
            yield from _pieces(rows[start])


def _mark_as_utf8(path: Path) -> None:
    """Without a byte-order mark, Excel reads accented letters in a legacy code page."""
    marked = path.with_name(f".{path.name}")
    with path.open("rb") as plain:
        if plain.read(3) == codecs.BOM_UTF8:
            return
        plain.seek(0)
        with marked.open("wb") as file:
            file.write(codecs.BOM_UTF8)
            shutil.copyfileobj(plain, file)
    marked.replace(path)


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
