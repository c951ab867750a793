"""Each row's time as its clock shows it, put together from the columns that tell it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from datetime import UTC, tzinfo
from itertools import islice, product
from math import nan
from typing import Any

import numpy as np

from ldfjax.io.scenarios.dates import DAY, HOUR, NO_YEAR, Moments, midnights, seconds
from ldfjax.io.scenarios.options import Options
from ldfjax.io.scenarios.time_columns import TimeColumn
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Numbers, flag

_COUNTS = ("hour", "minute", "period", "time")


@dataclass(frozen=True)
class Stamps:
    """One reading of the rows' times, in seconds. NaN is what a row does not say."""

    day: Numbers
    clock: Numbers
    offset: Numbers
    length: Numbers  # of numbered periods
    end: Numbers  # as the clock shows it, where it stands beside the start
    end_offset: Numbers
    ends: bool  # whether the stamps are the ends of their periods
    counted: str  # "hour" or "period", if a number gives the time of day
    cycle: str  # "day" if there are no dates, "year" if they have no year
    zone: tzinfo | None
    heading: str  # of the column that gives the time of day, for advice
    role: str  # of that column
    is_named: bool  # whether the user has said so

    @property
    def wall(self) -> Numbers:
        """What the clock shows, counted as if it were UTC."""
        return self.day + self.clock

    def take(self, rows: Any) -> "Stamps":
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)[:6]})


def read_stamps(
    table: Table, columns: Sequence[TimeColumn], options: Options
) -> tuple[list[TimeColumn], list[Stamps]]:
    """The columns that tell the time, and their readings: two if day and month could be swapped.

    Files often tell the time twice. If the two disagree, the user must say which counts.
    """
    groups = list(islice(_groups(columns), 20))
    most = max(sum(column.is_named for column in group) for group in groups)
    groups = [group for group in groups if sum(column.is_named for column in group) == most]
    zones = [column for column in columns if column.kind == "zone"]
    found = [(group, _readings(table, group + zones, options)) for group in groups]
    found.sort(key=lambda pair: _completeness(*pair), reverse=True)
    (group, readings), *others = found
    for other, rivals in others:
        if rivals and not any(_agree(a, b, group + other) for a in readings for b in rivals):
            names, choices = [], []
            for own, rest in ((group, other), (other, group)):
                own = [column for column in own if column not in rest]
                names.append(" with ".join(repr(table.name_of(c.index)) for c in own))
                choices.append(
                    " ".join(flag("--column", table.name_of(c.index), c.role) for c in own)
                )
            raise table.error(
                f"Both {names[0]} and {names[1]} could be the time of the rows, and they differ. "
                f"Say which is, with {choices[0]} or with {choices[1]}."
            )
    return group + zones, readings


def _groups(columns: Sequence[TimeColumn]) -> Iterator[list[TimeColumn]]:
    """Each set of columns that could give the time."""

    def of(*kinds: str, ends: bool | None = None) -> list[TimeColumn]:
        return [c for c in columns if c.kind in kinds and ends in (None, c.ends)]

    def one_of_each(*slots: list[TimeColumn]) -> list[list[TimeColumn]]:
        return [list(group) for group in islice(product(*filter(None, slots)), 20)]

    unpaired = of("stamp", ends=True)
    for start in of("stamp", "date", ends=False):  # a start at midnight looks like a date
        ends = [end for end in of("stamp", "clock", "date", ends=True) if _is_pair(start, end)]
        ends.sort(key=lambda end: (not end.is_named, end.zone != start.zone, end.kind == "date"))
        if start.kind == "stamp" or (start.side and ends and ends[0].kind == "stamp"):
            unpaired = [end for end in unpaired if end not in ends[:1]]
            yield [start, *ends[:1]]
    yield from ([end] for end in unpaired)
    days = one_of_each(of("date", ends=False), of("date", ends=True)) * bool(of("date"))
    days += one_of_each(of("year"), of("month"), of("day")) * bool(of("day"))
    times = one_of_each(of("clock", ends=False), of("clock", ends=True)) * bool(of("clock"))
    times += one_of_each(*map(of, _COUNTS)) * bool(of(*_COUNTS))
    yield from (day + time for day, time in product(days or [[]], times or [[]]))


def _is_pair(start: TimeColumn, end: TimeColumn) -> bool:
    """Whether a column is the start that goes with an end, and not a rival to it."""
    if start.zone and end.zone and start.zone != end.zone:
        return False
    is_round = not np.nan_to_num((end.start.clock - start.start.clock) % 300).any()
    is_plain = start.is_known and is_round and not (start.is_named or end.is_named)
    return bool(start.side) or is_plain or (start.is_named and end.is_named)


