"""A column's unit, wherever the file states it: in the heading, a column of units or the title."""

import re
from typing import NamedTuple

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.columns import choices, keyword, own_unit, unit_for
from ldfjax.io.scenarios.roles import Quantity, Roles
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Mask, Numbers, distinct, flag
from ldfjax.io.tabular.units import (
    CURRENCY,
    POWERS,
    UNITS,
    Unit,
    is_currency,
    spelled,
    squashed,
    units_in,
)

PEAK = "of peak"  # the "unit" that turns a profile of any size into factors
_MULTIPLE = re.compile(
    rf"[x×*'] ?10*00|\b1[,. ]?000\b|thousand|million|tausend|\btsd\b|\b[km]{CURRENCY}/",
    re.IGNORECASE,
)
_PRICE = rf"(?<![a-z]){CURRENCY} ?/ ?\w+"
# What stands in square brackets is meant as a unit, and so is (bani/kWh), (EUR/GJ) or (p).
_MEANT_AS_UNIT = re.compile(
    rf"(?<=\[)[^\[\]]+(?=\])|(?<=\()(?:\S+/\S*w\S*|{_PRICE}|(?-i:[pc]))(?=\))", re.I
)
_FOR_ALL = re.compile(r"\b(?:all|alle|values|werte|units?|einheit|powers?)\b", re.IGNORECASE)


class Conversion(NamedTuple):
    """From a column's numbers to its field's unit, row by row or for all rows."""

    scale: Numbers | float
    is_energy: Mask | bool  # what is still to be divided by the period's hours
    name: str  # of an energy's unit


