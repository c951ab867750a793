"""Batteries from the rows of a table."""

from collections.abc import Collection, Mapping
from math import isnan

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.batteries import EXAMPLE, Battery
from ldfjax.io.elements import terms
from ldfjax.io.elements.headings import Vocabulary
from ldfjax.io.elements.records import Records
from ldfjax.io.elements.sheets import read_contents, refuse_others
from ldfjax.io.tabular import TableSource
from ldfjax.io.tabular.layout import tidy
from ldfjax.io.tabular.table import TEXT, Numbers, Table
from ldfjax.io.tabular.units import squashed
from ldfjax.io.unmodelled import Unmodelled
from ldfjax.network.storage import STORAGE_FIELDS

_FLAG = "--storage-column"
_POWERS = ("power", "charge_power", "discharge_power")
_LEVELS = ("initial", "final", "final_max", "floor", "ceiling")
_HOURS = {"per day": 24.0, "per month": 730.0}


def read_batteries(
    source: TableSource,
    columns: Mapping[str, str] | None,
    ignore: Collection[str],
    notes: list[str],
) -> list[Battery]:
    """The batteries in service in a file, whose other tables may be those of a feeder."""
    vocabulary = Vocabulary(terms.BATTERY, columns, _FLAG)
    contents = read_contents(source, vocabulary, ("bus", "power", "energy"), notes)
    vocabulary.check_all_met()
    tables = list(filter(_is_of_batteries, contents.tables))
    if not tables:
        refuse_others(contents, vocabulary, "bus", "energy", what="A table of batteries")
    others = [records.table.name for records in contents.tables if records not in tables]
    others += [sheet.name for sheet in contents.other_tables()]
    notes += [f"{name}: Left out a table of another kind." for name in others]
    found, unmodelled = [], Unmodelled()
    for records in tables:
        records.leave_out_totals("bus")
        found += _batteries(records)
        records.account_for_the_rest(unmodelled, ignore, ("remark", "name", "duration"))
    unmodelled.refuse(ignore)
    return found


def parse_battery(text: str) -> list[Battery]:
    """The battery that a command line describes.

    >>> parse_battery("bus=27, power=300 kW, energy=0.9MWh, efficiency=50%")[0].numbers
    {'power': 0.3, 'energy': 0.9, 'efficiency': 0.5}
    """
    text = text.encode(errors="replace").decode()
    name, vocabulary = f"--battery {text[:80]!r}", Vocabulary(terms.BATTERY, None, flag="")
    headings, cells = [], []
    for part in filter(str.strip, text.split(",")):
        key, _, value = map(str.strip, part.partition("="))
        if not value:
            raise InputError(f"{name}: {part[:60]!r} is not FIELD=VALUE, as in {EXAMPLE}.")
        if not vocabulary.is_heading(key):
            fields = listing(["bus", "id", *STORAGE_FIELDS], most=20)
            raise InputError(f"{name}: A battery has no field {key[:60]!r}. It has {fields}.")
        headings.append(key)
        cells.append(np.array([value], TEXT))
    typed = [np.zeros(1, bool) for _ in cells]
    records = Records(
        tidy(_Option(name, headings, cells, np.ones(1, int), typed, ",")), vocabulary, []
    )
    if "bus" not in records or not any(name in records for name in _POWERS):
        raise InputError(f"{name}: A battery needs a bus, a power and an energy, as in {EXAMPLE}.")
    if "energy" not in records and "duration" not in records:
        raise InputError(f"{name}: A battery needs an energy, as in {EXAMPLE}.")
    return _batteries(records)


class _Option(Table):
    """The one row that an option stands for."""

    def place(self, row: int | None = None, column: int | None = None) -> str:
        return self.name if column is None else f"{self.name}, {self.headings[column][:60]}"


def _is_of_batteries(records: Records) -> bool:
    return "bus" in records and ("energy" in records or "duration" in records)


