"""From a table, wide (a column per label) or long (a row per label), to series of numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.clocks import HOUR, Mask
from ldfjax.io.scenarios.columns import (
    QUANTITIES,
    Column,
    keyword,
    locate_column,
    own_unit,
    refuse_zero_rating,
    split_heading,
)
from ldfjax.io.scenarios.conversion import PEAK, Conversion, Converter, warn_of_register
from ldfjax.io.scenarios.grouping import Indices, group, where_advice
from ldfjax.io.scenarios.options import Options
from ldfjax.io.scenarios.roles import ELEMENTS, Quantity, Roles, sort_columns
from ldfjax.io.scenarios.rows import Rows, read_rows
from ldfjax.io.scenarios.stamps import Stamps
from ldfjax.io.scenarios.summaries import among_names
from ldfjax.io.scenarios.timeline import settle, timeline
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Numbers, distinct
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS
from ldfjax.network.labels import NOUNS


class Series(NamedTuple):
    """What a table says, with one entry per scenario everywhere."""

    table: Table  # with no columns: only each scenario's first line, for messages
    labels: list[str]
    weights: Numbers | None
    columns: list[tuple[Column, Numbers]]
    readings: list[Stamps]
    hours: Numbers | None  # from a column of durations
    advice: str  # on rows that share a time


def read_series(table: Table, feeder: Feeder, options: Options) -> Series:
    roles = sort_columns(table, feeder, options)
    rows = read_rows(table, roles, options)
    labels, scenarios = group(rows.table, roles, rows.readings)
    first_rows = np.unique(scenarios, return_index=True)[1]
    series = Series(
        replace(rows.table, columns=[], stored=[]).take(first_rows),
        labels,
        _weights(rows, roles, scenarios, labels),
        [],
        [reading.take(first_rows) for reading in rows.readings],
        _stated_hours(rows.table, roles, first_rows),
        where_advice(rows.table, roles),
    )
    gatherer = _Gatherer(rows, roles, series, scenarios, feeder, options)
    for quantity in roles.quantities:
        gatherer.add(quantity, rows.in_percent.get(quantity.index))
    if roles.elements and not (series.readings or roles.keeps_all_rows):
        numbers = np.transpose([values for _, values in series.columns])
        for scenario in among_names(numbers, labels):
            message = f"{labels[scenario][:60]!r} sums up the other scenarios. Delete its rows."
            raise series.table.error(message, row=scenario)
    return series


def targets(column: Column) -> set[Any]:
    """What a column sets. Factors of different kinds multiply, but a value is set only once."""
    return {column[:3]} if column.scales else {(f, column.position) for f in column.fields}


class _Gatherer:
    """Gives a series one column, in the order of the scenarios, for each field and label."""

    def __init__(
        self,
        rows: Rows,
        roles: Roles,
        series: Series,
        scenarios: Indices,
        feeder: Feeder,
        options: Options,
    ) -> None:
        self.table, self.numbers, self.roles = rows.table, rows.numbers, roles
        self.series, self.scenarios, self.feeder, self.options = series, scenarios, feeder, options
        self.converter, self.taken = Converter(rows.table, roles), set[Any]()
        self.hours: Numbers | None = series.hours

    def add(self, quantity: Quantity, in_percent: Mask | None) -> None:
        table, index, numbers = self.table, quantity.index, self.numbers[quantity.index]
        try:
            own_label, unit = split_heading(self.feeder, quantity.meaning)
        except InputError as error:
            raise table.error(error, column=index) from None
        of_peak = unit == PEAK and own_unit(quantity.meaning) == "factor"
        if of_peak or (in_percent is not None and in_percent.all()):
            conversion = Conversion(is_stated=True)
        else:
            conversion = self.converter.convert(quantity, unit, ~np.isnan(numbers))
        factor = conversion.factor
        numbers = numbers * (factor if in_percent is None else np.where(in_percent, 0.01, factor))
        is_energy = np.broadcast_to(conversion.is_energy, numbers.shape)

        for label, rows in self._rows_by_label(quantity, numbers).items():
            values = numbers[rows]
            try:
                column = locate_column(
                    self.feeder, quantity.meaning, own_label if label is None else label
                )
                refuse_zero_rating(column, values)
            except InputError as error:
                raise table.error(
                    error, row=None if label is None else rows[0], column=index
                ) from None
            if targets(column) & self.taken:
                raise table.error("An earlier column sets the same thing.", column=index)
            self.taken |= targets(column)
            if is_energy[rows].any():
                warn_of_register(table, index, values)
                values = values / np.where(
                    is_energy[rows], self._hours(index)[self.scenarios[rows]], 1
                )
            if of_peak:
                if not 0 < values.max() < np.inf:
                    raise table.error("It has no peak above zero to divide by.", column=index)
                values = values / values.max()
            ordered = _ordered(
                table, index, rows, values, self.scenarios, self.series.labels, label
            )
            self.series.columns.append((column._replace(has_unit=conversion.is_stated), ordered))

    def _rows_by_label(self, quantity: Quantity, numbers: Numbers) -> dict[Any, Indices]:
        """The rows that hold a column's numbers, by the label beside them, if there is one."""
        filled, elements = np.flatnonzero(~np.isnan(numbers)), self.roles.elements
        fields, _ = QUANTITIES[keyword(quantity.meaning)]
        per = "" if ":" in quantity.meaning else FIELDS[fields[0]].per
        if per not in elements:
            if elements and per in ELEMENTS.values():
                message = f"No column headed {NOUNS[per]} says whose number this is."
                raise self.table.error(message, column=quantity.index)
            return {None: filled}
        labels, codes = distinct(self.table.columns[elements[per]][filled])
        groups = np.split(filled[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes)))
        return dict(zip(labels, groups, strict=False))

    def _hours(self, index: int) -> Numbers:
        """The hours over which each scenario's energy is spread."""
        if self.hours is not None:
            return self.hours
        series = self.series
        try:
            lines = settle(
                series.readings or [None],
                lambda stamps: _timed(stamps, series.labels),
                lambda a, b: np.array_equal(a.length, b.length),
            )
        except InputError as error:
            if self.options.hours is None:
                message = (
                    f"An energy needs the length of its period. {error} Give it with --hours (in "
                    "Python, hours=)."
                )
                raise self.table.error(message, column=index) from None
            self.hours = np.full(len(series.labels), float(self.options.hours))
        else:
            line, self.hours = lines[0], lines[0].length / HOUR
            starts, rows = np.unique(line.start, return_index=True)
            for gap in rows[:-1][np.diff(starts) > line.length[rows[:-1]]][:1].tolist():
                message = "Time is missing after this row. Its energy is taken to be for one step."
                series.table.warn(message, row=gap)
        return self.hours


