"""A table whose columns are known by their meaning, and read in the units that the file states."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.io.elements.headings import Vocabulary
from ldfjax.io.elements.units import Unit, spelled, squashed
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.layout import is_value
from ldfjax.io.tabular.table import Numbers
from ldfjax.io.tabular.units import is_unit, split_unit
from ldfjax.network.layout import Label

_BLANKS = ["-", "--", "---", "–", "—"]
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0{1,2})?", re.ASCII)
_STATES = dict.fromkeys(("", "1", "true", "yes", "y", "on", "closed", "close", "in service"), True)
_STATES |= dict.fromkeys(("0", "false", "no", "n", "off", "open", "tie", "out of service"), False)
_QUANTITY = re.compile(r"(?<![\d.,])\d[\d.,]*+\s?[^\s,;]*")  # "100 MVA" is not a unit of a column
_WORD = re.compile(r"(?:[^\s,;:()\[\]=]|(?<= )per | (?=per ))+")
_TOTAL_WORDS = ["total", "totals", "totale", "totaal", "sum", "summe", "suma", "gesamt", "σ"]
_SUM_ROUNDING = 5e-3


def as_label(cell: str) -> Label:
    """A whole number, if that is what a cell holds, and otherwise its text."""
    return (
        int(match[1]) if (match := _WHOLE.fullmatch(cell)) else unicodedata.normalize("NFC", cell)
    )


class Records:
    """The rows of one table. `notes` gains what is left out, or is taken from a title."""

    def __init__(self, table: Table, vocabulary: Vocabulary, notes: list[str]) -> None:
        columns = [np.where(np.isin(cells, _BLANKS), "", cells) for cells in table.columns]
        self.table, self.vocabulary, self.notes = replace(table, columns=columns), vocabulary, notes
        self.column: dict[str, int] = {}
        self.stated: dict[str, str | None] = {}  # the unit in each heading
        self._unread = {at for at, cells in enumerate(columns) if (cells != "").any()}
        self._unit_column = ""
        self._repeated: dict[str, str] = {}
        self._numbers: dict[str, Numbers] = {}
        for at, text in enumerate(table.headings):
            self._take_column(at, text)

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.column

    def __len__(self) -> int:
        return len(self.table)

    def has_values(self, meaning: str) -> bool:
        return meaning in self and bool((self.table.columns[self.column[meaning]] != "").any())

    def heading(self, meaning: str) -> str:
        return self.table.headings[self.column[meaning]]

    def error(self, message: str, row: int | None = None, meaning: str = "") -> InputError:
        return self.table.error(message, row=row, column=self.column.get(meaning))

    def texts(self, meaning: str) -> list[str]:
        """A column's cells, which are empty if there is no such column."""
        if meaning not in self:
            return [""] * len(self)
        self._unread.discard(self.column[meaning])
        return self.table.columns[self.column[meaning]].tolist()

    def labels(self, meaning: str) -> list[Label]:
        # The reader of tables takes the A of buses 1A and 2A for a unit.
        suffix = split_unit(self.heading(meaning))[1] if meaning in self else None
        suffix = suffix if suffix and is_unit(suffix) and self.heading(meaning)[-1] == "]" else ""
        return [as_label(cell + suffix) if cell else "" for cell in self.texts(meaning)]

    def in_service(self) -> list[bool]:
        cells = self.texts("status")
        words = {cell: str(as_label(cell)).casefold().replace("_", " ") for cell in set(cells)}
        for row, cell in enumerate(cells):
            if words[cell] not in _STATES:
                raise self.error(f"{cell[:60]!r} is not 1 or 0, or closed or open.", row, "status")
        return [_STATES[words[cell]] for cell in cells]

    def raw(self, meaning: str) -> Numbers:
        """A column's numbers as they are written, with NaN for an empty cell."""
        if not self._numbers:  # all at once, since they settle the decimal mark together
            names = [name for name in self.column if self.vocabulary.terms[name].units is not None]
            columns = self.table.numbers([self.column[name] for name in names], empty=np.nan)
            self._numbers = dict(zip(names, columns, strict=True))
        return self._numbers.get(meaning, np.full(len(self), np.nan))

    def quantity(self, meaning: str, default: str | None = None) -> tuple[Numbers, str]:
        """A column's numbers in the reference unit, and what they are still to be multiplied by."""
        numbers = self.raw(meaning)
        self._unread.discard(self.column.get(meaning, -1))
        if not np.nan_to_num(numbers).any():  # zero is zero in any unit
            return numbers, ""
        scale, of = self.unit(meaning, default)
        return numbers * scale, of

    def unit(self, meaning: str, default: str | None = None) -> Unit:
        """The unit in the heading, a column of units or the title; failing those, the default."""
        term = self.vocabulary.terms[meaning]
        units, stated = term.units or {}, self.stated[meaning]
        found = {stated} if stated else set()
        if term.default is None or "pu" not in units:  # a title's pu or % is not about a share
            found |= _units_in(self._unit_column) & units.keys()
            if not found and len(found := self.title_units() & units.keys()) == 1:
                place = self.table.place(column=self.column[meaning])
                self.notes.append(f"{place}: The unit is the title's: {spelled(min(found))}.")
        found = found or {default or term.default or ""} - {""}
        if len(found) == 1 and found <= units.keys():
            return units[found.pop()]
        stated, choices = listing(map(spelled, sorted(found))), list(map(spelled, units))
        cause = f"Its unit cannot be {stated}" if found else "It has no unit"
        if not self.vocabulary.flag:  # typed on the command line, where there are no headings
            way_out = f"Put one of {listing(choices, most=6)} after the number."
            raise self.error(f"{cause}. {way_out}", meaning=meaning)
        example = self.vocabulary.advice(self.heading(meaning), f"{meaning} [{choices[0]}]")
        raise self.error(
            f"{cause}. Give one of {listing(choices, most=6)} in the heading, or as in {example}.",
            meaning=meaning,
        )

    def title_units(self) -> set[str]:
        return _units_in(f"{self.table.comments}\n{self.table.sheet}")

    def require(self, *meanings: str, what: str) -> None:
        """Refuse a table that lacks one of these columns, or has any column twice."""
        for meaning, text in self._repeated.items():
            how = f" with {self.vocabulary.advice(text, '')}" if self.vocabulary.flag else ""
            both = f"{self.heading(meaning)!r} and {text!r}"
            raise self.error(f"{both} both mean {meaning}. Leave one out{how}.")
        if missing := [meaning for meaning in meanings if meaning not in self]:
            spare = self._unknown() or ["HEADING"]
            raise self.error(
                f"{what} needs a column for {listing(missing)}, but the headings are "
                f"{listing(map(repr, self.table.headings), most=20)}. Say what a heading means as "
                f"in {self.vocabulary.advice(spare[0], missing[0])}."
            )

    def leave_out_totals(self, suspects: NDArray[np.bool_]) -> None:
        """Drop rows that hold a sum of the others, or no numbers at all.

        It looks at `suspects`, whose labels are out of place, and at rows with a word for "total".
        """
        for cells in self.table.columns:
            suspects = suspects | np.isin(np.strings.lower(cells), _TOTAL_WORDS)
        if not suspects.any():
            return
        for name, at in self.column.items():  # the word for "total" may stand in any column
            if self.vocabulary.terms[name].units is not None:
                cells = self.table.columns[at]
                cells[[row for row in np.flatnonzero(suspects) if not is_value(cells[row])]] = ""
        self._numbers = {}
        columns = np.array([self.raw(name) for name in self.column]).T
        sums = np.nansum(columns[~suspects], axis=0)
        is_sum = np.isclose(columns, sums, rtol=_SUM_ROUNDING, atol=0.0)
        rows = suspects & ((is_sum & (sums != 0)).any(axis=1) | np.isnan(columns).all(axis=1))
        if rows.any() and not rows.all():
            lines = listing(self.table.lines[rows].tolist())
            self.notes.append(f"{self.table.name}: Left out totals or remarks in row {lines}.")
            self.table, self._numbers = self.table.take(~rows), {}

    def note_unread(self) -> None:
        headings = [self.table.headings[at] or str(at + 1) for at in sorted(self._unread)]
        if headings:
            advice = "".join(
                f" If one matters, say what it means: {self.vocabulary.advice(name, 'MEANING')}."
                for name in self._unknown()[:1]
            )
            names = listing(repr(heading[:60]) for heading in headings)
            self.notes.append(f"{self.table.name}: Left out the columns {names}.{advice}")

    def _take_column(self, at: int, text: str) -> None:
        heading, cells = self.vocabulary.read(text), self.table.columns[at]
        if squashed(text) in ("unit", "units") and heading is None:
            units = set(cells.tolist()) - {""}
            if any(is_unit(word) for unit in units for word in unit.split("/")):
                self._unit_column = " ".join(units).replace("W/k", "W k")
                self._unread.discard(at)
        elif heading is not None and heading.meaning in ("", "number"):
            self._unread.discard(at)
        elif heading is not None and heading.meaning in self and heading.meaning != "name":
            self._repeated[heading.meaning] = text
        elif heading is not None and heading.meaning not in self:
            meaning, unit = heading
            filled = cells[cells != ""]
            if unit in (None, "%") and filled.size and np.strings.endswith(filled, "%").all():
                self.table.columns[at], unit = np.strings.rstrip(cells, " %"), "%"
            self.column[meaning], self.stated[meaning] = at, unit

    def _unknown(self) -> list[str]:
        headings = (self.table.headings[at] for at in sorted(self._unread))
        return [name for name in headings if name and not self.vocabulary.is_heading(name)]


def _units_in(text: str) -> set[str]:
    return set(_words(_QUANTITY.sub(" ", text)))


def _words(text: str) -> Iterator[str]:
    """The words that may be units. A lone letter is more often something else."""
    for word in _WORD.findall(text.replace("per unit", "pu")):
        if len(unit := squashed(word)) > 1 and unit not in ("us", "ms", "min", "mi"):
            yield unit
