"""Finding the table in a CSV file, whatever its encoding, delimiter and title lines."""

import csv
import io
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ldfjax.errors import InputError, InputWarning
from ldfjax.io.text import decode, read_bytes

_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 50
_OTHER_FORMATS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b", b"\x89HDF")


class Table(NamedTuple):
    """Trimmed cells, column by column."""

    path: Path
    headings: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]  # each row's line in the file
    delimiter: str
    comments: str  # the text around the table

    def error(
        self, message: object, *, row: int | None = None, column: int | None = None
    ) -> InputError:
        place = [str(self.path)]
        if row is not None:
            place.append(f"line {self.lines[row]}")
        if column is not None:
            place.append(f"column {self.headings[column][:60] or column + 1!r}")
        return InputError(f"{', '.join(place)}: {message}")


def read_table(path: Path, is_heading: Callable[[str], bool]) -> Table:
    """Read the table whose header is the first row with a heading that `is_heading` knows."""
    text = _read_text(path)
    delimiter, header_line = _find_header(text, is_heading)
    headings: list[str] = []
    rows, lines, comments = [], [], []
    try:
        for line, cells in _rows(text, delimiter, strict=True):
            if line == header_line:
                headings = [cells[0].lstrip("# "), *cells[1:]]
            elif line < header_line or _is_comment(cells, len(headings)):
                comments += cells
            elif cells != headings:  # files that were joined repeat their header
                if any(cells[len(headings) :]):
                    hint = " Is a decimal comma the cause?" if delimiter == "," else ""
                    raise InputError(
                        f"{path}, line {line}: There are {len(cells)} cells under "
                        f"{len(headings)} headings.{hint}"
                    )
                rows.append(cells[: len(headings)] + [""] * (len(headings) - len(cells)))
                lines.append(line)
    except csv.Error as error:
        raise InputError(f"{path}, {error}. Check the quotation marks from there on.") from None
    if not rows:
        raise InputError(
            f"{path} has no scenarios. It needs a header, and a row for each below it."
        )
    return Table(
        path, headings, list(zip(*rows, strict=True)), lines, delimiter, " ".join(comments)
    )


def _is_comment(cells: list[str], width: int) -> bool:
    if cells == ["```"]:  # the end of a block copied from a page
        return True
    # A full row that starts with # is a scenario called "#1", or a spreadsheet's "#N/A".
    return cells[0].startswith("#") and (cells[0][1:2] in " #" or sum(map(bool, cells)) < width)


def _rows(text: str, delimiter: str, *, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with the number of the line that it starts on."""
    reader = csv.reader(io.StringIO(f"{text}\n"), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            start, line = line, reader.line_num + 1
        if row and row[-1].endswith("\n"):
            line = start
            raise csv.Error("a quotation never ends")
    except csv.Error as error:
        if strict:
            raise csv.Error(f"line {line}: {error}") from None


def _find_header(text: str, is_heading: Callable[[str], bool]) -> tuple[str, int]:
    """The delimiter and the line that give the most headings, or failing any, the most cells."""
    candidates = [
        (sum(map(is_heading, cells)), len(cells), -line, -rank)
        for rank, delimiter in enumerate(_DELIMITERS)
        for line, cells in islice(_rows(text, delimiter), _MOST_TITLE_LINES)
    ]
    *_, line, rank = max(candidates, default=(0, 0))
    return _DELIMITERS[-rank], -line


def _read_text(path: Path) -> str:
    try:
        data = read_bytes(path)
        if data.startswith(_OTHER_FORMATS):
            raise InputError(
                "This is a workbook, an archive or another binary file. Save it as CSV."
            )
        text, guessed = decode(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if guessed:
        message = f"{path} is not UTF-8, so its accented letters were read as Windows-1252."
        warnings.warn(message, InputWarning, stacklevel=4)
    return text
