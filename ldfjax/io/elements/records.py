"""A table whose columns are known by their meaning, and read in the units that the file states."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.elements.headings import Vocabulary
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.layout import TOTAL_WORDS, is_value
from ldfjax.io.tabular.table import Numbers, flag
from ldfjax.io.tabular.units import UNITS, Unit, is_unit, spelled, split_unit, squashed, units_in
from ldfjax.io.unmodelled import Unmodelled
from ldfjax.network.layout import Label

_BLANKS = ["-", "--", "---", "–", "—"]
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0{1,2})?", re.ASCII)
_STATES = dict.fromkeys(("", "1", "true", "yes", "y", "on", "closed", "close", "in service"), True)
_STATES |= dict.fromkeys(("0", "false", "no", "n", "off", "open", "tie", "out of service"), False)
_STATES |= {"wahr": True, "falsch": False, "vrai": True, "faux": False}  # as Excel saves them
# The units that a refusal has an option for.
_USUAL_UNITS = ["ohm", "ohm/km", "us", "us/km", "kw", "mw", "kvar", "mvar", "kva", "mva", "a", "kv"]
_USUAL_UNITS += ["v", "kwh", "mwh", "%", "pu", "km", "m", "h", "/mwh", "/kwh", "%/h", "%/day"]


def as_label(cell: str) -> Label:
    """A whole number, if that is what a cell holds, and otherwise its text."""
    return (
        int(match[1]) if (match := _WHOLE.fullmatch(cell)) else unicodedata.normalize("NFC", cell)
    )


def ignore_name(heading: str) -> str:
    """What `ignore` calls a column or a sheet: a word that needs no quotes in a shell.

    >>> ignore_name("Pg (kW)")
    'pg_kw'
    """
    return "_".join(re.findall(r"\w+", heading[:60].lower())) or "unnamed"


class Records:
    """The rows of one table. `notes` gains what is left out, or is taken from a title."""

    def __init__(self, table: Table, vocabulary: Vocabulary, notes: list[str]) -> None:
        columns = [np.where(np.isin(cells, _BLANKS), "", cells) for cells in table.columns]
        self.table, self.vocabulary, self.notes = replace(table, columns=columns), vocabulary, notes
        self.column: dict[str, int] = {}
        self.stated: dict[str, str | None] = {}  # the unit in each heading
        self._unread = {at for at, cells in enumerate(columns) if (cells != "").any()}
        self._unit_cells = ""
        self._repeated: dict[str, str] = {}
        self._numbers: dict[str, Numbers] = {}
        headings = {at: vocabulary.read(text) for at, text in enumerate(table.headings)}
        terminals = [at for at, found in headings.items() if found and found.meaning == "terminal"]
        for at, found in headings.items():
            if found is None:
                self._take_units(at)
            elif at not in terminals:
                self._take(at, *found)
        for at in sorted(terminals, key=lambda at: squashed(table.headings[at])):
            is_alone = len(terminals) == 1 and "from" not in self and "to" not in self
            self._take(at, "bus" if is_alone else "to" if "from" in self else "from")

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.column

    def __len__(self) -> int:
        return len(self.table)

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
            names = [name for name in self.column if self.vocabulary.terms[name].kinds]
            columns = self.table.numbers([self.column[name] for name in names], empty=np.nan)
            self._numbers = dict(zip(names, columns, strict=True))
        return self._numbers.get(meaning, np.full(len(self), np.nan))

    def quantity(self, meaning: str, default: str | None = None) -> tuple[Numbers, str]:
        """A column's numbers in the reference unit of their kind, and that kind."""
        numbers = self.raw(meaning)
        self._unread.discard(self.column.get(meaning, -1))
        if not np.nan_to_num(numbers).any():  # zero is zero in any unit
            return numbers, ""
        kind, scale = self._unit(meaning, default)
        return numbers * scale, kind

    def title_units(self) -> set[str]:
        return set(units_in(f"{self.table.comments}\n{self.table.sheet}"))

    def require(self, *meanings: str, what: str) -> None:
        """Refuse a table that lacks one of these columns, or has any column twice."""
        advice = self.vocabulary.advice
        for meaning, text in self._repeated.items():
            first = self.heading(meaning)
            how = f": {advice(first, '')} or {advice(text, '')}" * bool(self.vocabulary.flag)
            raise self.error(f"{first!r} and {text!r} both mean {meaning}. Leave one out{how}.")
        if missing := [meaning for meaning in meanings if meaning not in self]:
            headings = list(filter(None, self.table.headings))
            unknown = [text for text in headings if not self.vocabulary.is_heading(text)]
            heading = unknown[0] if len(unknown) == len(missing) == 1 else "HEADING"
            raise self.error(
                f"{what} needs a column for {listing(missing)}, but the headings are "
                f"{listing(map(repr, headings), most=20)}. Say which column is {missing[0]!r}, as "
                f"in {advice(heading, missing[0])}."
            )

    def leave_out_totals(self, *keys: str, known: Collection[Label] = ()) -> None:
        """Drop the rows that call themselves a total, and those at the end that name no bus."""
        buses = np.array([self.texts(key) for key in keys if key in self], object)
        is_total = np.logical_and.accumulate((buses == "").all(axis=0)[::-1])[::-1]
        words = [word for word in TOTAL_WORDS if word not in {str(b).lower() for b in known}]
        for cells in self.table.columns:
            is_total |= np.isin(np.strings.rstrip(np.strings.lower(cells), ":."), words)
        if is_total.any() and not is_total.all():
            lines = listing(self.table.lines[is_total].tolist())
            self.notes.append(f"{self.table.name}: Left out totals or remarks in row {lines}.")
            self.table, self._numbers = self.table.take(~is_total), {}

    def account_for_the_rest(
        self, unmodelled: Unmodelled, ignore: Collection[str], spare: Collection[str]
    ) -> None:
        """Refuse unread numbers and states, which may change the flows, but for `spare` terms."""
        remarks, ignored = [], set(map(ignore_name, ignore))
        for at in sorted(self._unread):
            text, cells = self.table.headings[at], set(self.table.columns[at].tolist()) - {""}
            found, name = self.vocabulary.read(text), ignore_name(text)
            is_index = not any(self.table.headings[: at + 1]) and all(map(str.isdecimal, cells))
            if name in ignored or is_index or (found and found.meaning in ("", "number")):
                continue
            has_numbers = any(is_value(c.split()[0]) and c.strip("0.,") for c in cells)
            has_states = any(_STATES.get(c.lower()) is False and c != "0" for c in cells)
            if not (has_numbers or has_states) or (found and found.meaning in spare):
                remarks.append(repr(text[:60] or at + 1))
            else:
                advice = self.vocabulary.advice(text, "MEANING")
                hint = f", unless {advice} says what it is" * (found is None and bool(text))
                unmodelled.add(name, f"the column {text[:60] or at + 1!r}{hint}")
        if remarks:
            self.notes.append(f"{self.table.name}: Left out the columns {listing(remarks)}.")

    def _unit(self, meaning: str, default: str | None) -> Unit:
        """The unit in the heading, a column of units or the title; failing those, the default."""
        term = self.vocabulary.terms[meaning]
        units, found = term.units, {self.stated[meaning] or ""} - {""}
        if term.default != "pu":  # a title's pu or % is not about a share
            found |= set(units_in(self._unit_cells)).intersection(units)
            if not found and len(found := self.title_units().intersection(units)) == 1:
                place = self.table.place(column=self.column[meaning])
                self.notes.append(f"{place}: The unit is the title's: {spelled(min(found))}.")
        found = found or {default or term.default or ""} - {""}
        if len(found) == 1 and found <= set(units):
            return UNITS[found.pop()]
        stated = listing(map(spelled, sorted(found)))
        cause = f"Its unit cannot be {stated}" if found else "It has no unit"
        choices = [spelled(name) for name in units if name in _USUAL_UNITS]
        if not (option := self.vocabulary.flag):  # typed on the command line, with no headings
            raise self.error(f"{cause}. Put one of {listing(choices)} after it.", meaning=meaning)
        ways = " or ".join(flag(option, self.heading(meaning), f"{meaning} [{x}]") for x in choices)
        message = f"{cause}. Say which it is in, with {ways} (in Python, columns=)."
        raise self.error(message, meaning=meaning)

    def _take(self, at: int, meaning: str, unit: str | None = None) -> None:
        if meaning not in self:
            if meaning:
                self.column[meaning], self.stated[meaning] = at, unit
        elif meaning not in ("name", "number", "remark"):
            self._repeated[meaning] = self.table.headings[at]

    def _take_units(self, at: int) -> None:
        if squashed(self.table.headings[at]) in ("unit", "units"):
            cells = " ".join(f"({cell})" for cell in set(self.table.columns[at].tolist()))
            if units_in(cells):
                self._unit_cells = cells
                self._unread.discard(at)