def _batteries(records: Records) -> list[Battery]:
    has_both = "charge_power" in records and "discharge_power" in records
    records.require("bus", *["power"] * (not has_both), what="A table of batteries")
    numbers = _sizes(records)
    numbers |= _levels(records, numbers["energy"]) | _losses(records)
    found = []
    rows = zip(records.labels("name"), records.labels("bus"), records.in_service(), strict=True)
    for row, (label, bus, in_service) in enumerate(rows):
        given = {name: float(x[row]) for name, x in numbers.items() if not isnan(x[row])}
        missing = ["bus"] * (bus == "") + [
            name for name in ("power", "energy") if name not in given
        ]
        if in_service and missing:
            raise records.error(f"This battery has no {listing(missing)}.", row)
        if in_service:
            found.append(Battery(None if label == "" else label, bus, given))
    return found


def _quantity(records: Records, name: str) -> tuple[Numbers, str]:
    """A column that has the name of a field is in MW or MWh, unless the table has other units."""
    others = {*records.stated.values()} & {"kw", "w", "kwh", "wh"}
    others |= records.title_units() & {"kw", "kwh", "wh"}
    is_field = name in records and squashed(records.heading(name)) == squashed(name)
    has_default = is_field and name in STORAGE_FIELDS and not others
    return records.quantity(name, squashed(STORAGE_FIELDS[name].unit) if has_default else None)


def _sizes(records: Records) -> dict[str, Numbers]:
    sizes = {name: _quantity(records, name)[0] for name in (*_POWERS, "energy", "s_max")}
    larger = np.maximum(sizes["charge_power"], sizes["discharge_power"])
    sizes["power"] = np.where(np.isnan(sizes["power"]), larger, sizes["power"])
    if "energy" not in records:
        sizes["energy"] = sizes["power"] * records.quantity("duration")[0]
    return sizes


def _levels(records: Records, capacity: Numbers) -> dict[str, Numbers]:
    """The energies that are given in MWh or as shares of the capacity."""
    levels = {}
    for name in _LEVELS:
        column = name if name in records else f"{name}_soc"
        numbers, kind = _quantity(records, column)
        if kind in ("share", "pu"):
            for row in np.flatnonzero(numbers > 1).tolist():
                option = records.vocabulary.advice(records.heading(column), f"{column} [%]")
                way_out = f"give {option}" if records.vocabulary.flag else "put % after the number"
                raise records.error(f"This is more than full. For percent, {way_out}.", row, column)
            numbers = numbers * capacity
        levels[name] = numbers
    # `energy` is the most that a battery holds. With no word on its start, it is half full.
    ceiling = levels.pop("ceiling")
    half = np.minimum(np.fmax(capacity / 2, levels["floor"]), ceiling)
    initial = np.where(np.isnan(levels["initial"]), half, levels["initial"])
    return levels | {"energy": np.where(ceiling < capacity, ceiling, capacity), "initial": initial}


def _losses(records: Records) -> dict[str, Numbers]:
    losses = {
        name: records.quantity(name)[0]
        for name in ("efficiency", "discharge_efficiency", "wear_cost")
    }
    if "efficiency" not in records and "charge_efficiency" in records:
        losses["efficiency"] = records.quantity("charge_efficiency")[0]
        if "discharge_efficiency" not in records:
            losses["discharge_efficiency"] = np.ones(len(records))
            records.notes.append(f"{records.table.name}: Only charging has an efficiency.")
    elif "efficiency" not in records and "discharge_efficiency" not in records:
        both_ways = records.quantity("round_trip")[0]
        losses["efficiency"] = np.sign(both_ways) * np.sqrt(np.abs(both_ways))
    share, period = records.quantity("self_discharge")
    hours = _HOURS.get(period, 1.0)
    is_share = (share > 0) & (share < 1) & (hours != 1)  # Storage refuses what is not
    losses["self_discharge"] = np.where(is_share, 1 - np.abs(1 - share) ** (1 / hours), share)
    return losses
