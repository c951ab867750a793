"""Each row's time as its clock shows it, put together from the columns that tell it."""

import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from datetime import UTC, tzinfo
from typing import Any

import numpy as np

from ldfjax.io.scenarios import clocks
from ldfjax.io.scenarios.clocks import DAY, HOUR, Mask
from ldfjax.io.scenarios.options import Options
from ldfjax.io.scenarios.spellings import TYPICAL_YEAR, Moment, midnight, read_span
from ldfjax.io.scenarios.time_columns import TimeColumn, count_of
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Numbers, distinct

_PVGIS = re.compile(r"\d{8}:\d{4}")
_ZONE_NOTE = r"(?<!\w)(?:{}|time ?zone|times?|timestamps?|zeitzone)(?:\"?:| are in| in)? (\S+)"


@dataclass(frozen=True)
class Stamps:
    """One reading of the rows' times, in seconds. NaN is what a row does not say."""

    wall: Numbers
    length: Numbers
    offset: Numbers
    fold: Mask  # the rows that are known to be in the second pass through a repeated hour
    ends: bool  # whether `wall` is the end of each period
    cycle: str  # "day" if there are no dates, "year" if they have no year
    zone: tzinfo | None
    has_24: bool = False  # nothing but a stamp of 24:00 says that they are ends

    def take(self, rows: Any) -> "Stamps":
        arrays = {name: getattr(self, name)[rows] for name in ("wall", "length", "offset", "fold")}
        return replace(self, **arrays)

    def at_change(self, *, skipped: bool) -> Mask:
        """The rows that could lie in an hour that the clocks skip, or else repeat."""
        if self.cycle:
            return np.zeros(len(self.wall), bool)
        zones = clocks.candidates(self.zone)
        walls = [self.wall, self.wall - 1] if self.ends else [self.wall]
        return np.any([clocks.at_change(zones, wall, skipped=skipped) for wall in walls], axis=0)


def read_stamps(table: Table, columns: Sequence[TimeColumn], options: Options) -> list[Stamps]:
    """The readings of a table's times: none, one, or two if day and month could be swapped."""
    unknown = np.full(len(table), np.nan)
    start, end = (np.full((len(Moment._fields), len(table)), np.nan) for _ in range(2))
    counts: dict[str, Numbers] = {}
    for index, kind, is_end in map(astuple, columns):
        cells, codes = distinct(table.columns[index])
        if kind in ("stamp", "date", "clock"):
            spans = [read_span(cell, numbers=True) for cell in cells]
            first, second = np.array(spans).transpose(1, 2, 0)
            _settle_hyphens(first, second)
            if kind == "date":
                first[3] = np.nan
            elif kind == "stamp":  # spreadsheets leave out 00:00
                first[3, np.isnan(first[3]) & ~np.isnan(first[2])] = 0
            if is_end and np.isnan(second).all():
                first, second = second, first
            start, end = np.fmax(start, first[:, codes]), np.fmax(end, second[:, codes])
        elif kind == "zone":
            start[4] = (
                np.array([clocks.OFFSETS.get(c.lower(), np.nan) for c in cells])[codes] * HOUR
            )
        elif kind not in counts:
            counts[kind] = np.array([count_of(cell) for cell in cells], np.float64)[codes]
    if ends := bool(np.isnan(start[3]).all() and not np.isnan(end[3]).all()):
        start, end = np.where(np.isnan(end), start, end), np.full_like(end, np.nan)
    if "month" in counts and "day" in counts:
        start[:3] = _split_dates(counts)

    zone = _zone(table, columns) or options.timezone
    dated = not np.isnan(start[2]).all()
    clock, length, counted = start[3], unknown, counts.keys() & {"hour", "period", "time"}
    has_24 = False
    if counted:
        for numbers in counts.values() if dated else ():
            numbers[np.isnan(start[2])] = np.nan  # a row of totals adds up the hours too
        clock, length = _counted(table, columns, counts, dated, options.hours)
    elif not np.isnan(clock).all():
        is_bare = not ends and np.isnan(end[3]).all()
        has_24 = bool(is_bare and (clock == DAY).any() and not (clock == 0).any())
        if any(_PVGIS.fullmatch(table.columns[c.index][0]) for c in columns):
            clock, zone = clock // HOUR * HOUR, UTC  # it stamps an hour by its satellite's image
    elif dated:
        clock = np.zeros(len(table))
    if np.isnan(clock).all():
        return []

    readings = []
    for order in _orders(start, options.day_first) if dated else [0]:
        day = start[order] if dated else _day_numbers(counts.get("day", np.zeros(len(table))))
        wall, fold = day + clock, np.zeros(len(table), bool)
        if counted and dated:
            wall, fold = _through_changes(day, clock, length, zone)
        stated = length if counted else _lengths(day, clock, start[4], end[order], end[3], end[4])
        cycle = "day" if not dated else "" if np.nanmax(start[2]) else "year"
        readings.append(Stamps(wall, stated, start[4], fold, ends or has_24, cycle, zone, has_24))
    return readings


