"""Telling apart the names, files and objects that hold a feeder or its batteries."""

import difflib
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError, InputWarning
from ldfjax.files import formats
from ldfjax.io.elements.feeder import TO_JSON
from ldfjax.io.matlab import is_mat_file
from ldfjax.io.matpower import read_case
from ldfjax.io.matpower.files import sets_bus_table
from ldfjax.io.opendss import SUBURB, script_path
from ldfjax.io.pandapower import Net, is_net, is_net_document
from ldfjax.io.stock import stock_names
from ldfjax.io.tabular.reader import TableSource, is_frame
from ldfjax.io.text import as_text, parse_json, read_bytes

_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".zip", ".gz")
_FORMATS = "A feeder is a .m, .mat, .json or .dss file, or tables in CSV or a workbook."
_REFUSED = {
    (".p", ".pkl", ".pickle"): f"A pickle can run code, so ldfjax does not open one. {TO_JSON}",
    (".sqlite", ".db"): f"{_FORMATS} {TO_JSON}",
    (".glm", ".raw", ".py"): _FORMATS,
}


class Stock(NamedTuple):
    name: str


class Case(NamedTuple):
    fields: Mapping[str, Any]


class Saved(NamedTuple):
    document: dict[str, Any]
    is_storage: bool


class Tables(NamedTuple):
    source: TableSource


class ThreePhases(NamedTuple):
    source: Path | dict[str, Any]  # an OpenDSS script, or a saved document


Opened = Stock | Case | Net | Saved | Tables | ThreePhases


@contextmanager
def reporting(source: object) -> Iterator[list[str]]:
    """Give a list for notes, and raise them as warnings. Each, and any error, names the source."""
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else None

    def named(message: str) -> str:
        is_named = name is None or message.startswith((f"{name}, ", f"{name}: "))
        return message if is_named else f"{name}: {message}"

    notes: list[str] = []
    try:
        with np.errstate(all="ignore"):  # what is built refuses NaN and infinity, by name
            yield notes
    except InputError as error:
        raise InputError(named(str(error))) from None
    for note in dict.fromkeys(notes):
        warnings.warn(named(note), InputWarning, stacklevel=4)


def open_source(source: Any, notes: list[str], *, costs: bool, is_table: bool) -> Opened:
    """Find out what a source is, and parse it. `is_table` decides where its name does not."""
    if is_frame(source):
        return Tables(source)
    if is_net(source):
        return Net(source)
    if isinstance(source, Mapping):
        return Case(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read from a {type(source).__name__}. Give a stock name, a path, a DataFrame "
            "or a pandapower net."
        )
    name = os.fspath(source)
    path = os.path.expanduser(name)
    if not os.path.isfile(path) and name in stock_names():
        if os.path.isfile(f"{name}.m"):
            notes.append(f"This is the stock feeder. For the file in this folder, say {name}.m.")
        return Stock(name)
    if (script := script_path(source)) and script.is_file():
        return ThreePhases(script)
    if not os.path.exists(path):
        raise InputError(f"There is no such file or stock feeder. {_suggestion(name)}")
    suffix = Path(path).suffix.lower()
    for suffixes, reason in _REFUSED.items():
        if suffix in suffixes:
            raise InputError(reason)
    if suffix in _TABLES or (is_table and suffix not in (".m", ".mat", ".json")):
        return Tables(source)
    return _parse(Path(path), costs) or Tables(source)


def _parse(path: Path, costs: bool) -> Opened | None:
    """A case or JSON, by its content. Other text is a table, unless its name says otherwise."""
    data, suffix = read_bytes(path), path.suffix.lower()
    if not data or data.isspace():
        raise InputError("The file is empty.")
    # The first character, in any encoding: no MATLAB file begins with a brace.
    is_json = data[:1024].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
    if not is_json and suffix != ".json":
        is_case = suffix in (".m", ".mat") or is_mat_file(data) or sets_bus_table(data)
        return Case(read_case(data, costs=costs)) if is_case else None

    match parse_json(as_text(data)):
        case {"format": formats.FEEDER.name | formats.STORAGE.name as kind} as document:
            return Saved(document, kind == formats.STORAGE.name)
        case {"format": formats.THREE_PHASE_FEEDER.name} as document:
            return ThreePhases(document)
        case dict(document) if is_net_document(document):
            return Net.from_document(document)
    raise InputError(
        "This JSON is neither a feeder or storage from ldfjax.save nor a pandapower net."
    )


def _suggestion(name: str) -> str:
    suffixes = (".m", ".mat", ".json", ".csv", ".xlsx", ".dss")
    files = [name + suffix for suffix in suffixes if os.path.isfile(name + suffix)]
    guesses = files or difflib.get_close_matches(name.lower(), [*stock_names(), SUBURB], n=1)
    return f"Did you mean {guesses[0]}?" if guesses else "Try case141_der, case33bw or a path."
