"""CSV, whatever its encoding and delimiter."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

from ldfjax.errors import InputError
from ldfjax.io.tabular.layout import TOP_ROWS, IsHeading, Sheet, find_header, is_value
from ldfjax.io.tabular.table import Row, check_shape
from ldfjax.io.text import as_text

_DELIMITERS = ",;\t|"
_LINE = re.compile(r".*\n|.+")
_MARKUP = re.compile(r"\s*(?:<[?!a-zA-Z]|[{\[]\s*[\"{\[])")


def read_delimited(name: str, data: bytes, is_heading: IsHeading) -> Sheet:
    try:
        text = as_text(data)
        if "\0" in text[:100]:
            raise InputError("This is binary, or UTF-16 with no byte-order mark. Save it as UTF-8.")
        if _MARKUP.match(text):
            raise InputError("This is XML, HTML or JSON. Export the table as CSV or a workbook.")
        delimiter = max(_DELIMITERS, key=lambda mark: _score(text, mark, is_heading))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return Sheet(name, _rows(text, delimiter, name), delimiter)


def _score(
    text: str, delimiter: str, is_heading: IsHeading
) -> tuple[tuple[int, ...], int, tuple[int, ...]]:
    """The right delimiter gives the most known headings, and then the most values."""
    top = list(islice(_rows(text, delimiter), TOP_ROWS))
    header, _ = find_header(top, is_heading)
    return header[:1], sum(is_value(cell) for _, cells in top for cell in cells), header


def _rows(text: str, delimiter: str, name: str | None = None) -> Iterator[Row]:
    """The rows that are not empty. With no name to report it under, an error only ends them."""
    lines = chain((match[0] for match in _LINE.finditer(text)), ["\n", "\n"])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if name is None:
                check_shape(1, len(row))
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            start, line = line, reader.line_num + 1
        if row:
            line = start
            raise csv.Error("a quotation never ends")
    except csv.Error as error:
        if name is not None:
            advice = "Check the quotation marks from there on."
            raise InputError(f"{name}, line {line}: {error}. {advice}") from None