def _zone(table: Table, columns: Sequence[TimeColumn]) -> tzinfo | None:
    """The zone that a heading states, or the text around the table."""
    headings = [table.headings[column.index] for column in columns]
    names = "|".join(re.escape(heading) for heading in headings if heading) or "time"
    notes = re.findall(_ZONE_NOTE.format(names), table.comments, re.IGNORECASE)
    if any("local" in heading.lower() for heading in headings):
        notes = [note for note in notes if "/" in note]
    texts = headings + [note for note in notes if note[0] not in "+-"]
    return next(filter(None, map(clocks.stated_zone, texts)), None)


def _settle_hyphens(start: Numbers, end: Numbers) -> None:
    """In "2026-06-01 08:00-09:00" the last part is an end if it moves on with the start."""
    rows = start[4] <= 0
    lengths = (-start[4, rows] - start[3, rows]) % DAY
    if len(np.unique(start[3, rows])) > 1 and np.ptp(lengths) == 0:
        end[3], start[4] = -start[4], np.nan


def _split_dates(counts: dict[str, Numbers]) -> Numbers:
    year = counts.get("year", np.full(len(counts["day"]), TYPICAL_YEAR))
    parts = np.nan_to_num([year, counts["month"], counts["day"]])
    dates, codes = np.unique(parts, axis=1, return_inverse=True)
    days = np.array([midnight(*date) for date in dates.T.tolist()])[codes.ravel()]
    return np.array([days, days, np.where(np.isnan(days), np.nan, "year" in counts)])


def _day_numbers(days: Numbers) -> Numbers:
    return (np.minimum(days, 10_000) - np.fmin.reduce(np.minimum(days, 10_000))) * DAY


def _orders(start: Numbers, day_first: bool | None) -> list[int]:
    """Which of day first (0) and month first (1) the dates allow."""
    if day_first is not None:
        orders = [0 if day_first else 1]
        fits = np.isnan(start[orders[0]]).sum() <= np.isnan(start[2]).sum()
        return orders if fits else [1 - orders[0]]  # another of the files may have needed it
    unread = np.isnan(start[:2]).sum(axis=1)
    if unread[0] != unread[1] or np.array_equal(start[0], start[1], equal_nan=True):
        return [int(np.argmin(unread))]
    days = [np.unique(dates[~np.isnan(dates)]) for dates in start[:2]]
    running = [order for order in (0, 1) if (np.diff(days[order]) == DAY).all()]
    # One row a date could as well be the first of each month.
    has_times = len(start[0]) > len(days[0]) or (start[3] > 0).any()
    return running if len(running) == 1 and has_times else [0, 1]