def _timed(stamps: Stamps | None, labels: Sequence[str]) -> Any:
    if stamps is None:
        raise InputError("The rows have no time stamps.")
    line = timeline(stamps, labels)
    if np.isnan(line.length).any():
        raise InputError("One time stamp gives no duration.")
    return line


def _stated_hours(table: Table, roles: Roles, first_rows: Indices) -> Numbers | None:
    for index in (time.index for time in roles.times if time.kind == "duration"):
        heading = table.headings[index].lower()
        size = 60 if "min" in heading else HOUR if re.search(r"sec|[_(\[]s\b", heading) else 1
        [hours] = table.numbers([index])
        for row in np.flatnonzero((hours <= 0) | np.isinf(hours)).tolist():
            raise table.error("A duration must be finite and above zero.", row=row, column=index)
        return hours[first_rows] / size
    return None


def _weights(rows: Rows, roles: Roles, scenarios: Indices, labels: Sequence[str]) -> Numbers | None:
    for index in roles.weights:
        table, given = rows.table, rows.numbers[index]
        if index in rows.in_percent and "%" not in table.headings[index]:
            given = np.where(rows.in_percent[index], given / 100, given)
        for row in np.flatnonzero((given < 0) | np.isinf(given)).tolist():
            raise table.error("A weight must be finite and not negative.", row=row, column=index)
        filled = np.flatnonzero(~np.isnan(given))
        return _ordered(table, index, filled, given[filled], scenarios, labels)
    return None


def _ordered(
    table: Table,
    index: int,
    rows: Indices,
    values: Numbers,
    scenario_of_row: Indices,
    labels: Sequence[str],
    label: str | None = None,
) -> Numbers:
    """Order a column's numbers by scenario. Each scenario must have exactly one."""
    series, scenarios = np.full(len(labels), np.nan), scenario_of_row[rows]
    series[scenarios] = values
    whose = "" if label is None else f" for {label}"
    # What belongs to no label, such as a weight, may be repeated on each row of its scenario.
    repeated = (
        values != series[scenarios] if label is None else np.bincount(scenarios)[scenarios] > 1
    )
    if repeated.any():
        at = np.argmax(repeated)
        message = f"Scenario {labels[scenarios[at]]} has more than one number{whose}."
        raise table.error(message, row=rows[at], column=index)
    if missing := [labels[scenario] for scenario in np.flatnonzero(np.isnan(series)).tolist()]:
        raise table.error(f"No number{whose} in scenario {listing(missing, 5)}.", column=index)
    return series