class Converter:
    """Finds the units of a table's columns."""

    def __init__(self, table: Table, roles: Roles) -> None:
        self.table, self.roles = table, roles
        self.lines = table.comments.splitlines()
        for index in roles.texts[:100]:  # such as "Active import (kW)" beside each reading
            self.lines += [c for c in distinct(table.columns[index][:1000])[0][:20] if " " in c]
        self.notes = {name: line for line in self.lines[::-1] for name in units_in(line)}
        self.unit_cells = {index: distinct(table.columns[index]) for index in roles.units}
        self.has_factors = any(own_unit(q.meaning) == "factor" for q in roles.quantities)
        self.from_title: dict[str, str] = {}  # the quantity that took each unit of the title

    def convert(self, quantity: Quantity, given: str | None, filled: Mask) -> Conversion | None:
        """None if no unit is stated. `given` stands in the brackets of the quantity's meaning."""
        own = own_unit(quantity.meaning)
        if given is None or (is_currency(given) and own.startswith("per ")):
            given = self._in_heading(quantity, own) if quantity.is_named else None
        elif quantity.is_named:  # the user's word overrules the file's
            return _conversion(self._unit(quantity, given), own)
        unit = None if given is None else self._unit(quantity, given)
        if by_row := self._in_column(quantity, unit, own, filled):
            return by_row
        if "cent" in self.notes and own.startswith("per ") and "cent" not in squashed(given or ""):
            raise self.ask(quantity, f"The text {self.notes['cent'][:80]!r} speaks of cents.")
        unit = unit or self._in_title(quantity, own)
        return _conversion(unit, own) if unit else None

    def ask(
        self, quantity: Quantity, cause: str, *units: str, row: int | None = None
    ) -> InputError:
        """A refusal, with an option for each unit that the column could be in."""
        own = own_unit(quantity.meaning)
        if not units and own in ("factor", "pu"):
            units = ("%", "pu", PEAK)[: 2 + (own == "factor")]
        elif not units:
            kilo = own.replace("M", "k")
            third = {"per MWh": ["cent/kWh"], "MW": ["kWh"], "MVAr": ["kVArh"]}.get(own, [])
            units = tuple(dict.fromkeys([kilo, own, *third]))
        field = re.sub(r" ?[\[(][^\[\]()]*[\])]", "", quantity.meaning)
        heading = self.table.name_of(quantity.column)
        options = " or ".join(flag("--column", heading, f"{field} [{unit}]") for unit in units)
        message = f"{cause} Say which unit it is in, with {options}."
        return self.table.error(message, row=row, column=quantity.column)

    def _unit(self, quantity: Quantity, text: str, row: int | None = None) -> Unit:
        own = own_unit(quantity.meaning)
        if unit := unit_for(own, text):
            return unit
        cause = f"{keyword(quantity.meaning)} cannot be in {text[:60]!r}. It takes {choices(own)}."
        if row is not None:
            cause += " If only some rows are meant, choose them with --where 'HEADING=VALUE'."
        raise self.ask(quantity, cause, row=row)

    def _in_heading(self, quantity: Quantity, own: str) -> str | None:
        """The unit in a heading of the publisher's, or in the note that explains that heading."""
        heading = self.table.headings[quantity.column][:200]
        if _MULTIPLE.search(heading):
            raise self.ask(quantity, "The heading speaks of a multiple of a unit.")
        about = rf"(?<!\w){re.escape(heading)}(?:\"?:| in)( .{{1,60}})"
        note = re.search(about, self.table.comments) if heading else None
        names = units_in(heading) or (units_in(f"in{note[1]}")[:1] if note else [])
        for text in _MEANT_AS_UNIT.findall(heading):
            if not is_currency(text) and (not names or units_in(text)):
                self._unit(quantity, text)
        if len(names) > 1:
            raise self.ask(quantity, f"The heading speaks of {listing(map(spelled, names))}.")
        return spelled(names[0]) if names else None

    def _in_column(
        self, quantity: Quantity, stated: Unit | None, own: str, filled: Mask
    ) -> Conversion | None:
        """The units in a column of them, which may differ from row to row."""
        used = {i: np.unique(codes[filled]).tolist() for i, (_, codes) in self.unit_cells.items()}
        texts = {i: [self.unit_cells[i][0][code] for code in codes] for i, codes in used.items()}
        meant = [i for i in used if any(text and unit_for(own, text) for text in texts[i])]
        if stated and len(self.roles.quantities) > 1:
            meant = [index for index in meant if index == quantity.column + 1]
        elif not meant and not stated:  # kW may be meant for kVAr too
            is_alone = len(self.roles.quantities) == 1
            meant = [i for i in used if is_alone or (own in POWERS and _has_power(texts[i]))]
        if not meant:
            return None
        if len(meant) > 1 and quantity.column + 1 not in meant:
            raise self.ask(quantity, "Several columns could hold its unit.")
        index = quantity.column + 1 if len(meant) > 1 else meant[0]
        cells, codes = self.unit_cells[index]
        scales, energies = np.ones(len(cells)), np.zeros(len(cells), bool)
        for code in used[index]:
            unit = self._unit(quantity, cells[code], int(np.argmax(filled & (codes == code))))
            if stated and unit != stated:
                raise self.ask(quantity, f"The heading and the unit {cells[code]!r} disagree.")
            scales[code], energies[code] = _conversion(unit, own)[:2]
        return Conversion(scales[codes], energies[codes], _conversion(unit, own).name)

    def _in_title(self, quantity: Quantity, own: str) -> Unit | None:
        """The unit in the text around the table, if that leaves no doubt."""
        fitting = {unit: name for name in self.notes if (unit := unit_for(own, name))}
        if len(fitting) > 1:
            raise self.ask(quantity, "The text around the table names several units.")
        for unit, name in fitting.items():
            line, field = self.notes[name][:80], keyword(quantity.meaning)
            if _MULTIPLE.search(line):
                raise self.ask(quantity, f"The text {line!r} speaks of a multiple of a unit.")
            if _conversion(unit, own)[:2] != (1, False):
                other = self.from_title.setdefault(name, field)
                if own in ("pu", "") or (other != field and not _FOR_ALL.search(line)):
                    raise self.ask(quantity, f"The text {line!r} may not be about this column.")
                self.table.warn(f"{field} is read in {spelled(name)}, as the text {line!r} says.")
            return unit
        for line in self.lines:
            if self._casts_doubt(line, quantity, own):
                raise self.ask(quantity, f"The text {line[:80]!r} speaks of another unit.")
        return None

    def _casts_doubt(self, line: str, quantity: Quantity, own: str) -> bool:
        """Whether a unit that does not fit a column may still be meant for it, as kW for kVAr."""
        if own in POWERS:
            is_share = "%" in units_in(line) and not self.has_factors
            return is_share or _has_power([re.sub(r"\d(?= ?k)", " ", line)])  # also "a 5 kW plant"
        if own == "factor":
            return quantity.is_named and len(self.roles.quantities) == 1 and _has_power([line])
        return own == "per MWh" and re.search(_PRICE, line, re.IGNORECASE) is not None


def _conversion(unit: Unit, own: str) -> Conversion:
    name = next((name for name, known in UNITS.items() if known == unit), "")
    return Conversion(unit.scale, unit.kind == f"{own}h", spelled(name))


def _has_power(texts: list[str]) -> bool:
    """Whether any text names a power or an energy, but for the feeder's own MW, MVAr and MVA."""
    names = {name.partition("/")[0] for text in texts for name in units_in(f"({text})")}
    units = [UNITS[name] for name in names & UNITS.keys()]
    powers = [unit for unit in units if unit.kind.rstrip("h") in (*POWERS, "kA")]
    return any(unit not in map(Unit, POWERS) for unit in powers)
