"""Reading tables from a file of any format, which its content tells, or from a DataFrame."""

import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

from ldfjax.errors import InputError, listing
from ldfjax.io.tabular.archives import gunzip, refusing_damage, unzip
from ldfjax.io.tabular.delimited import read_delimited
from ldfjax.io.tabular.frames import read_frame, read_parquet
from ldfjax.io.tabular.layout import TOP_ROWS, IsHeading, Sheet, is_value
from ldfjax.io.tabular.table import Row, Stored, Table
from ldfjax.io.tabular.workbooks import read_xls, read_xlsx
from ldfjax.io.text import read_bytes

TableSource: TypeAlias = str | os.PathLike[str] | Any  # or a DataFrame: pandas is slow to import

_ZIP, _GZIP, _XLS, _PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1"
_OTHERS = (b"\x89HDF", b"CDF\x01", b"%PDF", b"ARROW1", b"\x93NUMPY", b"\x80\x04", b"\x80\x05")
_FORMATS = "A table is a CSV file, an Excel workbook (.xlsx or .xls) or a Parquet file."


def read_table(source: TableSource, is_heading: IsHeading, *, sheet: str | None = None) -> Table:
    """Read one table. Of several sheets, it is `sheet`, or the one with the most known headings.

    Args:
        source: a path, or a pandas DataFrame.
        is_heading: whether a cell is a heading that the caller knows. It finds the header.
        sheet: the name of a workbook's sheet, or of a file in an archive.

    Raises:
        InputError: naming the file, if there is no table with a row.
    """
    tables = read_tables(source, is_heading, sheet=sheet)
    table = max(tables, key=lambda table: sum(map(is_heading, table.headings)))
    if others := [repr(other.sheet) for other in tables if other is not table]:
        table.warn(f"Only this sheet is read, and not {listing(others)}.")
    return table


def read_tables(
    source: TableSource, is_heading: IsHeading, *, sheet: str | None = None
) -> list[Table]:
    """Read every table that has rows: a workbook's sheets, an archive's files, or the only one.

    A sheet of notes, which has words and hardly a number, may state the others' units. It is added
    to their comments.
    """
    contents = _read(source, is_heading)
    titles = [c.title if isinstance(c, Sheet) else c.sheet for c in contents]
    if sheet is not None and any(titles):
        contents = [c for c, t in zip(contents, titles, strict=True) if t.lower() == sheet.lower()]
        if not contents:
            known = listing(map(repr, titles))
            raise InputError(f"{_name(source)}: There is no sheet {sheet!r}. It has {known}.")
    found = (c.table(is_heading) if isinstance(c, Sheet) else c for c in contents)
    tables = [table for table in found if table.headings]
    if not any(tables):
        raise InputError(f"{_name(source)} has no rows. It needs a header, and rows below it.")
    notes = [text for table in tables if (text := _notes(table, is_heading))]
    return [
        replace(table, comments="\n".join([table.comments, *notes[:10]]).strip())
        for table in tables
        if len(table)
    ]


def read_sheets(source: TableSource, is_heading: IsHeading) -> list[Sheet]:
    """Read the rows as they are, for a caller that looks for several tables on one sheet."""
    sheets = (c if isinstance(c, Sheet) else _as_sheet(c) for c in _read(source, is_heading))
    return [sheet._replace(rows=list(sheet.rows)) for sheet in sheets]


def is_frame(source: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame | pandas.Series)


def _name(source: TableSource) -> str:
    if is_frame(source):
        return "The DataFrame"
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is a path or a DataFrame, and not a {type(source).__name__}.")
    return os.fspath(source)


def _read(source: TableSource, is_heading: IsHeading) -> Sequence[Sheet | Table]:
    name = _name(source)
    if is_frame(source):
        return [read_frame(name, source)]
    with refusing_damage(name, "path"):
        data = read_bytes(Path(source).expanduser())
    if data.startswith(_GZIP):
        with refusing_damage(name, "archive"):
            data = gunzip(data)
    elif data.startswith(_XLS):
        with refusing_damage(name, "workbook"):
            return _workbook(name, read_xls(data))
    elif data.startswith(_ZIP):
        with refusing_damage(name, "workbook or archive"):
            files = unzip(data)
            if "mimetype" in files or "xl/workbook.bin" in files:
                raise InputError(f"Save this workbook as .xlsx. {_FORMATS}")
            if "[Content_Types].xml" in files:
                return _workbook(name, read_xlsx(data))
        return [
            _plain(f"{name}, file {file!r}", content, is_heading, file)
            for file, content in files.items()
            if not PurePosixPath(file).name.startswith(".")  # macOS adds these
        ]
    return [_plain(name, data, is_heading)]


def _plain(name: str, data: bytes, is_heading: IsHeading, title: str = "") -> Sheet | Table:
    if data.startswith((_ZIP, _GZIP, _XLS)):
        raise InputError(f"{name}: This is a workbook or an archive inside another. Unpack it.")
    if data.startswith(_OTHERS):
        raise InputError(f"{name}: This is a binary file of another kind. {_FORMATS}")
    if data.startswith(_PARQUET):
        with refusing_damage(name, "Parquet file"):
            return replace(read_frame(name, read_parquet(data)), sheet=title)
    return read_delimited(name, data, is_heading)._replace(title=title)


def _workbook(name: str, sheets: dict[str, list[Row]]) -> list[Sheet]:
    return [Sheet(f"{name}, sheet {title!r}", rows, "", title) for title, rows in sheets.items()]


def _as_sheet(table: Table) -> Sheet:
    columns = (
        [Stored(cell) if is_number else cell for cell, is_number in zip(cells, stored, strict=True)]
        for cells, stored in zip(table.columns, table.stored, strict=True)
    )
    rows = [table.headings, *map(list, zip(*columns, strict=True))]
    return Sheet(table.name, enumerate(rows), "", table.sheet)


def _notes(table: Table, is_heading: IsHeading) -> str:
    if not table.sheet or len(table) > TOP_ROWS or any(map(is_heading, table.headings)):
        return ""
    rows = [table.headings, *map(list, zip(*table.columns, strict=True))]
    if sum(is_value(cell) for row in rows for cell in row) > len(rows) / 3:
        return ""
    return "\n".join([table.comments, *(" ".join(filter(None, row)) for row in rows)])[:5000]