def _completeness(group: list[TimeColumn], readings: list[Stamps]) -> tuple[bool, ...]:
    """Of columns that agree, those that say the most are read."""
    if not readings:
        return ()
    stamps = readings[0]
    has_clock, is_exact = bool((stamps.clock > 0).any()), not np.isnan(stamps.offset).all()
    has_clock |= not np.isnan(stamps.end).all()
    has_zone = any(column.zone for column in group)
    return not stamps.cycle, has_clock, is_exact or stamps.zone is UTC, has_zone, not stamps.counted


def _agree(best: Stamps, other: Stamps, columns: Sequence[TimeColumn]) -> bool:
    """Whether `other` is the same time, or a part of it, or the same in another zone."""
    if other.cycle != best.cycle:
        return True
    gap = best.wall - other.wall
    gap = gap[~np.isnan(gap)]
    if not len(gap) or not (other.clock > 0).any():
        return bool((np.abs(gap) <= (2 if (best.clock > 0).any() else 0) * DAY).all())
    if other.counted and not best.ends:  # numbered periods are held by their ends
        gap += np.nan_to_num(other.length[0])
    is_exact = not np.isnan(best.offset).all()
    if is_exact and not np.isnan(other.offset).all():
        return np.array_equal(best.wall - best.offset, other.wall - other.offset, equal_nan=True)
    if len({column.zone for column in columns}) > 1 or is_exact:
        return bool(np.ptp(gap) <= HOUR and ((np.abs(gap) <= 14 * HOUR) & (gap % 900 == 0)).all())
    return not gap.any()


def _readings(table: Table, group: list[TimeColumn], options: Options) -> list[Stamps]:
    counts = {column.kind: column.counts for column in group}
    (days, clock, offset), (end_days, end_clock, end_offset), ends = _sides(group, len(table))
    days = _split_dates(counts) if "day" in counts else days
    is_dated, length, counted = not np.isnan(days).all(), np.full(len(table), nan), ""
    if is_dated and counts.keys() & {"clock", *_COUNTS}:
        days = _filled_down(table, group, days)
    if counts.keys() & _COUNTS:
        clock, length, counted = _counted(group, counts, days, options.hours)
        clock, ends = clock + np.nan_to_num(length), not np.isnan(length).all()
    elif is_dated and "clock" not in counts:
        clock = np.nan_to_num(clock)  # spreadsheets leave out 00:00
    if "clock" not in counts and "stamp" in counts:
        end_clock = np.where(np.isnan(end_days).all(axis=0), end_clock, np.nan_to_num(end_clock))
    if np.isnan(days + clock if is_dated else clock).all():
        return []
    ends |= bool(np.isnan(end_clock).all() and (clock == DAY).any() and not (clock == 0).any())
    end_clock = end_clock + np.select([end_clock % 300 == 240, end_clock % 60 == 59], [60, 1])
    # An end that has no date is on the next day, unless only the clocks went back.
    is_next = (end_clock < clock - HOUR) | ((end_clock == 0) & (clock == 0))
    zones = [column.zone for column in sorted(group, key=lambda column: not column.is_named)]
    zone = next(filter(None, zones), options.timezone)
    offset = np.fmax(offset, counts.get("zone", nan))
    main = next((c for c in group if c.kind in ("stamp", "clock", *_COUNTS)), group[0])

    readings = []
    for order in _orders(days, options.day_first):
        day = days[order] if is_dated else np.zeros(len(table))
        end = end_clock + np.where(np.isnan(end_days[order]), day + DAY * is_next, end_days[order])
        typical = _without_years(day)
        cycle = "day" if not is_dated else "year" * bool(np.nanmax(typical) < 366 * DAY)
        arrays = typical, clock, offset, length, end + typical - day, end_offset
        about = zone, table.name_of(main.index), main.role, main.is_named
        readings.append(Stamps(*arrays, ends, counted, cycle, *about))
    return readings


def _sides(group: Sequence[TimeColumn], count: int) -> tuple[Moments, Moments, bool]:
    """The stamps that columns spell, the ends beside them, and whether the stamps are ends."""
    ends = [c for c in group if c.ends and c.kind != "hour" and np.isnan(c.end.clock).all()]
    starts = [column for column in group if column not in ends]
    has_start = not ends or any(
        c.side or c.kind in ("stamp", "clock", ends[0].kind) for c in starts
    )
    sides = (
        [column.start for column in (starts if has_start else group)],
        [*(c.end for c in starts), *(c.start for c in ends)] if has_start else [],
    )
    start, end = (
        Moments(*map(np.fmax.reduce, zip(Moments.unknown(count), *side, strict=True)))
        for side in sides
    )
    return start, end, not has_start


