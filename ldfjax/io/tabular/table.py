"""A table of text that knows where each cell came from."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, InputWarning
from ldfjax.io import limits
from ldfjax.io.tabular.numbers import NumberFormat

TEXT = np.dtypes.StringDType()
Cells = np.ndarray[Any, np.dtypes.StringDType]
Numbers = NDArray[np.float64]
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
    stored: list[NDArray[np.bool_]]  # the cells that are numbers in the file itself
    delimiter: str = ""  # none but for CSV
    comments: str = ""  # the text around the table, line by line
    sheet: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Any) -> "Table":
        """The table with some of its rows, chosen as in NumPy."""
        columns, stored = [c[rows] for c in self.columns], [s[rows] for s in self.stored]
        return replace(self, columns=columns, stored=stored, lines=self.lines[rows])

    def numbers(self, columns: Sequence[int], *, empty: float | None = None) -> list[Numbers]:
        """Read columns of numbers, whose marks are settled together. `empty` fills empty cells."""
        marks, read = None, []
        for column in columns:
            cells, stored = self.columns[column], self.stored[column]
            numbers = np.full(len(self), np.nan if empty is None else empty, np.float64)
            numbers[stored] = cells[stored].astype(np.float64)
            rows = np.flatnonzero(~stored if empty is None else ~stored & (cells != ""))
            plain = _plain_numbers(cells[rows]) if self.delimiter == "," else None
            if plain is None and rows.size:
                marks = marks or self._number_format(columns)
                plain = self._spelled_numbers(column, rows, marks)
            numbers[rows] = plain
            read.append(numbers)
        return read

    def error(
        self, message: object, *, row: int | None = None, column: int | None = None
    ) -> InputError:
        return InputError(f"{self.place(row, column)}: {message}")

    def warn(self, message: object, *, row: int | None = None, column: int | None = None) -> None:
        warnings.warn(f"{self.place(row, column)}: {message}", InputWarning, stacklevel=2)

    def place(self, row: int | None = None, column: int | None = None) -> str:
        place = [self.name]
        if row is not None:
            place.append(f"{'line' if self.delimiter else 'row'} {self.lines[row]}")
        if column is not None:
            place.append(f"column {self.headings[column][:60] or column + 1!r}")
        return ", ".join(place)

    def _number_format(self, columns: Iterable[int]) -> NumberFormat:
        written = (set(self.columns[c][~self.stored[c]].tolist()) for c in columns)
        return NumberFormat((cell for cells in written for cell in cells), delimiter=self.delimiter)

    def _spelled_numbers(self, column: int, rows: Any, marks: NumberFormat) -> Numbers:
        cells, known = self.columns[column][rows].tolist(), {}
        for cell in dict.fromkeys(cells):
            try:
                known[cell] = marks.read(cell)
            except ValueError as error:
                raise self.error(error, row=rows[cells.index(cell)], column=column) from None
        return np.array([known[cell] for cell in cells])


def check_shape(rows: int, columns: int) -> None:
    if columns > limits.TABLE_COLUMNS:
        raise InputError(f"There are more than the limit of {limits.TABLE_COLUMNS:,} columns.")
    if rows * columns > limits.TABLE_CELLS:
        raise InputError(f"There are more than the limit of {limits.TABLE_CELLS:,} cells.")


def _plain_numbers(cells: Cells) -> Numbers | None:
    """The quick way, for files that a program wrote."""
    try:
        with np.errstate(over="ignore"):
            numbers = cells.astype(np.float64)
    except ValueError:
        return None
    return None if np.isnan(numbers).any() or (np.strings.find(cells, "_") >= 0).any() else numbers
