"""A table of text that knows where each cell came from."""

import contextlib
import shlex
import sys
import traceback
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, InputWarning
from ldfjax.io import limits
from ldfjax.io.tabular.numbers import NumberFormat

TEXT = np.dtypes.StringDType()
Cells = NDArray[Any]  # of TEXT
Numbers = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Row = tuple[int, list[str]]  # where it stands in the file, and its trimmed cells


class Stored(str):
    """The text of a cell that its file stores as a number, whose point is thus a decimal point."""

    __slots__ = ()


@dataclass(frozen=True, eq=False)
class Table:
    """Trimmed cells, column by column."""

    name: str  # of the file and the sheet, for messages
    headings: list[str]
    columns: list[Cells]
    lines: NDArray[np.int64]  # each row's line in the file, or its row in the sheet
    stored: list[Mask]  # the cells that are numbers in the file itself
    delimiter: str = ""  # none but for CSV
    comments: str = ""  # the text around the table, line by line
    sheet: str = ""
    decimal: str | None = None  # the mark, if the user has given it

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Any) -> "Table":
        """The table with some of its rows, chosen as in NumPy."""
        columns, stored = [c[rows] for c in self.columns], [s[rows] for s in self.stored]
        return replace(self, columns=columns, stored=stored, lines=self.lines[rows])

    def numbers(
        self, columns: Sequence[int], *, empty: float | None = None, invalid: float | None = None
    ) -> list[Numbers]:
        """Read columns of numbers, whose marks are settled together.

        A cell that is empty, or that holds no number, is an error unless it is given a value here.
        """
        read = []
        written = [~self.stored[c] & (self.columns[c] != "") for c in columns]
        plain = [self._plain_numbers(c, rows) for c, rows in zip(columns, written, strict=True)]
        marks = self._number_format(columns) if any(p is None for p in plain) else None
        for column, rows, values in zip(columns, written, plain, strict=True):
            cells, stored = self.columns[column], self.stored[column]
            numbers = np.full(len(self), np.nan)
            numbers[stored] = cells[stored].astype(np.float64)
            numbers[rows] = values if marks is None else _spelled_numbers(cells[rows], marks)
            for lacking, value in ((cells == "", empty), (np.isnan(numbers) & rows, invalid)):
                if value is None and lacking.any():
                    raise self.fault(int(np.argmax(lacking)), column, columns)
                numbers[lacking] = value
            read.append(numbers)
        return read

    def fault(self, row: int, column: int, columns: Sequence[int]) -> InputError:
        """Why a cell is no number, when it is read together with `columns`."""
        try:
            self._number_format(columns).read(self.columns[column][row])
        except ValueError as error:
            return self.error(error, row=row, column=column)
        return self.error("The decimal mark is in doubt.", row=row, column=column)

    def name_of(self, column: int) -> str:
        """What an option calls a column."""
        heading = self.headings[column]
        return heading if heading and self.headings.count(heading) == 1 else f"#{column + 1}"

    def error(
        self, message: object, *, row: int | None = None, column: int | None = None
    ) -> InputError:
        return InputError(f"{self.place(row, column)}: {message}")

    def warn(self, message: object, *, row: int | None = None, column: int | None = None) -> None:
        warn(f"{self.place(row, column)}: {message}")

    def place(self, row: int | None = None, column: int | None = None) -> str:
        place = [self.name]
        if row is not None:
            place.append(f"{'line' if self.delimiter else 'row'} {self.lines[row]}")
        if column is not None:
            place.append(f"column {self.headings[column][:60] or column + 1!r}")
        return ", ".join(place)

    def _number_format(self, columns: Iterable[int]) -> NumberFormat:
        written = (set(self.columns[c][~self.stored[c]].tolist()) for c in columns)
        cells = (cell for column in written for cell in column)
        return NumberFormat(cells, delimiter=self.delimiter, decimal=self.decimal)

    def _plain_numbers(self, column: int, rows: Mask) -> Numbers | None:
        """The quick way, for files that a program wrote."""
        cells = self.columns[column][rows]
        is_plain = self.decimal == "." or (self.delimiter == "," and self.decimal is None)
        if (len(cells) and not is_plain) or (np.strings.find(cells, "_") >= 0).any():
            return None
        try:
            with np.errstate(over="ignore"):
                return cells.astype(np.float64)
        except ValueError:
            return None


def warn(message: str) -> None:
    """Give an `InputWarning` at the line that called ldfjax, however deep the reader is."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    depth = sum(1 for _ in takewhile(lambda module: module.startswith("ldfjax."), modules))
    warnings.warn(message, InputWarning, stacklevel=depth + 1)


def flag(name: str, heading: str, value: str) -> str:
    """An option as it is typed in a shell.

    >>> print(flag("--column", "Price [EUR/MWh]", "gen_cost:1"))
    --column 'Price [EUR/MWh]=gen_cost:1'
    """
    text = shlex.quote(f"{heading[:200]}={value}")
    return f"{name} {text}" if text[0] == "'" else f"{name} '{text}'"


def distinct(cells: Cells | Sequence[str]) -> tuple[list[str], Indices]:
    """The different cells in the order in which they appear, and each cell's place among them."""
    places: dict[str, int] = {}
    codes = np.fromiter((places.setdefault(c, len(places)) for c in cells), np.intp, len(cells))
    return list(places), codes


def is_repeat(values: np.ndarray) -> Mask:
    """Which values have come before."""
    again = np.ones(len(values), bool)
    again[np.unique(values, return_index=True)[1]] = False
    return again


def check_shape(rows: int, columns: int) -> None:
    if columns > limits.TABLE_COLUMNS:
        raise InputError(f"There are more than the limit of {limits.TABLE_COLUMNS:,} columns.")
    if rows * columns > limits.TABLE_CELLS:
        raise InputError(f"There are more than the limit of {limits.TABLE_CELLS:,} cells.")


def _spelled_numbers(cells: Cells, marks: NumberFormat) -> Numbers:
    spellings, codes = distinct(cells)
    numbers = np.full(len(spellings), np.nan)
    for at, cell in enumerate(spellings):
        with contextlib.suppress(ValueError):
            numbers[at] = marks.read(cell)
    return numbers[codes]