def _split_dates(counts: dict[str, Numbers]) -> Numbers:
    """Dates from their parts. Days that have no month count from the start of a year."""
    if "month" not in counts:
        return np.array([np.minimum(counts["day"], 366) - 1] * 2) * DAY
    parts = np.broadcast_arrays(counts.get("year", NO_YEAR), counts["month"], counts["day"])
    return midnights([f"{y:.0f}-{m:.0f}-{d:.0f}" for y, m, d in zip(*parts, strict=True)])


def _orders(days: Numbers, day_first: bool | None) -> list[int]:
    """Which of day first (0) and month first (1) the dates allow, and then the user."""
    unread = np.isnan(days).sum(axis=1)
    if unread[0] != unread[1] or np.array_equal(days[0], days[1], equal_nan=True):
        return [int(np.argmin(unread))]
    return [0, 1] if day_first is None else [int(not day_first)]


def _filled_down(table: Table, group: Sequence[TimeColumn], days: Numbers) -> Numbers:
    """A date that is written once, or in a merged cell, holds for the times below it."""
    is_blank = table.columns[group[0].index] == ""
    return days[:, np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(table))))]


def _without_years(day: Numbers) -> Numbers:
    """A typical year takes each month from another year. Other dates stay as they are."""
    known = np.flatnonzero(~np.isnan(day))
    dates = day[known].astype("datetime64[s]")
    steps, years = np.diff(within_year(dates)), np.diff(dates.astype("datetime64[Y]")).astype(int)
    is_new_month = np.diff(dates.astype("datetime64[M]").astype(int)) % 12 != 0
    runs_on = (steps >= 0).all() and is_new_month[years != 0].all()
    if not (runs_on and ((years < 0).any() or (steps[years > 0] == DAY).any())):
        return day
    typical = day.copy()
    typical[known] = within_year(dates)
    return typical


def within_year(dates: Any) -> Numbers:
    """NumPy's dates, moved to the year that stands for none."""
    months = dates.astype("datetime64[M]")
    return seconds((months.astype(int) % 12).astype("datetime64[M]") + (dates - months))


def _counted(
    group: Sequence[TimeColumn], counts: dict[str, Numbers], days: Numbers, hours: float | None
) -> tuple[Numbers, Numbers, str]:
    """The start within the day and the length of numbered hours or periods, and which they are."""
    unknown, is_dated = np.full(days.shape[1], nan), not np.isnan(days).all()
    # A row of totals adds up the numbers of the periods too.
    counts = {k: np.where(np.isnan(days).all(axis=0) & is_dated, nan, x) for k, x in counts.items()}
    if any(np.isnan(counts[kind]).all() for kind in counts.keys() & _COUNTS):
        return unknown, unknown, ""
    words = {word for column in group if column.kind in _COUNTS for word in column.words}
    hour, period = (
        counts.get("hour", counts.get("time") if is_dated else None),
        counts.get("period"),
    )
    if period is not None:
        first = min(np.nanmin(period), 1)
        period, count = period - first, np.nanmax(period) + 1 - first
    if hour is None and period is not None:
        fits = (DAY / n for n in (24, 48, 96, 288) if abs(count - n) <= n / 24 and is_dated)
        is_half = count <= 50 and words & {"settlement", "sp", "half", "trading"}
        each = hours * HOUR if hours and is_dated else HOUR / 2 if is_half else next(fits, nan)
        return period * each, np.full(len(period), each), "period"
    if hour is None:
        return unknown, unknown, ""
    if "hour" not in counts and np.nanmax(hour) > 25:  # 0830 for 08:30
        return np.where(hour <= 2400, hour // 100 * HOUR + hour % 100 * 60, nan), unknown, ""
    numbers = np.unique(hour[~np.isnan(hour)])
    from_one = numbers[0] == 1 and (numbers[-1] >= 24 or (np.diff(numbers) == 1).all())
    sides = {column.side for column in group if column.kind == "hour"}
    ending = "start" not in sides and "minute" not in counts and ("end" in sides or from_one)
    clock = np.round((hour - ending) * 60) * 60 + counts.get("minute", 0) * 60
    if period is not None and count in (2, 4, 6, 12):
        return clock + period * HOUR / count, np.full(len(hour), HOUR / count), "hour"
    return clock, np.full(len(hour), HOUR) if ending else unknown, "hour"
