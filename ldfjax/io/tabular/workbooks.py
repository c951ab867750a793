"""The cells of Excel workbooks, as their user sees them but with every digit."""

import contextlib
import datetime
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from ldfjax.errors import InputError
from ldfjax.io import limits
from ldfjax.io.tabular.table import Row, Stored, check_shape
from ldfjax.io.tabular.units import is_unit

Cell = tuple[Any, str | None]  # a value and its number format

_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[[^\]]*\]|[_*].')


def read_xlsx(data: bytes) -> dict[str, list[Row]]:
    """The rows of each sheet. A formula gives the value that Excel last worked out."""
    import defusedxml  # noqa: F401  With it installed, openpyxl refuses XML entities.
    import openpyxl

    def rows(sheet: Any) -> Iterator[list[Cell]]:
        sheet.reset_dimensions()  # some programs write wrong ones
        return ([(cell.value, cell.number_format) for cell in row] for row in sheet.rows)

    # openpyxl warns of styles and extensions that it would lose in saving, and prints some errors.
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        with contextlib.closing(book):
            return _texts((sheet.title, rows(sheet)) for sheet in book.worksheets)


def read_xls(data: bytes) -> dict[str, list[Row]]:
    """The rows of each sheet, in the format of Excel 2003 and before."""
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError("The workbook has a password. Save a copy without one.")
    options = {"formatting_info": True, "ragged_rows": True, "on_demand": True}
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **options)

    def cell(raw: Any) -> Cell:
        value = raw.value
        if raw.ctype == xlrd.XL_CELL_DATE:
            value = xlrd.xldate_as_datetime(value, book.datemode)
        elif raw.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        elif raw.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        return value, book.format_map[book.xf_list[raw.xf_index].format_key].format_str

    return _texts(
        (sheet.name, ([cell(raw) for raw in row] for row in sheet.get_rows()))
        for sheet in map(book.sheet_by_index, range(book.nsheets))
    )


def _texts(sheets: Iterable[tuple[str, Iterable[list[Cell]]]]) -> dict[str, list[Row]]:
    """The rows that are not empty, each as wide as the widest of its sheet."""
    texts, size, letters = {}, 0, 0
    for title, sheet in sheets:
        rows = []
        for line, row in enumerate(sheet, start=1):
            check_shape(size := size + max(len(row), 10), 1)  # an empty row takes time too
            cells = ["" if value is None else _text(value, style or "") for value, style in row]
            letters += sum(map(len, cells))  # a workbook stores a repeated text once
            if letters > limits.UNPACKED_BYTES:
                raise InputError("The cells hold more text than the limit for an unpacked file.")
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append((line, cells))
        width = max((len(cells) for _, cells in rows), default=0)
        check_shape(size := size + sum(width - len(cells) for _, cells in rows), 1)
        for _, cells in rows:
            cells += [""] * (width - len(cells))
        texts[title] = rows
    return texts


def _text(value: Any, style: str) -> str:
    match value:
        case bool():
            return str(value)
        case int() | float():
            unit = _shown_unit(style)
            text = f"{value * 100:.15g}" if unit == "%" else f"{value!r}".removesuffix(".0")
            return Stored(f"{text} {unit}".strip())
        case datetime.datetime() if value.year <= 1900:  # a time of day, up to 24:00
            return _text(value - datetime.datetime(1899, 12, 31), style)
        case datetime.datetime():
            moment = (value + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
            is_date = moment.time() == datetime.time() and "h" not in style.lower()
            return str(moment.date()) if is_date else str(moment).removesuffix(":00")
        case datetime.time():
            day = datetime.datetime.min
            return _text(datetime.datetime.combine(day, value, None) - day, style)
        case datetime.timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}".removesuffix(":00")
    return str(value).encode(errors="replace").decode().strip()


@lru_cache(maxsize=256)
def _shown_unit(style: str) -> str:
    r"""The unit that a number format puts beside a number. A comma after the digits hides 1,000.

    >>> _shown_unit('0.0 "kW"'), _shown_unit("0%"), _shown_unit(r"0\ \k\W"), _shown_unit('0, "MW"')
    ('kW', '%', 'kW', '')
    """
    style = style[:255].partition(";")[0]
    digits = _LITERAL.sub("", style).strip()
    if "%" in digits:
        return "%"
    text = "".join(quoted or escaped for quoted, escaped in _LITERAL.findall(style)).strip()
    return text if len(text) > 1 and is_unit(text) and not digits.endswith(",") else ""
