"""Splitting MATLAB source into tokens.

Inside square brackets and braces a space may separate elements and a line end separates rows. The
tokenizer writes out those commas and semicolons, so that the parser can ignore white space.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.io import limits


class Token(NamedTuple):
    kind: str  # "number", "numbers", "name", "string", "eof", or the symbol itself
    text: str
    at: int  # its offset in the source
    numbers: NDArray[np.float64] | None = None  # the matrix that a "numbers" token spells


class SourceError(InputError):
    """A fault at an offset in the source."""

    def __init__(self, message: str, at: int) -> None:
        super().__init__(message)
        self.at = at


# The dot in `2./x` and `2...` is not part of the number.
_NUMBER = r"(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_TOKEN = re.compile(
    rf"""[ \t\f]*+(?:
        (?P<newline>(?:[%\#][^\n]*+)?(?:\n\s*+|\Z))
      | (?P<continuation>\.\.\.[^\n]*+\n?)
      | (?P<number>{_NUMBER})
      | (?P<name>[A-Za-z][A-Za-z0-9_]*+)
      | (?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^'"<>=~!&|:.,;()\[\]{{}}])
      | (?P<other>.)
    )""",
    re.VERBOSE | re.ASCII,
)
_STRINGS = {
    quote: re.compile(rf"{quote}[^{quote}\n]*+{quote}") for quote in "'\""
}  # a doubled quote makes two of these in a row
_BLOCK_COMMENT = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)

# Two fast paths make one token of many numbers: whole rows that hold nothing else, and within any
# other row, a run of numbers that no operator follows.
_ROWS = re.compile(r"(?:[-+.0-9eE \t]++(?:;|(?=[%\n]))\s*+(?:%[^\n]*+\s*+)?){2,1000}", re.ASCII)
_ELEMENT = rf"[+-]?{_NUMBER}(?=[ \t]*+[,;\]\n%]|[ \t]++[+-]?\.?[0-9])"
_NUMBERS = re.compile(rf"{_ELEMENT}(?:[ \t]*+,?[ \t]*+{_ELEMENT}){{0,255}}")
_TIGHT_COMMA = re.compile(r"(?<![0-9.])[0-9]++,[0-9]++")
_LONE_SPACE = re.compile(r"[0-9.][ \t]++[-+.0-9]")

_ENDS_A_VALUE = {"number", "numbers", "name", "string", ")", "]", "}", "'", ".'"}
_STARTS_A_VALUE = {"number", "name", "'", '"', "(", "[", "{", "~"}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_OCTAVE_SPELLINGS = {"!": "~", "!=": "~="}


def tokenize(source: str) -> list[Token]:
    """The tokens of the source, ending with "eof".

    >>> [token.text for token in tokenize("[1 -2 a -b - c]")]
    ['[', '1', ',', '-', '2', ',', 'a', ',', '-', 'b', '-', 'c', ']', '']
    """
    return [*_scan(_without_block_comments(source)), Token("eof", "", len(source))]


def _scan(source: str) -> Iterator[Token]:
    brackets: list[Token] = []
    position, previous, continued = 0, ";", False
    rows_tried = 0  # rows that proved not to be plain are not searched again
    for _ in range(limits.TOKENS):
        match = _TOKEN.match(source, position)
        assert match is not None and match.lastgroup is not None  # some group fits any text
        kind, text, at = match.lastgroup, match[match.lastgroup], match.start(match.lastgroup)
        spaced, position = continued or at > position, match.end()
        if not text:
            break
        if continued and kind == "newline" and text[0] in "%#":
            continue  # a line of comment does not end a continued statement
        continued = kind == "continuation"
        if continued or (kind == "newline" and previous == ";"):
            continue
        if kind == "other":
            raise SourceError(f"The character {_describe(text)} has no meaning here.", at)
        if kind == "symbol":
            kind = _OCTAVE_SPELLINGS.get(text, text)

        inside = brackets[-1].kind if brackets else None
        if inside in ("[", "{") and spaced and previous in _ENDS_A_VALUE:
            is_sign = kind in ("+", "-") and source[position : position + 1] not in (" ", "\t")
            if is_sign or kind in _STARTS_A_VALUE:
                yield Token(previous := ",", ",", at)

        if inside == "[" and previous in ("[", ",", ";") and kind in ("number", "+", "-"):
            if previous != "," and at >= rows_tried and (rows := _ROWS.match(source, at)):
                rows_tried = rows.end()
                if table := _table(rows[0], at):
                    yield from (table, Token(";", ";", at))
                    position, previous = rows.end(), ";"
                    continue
            if run := _NUMBERS.match(source, at):
                yield _run(run[0], at)
                position, previous = run.end(), "numbers"
                continue

        if kind == "newline":
            kind = ";"
        elif kind == '"' or (kind == "'" and previous not in _ENDS_A_VALUE):
            position = _end_of_string(source, at)
            kind, text = "string", source[at + 1 : position - 1].replace(kind * 2, kind)
        elif kind in _CLOSERS:
            brackets.append(Token(kind, text, at))
            if len(brackets) > limits.NESTING:
                raise SourceError(f"Brackets nest deeper than the limit of {limits.NESTING}.", at)
        elif kind in (")", "]", "}") and not (brackets and _CLOSERS[brackets.pop().kind] == kind):
            raise SourceError(f"This {kind!r} closes no bracket of its kind.", at)
        elif kind == "=" and inside in ("[", "{"):
            break
        yield Token(previous := kind, text, at)
    else:
        raise SourceError(f"The file has more than the limit of {limits.TOKENS:,} tokens.", at)
    if brackets:
        raise SourceError(f"This {brackets[-1].kind!r} is never closed.", brackets[-1].at)


def _end_of_string(source: str, start: int) -> int:
    quote, end = source[start], start
    while source.startswith(quote, end):
        part = _STRINGS[quote].match(source, end)
        if part is None:
            raise SourceError(f"The quote {quote} is never closed.", start)
        end = part.end()
    return end


def _table(rows: str, at: int) -> Token | None:
    """The token of plain rows, or None if they are ragged or hide arithmetic, as `1-2` does."""
    lines = re.sub(r"%.*", "", rows).replace(";", "\n").split("\n")
    try:
        return Token("numbers", rows[:40], at, np.loadtxt(lines, ndmin=2))
    except ValueError:
        return None


def _run(run: str, at: int) -> Token:
    # In `1 0,8 0,3` MATLAB sees five numbers, and would silently shift the columns.
    if "," in run and _LONE_SPACE.search(run) and (found := _TIGHT_COMMA.search(run)):
        raise SourceError(
            f"{found[0][:40]} could be one number or two. Write decimals with a point and no "
            "thousands separator, or put a space after the comma.",
            at,
        )
    return Token("numbers", run[:40], at, np.array([run.replace(",", " ").split()], float))


def _without_block_comments(source: str) -> str:
    """Blank out `%{ ... %}`, which may nest, keeping every offset."""
    parts, copied, depth = [], 0, 0
    for marker in _BLOCK_COMMENT.finditer(source):
        if marker[1] == "{":
            if depth == 0:
                parts.append(source[copied : marker.start()])
                copied = marker.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                parts.append("%" * (marker.end() - copied))
                copied = marker.end()
    if depth:
        raise SourceError("This block comment is never closed.", copied)
    return "".join([*parts, source[copied:]])


def _describe(character: str) -> str:
    if character.isascii():
        return repr(character)
    return f"{character!r} ({unicodedata.name(character, 'not ASCII').lower()})"
