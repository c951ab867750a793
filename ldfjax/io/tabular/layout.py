"""Finding the table among the rows of a file: its title, header, units, body and footnotes."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, takewhile
from typing import NamedTuple

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.tabular.table import TEXT, Cells, Row, Stored, Table, check_shape
from ldfjax.io.tabular.units import CURRENCY, is_currency, is_unit, split_unit

IsHeading = Callable[[str], bool]

TOP_ROWS = 100  # the header is among these
TOTAL_WORDS = ["total", "totals", "grand total", "subtotal", "totale", "totaal", "totalt", "sum"]
TOTAL_WORDS += ["summe", "summa", "suma", "somme", "gesamt", "σ"]
_BLOCK_CELLS = 2**13  # held as Python strings at a time
_VALUE = re.compile(r"[-+−$€£]?[.,]?\d[-+−\d.,:/ TZeE%]*")  # a number, a date or a time
_UNIT_AFTER = re.compile(r"[-+−]?[\d.,]*\d\s*(\D.+|[$€£¥%])")
_CURRENCY_BEFORE = re.compile(rf"-?({CURRENCY})\s*-?[\d.,]+", re.IGNORECASE)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time."""
    return _VALUE.fullmatch(cell) is not None


def find_header(top: Sequence[Row], is_heading: IsHeading) -> tuple[tuple[int, ...], int]:
    """The score and the position of the likeliest header.

    It has the most known headings. Failing that, it is the widest row of words above values.
    """
    values = [sum(map(is_value, cells)) for _, cells in top]
    candidates = []
    for at, (_, cells) in enumerate(top):
        known = sum(is_heading(cell.lstrip("# ")) for cell in cells if cell)
        words = sum(map(bool, cells)) - values[at]
        first = min(at + 1, len(top) - 1)  # of the rows of values
        first += first + 1 < len(top) and _is_units(top[first][1])
        below, width = values[first] * (first > at), sum(map(bool, top[first][1]))
        shape = (below > 0 and words > 0, min(words, width), not _is_units(cells), len(cells))
        candidates.append(((known, *shape, below, -at), at))
    return max(candidates, default=((), 0))


class Sheet(NamedTuple):
    """The rows that are not empty, before it is known which is the header."""

    name: str  # of the file and the sheet, for messages
    rows: Iterable[Row]
    delimiter: str = ""
    title: str = ""

    def table(self, is_heading: IsHeading) -> Table:
        """The table below the likeliest header. With none but values, its headings are empty."""
        rest = iter(self.rows)
        top = list(islice(rest, TOP_ROWS))
        _, at = find_header(top, is_heading)
        header, notes, footnotes = top[at][1] if top else [""], top[:at], list[Row]()
        if top and not any(c and (is_heading(c) or not is_value(c)) for c in header):
            header, at = [""] * len(header), at - 1
        headings = [" ".join(cell.split()) for cell in (header[0].lstrip("# "), *header[1:])]
        rows = _body(header, chain(top[at + 1 :], rest), notes)
        rows = _without_footnotes(rows, len(headings), footnotes)
        table = _pack(self.name, headings, rows, self.delimiter)
        if footnotes:
            table.warn(f"The text from line {footnotes[0][0]} on is read as a note, not as rows.")
        text = (" ".join(filter(None, cells)) for _, cells in notes + footnotes)
        return tidy(replace(table, comments="\n".join(text), sheet=self.title))


def tidy(table: Table) -> Table:
    """Drop blank columns, and move units from the cells into the headings."""
    kept = [i for i, cells in enumerate(table.columns) if table.headings[i] or (cells != "").any()]
    # pandas calls a column with no heading "Unnamed: 0", and may save it so.
    headings = [re.sub(r"^Unnamed: \d.*", "", table.headings[i]) for i in kept]
    columns, stored = [table.columns[i] for i in kept], [table.stored[i] for i in kept]
    table = replace(table, headings=headings, columns=columns, stored=stored)
    if len(table) > 1 and _has_units_row(table):
        headings = [
            _with_unit(h, _bare(cells[0])) for h, cells in zip(headings, columns, strict=True)
        ]
        table = replace(table.take(slice(1, None)), headings=headings)
    for index in range(len(kept) if len(table) else 0):
        _lift_unit(table, index)
    return table


def _body(header: list[str], rows: Iterator[Row], notes: list[Row]) -> Iterator[Row]:
    if header[0] == "I" and len(header) > 4:  # AEMO marks headers I, data D and comments C
        rows = takewhile(lambda row: row[1][0] == "D", rows)
    for line, cells in rows:
        if _is_comment(cells, len(header)):
            notes.append((line, cells))
        elif cells != header:  # files that were joined repeat their header
            yield line, cells


