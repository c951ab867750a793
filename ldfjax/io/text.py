"""Reading bytes, text and JSON from files that anybody may have written."""

import codecs
import json
from collections import Counter
from pathlib import Path
from typing import Any

from ldfjax.errors import InputError
from ldfjax.io import limits

_CHUNK_BYTES = 2**16
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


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


def decode(data: bytes) -> tuple[str, bool]:
    r"""Return the text with "\n" for every line end, and whether its encoding was a guess.

    >>> decode("Réseau\r\n".encode("utf-16")), decode("Réseau\r".encode("cp1252"))
    (('Réseau\n', False), ('Réseau\n', True))
    """
    encoding = _unicode_encoding(data)
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"The file is binary, or damaged {encoding.upper()} text.") from None
        # Byte by byte, so that one stray letter leaves the rest of a UTF-8 file as it is.
        text, guessed = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), True
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # old editors end a file with Ctrl-Z
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text, guessed


def parse_json(text: str) -> Any:
    """Parse JSON into plain data, refusing a key that is given twice."""
    try:
        return json.loads(text, object_pairs_hook=_unique_keys)
    except RecursionError:
        raise InputError("The JSON is nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"The file is not valid JSON: {error}.") from None


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, the zero bytes of the first character, which is ASCII, give the encoding away.
    match [byte == 0 for byte in data[:4]]:
        case [False, True, True, True]:
            return "utf-32-le"
        case [True, True, True, False]:
            return "utf-32-be"
        case [False, True, _, _]:
            return "utf-16-le"
        case [True, False, _, _]:
            return "utf-16-be"
    return "utf-8"


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} is given twice")
    return members
