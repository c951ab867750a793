"""From what clocks show to instants, in a zone that the file or the user states."""

from collections.abc import Sequence
from datetime import tzinfo
from math import nan

import numpy as np

from ldfjax.io.scenarios.dates import DAY, HOUR, seconds
from ldfjax.io.scenarios.stamps import Stamps
from ldfjax.io.tabular.table import Indices, Mask, Numbers

GIVE_ZONE = "give the time zone, as in --timezone Europe/Berlin (in Python, timezone=)"


def localize(
    wall: Numbers, zone: tzinfo | None, offset: Numbers | float = nan, *, ends: bool = False
) -> tuple[Numbers, Numbers]:
    """The first and the last instant at which clocks show each time; NaN if they skip it.

    A period that `ends` as the clocks change is stamped by the old time, or by the new.
    """
    if zone is None:
        return (exact := wall - np.nan_to_num(offset)), exact
    import pandas as pd

    found = []
    for before, is_summer in {(0, True), (0, False), (ends, True), (ends, False)}:
        # pandas is slow with each time, and clocks change only on the half hour.
        halves, codes = np.unique((wall - before) // 1800 * 1800, return_inverse=True)
        shown = pd.DatetimeIndex(halves.astype("datetime64[s]"))
        local = shown.tz_localize(zone, ambiguous=np.full(len(shown), is_summer), nonexistent="NaT")
        found.append(wall + (seconds(local.tz_convert(None)) - halves)[codes])
    times = np.where(np.isnan(offset), found, wall - offset)
    return np.fmin.reduce(times), np.fmax.reduce(times)


def instants(stamps: Stamps) -> Numbers:
    """The stamps in UTC. In a repeated hour, the order of the rows tells the passes apart."""
    if stamps.cycle == "day":  # times of day run on past midnight, if that is a step like others
        steps = np.diff(stamps.clock)
        wraps = (steps < 0) & (steps + DAY > 0) & (steps + DAY <= steps.max(initial=HOUR))
        return stamps.clock + DAY * np.append(0, np.cumsum(wraps))
    zone = _dated_zone(stamps)
    first, last = localize(stamps.wall, zone, stamps.offset, ends=stamps.ends)
    rows = np.arange(len(first))[:: -1 if np.sign(np.diff(stamps.wall)).sum() < 0 else 1]
    times = first.copy()
    for at in np.flatnonzero((first < last)[rows]).tolist():
        if at and first[rows[at]] <= times[rows[at - 1]] < last[rows[at]]:
            times[rows[at]] = last[rows[at]]
    if not (stamps.counted and zone):
        return times
    # Periods count the time since midnight. So do hours that end with a day of 23 or 25.
    midnight, next_one = (localize(stamps.day + x, zone, ends=True)[0] for x in (0, DAY))
    left = next_one - midnight - stamps.clock - HOUR * (not stamps.ends)
    counts = np.isin(stamps.day, np.setdiff1d(stamps.day[left == 0], stamps.day[left < 0]))
    return np.where(counts | (stamps.counted == "period"), midnight + stamps.clock, times)


def is_skipped(stamps: Stamps) -> Mask:
    """The rows whose time may lie in an hour that their zone skips."""
    walls = [] if stamps.counted == "period" else [stamps.wall, stamps.wall - stamps.ends]
    times = [localize(wall, _dated_zone(stamps), stamps.offset)[0] for wall in walls]
    return np.logical_or.reduce(np.isnan([stamps.wall, *times]))


def is_twice(stamps: Stamps) -> Mask:
    """The rows whose time their zone shows twice."""
    return np.less(*localize(stamps.wall, _dated_zone(stamps), stamps.offset, ends=stamps.ends))


def may_change(stamps: Stamps) -> Mask:
    """The stamps of no known zone that lie in a night of the months in which clocks change."""
    months = stamps.day.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    is_open = np.isnan(stamps.offset) & (stamps.zone is None) & (not stamps.cycle)
    is_night = (stamps.clock <= 4 * HOUR) | bool(stamps.counted)
    return is_open & np.isin(months, (3, 4, 9, 10, 11)) & is_night


def clock_advice(readings: Sequence[Stamps], rows: Indices) -> str:
    """What to do about rows that a change of the clocks might explain."""
    if any(may_change(s)[rows].all() and np.ptp(s.clock[rows]) < HOUR for s in readings):
        return f" If the clocks changed at that time, {GIVE_ZONE}."
    return ""


def standard_offset(zone: tzinfo | None, time: float) -> float:
    return float(offsets_at(zone, np.arange(time, time + 365 * DAY, 30 * DAY, dtype=float)).min())


def offsets_at(zone: tzinfo | None, times: Numbers) -> Numbers:
    import pandas as pd

    local = pd.DatetimeIndex(times.astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    return seconds(local.tz_localize(None)) - times


def _dated_zone(stamps: Stamps) -> tzinfo | None:
    return None if stamps.cycle else stamps.zone