def _is_comment(cells: list[str], width: int) -> bool:
    if cells == ["```"]:  # the end of a block copied from a page
        return True
    # A full row that starts with # is a scenario called "#1", or a spreadsheet's "#N/A".
    return cells[0][:1] == "#" and (cells[0][1:2] in " #" or sum(map(bool, cells)) < width)


def _without_footnotes(rows: Iterator[Row], width: int, held: list[Row]) -> Iterator[Row]:
    """Leave in `held` the lines of prose that end the file."""
    yield from islice(rows, 1)
    for row in rows:
        if " " in (first := next(filter(None, row[1]))) and _is_prose(first, row[1], width):
            held.append(row)
            if len(held) <= TOP_ROWS:
                continue
        else:
            held.append(row)
        yield from held
        held.clear()


def _is_prose(first: str, cells: list[str], width: int) -> bool:
    if "(c)" in first or "©" in first:
        return not any(map(is_value, cells[width - 1 : width])) or len(cells) < width
    if first[0].isdigit() or any(map(is_value, cells)):
        return False
    is_sentence = first.count(" ") > 1 or len(cells) < width
    return ": " in first or (is_sentence and sum(map(bool, cells)) == 1 < width)


def _pack(name: str, headings: list[str], rows: Iterator[Row], delimiter: str) -> Table:
    """Gather rows a block at a time, in arrays that take a fifth of the memory of strings."""
    width, count = len(headings), 0
    blocks: list[Cells] = [np.empty((0, width), TEXT)]
    stored = [np.empty((0, width), bool)]
    lines = [np.empty(0, np.int64)]
    while block := list(islice(rows, max(1, _BLOCK_CELLS // max(width, 1)))):
        try:
            check_shape(count := count + len(block), width)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        for line, cells in block:
            if len(cells) != width:
                if any(cells[width:]):
                    hint = " Is a decimal comma the cause?" if delimiter == "," else ""
                    raise InputError(
                        f"{name}, line {line}: There are {len(cells)} cells under {width} "
                        f"headings.{hint}"
                    )
                cells[:] = cells[:width] + [""] * (width - len(cells))
        blocks.append(np.array([cells for _, cells in block], TEXT))
        lines.append(np.array([line for line, _ in block]))
        if delimiter:
            stored.append(np.zeros((len(block), width), bool))
        else:
            stored.append(np.array([[type(c) is Stored for c in cells] for _, cells in block]))
    columns, numeric = list(np.concatenate(blocks).T), list(np.concatenate(stored).T)
    return Table(name, headings, columns, np.concatenate(lines), numeric, delimiter)


def _bare(cell: str) -> str:
    """A unit without its brackets."""
    head, unit = split_unit(cell)
    return unit if unit is not None and not head else cell.removeprefix("in ")


def _is_units(cells: Iterable[str]) -> bool:
    cells = list(filter(None, cells))
    units = (is_unit(_bare(cell)) or (cell[0], cell[-1]) == ("[", "]") for cell in cells)
    return not any(map(is_value, cells)) and any(units)


def _has_units_row(table: Table) -> bool:
    """Whether the first row has no values, and has a unit above one."""
    first, second = ([cells[row] for cells in table.columns] for row in (0, 1))
    above_values = [a for a, b in zip(first, second, strict=True) if is_value(b)]
    are_blank = len(first) > 1 and set(first) <= {"-", ""}
    return (are_blank or _is_units(above_values)) and not any(map(is_value, first))


def _with_unit(heading: str, unit: str) -> str:
    if unit in ("", "-") or split_unit(heading)[1] == unit:
        return heading
    return f"{heading} [{unit}]".lstrip()


def _lift_unit(table: Table, index: int) -> None:
    """Move a unit that every cell of a column has, as in "180 kW" or "$30", into its heading."""
    cells = table.columns[index]
    if table.stored[index][0] and " " not in cells[0]:
        return
    filled = cells != ""
    first = cells[np.argmax(filled)][:60]
    after, before = _UNIT_AFTER.fullmatch(first), _CURRENCY_BEFORE.fullmatch(first)
    if after and is_unit(unit := after[1].strip()):
        everywhere = np.strings.endswith(cells, unit)
    elif before:
        everywhere = np.strings.find(cells, unit := before[1]) >= 0
    else:
        everywhere = ~filled
    if (everywhere == filled).all() and filled.any():
        table.columns[index] = np.strings.strip(np.strings.replace(cells, unit, "", 1))
        if not is_currency(unit):  # money is never converted
            table.headings[index] = _with_unit(table.headings[index], unit)
    elif table.stored[index].any():
        has_unit = np.strings.find(cells, " ") >= 0
        table.stored[index] = table.stored[index] & ~has_unit
