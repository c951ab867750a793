"""From a table, wide (a column per label) or long (a row per label), to series of numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.checks import unlikely_size
from ldfjax.io.scenarios.clocks import clock_advice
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
from ldfjax.io.scenarios.energies import only_rises, register_power
from ldfjax.io.scenarios.options import Options
from ldfjax.io.scenarios.roles import ELEMENTS, Quantity, sort_columns
from ldfjax.io.scenarios.rows import (
    Rows,
    advice_on_repeats,
    group,
    read_rows,
    warn_of_dropping,
)
from ldfjax.io.scenarios.timeline import Periods
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Indices, Mask, Numbers, distinct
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
    periods: Periods

    def is_complete(self) -> Mask:
        weights = [] if self.weights is None else [self.weights]
        return ~np.logical_or.reduce(np.isnan([*(values for _, values in self.columns), *weights]))

    def keep(self, kept: Mask) -> None:
        self.table, self.periods = self.table.take(kept), self.periods.take(kept)
        self.labels = list(compress(self.labels, kept))
        self.columns = [(column, values[kept]) for column, values in self.columns]
        self.weights = None if self.weights is None else self.weights[kept]


class _Energy(NamedTuple):
    """A column of a series that is still to become a power."""

    quantity: Quantity
    unit: str  # in the brackets of its meaning
    stated: str  # as the file gives it, wherever that is
    scenarios: Mask  # that are given as energies


def read_series(table: Table, feeder: Feeder, options: Options) -> Series:
    table = replace(table, decimal=options.decimal)
    rows = read_rows(table, *sort_columns(table, options))
    labels, scenarios = group(rows)
    first_rows = np.unique(scenarios, return_index=True)[1]
    periods = Periods.of(
        [r.take(first_rows) for r in rows.readings], labels, advice_on_repeats(rows)
    )
    hours = _stated_hours(rows, first_rows)
    has_lengths = hours is not None or any(line.length[0] > 0 for line in periods.lines)
    if options.hours and not (has_lengths and options.is_joined):
        hours = np.full(len(labels), float(options.hours))
    bare = replace(rows.table, columns=[], stored=[]).take(first_rows)
    series = Series(bare, labels, None, [], periods._replace(hours=hours))
    _Gatherer(rows, series, scenarios, feeder, options).gather()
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
            given, rule = self.rows.numbers[index], "A weight must be finite and not negative."
            for row in np.flatnonzero((given < 0) | np.isinf(given)).tolist():
                raise self.table.error(rule, row=row, column=index)
            filled = np.flatnonzero(~np.isnan(given))
            self.series.weights = self._ordered(index, filled, given[filled], None)
        for quantity in self.rows.roles.quantities:
            self._add(quantity)
        kept = self._complete_scenarios()
        self.series.keep(kept)
        for at, energy in self.energies.items():
            column, values = self.series.columns[at]
            self.series.columns[at] = column, self._power(energy, values, energy.scenarios[kept])
        if any(_REGISTER.search(energy.unit) for energy in self.energies.values()):
            # The reading that closes the last period, or opens the first, is no period itself.
            self.series.keep(self.series.is_complete())

    def _add(self, quantity: Quantity) -> None:
        table, index, numbers = self.table, quantity.column, self.rows.numbers[quantity.column]
        try:
            own_label, unit = split_heading(self.feeder, quantity.meaning)
        except InputError as error:
            raise table.error(error, column=index) from None
        of_peak = unit == PEAK and own_unit(quantity.meaning) == "factor"
        given, filled = unit and _REGISTER.sub("", unit), ~np.isnan(numbers)
        conversion = None if of_peak else self.converter.convert(quantity, given, filled)
        scale, is_energy, stated = conversion or Conversion(1.0, False, "")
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
                scenarios = np.zeros(len(self.series.labels), bool)
                scenarios[self.scenarios[rows]] = is_energy[rows]
                energy = _Energy(quantity, unit or "", stated, scenarios)
                self.energies[len(self.series.columns)] = energy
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
        kept = series.is_complete()
        if kept.all():
            return kept
        if self._fills_every_nth(kept):
            return kept
        can_align = series.periods.stamps is not None and kept.any()
        if not (options.align and can_align):
            advice = (
                " --align leaves out such rows, and the time that they cover." if can_align else ""
            )
            advice += clock_advice(self.rows.readings, np.flatnonzero(~kept[self.scenarios]))
            raise InputError(f"{self.first_gap}{advice}")
        labels = list(compress(series.labels, ~kept))
        warn_of_dropping(series.table.take(~kept), labels, "numbers are missing")
        return kept

    def _fills_every_nth(self, kept: Mask) -> bool:
        """Whether numbers hold for longer than their rows, as hourly prices in quarter-hours."""
        periods, hours = self.series.periods, self.options.hours
        if not periods.lines or min(kept.sum(), (~kept).sum()) < 2:
            return False
        step = np.diff(np.sort(periods.lines[0].start[kept])).min()
        own = np.median(periods.lines[0].length)
        if not step >= 2 * own or (hours == own / HOUR and self.options.align):
            return False
        if hours != step / HOUR:
            raise InputError(
                f"{self.first_gap} Only one row in {step / own:g} has numbers. If each holds "
                f"until the next, pass --hours {step / HOUR:g}. To leave out the time between "
                f"them, pass --align --hours {own / HOUR:g}."
            )
        lines = [line._replace(length=np.full(len(kept), step)) for line in periods.lines]
        self.series.periods = periods._replace(lines=lines)
        return True

    def _power(self, energy: _Energy, values: Numbers, is_energy: Mask) -> Numbers:
        periods, index = self.series.periods, energy.quantity.column
        try:
            hours = periods.lengths()
        except InputError as error:
            message = f"An energy needs the length of its period. {error}"
            raise self.table.error(message, column=index) from None
        if _REGISTER.search(energy.unit):
            if (np.diff(values[periods.order(len(values))]) < 0).any() or len(values) < 2:
                rule = "A register needs two readings or more, and never falls."
                raise self.table.error(rule, column=index)
            return register_power(values, periods)
        if "period" not in energy.unit and only_rises(values, periods):
            unit = energy.stated
            cause = "It only ever rises, so it could be a meter's register or energy per period."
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
