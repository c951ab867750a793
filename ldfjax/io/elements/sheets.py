"""Finding the tables of a file, of which one sheet may hold several, one below the other."""

from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple, NoReturn

from ldfjax.errors import InputError
from ldfjax.io.elements.headings import Vocabulary
from ldfjax.io.elements.records import Records
from ldfjax.io.tabular import TableSource, read_sheets
from ldfjax.io.tabular.layout import Sheet, is_value


class Contents(NamedTuple):
    tables: list[Records]
    others: list[Sheet]  # the sheets with no header that is known
    remarks: list[str]  # each line outside the tables, and the name of each sheet

    def other_tables(self) -> list[Sheet]:
        """The sheets with no known header that are more than notes: a row has several numbers."""
        return [s for s in self.others if any(sum(map(is_value, row)) > 1 for _, row in s.rows)]


def read_contents(
    source: TableSource, vocabulary: Vocabulary, keys: Collection[str], notes: list[str]
) -> Contents:
    """Read the tables whose header has one of the meanings `keys`."""
    contents = Contents([], [], [])
    for sheet in read_sheets(source, vocabulary.is_heading):
        rows = list(sheet.rows)
        cells = [row for _, row in rows]
        headers = _headers(cells, vocabulary, keys)
        starts = [0, *(_title_start(cells, above, at) for above, at in pairwise(headers))]
        outside = [] if headers else cells
        for start, header, end in zip(starts, headers, [*starts[1:], len(rows)], strict=False):
            table = sheet._replace(rows=rows[start:end]).table(vocabulary.is_heading)
            contents.tables.extend([Records(table, vocabulary, notes)] if len(table) else [])
            outside += cells[start:header]
            last = table.lines[-1] if len(table) else 0
            outside += [row for line, row in rows[header + 1 : end] if line > last]
        if rows and not headers:
            contents.others.append(sheet)
        # A decimal comma may have split a number between two cells.
        glue = "," if sheet.delimiter == "," else " "
        contents.remarks.extend([sheet.title, *(glue.join(filter(None, row)) for row in outside)])
    return contents


def refuse_others(
    contents: Contents, vocabulary: Vocabulary, *meanings: str, what: str
) -> NoReturn:
    """Say what the likeliest table lacks, when none has all of `meanings`."""
    tables = contents.tables or [
        Records(sheet.table(vocabulary.is_heading), vocabulary, []) for sheet in contents.others[:1]
    ]
    for records in sorted(tables, key=lambda records: -sum(name in records for name in meanings)):
        if not any(records.table.headings):
            raise records.error(
                "The header is missing: the first row holds values. Add a row above it that says "
                "what each column is, and in which unit."
            )
        records.require(*meanings, what=what)
        if len(records):
            way = vocabulary.advice("HEADING", "MEANING")
            raise records.error(f"{what} needs more headings that are known. Name them with {way}.")
    raise InputError(f"{what} needs a header, and rows below it.")


def _headers(rows: list[list[str]], vocabulary: Vocabulary, keys: Collection[str]) -> list[int]:
    """The rows that start a table. Of two in a row it is the better, and a repeat is none."""
    headers: list[int] = []
    best = 0
    for at, cells in enumerate(rows):
        is_repeat = headers and cells == rows[headers[-1]] and any(map(is_value, rows[at - 1]))
        if is_repeat or any(map(is_value, cells)):
            continue
        known = [found.meaning for cell in cells if (found := vocabulary.read(cell.lstrip("# ")))]
        if len(known) < 2 or not any(meaning in keys for meaning in known):
            continue
        if headers and headers[-1] == at - 1:
            headers[-1] = at if len(known) > best else at - 1
        else:
            headers.append(at)
        best = len(known)
    return headers


def _title_start(rows: list[list[str]], above: int, header: int) -> int:
    start = header
    while start > above + 1 and sum(map(bool, rows[start - 1])) == 1:
        start -= 1
    return start
