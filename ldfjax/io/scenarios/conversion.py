"""A column's unit, wherever the file states it: in the heading, a column of units or the title."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios.clocks import Mask
from ldfjax.io.scenarios.columns import keyword, own_unit
from ldfjax.io.scenarios.options import flag
from ldfjax.io.scenarios.roles import Quantity, Roles
from ldfjax.io.scenarios.units import POWERS, Unit, choices, mentions, parse_unit
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Numbers, distinct
from ldfjax.io.tabular.units import NARROW, is_unit

PEAK = "of peak"  # the "unit" that turns a profile of any size into factors
_BRACKETS = re.compile(r"[\[(]([^\[\]()]{1,60})[\])]")
_MULTIPLE = re.compile(r"[x×*'] ?10*00|\b1[,. ]?000\b|thousand|million|tausend|\btsd\b", re.I)
_LIKE_A_UNIT = re.compile(r"^\S+/\S*w|^\w{1,2}wh?$|^(?-i:[AV]|[kMG]?J)$|btu$", re.IGNORECASE)
_FOR_ALL = re.compile(r"\b(?:all|alle|values|werte|units?|einheit|powers?)\b", re.IGNORECASE)


class Conversion(NamedTuple):
    """From a column's numbers to its field's unit, row by row or for all rows."""

    factor: Numbers | float = 1.0
    is_energy: Mask | bool = False  # what is still to be divided by the period's hours
    is_stated: bool = False


class Converter:
    """Finds the units of a table's columns."""

    def __init__(self, table: Table, roles: Roles) -> None:
        self.table = table
        lines = table.comments.splitlines()
        self.notes = [(line, *mention) for line in lines for mention in mentions(line)]
        self.notes = list({(n[1][1:], n[2]): n for n in reversed(self.notes)}.values())
        for index in roles.texts:  # such as "Active import (kW)" beside each reading
            cells = distinct(table.columns[index][:1000])[0][:20]
            remarks = [(cell, *m) for cell in cells if " " in cell for m in mentions(cell[:200])]
            self.notes += [remark for remark in remarks if not remark[2]][:5]
        self.unit_cells = {index: distinct(table.columns[index]) for index in roles.units}
        self.is_alone = len({quantity.index for quantity in roles.quantities}) == 1
        self.has_factors = any(own_unit(q.meaning) == "factor" for q in roles.quantities)
        self.from_title: dict[str, str] = {}  # the quantity that took each unit of the title

    def convert(self, quantity: Quantity, given: str | None, filled: Mask) -> Conversion:
        """`given` is the unit in the quantity's own brackets, from the file or from the user."""
        own = own_unit(quantity.meaning)
        if given is None:
            unit = self._in_heading(quantity, own)
        elif (unit := parse_unit(given, own)) is None or not unit.fits(own):
            raise self._misfit(quantity, given)
        elif quantity.is_named and unit.kind != "money":
            return self._overrule(quantity, unit, own)
        elif quantity.is_named:
            unit = _combined(unit, self._in_heading(quantity, own))
        if (by_row := self._in_column(quantity, unit, own, filled)) is not None:
            return by_row
        if unit is None or unit.kind == "money" or (own[:4] == "per " and unit.money is None):
            unit = _combined(unit, self._in_title(quantity, own, unit))
        return Conversion() if unit is None else self._conversion(quantity, unit)

    def _conversion(self, quantity: Quantity, unit: Unit) -> Conversion:
        if unit.kind == "money" and unit.money != 1:
            raise self._doubt(quantity, f"The file says {unit.text}, but not per what.", "ct/kWh")
        is_energy = unit.kind[:-1] in POWERS and unit.kind[-1] == "h"
        return Conversion(unit.factor * (unit.money or 1), is_energy, unit.kind != "money")

    def _overrule(self, quantity: Quantity, unit: Unit, own: str) -> Conversion:
        for stated, _ in mentions(self.table.headings[quantity.index]):
            if stated.fits(own) and stated.kind != "money" and _worth(stated) != _worth(unit):
                message = f"It is read in {unit.text} as asked, though it says {stated.text}."
                self.table.warn(message, column=quantity.index)
        return self._conversion(quantity, unit)

    def _in_heading(self, quantity: Quantity, own: str) -> Unit | None:
        """The unit in a heading of the publisher's, or in the note that explains that heading."""
        heading = self.table.headings[quantity.index][:200].translate(NARROW)
        if not quantity.is_named:
            return None
        if _MULTIPLE.search(heading):
            raise self._doubt(quantity, "The heading speaks of a multiple of a unit.")
        units = []
        for text in map(str.strip, _BRACKETS.findall(heading)):
            unit = parse_unit(text, own)
            if unit and (unit.kind != "money" or (unit.fits(own) and is_unit(text))):
                units.append(unit)
            elif (len(text) > 1 and is_unit(text)) or _LIKE_A_UNIT.search(text):
                raise self._misfit(quantity, text)
        loose = [_as_price(unit, own) for unit, counted in mentions(heading) if not counted]
        has_measure = any(unit.kind != "money" for unit in units)
        units += [unit for unit in loose if unit.kind == "money" or not has_measure]
        note = re.search(
            rf"(?<!\w){re.escape(heading)}(?:\"?:| in)( .{{1,60}})", self.table.comments
        )
        if not units and note:
            units = [unit for unit, counted in mentions(f"in{note[1]}")[:1] if not counted]
        for unit in units:
            if not unit.fits(own):
                raise self._misfit(quantity, unit.text)
        measures = [unit for unit in units if unit.kind != "money"]
        if len(set(map(_worth, measures))) > 1:
            raise self._doubt(quantity, "The heading names several units.")
        money = min((u for u in units if u.kind == "money"), key=_worth, default=None)
        return _combined(measures[0], money) if measures else money

    def _in_column(
        self, quantity: Quantity, stated: Unit | None, own: str, filled: Mask
    ) -> Conversion | None:
        """The units in a column of them, which may differ from row to row."""
        has_unit = stated is not None and stated.kind != "money"
        if (index := self._unit_column(quantity, own, filled, has_unit)) is None:
            return None
        cells, codes = self.unit_cells[index]
        factors, energies = np.ones(len(cells)), np.zeros(len(cells), bool)
        for code in np.unique(codes[filled]).tolist():
            if (unit := self._cell_unit(cells[code], own)) is None or not unit.fits(own):
                raise self._misfit(quantity, cells[code], int(np.argmax(filled & (codes == code))))
            unit = _combined(unit, stated) or unit
            if stated and has_unit and _worth(unit) != _worth(_combined(stated, unit) or stated):
                conflict = f"The heading says {stated.text}, and the units say {unit.text}."
                raise self._doubt(quantity, conflict)
            if unit.kind == "money":
                unit = _combined(unit, self._in_title(quantity, own, unit)) or unit
            factors[code], energies[code], _ = self._conversion(quantity, unit)
        return Conversion(factors[codes], energies[codes], True)

    def _unit_column(
        self, quantity: Quantity, own: str, filled: Mask, has_unit: bool
    ) -> int | None:
        """The column of units that fits a quantity, or else one that seems meant for it."""
        beside = quantity.index + 1
        candidates = [beside] if beside in self.unit_cells else []
        if self.is_alone or not has_unit:
            candidates += list(self.unit_cells)[:10]
        meant = None
        for index in candidates:
            cells, codes = self.unit_cells[index]
            texts = [cells[code] for code in np.unique(codes[filled])[:100]]
            units = [unit for text in texts if (unit := self._cell_unit(text, own))]
            if any(unit.fits(own) for unit in units):
                return index
            is_power = own in POWERS and any(unit.kind.rstrip("h") in POWERS for unit in units)
            is_its_own = self.is_alone or (
                index == beside and (len(self.unit_cells) > 1 or not units)
            )
            if meant is None and not has_unit and (is_power or (is_its_own and any(texts))):
                meant = index
        return meant

    def _cell_unit(self, text: str, own: str) -> Unit | None:
        unit = parse_unit(text, own)
        return _as_price(unit, own) if unit and self.is_alone else unit

    def _in_title(self, quantity: Quantity, own: str, stated: Unit | None) -> Unit | None:
        """The unit in the text around the table, if that leaves no doubt."""
        notes = [
            (line, unit) for line, unit, counted in self.notes if unit.fits(own) and not counted
        ]
        if stated and stated.kind != "money":  # only whether it is in cents is still open
            return next((unit for _, unit in notes if unit.money == 0.01), None)
        if own not in (*POWERS, "factor", "per MWh", "per MVArh"):
            notes = [(line, unit) for line, unit in notes if own == "pu" and unit.factor != 1]
        measures = [note for note in notes if note[1].kind != "money"]
        if not notes:
            self._refuse_stray_units(quantity, own)
            return None
        line, unit = (measures or notes)[0]
        unit = _combined(unit, next((u for _, u in notes if u.kind == "money"), None)) or unit
        title, name = f"The text {line[:80]!r}", keyword(quantity.meaning)
        if len({_worth(unit) for _, unit in measures}) > 1:
            raise self._doubt(quantity, "The text around the table names several units.")
        if _worth(unit) != (own, 1.0):
            other = self.from_title.setdefault(unit.text, name)
            if own == "pu" or (other != name and not _FOR_ALL.search(line)):
                raise self._doubt(quantity, f"{title} may not be about this column.", unit.text)
            if _MULTIPLE.search(line):
                raise self._doubt(quantity, f"{title} speaks of a multiple of a unit.")
            if f"{name} {unit.text}" not in self.from_title:
                self.from_title[f"{name} {unit.text}"] = name
                self.table.warn(f"{name} is read in {unit.text}, as the text {line[:80]!r} says.")
        return unit

    def _refuse_stray_units(self, quantity: Quantity, own: str) -> None:
        """A title's kW may be meant for kVAr as well, and its % for a column that is no factor."""
        for line, unit, counted in self.notes:
            is_power = unit.kind.rstrip("h") in (*POWERS, "unknown")
            if own in POWERS:
                is_share = unit.kind == "factor" and not counted and not self.has_factors
                is_stray = is_share or (is_power and unit.factor != 1)
            elif own == "factor":
                is_stray = is_power and quantity.is_named and self.is_alone and not counted
            else:
                is_price = unit.fits(own) or unit.kind == "per unknown"
                is_stray = own[:4] == "per " and is_price and _worth(unit) != (own, 1.0)
            if is_stray:
                raise self._doubt(
                    quantity,
                    f"The text {line[:80]!r} speaks of {unit.text}, but a column with no unit is "
                    f"read as {'a factor' if own == 'factor' else own}.",
                )

    def _misfit(self, quantity: Quantity, text: str, row: int | None = None) -> InputError:
        name, own = keyword(quantity.meaning), own_unit(quantity.meaning)
        message = f"{name} cannot be in {text[:60]!r}. It takes {choices(own)}."
        if own in POWERS:
            message += f" It also takes an energy per period, such as k{own[1:]}h."
        if own == "factor":
            option = self._option(quantity, PEAK)
            message += f" To use the profile's shape alone, pass {option}."
        elif row is not None:
            message += " If only some rows are meant, choose them with --where 'HEADING=VALUE'."
        elif quantity.is_named:
            message += f" If the file's unit is wrong, pass {self._option(quantity, own)}."
        return self.table.error(message, row=row, column=quantity.index)

    def _doubt(self, quantity: Quantity, cause: str, example: str = "") -> InputError:
        own = own_unit(quantity.meaning)
        option = self._option(quantity, example or {"factor": PEAK}.get(own, own.replace("M", "k")))
        return self.table.error(f"{cause} Give the unit, as in {option}.", column=quantity.index)

    def _option(self, quantity: Quantity, unit: str) -> str:
        field = _BRACKETS.sub("", quantity.meaning).strip()
        return flag("--column", self.table.headings[quantity.index], f"{field} [{unit}]")


def warn_of_register(table: Table, index: int, energies: Sequence[float] | Numbers) -> None:
    steps = np.diff(energies)
    if len(steps) >= 3 and (steps >= 0).all() and 0 < 20 * steps.max() < energies[0]:
        message = "It only ever rises, like a meter's register, but is read as energy per period."
        table.warn(message, column=index)


def _worth(unit: Unit) -> tuple[str, float]:
    return unit.kind, round(unit.factor * (unit.money or 1), 12)


def _combined(first: Unit | None, second: Unit | None) -> Unit | None:
    """A price's money and its "per" may be stated in different places. The first place wins."""
    if first is None or second is None:
        return first or second
    measure = second if first.kind == "money" else first
    return measure._replace(money=first.money or second.money)


def _as_price(unit: Unit, own: str) -> Unit:
    """Beside a price, as in "price_kwh", an energy is what it is per. CAISO heads prices MW."""
    if own == "per MWh" and (unit.kind == "MWh" or _worth(unit) == ("MW", 1.0)):
        return Unit(unit.text, own, 1 / unit.factor)
    return unit
