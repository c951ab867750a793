"""Reading bytes, text and JSON from files that anybody may have written."""

import json
import re
from collections import Counter
from math import inf
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from ldfjax.errors import InputError
from ldfjax.io import limits

_CHUNK_BYTES = 2**16
# UTF-16 and UTF-32 count only with a byte-order mark. Of those that fit, the first is taken.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "latin_1"]


def read_bytes(path: Path) -> bytes:
    data = bytearray()
    try:
        check_size(path.stat().st_size, limits.FILE_BYTES)
        with path.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                data += chunk
                check_size(len(data), limits.FILE_BYTES)  # a pipe has no size to check beforehand
    except OSError as error:
        raise InputError(f"Cannot read the file: {error.strerror or error}.") from None
    return bytes(data)


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"The file holds more than the limit of {limit / 2**20:g} MiB.")


def as_text(data: bytes) -> str:
    r"""The text of a file, with "\n" for every line end.

    >>> as_text("Réseau\r\n".encode("utf-16")), as_text("Réseau\r".encode("cp1252"))
    ('Réseau\n', 'Réseau\n')
    """
    # A table is no prose, so the library's measure of garbled text must not reject or rank it.
    fits = from_bytes(data, cp_isolation=_ENCODINGS, threshold=inf, preemptive_behaviour=False)
    best = min(fits, key=lambda fit: _ENCODINGS.index(fit.encoding))
    text = str(best).lstrip("\ufeff").rstrip("\x1a\0")  # old editors end a file with Ctrl-Z
    return re.sub(r"\r{0,2}\n|\r", "\n", text) if "\r" in text else text


def parse_json(text: str) -> Any:
    """Parse JSON into plain data, refusing a key that is given twice."""
    try:
        return json.loads(text, object_pairs_hook=_unique_keys)
    except RecursionError:
        raise InputError("The JSON is nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"The file is not valid JSON: {error}.") from None


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} is given twice")
    return members
