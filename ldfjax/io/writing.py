"""Writing CSV and JSON."""

import json
import math
import os
from collections.abc import Mapping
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
    # Without a byte-order mark, Excel reads accented letters in a legacy code page.
    table.to_csv(path, mode="a", encoding="utf-8-sig", index=False, header=not path.exists())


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
    """Write an object, which may hold arrays, to a text stream as one line of ASCII."""
    file.write("{")
    for at, (key, value) in enumerate(record.items()):  # so that few numbers are Python's at once
        file.write(f"{', ' * bool(at)}{json.dumps(str(key))}: ")
        file.write(json.dumps(jsonable(value), allow_nan=False))
    file.write("}\n")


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


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