def _counted(
    table: Table,
    columns: Sequence[TimeColumn],
    counts: dict[str, Numbers],
    dated: bool,
    hours: float | None,
) -> tuple[Numbers, Numbers]:
    """The time of day and the length, from numbered hours or periods."""
    unknown = np.full(len(table), np.nan)
    words = {word for c in columns for word in clocks.words_of(table.headings[c.index])}
    hour, period = counts.get("hour", counts.get("time") if dated else None), counts.get("period")
    if period is not None:
        first, last = min(np.fmin.reduce(period), 1), np.fmax.reduce(period)
    if hour is None:
        if period is None:
            return unknown, unknown
        fits = (n for n in (24, 48, 96, 288) if abs(last + 1 - first - n) <= n / 24 and dated)
        each = DAY / next(fits, 48 if words & {"settlement", "sp", "half", "trading"} else np.nan)
        if np.isnan(each) and dated and hours:
            each = hours * HOUR
        return (period - first) * each, np.full(len(table), each)
    if "hour" not in counts and np.fmax.reduce(hour) > 25:  # 0830 for 08:30
        return np.where(hour <= 2400, hour // 100 * HOUR + hour % 100 * 60, np.nan), unknown
    numbers = np.unique(hour[~np.isnan(hour)])
    from_one = numbers[:1].tolist() == [1] and (numbers[-1] >= 24 or (np.diff(numbers) == 1).all())
    begins = bool(words & {"beginning", "begin", "start", "starting", "hb"}) or "minute" in counts
    ending = any(c.ends for c in columns if c.kind == "hour") and not begins
    clock = (hour - (ending or (from_one and not begins))) * HOUR + counts.get("minute", 0) * 60
    if period is not None and last + 1 - first in (2, 4, 6, 12):
        each = HOUR / (last + 1 - first)
        return clock + (period - first) * each, np.full(len(table), each)
    return clock, np.full(len(table), HOUR) if ending or (from_one and not begins) else unknown


def _through_changes(
    day: Numbers, clock: Numbers, length: Numbers, zone: tzinfo | None
) -> tuple[Numbers, Mask]:
    """On a day of 23 or 25 hours, numbered periods count the time since midnight."""
    wall, fold = day + clock, np.zeros(len(day), bool)
    zones = clocks.candidates(zone)
    if np.fmax.reduce(length) == HOUR / 2:  # settlement periods are British
        zones.sort(key=lambda zone: str(zone) != "Europe/London")
    order = np.argsort(day, kind="stable")
    days, done = day[order], set()
    for change in (change for zone in zones for change in clocks.changes(zone, day)):
        date, shift = change.first // DAY * DAY, change.after - change.before
        rows = order[np.searchsorted(days, date) : np.searchsorted(days, date, side="right")]
        skipped = rows[change.covers(wall[rows]) & (length[rows] == shift)]
        if np.isin([change.first - 2 * shift, change.first - shift], wall[rows]).tolist() == [1, 0]:
            wall[skipped] -= shift  # hours ending 1, 3, 4: the second ends at the new time
        if date in done or np.fmax.reduce(clock[rows] + length[rows], initial=0) != DAY - shift:
            continue
        done.add(date)
        later = rows[wall[rows] >= (change.first if shift > 0 else change.last)]
        wall[later] += shift
        fold[later] = change.covers(wall[later])
    return wall, fold


def _lengths(
    day: Numbers,
    clock: Numbers,
    offset: Numbers,
    end_day: Numbers,
    end_clock: Numbers,
    end_offset: Numbers,
) -> Numbers:
    """From each start to the end that is written beside it."""
    length = end_clock - clock - np.nan_to_num(end_offset - offset)
    length = length + np.where(np.isnan(end_day), DAY * (length < 0), end_day - day)
    length += np.select([length % 300 == 240, length % 60 == 59], [60, 1])  # 00:14 ends at 00:15
    if not np.isnan(length).all() and (usual := np.nanmedian(length)) <= HOUR:
        # A period in which the clocks change seems an hour longer or shorter than it is.
        seems = np.isin((length - usual) % DAY, (HOUR, DAY - HOUR))
        zones, ends = clocks.candidates(None), day + clock + usual
        seems &= clocks.at_change(zones, ends, skipped=True) | clocks.at_change(
            zones, ends - 1, skipped=False
        )
        length[seems] = usual
    return np.where(length > 0, length, np.nan)
