"""From a table, wide (a column per label) or long (a row per label), to series of numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.checks import unlikely_size
from ldfjax.io.scenarios.columns import (
    QUANTITIES,
    Column,
    keyword,
    locate_column,
    own_unit,
    refuse_zero_rating,
    split_heading,
)
from ldfjax.io.scenarios.conversion import PEAK, Conversion, Converter
from ldfjax.io.scenarios.dates import HOUR
from ldfjax.io.scenarios.options import Options
from ldfjax.io.scenarios.roles import ELEMENTS, Quantity, sort_columns
from ldfjax.io.scenarios.rows import (
    Rows,
    advice_on_repeats,
    clock_advice,
    group,
    read_rows,
    warn_of_dropping,
)
from ldfjax.io.scenarios.stamps import Stamps
from ldfjax.io.scenarios.timeline import GIVE_HOURS, Timeline, agreed, that_work, timeline
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Indices, Mask, Numbers, distinct
from ldfjax.io.tabular.units import spelled, units_in
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS
from ldfjax.network.labels import NOUNS

_REGISTER = re.compile(r" ?\bregister\b ?")


@dataclass
class Series:
    """What a table says, with one entry per scenario everywhere."""

    table: Table  # with no columns: only each scenario's first line, for messages
    labels: list[str]
    weights: Numbers | None
    columns: list[tuple[Column, Numbers]]
    stamps: Stamps | None  # their first reading
    lines: list[Timeline]  # one for each reading of the dates that works
    refusal: str  # why none does
    hours: Numbers | None  # from a column of durations, or from the user

    def timelines(self) -> list[Timeline]:
        if not self.lines:
            raise InputError(self.refusal)
        hours = self.hours
        return [
            line if hours is None else line._replace(length=hours * HOUR) for line in self.lines
        ]

    def keep(self, kept: Mask) -> None:
        self.table, self.lines = self.table.take(kept), [line.take(kept) for line in self.lines]
        self.labels = [self.labels[at] for at in np.flatnonzero(kept).tolist()]
        self.columns = [(column, values[kept]) for column, values in self.columns]
        self.weights, self.hours = (x if x is None else x[kept] for x in (self.weights, self.hours))


class _Energy(NamedTuple):
    """A column of a series that is still to become a power."""

    quantity: Quantity
    unit: str  # as the user or the heading gives it
    rows: Mask  # the scenarios that are given as energies


def read_series(table: Table, feeder: Feeder, options: Options) -> Series:
    table = replace(table, decimal=options.decimal)
    rows = read_rows(table, *sort_columns(table, options))
    labels, scenarios = group(rows)
    first_rows = np.unique(scenarios, return_index=True)[1]
    readings, lines = [reading.take(first_rows) for reading in rows.readings], []
    try:
        if not readings:
            raise InputError(f"The rows have no time stamps. {GIVE_HOURS}")
        lines = that_work(readings, lambda r: timeline(r, labels, advice_on_repeats(rows)))
        refusal = ""
    except InputError as error:
        refusal = str(error)
    hours = _stated_hours(rows, first_rows)
    lacks_lengths = hours is None and (not lines or np.isnan(lines[0].length).any())
    if options.hours and (lacks_lengths or not options.is_joined):
        hours = np.full(len(labels), float(options.hours))
    bare = replace(rows.table, columns=[], stored=[]).take(first_rows)
    series = Series(bare, labels, None, [], next(iter(readings), None), lines, refusal, hours)
    gatherer = _Gatherer(rows, series, scenarios, feeder, options)
    gatherer.gather()
    return series


def targets(column: Column) -> set[Any]:
    """What a column sets. Factors of different kinds multiply, but a value is set only once."""
    return {column[:3]} if column.scales else {(f, column.position) for f in column.fields}


class _Gatherer:
    """Gives a series one column, in the order of the scenarios, for each field and label."""

    def __init__(
        self, rows: Rows, series: Series, scenarios: Indices, feeder: Feeder, options: Options
    ) -> None:
        self.rows, self.table, self.series, self.scenarios = rows, rows.table, series, scenarios
        self.feeder, self.options = feeder, options
        self.converter, self.taken = Converter(rows.table, rows.roles), set[Any]()
        self.energies: dict[int, _Energy] = {}  # by the place in the series
        self.first_gap: InputError | None = None

    def gather(self) -> None:
        for index in self.rows.roles.weights:
            given = self.rows.numbers[index]
            for row in np.flatnonzero((given < 0) | np.isinf(given)).tolist():
                raise self.table.error(
                    "A weight must be finite and not negative.", row=row, column=index
                )
            filled = np.flatnonzero(~np.isnan(given))
            self.series.weights = self._ordered(index, filled, given[filled], None)
        for quantity in self.rows.roles.quantities:
            self._add(quantity)
        kept = self._complete_scenarios()
        self.series.keep(kept)
        for at, energy in self.energies.items():
            column, values = self.series.columns[at]
            self.series.columns[at] = column, self._power(energy, values, energy.rows[kept])
        if any(_REGISTER.search(energy.unit) for energy in self.energies.values()):
            # The reading that closes the last period, or opens the first, is no period itself.
            self.series.keep(~np.isnan([values for _, values in self.series.columns]).any(axis=0))

    def _add(self, quantity: Quantity) -> None:
        table, index, numbers = self.table, quantity.column, self.rows.numbers[quantity.column]
        try:
            own_label, unit = split_heading(self.feeder, quantity.meaning)
        except InputError as error:
            raise table.error(error, column=index) from None
        of_peak = unit == PEAK and own_unit(quantity.meaning) == "factor"
        given = unit and _REGISTER.sub("", unit)
        conversion = (
            None if of_peak else self.converter.convert(quantity, given, ~np.isnan(numbers))
        )
        scale, is_energy = conversion or Conversion(1.0, False)
        numbers, is_energy = numbers * scale, np.broadcast_to(is_energy, numbers.shape)
        if given != unit and not is_energy.any():
            raise table.error("A register counts energy, as in [kWh register].", column=index)

        for label, rows in self._rows_by_label(quantity, numbers):
            values = numbers[rows]
            try:
                column = locate_column(self.feeder, quantity.meaning, label or own_label)
                refuse_zero_rating(column, values)
            except InputError as error:
                raise table.error(error, row=rows[0] if label else None, column=index) from None
            if targets(column) & self.taken:
                raise table.error("An earlier column sets the same thing.", column=index)
            self.taken |= targets(column)
            if of_peak:
                if not 0 < values.max() < np.inf:
                    raise table.error("It has no peak above zero to divide by.", column=index)
                values = values / values.max()
            elif not conversion and (cause := unlikely_size(self.feeder, column, values)):
                raise self.converter.ask(quantity, f"{cause}, and it has no unit.")
            if is_energy[rows].any():
                scenarios = np.isin(
                    np.arange(len(self.series.labels)), self.scenarios[rows[is_energy[rows]]]
                )
                self.energies[len(self.series.columns)] = _Energy(quantity, unit or "", scenarios)
            self.series.columns.append((column, self._ordered(index, rows, values, label)))

    def _rows_by_label(self, quantity: Quantity, numbers: Numbers) -> Iterator[tuple[Any, Indices]]:
        """The rows that hold a column's numbers, by the label beside them, if there is one."""
        filled, elements = np.flatnonzero(~np.isnan(numbers)), self.rows.roles.elements
        fields, _ = QUANTITIES[keyword(quantity.meaning)]
        per = "" if ":" in quantity.meaning else FIELDS[fields[0]].per
        if per not in elements:
            if elements and per in ELEMENTS.values():
                message = f"No column headed {NOUNS[per]} says whose number this is."
                raise self.table.error(message, column=quantity.column)
            return iter([(None, filled)])
        labels, codes = distinct(self.table.columns[elements[per]][filled])
        if "" in labels:
            row = filled[np.argmax(codes == labels.index(""))]
            raise self.table.error(f"This row names no {NOUNS[per]}.", row=row)
        groups = np.split(filled[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes)))
        return zip(labels, groups, strict=False)

    def _ordered(self, index: int, rows: Indices, values: Numbers, label: str | None) -> Numbers:
        """A column's numbers by scenario, with NaN for a scenario that has none."""
        labels, scenarios = self.series.labels, self.scenarios[rows]
        series = np.full(len(labels), np.nan)
        series[scenarios] = values
        whose = "" if label is None else f" for {label}"
        # What belongs to no label, such as a weight, may be repeated on each row of its scenario.
        is_twice = np.bincount(scenarios)[scenarios] > 1 if label else values != series[scenarios]
        if is_twice.any():
            at, advice = np.argmax(is_twice), clock_advice(self.rows.readings, rows[is_twice])
            message = f"Scenario {labels[scenarios[at]]} has more than one number{whose}.{advice}"
            raise self.table.error(message, row=rows[at], column=index)
        if len(lacking := np.flatnonzero(np.isnan(series))) and not self.first_gap:
            names = listing((labels[at] for at in lacking.tolist()), 5)
            self.first_gap = (
                self.table.error(f"No number{whose} in scenario {names}.", column=index)
                if self.rows.roles.elements
                else self.table.fault(int(lacking[0]), index, [index])
            )
        return series

    def _complete_scenarios(self) -> Mask:
        """The scenarios that have all their numbers, if the user lets the others go."""
        series, options = self.series, self.options
        columns = [v for _, v in series.columns] + [series.weights] * (series.weights is not None)
        kept = ~np.isnan(columns).any(axis=0)
        if kept.all():
            return kept
        steps = np.unique(np.diff(np.sort(series.lines[0].start[kept]))) if series.lines else []
        own = np.median(series.lines[0].length) if series.lines else np.nan
        if len(steps) == 1 and kept.sum() > 2 and steps[0] > own:  # hourly prices in quarter-hours
            if options.hours == steps[0] / HOUR:
                series.lines = [x._replace(length=x.length * 0 + steps[0]) for x in series.lines]
                return kept
            if not (options.hours and options.align):
                raise InputError(
                    f"{self.first_gap} Only one row in {steps[0] / own:g} has numbers. If each "
                    f"holds until the next, pass --hours {steps[0] / HOUR:g}. To leave out the "
                    f"time between them, pass --align --hours {own / HOUR:g}."
                )
        if not (options.align and series.stamps and kept.any()):
            rows = np.flatnonzero(~kept[self.scenarios])
            advice = " --align leaves such rows out." * bool(series.stamps and kept.any())
            raise InputError(f"{self.first_gap}{advice}{clock_advice(self.rows.readings, rows)}")
        labels = [series.labels[at] for at in np.flatnonzero(~kept).tolist()]
        warn_of_dropping(series.table.take(~kept), labels, "numbers are missing")
        return kept

    def _power(self, energy: _Energy, values: Numbers, is_energy: Mask) -> Numbers:
        """The mean power, from energies per period or from a meter's running total."""
        series, index = self.series, energy.quantity.column
        try:
            lengths = [x.length for x in series.timelines()] if series.hours is None else []
            hours = agreed(lengths) / HOUR if lengths else series.hours
            if hours is None or np.isnan(hours).any():
                raise InputError(f"One time stamp gives no duration. {GIVE_HOURS}")
        except InputError as error:
            message = f"An energy needs the length of its period. {error}"
            raise self.table.error(message, column=index) from None
        order = np.argsort(series.lines[0].start) if series.lines else np.arange(len(values))
        rises = np.diff(values[order])
        if _REGISTER.search(energy.unit):
            if not len(rises) or (rises < 0).any():
                message = "A register needs two readings or more, and never falls."
                raise self.table.error(message, column=index)
            ends = bool(series.stamps and series.stamps.ends)
            times = [np.diff((x.start + ends * x.length)[order]) / HOUR for x in series.lines]
            power = np.full(len(values), np.nan)
            power[order[1:] if ends else order[:-1]] = rises / (
                agreed(times) if times else hours[1:]
            )
            return power
        only_rises = len(rises) > 1 and (rises >= 0).all() and rises.any()
        is_large = only_rises and (10 * rises.max() < values[order[0]] or (rises > 0).sum() > 20)
        if is_large and "period" not in energy.unit:
            names = units_in(f"({energy.unit}) {self.table.headings[index]} {self.table.comments}")
            unit = spelled(next((name for name in names if name.endswith("h")), "kwh"))
            cause = (
                "It only ever rises, so it could be a meter's register or the energy per period."
            )
            raise self.converter.ask(
                energy.quantity, cause, f"{unit} register", f"{unit} per period"
            )
        return values / np.where(is_energy, hours, 1)


def _stated_hours(rows: Rows, first_rows: Indices) -> Numbers | None:
    table = rows.table
    for index in rows.roles.durations:
        heading = table.headings[index].lower()
        size = 60 if "min" in heading else HOUR if re.search(r"sec|[_(\[]s\b", heading) else 1
        [hours] = table.numbers([index])
        for row in np.flatnonzero((hours <= 0) | np.isinf(hours)).tolist():
            raise table.error("A duration must be finite and above zero.", row=row, column=index)
        return hours[first_rows] / size
    return None
