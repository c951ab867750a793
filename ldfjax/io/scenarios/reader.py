"""Scenarios from tables, checked against the feeder."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.opendss import script_path
from ldfjax.io.scenarios import checks, three_phase
from ldfjax.io.scenarios.columns import changed_fields
from ldfjax.io.scenarios.dates import named_zone
from ldfjax.io.scenarios.days import unfold_days
from ldfjax.io.scenarios.joining import join
from ldfjax.io.scenarios.options import Options, Pairs, by_column, pairs, refuse_unmatched
from ldfjax.io.scenarios.roles import is_heading
from ldfjax.io.scenarios.rows import select
from ldfjax.io.scenarios.series import Series, read_series
from ldfjax.io.scenarios.timeline import GIVE_HOURS
from ldfjax.io.tabular import Table, TableSource, read_tables
from ldfjax.io.tabular.table import Numbers, warn
from ldfjax.network import Feeder, ThreePhaseFeeder

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]{0,30}(e[-+]?\d+)?", re.IGNORECASE)
_ROWS_LOOKED_AT = 1000


class Durations(NamedTuple):
    """The periods' lengths. Most uses need none, so a fault in them waits for `hours`."""

    hours: Numbers | None
    message: str = ""  # a warning, or why there are no hours


class Scenarios(NamedTuple):
    """A batched feeder, with a weight and a label for each scenario.

    Attributes:
        feeder: the feeder, with one batch axis.
        weights: `[scenario]`, summing to 1.
        labels: each scenario's name or time stamp, as its file writes it.
        durations: what `hours` goes by; None if there are neither time stamps nor durations.
    """

    feeder: Feeder
    weights: Numbers
    labels: tuple[str, ...]
    durations: Durations | None = None

    @classmethod
    def of(cls, feeder: Feeder) -> "Scenarios":
        """Take a feeder's own scenarios.

        Args:
            feeder: a feeder of any batch shape.

        Returns:
            Its scenarios, equally likely and numbered from 1.
        """
        count = int(np.prod(feeder.batch_shape))
        return cls(feeder, np.full(count, 1 / count), tuple(map(str, range(1, count + 1))))

    def hours(self) -> Numbers:
        """Tell how long each scenario lasts as a period of a horizon, through clock changes.

        A period lasts to the end that its file gives, or else to the next stamp. The last is then
        as long as the one before it. Where a regular series lacks rows, the periods follow on.

        Returns:
            `[scenario]` durations in hours, as `schedule` takes them.

        Raises:
            InputError: if there are no time stamps, or they repeat or are out of order.
        """
        hours, message = self.durations or (None, f"The rows have no time stamps. {GIVE_HOURS}")
        if hours is None:
            raise InputError(message)
        if message:
            warn(message)
        return hours.copy()


def read_scenarios(
    path: TableSource | Sequence[TableSource],
    feeder: Feeder | ThreePhaseFeeder,
    *,
    columns: Pairs = None,
    only_named_columns: bool = False,
    where: Pairs = None,
    sheet: str | None = None,
    timezone: str | tzinfo | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    hours: float | None = None,
    align: bool = False,
) -> Scenarios:
    """Read variations of a feeder from tables. What they leave out keeps its value.

    Each row is a scenario, and each heading a field and a label, with a unit if it is not the
    field's own. docs/guides/scenarios.md has the whole format.

        time,  weight, p_demand:5 [kW], flow_limit:4-5, p_max_scale:2, gen_cost:1
        08:00, 3,      180,             0.5,            0.4,           50

    A file that could be read in two ways is refused, with the option for each.

    Args:
        path: a CSV file, an Excel workbook, a Parquet file, a zip or gzip archive or a pandas
            DataFrame; or a list of them, which are joined on their time stamps. For a
            `ThreePhaseFeeder` it may be its OpenDSS script, whose load shapes are then read.
        feeder: the feeder that they vary, with one scenario.
        columns: what other headings mean, as in `{"Price [EUR/MWh]": "gen_cost:1"}`. The unit is
            the file's, unless the field is given with one.
        only_named_columns: leave out the columns that neither `columns` nor their heading explains.
        where: keep only the rows that hold a value, as in `{"Zone": "North"}`.
        sheet: the one sheet to read of each workbook. By default, all that change the feeder.
        timezone: the zone of time stamps that state none, such as "Europe/Berlin".
        day_first: whether 01/02/2026 is in February, where the file does not settle it.
        decimal: the decimal mark, "." or ",", where the file does not settle it.
        hours: each row's duration in hours, in place of what the stamps say. Of several tables, it
            is for those whose stamps give none.
        align: sort the rows by time, keep the time for which all tables have numbers, and hold the
            values of longer periods over shorter ones.

    Returns:
        The batched feeder, with weights and labels.

    Raises:
        InputError: naming the file, and the line and column at fault.
    """
    if not isinstance(feeder, Feeder | ThreePhaseFeeder) or feeder.batch_shape:
        raise InputError("read_scenarios takes a path, and then a Feeder that has one scenario.")
    options = Options(
        pairs(columns, "HEADING=FIELD"),
        only_named_columns,
        pairs(where, "HEADING=VALUE"),
        None if timezone is None else named_zone(timezone),
        day_first,
        decimal,
        hours,
        align,
    )
    sources = list(path) if isinstance(path, list | tuple) else [path]
    if script := next(filter(None, map(script_path, sources)), None):
        says_how = columns or where or sheet or timezone or decimal or hours or align
        if isinstance(feeder, Feeder) or sources[1:] or says_how:
            raise InputError(
                "A script's load shapes go with a ThreePhaseFeeder, and with no table or option."
            )
        batch, labels, lengths = three_phase.from_script(script, feeder)
        return Scenarios.of(batch)._replace(labels=labels, durations=Durations(lengths))
    if isinstance(feeder, ThreePhaseFeeder):
        with three_phase.in_its_words():
            found = _from_tables(sources, three_phase.stand_in(feeder), sheet, options)
        return found._replace(feeder=three_phase.varied_like(feeder, found.feeder))
    return _from_tables(sources, feeder, sheet, options)


