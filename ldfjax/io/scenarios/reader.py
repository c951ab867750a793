"""Scenarios from tables, checked against the feeder."""

from collections.abc import Sequence
from datetime import tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios import checks
from ldfjax.io.scenarios.clocks import named_zone
from ldfjax.io.scenarios.columns import changed_fields
from ldfjax.io.scenarios.days import unfold_days
from ldfjax.io.scenarios.horizon import Horizon, Labels, horizon_of
from ldfjax.io.scenarios.joining import join
from ldfjax.io.scenarios.options import Options, Pairs, by_column, pairs, refuse_unmatched
from ldfjax.io.scenarios.roles import is_heading
from ldfjax.io.scenarios.rows import select
from ldfjax.io.scenarios.series import Series, read_series
from ldfjax.io.tabular import Table, TableSource, read_tables
from ldfjax.io.tabular.table import Numbers, warn
from ldfjax.network import Feeder


class Scenarios(NamedTuple):
    """A batched feeder, with a weight and a label for each scenario.

    Attributes:
        feeder: the feeder, with one batch axis.
        weights: `[scenario]`, summing to 1.
        labels: each scenario's name or time stamp, as its file writes it.
    """

    feeder: Feeder
    weights: Numbers
    labels: tuple[str, ...]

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
        """Work out how long each scenario lasts as a period of a horizon, through clock changes.

        A period lasts to the end that its file gives, or else to the next stamp. The last is then
        as long as the one before it.

        Returns:
            `[scenario]` durations in hours, as `schedule` takes them.

        Raises:
            InputError: if there are no time stamps, or they repeat or are out of order.
        """
        return horizon_of(self.labels).hours(self.labels)


def read_scenarios(
    path: TableSource | Sequence[TableSource],
    feeder: Feeder,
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

    Whatever is assumed or left out comes as an `InputWarning`.

    Args:
        path: a CSV file, an Excel workbook, a Parquet file, a zip or gzip archive or a pandas
            DataFrame; or a list of them, which are joined on their time stamps.
        feeder: the feeder that they vary, with one scenario.
        columns: what other headings mean, as in `{"Price [EUR/MWh]": "gen_cost:1"}`. The unit is
            the file's, unless the field is given with one.
        only_named_columns: leave out the columns that neither `columns` nor their heading explains.
        where: keep only the rows that hold a value, as in `{"Zone": "North"}`.
        sheet: the one sheet to read of each workbook. By default, all that change the feeder.
        timezone: the zone of time stamps that state none, such as "Europe/Berlin".
        day_first: whether 01/02/2026 is in February, where the file does not settle it.
        decimal: the decimal mark, "." or ",", where the file does not settle it.
        hours: each row's duration in hours, where the time stamps do not give it.
        align: sort the rows by time, keep the time for which all tables have numbers, and hold the
            values of longer periods over shorter ones.

    Returns:
        The batched feeder, with weights and labels.

    Raises:
        InputError: naming the file, and the line and column at fault.
    """
    if not isinstance(feeder, Feeder) or feeder.batch_shape:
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
    tables = _tables(list(path) if isinstance(path, list | tuple) else [path], sheet, options)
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
    files = [list(map(unfold_days, read_tables(source, knows, sheet=sheet))) for source in sources]
    refuse_unmatched([t for tables in files for t in tables], [*options.columns, *options.where])
    chosen = []
    for tables in files:
        useful = [t for t in tables if any(map(knows, t.headings)) or by_column(t, options.columns)]
        chosen += useful or [max(tables, key=len)]
        if useful and (others := [table.name for table in tables if table not in useful]):
            message = f"Left out {listing(others)}, where no heading names a field."
            warn(message)
    return chosen


def _scenarios(series: Sequence[Series], feeder: Feeder, options: Options) -> Scenarios:
    first, name = series[0], listing((s.table.name for s in series), 4)
    is_alone = len(series) == 1 and not (options.align and first.readings)
    if is_alone:
        names, weights, columns = first.labels, first.weights, first.columns
        horizon = Horizon(name, first.readings, first.hours, options.hours, first.advice)
    else:
        names, weights, columns, timelines = join(series, align=options.align)
        horizon = Horizon(name, timelines, None, options.hours)
    labels = Labels(names)
    labels.horizon = horizon

    weights = np.ones(len(labels)) if weights is None else weights
    if not weights.any():
        raise InputError(f"{name}: Every weight is zero.")
    weights = weights / weights.max()
    meanings = [column for column, _ in columns]
    checks.check_size(name, feeder, meanings, len(labels))
    changed = changed_fields(feeder, columns)
    checks.check_scenarios(
        first.table.place if is_alone else lambda _: name, feeder, changed, labels
    )
    checks.warn_of_sizes(name, feeder, meanings, changed)
    typed = {f: value.astype(getattr(feeder, f).dtype, copy=False) for f, value in changed.items()}
    return Scenarios(feeder.replace(**typed), weights / weights.sum(), labels)
