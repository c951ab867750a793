"""Splitting a script into lines, and a line into its parameters, as OpenDSS does."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ldfjax.errors import InputError

_PAIRS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(rf"\{left}[^\{right}]*\{right}?" for left, right in _PAIRS.items())
_TOKEN = re.compile(rf"[ \t]*({_QUOTED}|(?:[^ \t,=!/]+|/(?!/))*+)[ \t]*([,=]?)")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


class Parameter(NamedTuple):
    name: str  # in lower case, and empty where its position names it
    text: str
    quote: str = ""  # what opened it. OpenDSS takes a quoted number for a formula.

    def spelled(self) -> str:
        """The value as OpenDSS should be given it."""
        return self.quote + self.text + _PAIRS.get(self.quote, "")


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines outside block comments, which OpenDSS knows only at a line's start."""
    is_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.replace("\0", " ").strip()  # some published files have one at a line's end
        is_comment |= line.startswith("/*")
        if line and not is_comment:
            yield number, line
        is_comment &= "*/" not in line


def parse(line: str) -> list[Parameter]:
    """The parameters before any comment. OpenDSS reads no further than an empty one.

    >>> [(name, text) for name, text, _ in parse("~kV = 4.16, (8 1000 /) ! a comment")]
    [('', '~'), ('kv', '4.16'), ('', '8 1000 /')]
    """
    found, name = [], ""
    for match in _TOKEN.finditer(re.sub(r"^~", "~ ", line)):
        text, delimiter = match.groups()
        quote = text[:1] if text[:1] in _PAIRS else ""
        if quote:
            text = text[1:].removesuffix(_PAIRS[quote])
        if not text:
            break
        if _CONTROL.search(text):
            raise InputError("This is not text that OpenDSS reads.")
        if delimiter == "=" and not name:
            name = text.lower()
        else:
            found.append(Parameter(name, text, quote))
            name = ""
    return found