def _from_tables(
    sources: Sequence[TableSource], feeder: Feeder, sheet: str | None, options: Options
) -> Scenarios:
    tables = _tables(sources, sheet, options)
    options = replace(options, is_joined=len(tables) > 1)
    with np.errstate(all="ignore"):  # the feeder refuses NaN and infinity, by name
        series = []
        while tables:  # each table's text is freed once it is read
            series.append(read_series(select(tables.pop(0), options), feeder, options))
        return _scenarios(series, feeder, options)


def _tables(sources: Sequence[TableSource], sheet: str | None, options: Options) -> list[Table]:
    """The tables to read: of each workbook or archive, those that change the feeder."""
    if not sources:
        raise InputError("read_scenarios needs at least one file.")
    knows = partial(is_heading, options=options)
    files = [
        [unfold_days(table, options) for table in read_tables(source, knows, sheet=sheet)]
        for source in sources
    ]
    refuse_unmatched([t for tables in files for t in tables], [*options.columns, *options.where])
    chosen = []
    for tables in files:
        useful = [t for t in tables if any(map(knows, t.headings)) or by_column(t, options.columns)]
        chosen += useful or [max(tables, key=len)]
        if useful and (others := [table for table in tables if table not in useful]):
            _leave_out(others, options)
    return chosen


def _leave_out(tables: Sequence[Table], options: Options) -> None:
    """Notes may go. A column of numbers may be data under a misspelt heading."""
    for table in () if options.only_named_columns else tables:
        for index, heading in enumerate(table.headings):
            written = [cell for cell in table.columns[index][:_ROWS_LOOKED_AT].tolist() if cell]
            if 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in written) > len(written):
                raise InputError(
                    f"{table.name}: No heading names a field, but the column {heading[:80]!r} "
                    "holds numbers. Mend its heading, say what it is with columns= (--column), or "
                    "choose one sheet with sheet= (--sheet)."
                )
    warn(f"Left out {listing(table.name for table in tables)}, where no heading names a field.")


def _scenarios(tables: Sequence[Series], feeder: Feeder, options: Options) -> Scenarios:
    name = listing((series.table.name for series in tables), 4)
    is_alone = len(tables) == 1 and not (options.align and tables[0].periods.stamps)
    series = tables[0] if is_alone else join(tables, align=options.align)
    weights = np.ones(len(series.labels)) if series.weights is None else series.weights
    if not weights.any():
        raise InputError(f"{name}: Every weight is zero.")
    weights = weights / weights.max()
    checks.check_size(name, feeder, [column for column, _ in series.columns], len(weights))
    changed = changed_fields(feeder, series.columns)
    place = series.table.place if is_alone else lambda _: name
    checks.check_scenarios(place, feeder, changed, series.labels)
    typed = {f: value.astype(getattr(feeder, f).dtype, copy=False) for f, value in changed.items()}
    labels, times = tuple(series.labels), _durations(name, series)
    return Scenarios(feeder.replace(**typed), weights / weights.sum(), labels, times)


def _durations(name: str, series: Series) -> Durations | None:
    if series.periods.stamps is None and series.periods.hours is None:
        return None
    try:
        hours, note = series.periods.horizon(series.labels)
    except InputError as error:
        return Durations(None, f"{name}: {error}")
    return Durations(hours, note and f"{name}: {note}")
