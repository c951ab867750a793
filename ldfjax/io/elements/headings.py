"""What a heading means, and which unit it states."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from ldfjax.errors import InputError, listing
from ldfjax.io.tabular.table import flag
from ldfjax.io.tabular.units import UNITS, squashed, units_in

_BRACKETS = re.compile(r"[\[({]([^\[\](){}]*)[\])}]")


class Term(NamedTuple):
    """A kind of column."""

    names: str  # a pattern for its squashed headings, without their unit
    kinds: tuple[str, ...] = ()  # of its units; none for labels and other text
    default: str | None = None  # the unit that goes without saying

    @property
    def units(self) -> list[str]:
        """Those of giga are left out, since "Pg (W)" would end in one."""
        names = [name for kind in self.kinds for name, unit in UNITS.items() if unit.kind == kind]
        return [name for name in names if name[0] != "g"]


class Heading(NamedTuple):
    meaning: str  # a key of the vocabulary, or "" for a column that the user leaves out
    unit: str | None = None  # which may be one that its term does not have


class Vocabulary:
    """The terms of one kind of file, and the meanings that the user gives to other headings."""

    def __init__(
        self, terms: Mapping[str, Term], columns: Mapping[str, str] | None, flag: str
    ) -> None:
        self.terms, self.flag = terms, flag
        self._parse = lru_cache(maxsize=4096)(self._parse_anew)
        self._given: dict[str, tuple[str, Heading]] = {}
        self._met: set[str] = set()
        if not isinstance(columns, Mapping | None):
            raise InputError("columns must be a dict, from a heading to what it means.")
        for heading, meaning in (columns or {}).items():
            parsed = Heading("") if meaning in ("", None, "ignore") else self._parse(str(meaning))
            if parsed is None:
                raise InputError(
                    f"The column {heading!r} cannot mean {meaning!r}. It can be "
                    f"{listing(terms, most=40)}, with a unit in brackets; or '', to leave it out."
                )
            self._given[_key(str(heading))] = str(heading), parsed

    def read(self, heading: str) -> Heading | None:
        """What a heading means, if anything."""
        if (key := _key(heading)) not in self._given:
            return self._parse(heading[:200])
        self._met.add(key)
        meaning, unit = self._given[key][1]
        stated = units_in(heading) or map(squashed, _BRACKETS.findall(heading))
        return Heading(meaning, unit or " and ".join(stated) or None)

    def is_heading(self, cell: str) -> bool:
        return self.read(cell) is not None

    def check_all_met(self) -> None:
        if spare := [repr(name) for key, (name, _) in self._given.items() if key not in self._met]:
            raise InputError(f"No table has the heading {listing(spare)}, which columns names.")

    def advice(self, heading: str, meaning: str) -> str:
        """The option that gives a heading a meaning."""
        return f"columns={{{heading[:200]!r}: {meaning!r}}} ({flag(self.flag, heading, meaning)})"

    def _parse_anew(self, heading: str) -> Heading | None:
        heading = re.sub(r"^[bB](?=[ _(\[]+[uµμ]S)", "susceptance", heading)  # "B (µS)" is no bus
        if found := self._match(heading):
            return found
        found = self._match(_BRACKETS.sub(" ", heading))
        if found is None or not self.terms[found.meaning].kinds:
            return found
        # Brackets may also hold a symbol, as in "Resistance (R)", or a unit for a second time.
        stated = {
            squashed(text.removeprefix("in "))
            for text in _BRACKETS.findall(heading)
            if self._match(text) != Heading(found.meaning)
        }
        stated = (stated | {found.unit or ""}) - {""}
        return Heading(found.meaning, " and ".join(sorted(stated)) or None)

    def _match(self, heading: str) -> Heading | None:
        text = squashed(heading)
        for name, term in self.terms.items():
            if text and (match := _pattern(name, term).fullmatch(text)):
                return Heading(name, match["unit"])
        return None


@lru_cache(maxsize=256)
def _pattern(name: str, term: Term) -> re.Pattern[str]:
    units = "|".join(map(re.escape, term.units)) or "(?!)"
    return re.compile(rf"(?:{term.names}|{name.replace('_', '')})(?:(?:in|/)?(?P<unit>{units}))?")


def _key(heading: str) -> str:
    return " ".join(heading.casefold().split())
