"""Loading a feeder from a name, a file or an object."""

import difflib
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ldfjax.errors import InputError, InputWarning
from ldfjax.io.matpower import draft_case, read_case
from ldfjax.io.pandapower import Net, draft_net, is_net, is_net_document
from ldfjax.io.saved import FORMAT, read_saved
from ldfjax.io.stock import draft_stock, stock_names
from ldfjax.io.text import decode, parse_json, read_bytes
from ldfjax.network import Feeder

Source = str | os.PathLike[str] | Mapping[str, Any] | Feeder

_TO_JSON = "If it is a pandapower net that you trust, open it there and write it with to_json."
_REFUSED = {
    (".p", ".pkl", ".pickle"): f"A pickle can run code, so ldfjax does not open one. {_TO_JSON}",
    (".xlsx", ".xls", ".sqlite", ".db"): f"A feeder is a .m, .mat or .json file. {_TO_JSON}",
    (".zip", ".gz"): "Unpack the archive first. A feeder is a .m, .mat or .json file.",
    (".csv", ".dss", ".glm", ".raw", ".py"): "A feeder is a .m, .mat or .json file.",
}


def load(source: Source) -> Feeder:
    """Load a feeder. Whatever is assumed, approximated or left out comes as an `InputWarning`.

    Args:
        source: a stock name such as "case141_der" or "case33bw"; the path of a MATPOWER .m or .mat
            file, of a pandapower .json file or of a file from `save`; a pandapower net; a dict of
            MATPOWER tables; or a `Feeder`, which is returned as it is.

    Raises:
        InputError: naming the file and the line, bus or branch at fault.

    >>> load("case141_der")
    Feeder(141 buses, 140 branches, 26 generators)
    """
    if isinstance(source, Feeder):
        return source
    prefix = f"{os.fspath(source)}: " if isinstance(source, str | os.PathLike) else ""
    notes: list[str] = []
    try:
        with np.errstate(all="ignore"):  # the feeder refuses NaN and infinity, by name
            feeder = _read(source, notes)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    for note in notes:
        warnings.warn(f"{prefix}{note}", InputWarning, stacklevel=2)
    return feeder


def _read(source: Any, notes: list[str]) -> Feeder:
    if is_net(source):
        return draft_net(Net(source), notes).build()
    if isinstance(source, Mapping):
        return draft_case(source, notes).build()
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot load a feeder from a {type(source).__name__}. Give a stock name, a path or a "
            "pandapower net."
        )
    name = os.fspath(source)
    path = os.path.expanduser(name)
    if not os.path.isfile(path) and name in stock_names():
        if os.path.isfile(f"{name}.m"):
            notes.append(f"This is the stock feeder. For the file in this folder, say {name}.m.")
        return draft_stock(name, notes).build()
    if not os.path.exists(path):
        raise InputError(f"There is no such file or stock feeder. {_suggestion(name)}")
    return _read_file(Path(path), notes)


def _read_file(path: Path, notes: list[str]) -> Feeder:
    for suffixes, reason in _REFUSED.items():
        if path.suffix.lower() in suffixes:
            raise InputError(reason)
    data = read_bytes(path)
    if not data or data.isspace():
        raise InputError("The file is empty.")
    # The first character, in any encoding: no MATLAB file begins with a brace.
    is_json = data[:1024].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
    if not is_json and path.suffix.lower() != ".json":
        return draft_case(read_case(data, notes), notes).build()

    text, guessed = decode(data)
    if guessed:
        notes.append("The file is not UTF-8, so its names were read as Windows-1252.")
    match parse_json(text):
        case dict(document) if document.get("format") == FORMAT:
            return read_saved(document)
        case dict(document) if is_net_document(document):
            return draft_net(Net.from_document(document), notes).build()
    raise InputError("This JSON is neither a feeder from ldfjax.save nor a pandapower net.")


def _suggestion(name: str) -> str:
    files = [name + suffix for suffix in (".m", ".mat", ".json") if os.path.isfile(name + suffix)]
    guesses = files or difflib.get_close_matches(name.lower(), stock_names(), n=1)
    return f"Did you mean {guesses[0]}?" if guesses else "Try case141_der, case33bw or a path."
