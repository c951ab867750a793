"""Numbers as people and spreadsheets write them, refusing any that could be read two ways."""

import math
import re
import unicodedata
from collections.abc import Iterable

_SPACING = str.maketrans({"−": "-", "’": " ", "'": " "})
_NEGATIVE = re.compile(r"\((\d[\d., ]*)\)|(\d[\d., ]*)-")  # as accountants write it
_PLAIN = re.compile(r"[+-]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)
_WITH_UNIT = re.compile(r"[$€£¥].*|[-+\d.,]+ ?[$€£¥%a-zA-Z].*")
_INFINITY = re.compile(r"[+-]?(?:inf|infinity|∞)", re.IGNORECASE)


class NumberFormat:
    """The marks that a file uses, learnt from those of its numbers that can be read only one way.

    >>> NumberFormat(["0,5"], delimiter=";").read("1,250")
    1.25
    >>> NumberFormat(["2,000.5"], delimiter=";").read("1,250")
    1250.0
    >>> NumberFormat([], delimiter=";").read("1,250")
    Traceback (most recent call last):
    ValueError: '1,250' could be 1.25 or 1250. Write 1,2500 or 1250.
    """

    def __init__(self, cells: Iterable[str], *, delimiter: str, decimal: str | None = None) -> None:
        self.decimal_marks: set[str | None] = set()
        self.group_marks: set[str] = set()
        for cell in cells:
            plain, grouped = _readings(_plain(cell))
            if plain and not grouped:
                self.decimal_marks.add(plain[1] or plain[2])
            elif grouped and not plain:
                self.group_marks.add(grouped[1])
                self.decimal_marks.add(grouped[2])
        self.decimal_marks.discard(None)
        if delimiter == "," and not self.decimal_marks:
            self.decimal_marks.add(".")
        if decimal:
            self.decimal_marks, self.group_marks = {decimal}, {".", ",", " "} - {decimal}

    def read(self, cell: str) -> float:
        """The value of a cell, or a `ValueError` that says what is wrong with it."""
        text = _plain(cell)
        plain, grouped = _readings(text)
        if plain and grouped:
            mark = grouped[1]
            if self.decimal_marks == {mark} and mark not in self.group_marks:
                grouped = None
            elif mark in self.decimal_marks or mark not in self.group_marks:
                small, large = float(text.replace(",", ".")), text.replace(mark, "")
                raise ValueError(
                    f"{cell!r} could be {small:g} or {large}. Write {text}0 or {large}."
                )
        if grouped:
            text = text.replace(grouped[1], "")
        if plain or grouped:
            return float(text.replace(",", "."))
        if _INFINITY.fullmatch(text):
            return -math.inf if text.startswith("-") else math.inf
        if not cell:
            raise ValueError("The cell is empty, and needs a number.")
        hint = (
            " A unit goes in the heading, as in p_demand:5 [kW]."
            if _WITH_UNIT.fullmatch(text)
            else ""
        )
        raise ValueError(f"{cell[:60]!r} is not a number.{hint}")


def _plain(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).translate(_SPACING)
    return f"-{match[1] or match[2]}" if (match := _NEGATIVE.fullmatch(text)) else text


def _readings(text: str) -> tuple[re.Match[str] | None, re.Match[str] | None]:
    return _PLAIN.fullmatch(text), _GROUPED.fullmatch(text)
