"""When each scenario begins and how long it lasts, through clock changes."""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios.dates import DAY, HOUR, seconds
from ldfjax.io.scenarios.stamps import Stamps
from ldfjax.io.tabular.table import Mask, Numbers, flag

Reading = TypeVar("Reading")
Result = TypeVar("Result")

GIVE_HOURS = "Give the length of each row with --hours H (in Python, hours=)."
GIVE_ZONE = "give the time zone, as in --timezone Europe/Berlin (in Python, timezone=)"


class Timeline(NamedTuple):
    """Periods in seconds, on a scale that has no clock changes."""

    start: Numbers
    length: Numbers  # NaN if there is one stamp and no end

    def take(self, periods: Any) -> "Timeline":
        return Timeline(self.start[periods], self.length[periods])


def timeline(stamps: Stamps, labels: Sequence[str], advice: str = "") -> Timeline:
    """The periods of stamps, in the rows' order. `advice` is for rows that share a time."""
    times = _instants(stamps)
    if np.isnan(times).any():
        standard = standard_offset(stamps.zone, stamps.wall[0]) / HOUR
        role = f"{stamps.counted or 'time'} [UTC{standard:+g}]".replace(".5]", ":30]")
        raise InputError(
            f"{labels[int(np.argmax(np.isnan(times)))]!r} has numbers, but the clocks of "
            f"{stamps.zone} skip that hour. If the row is a filler, delete it. If the stamps keep "
            f"standard time all year, pass {flag('--column', stamps.heading, role)}."
        )
    if (again := is_repeat(times)).any():
        row = int(np.argmax(again))
        if not advice and may_change(stamps)[row]:
            advice = f" If the clocks went back, {GIVE_ZONE}."
        raise InputError(f"Several rows have the same time, near {labels[row][:60]!r}.{advice}")

    order, length = np.argsort(times), _stated_lengths(stamps, times)
    steps = np.diff(times[order])
    is_stated = not np.isnan(length).any()
    spans = length[order] if is_stated else steps
    if len(spans) > 2 and may_change(stamps).any():
        is_odd = (
            np.isin(spans - np.median(spans), (HOUR, -HOUR))
            & may_change(stamps)[order][: len(spans)]
        )
        if is_odd.any():
            raise InputError(
                f"An hour is skipped or repeated after {labels[order[np.argmax(is_odd)]]!r}. If "
                f"the clocks changed, {GIVE_ZONE}. If they did not, give --timezone UTC."
            )
    if not is_stated:
        steps = _without_gaps(steps) if len(steps) else np.array([np.nan])
        length = np.empty(len(times))
        length[order] = (
            np.append(steps[0], steps) if stamps.ends else np.append(steps, steps[-1])
        )[: len(times)]
    elif (length <= 0).any():
        raise InputError(
            f"The period {labels[int(np.argmax(length <= 0))]!r} ends before it begins."
        )
    return Timeline(times - stamps.ends * np.nan_to_num(length), length)


def durations(line: Timeline, labels: Sequence[str]) -> tuple[Numbers, str]:
    """The hours of periods that must follow one another, and a warning if time is missing."""
    steps = np.diff(line.start)
    for row in np.flatnonzero(steps <= 0)[:1]:
        later, earlier = labels[row + 1][:60], labels[row][:60]
        raise InputError(
            f"The time stamps are out of order: {later!r} follows {earlier!r}. --align sorts them."
        )
    for row in np.flatnonzero(steps < line.length[:-1])[:1]:
        raise InputError(f"The periods {labels[row][:60]!r} and {labels[row + 1][:60]!r} overlap.")
    if np.isnan(line.length).any():
        raise InputError(f"One time stamp gives no duration. {GIVE_HOURS}")
    note = ""
    if (gaps := np.flatnonzero(steps > line.length[:-1])).size:
        more = f", and in {len(gaps) - 1:,} more places" if len(gaps) > 1 else ""
        note = f"Time is missing after {labels[gaps[0]][:60]!r}{more}. The periods follow on."
    return line.length / HOUR, note


def that_work(readings: Sequence[Reading], work: Callable[[Reading], Result]) -> list[Result]:
    """The results of the readings of the dates that are not refused. One must be left."""
    results, errors = [], []
    for reading in readings:
        try:
            results.append(work(reading))
        except InputError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    return results


def agreed(arrays: Sequence[Any]) -> Any:
    """What the readings of the dates give, if that is the same for both."""
    if not np.array_equal(arrays[0], arrays[-1], equal_nan=True):
        raise InputError(
            "The dates could have the day or the month first. Say which, with --day-first or "
            "--month-first (in Python, day_first=)."
        )
    return arrays[0]


def passes(stamps: Stamps) -> tuple[Numbers, Numbers]:
    """The first and the last instant at which the clocks show each stamp; NaN if they skip it."""
    return _passes(stamps.wall, stamps.offset, None if stamps.cycle else stamps.zone, stamps.ends)


def may_change(stamps: Stamps) -> Mask:
    """The stamps of no known zone that lie in a night of the months in which clocks change."""
    months = np.nan_to_num(stamps.day).astype("datetime64[s]").astype("datetime64[M]").astype(int)
    is_open = np.isnan(stamps.offset) & (stamps.zone is None) & (not stamps.cycle)
    is_night = (stamps.clock <= 4 * HOUR) | bool(stamps.counted)
    return is_open & np.isin(months % 12 + 1, (3, 4, 9, 10, 11)) & is_night


def standard_offset(zone: tzinfo | None, time: float) -> float:
    return float(offsets_at(zone, time + np.array([0, 182 * DAY])).min())


def offsets_at(zone: tzinfo | None, instants: Numbers) -> Numbers:
    import pandas as pd

    local = pd.DatetimeIndex(instants.astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    return seconds(local.tz_localize(None)) - instants


def is_repeat(values: np.ndarray) -> Mask:
    """Which values have come before."""
    again = np.ones(len(values), bool)
    again[np.unique(values, return_index=True)[1]] = False
    return again


def _passes(
    wall: Numbers, offset: Numbers | float, zone: tzinfo | None, ends: bool
) -> tuple[Numbers, Numbers]:
    if zone is None:
        return (exact := wall - np.nan_to_num(offset)), exact
    import pandas as pd

    # The period that ends as the clocks change is stamped by the old time, or by the new.
    found = []
    for before, is_summer in {(0, True), (0, False), (ends, True), (ends, False)}:
        shown = pd.DatetimeIndex((wall - before).astype("datetime64[s]"))
        local = shown.tz_localize(zone, ambiguous=np.full(len(wall), is_summer), nonexistent="NaT")
        found.append(
            np.where(np.isnan(offset), seconds(local.tz_convert(None)) + before, wall - offset)
        )
    return np.fmin.reduce(found), np.fmax.reduce(found)


def _instants(stamps: Stamps) -> Numbers:
    """The stamps in UTC. In a repeated hour, the order of the rows tells the passes apart."""
    if stamps.cycle == "day":  # times of day run on past midnight, if that is a step like others
        steps = np.diff(stamps.clock)
        wraps = (steps < 0) & (steps + DAY > 0) & (steps + DAY <= steps.max(initial=HOUR))
        return stamps.clock + DAY * np.append(0, np.cumsum(wraps))
    first, last = passes(stamps)
    rows = np.arange(len(first))[:: -1 if np.sign(np.diff(stamps.wall)).sum() < 0 else 1]
    times = first.copy()
    for at in np.flatnonzero((first < last)[rows]).tolist():
        if at and first[rows[at]] <= times[rows[at - 1]] < last[rows[at]]:
            times[rows[at]] = last[rows[at]]
    if stamps.counted and stamps.zone and not stamps.cycle:
        # Periods count the time since midnight. So do hours that end at 23 or 25 with the day.
        midnight, next_one = (
            _passes(stamps.day + x, np.nan, stamps.zone, True)[0] for x in (0, DAY)
        )
        is_last = stamps.clock + HOUR * (not stamps.ends) == next_one - midnight
        is_later = stamps.clock + HOUR * (not stamps.ends) > next_one - midnight
        counts = np.isin(stamps.day, np.setdiff1d(stamps.day[is_last], stamps.day[is_later]))
        times = np.where(counts | (stamps.counted == "period"), midnight + stamps.clock, times)
    return times


def _stated_lengths(stamps: Stamps, times: Numbers) -> Numbers:
    if np.isnan(stamps.end).any() or stamps.cycle or stamps.zone is None:
        shift = np.nan_to_num(stamps.end_offset - stamps.offset)
        return np.fmax(stamps.length, stamps.end - stamps.wall - shift)
    first, last = _passes(stamps.end, stamps.end_offset, stamps.zone, ends=True)
    return np.where(first > times, first, last) - times


def _without_gaps(steps: Numbers) -> Numbers:
    """In a regular series, a lone long step is missing rows and not a long period."""
    usual, padded = np.median(steps), np.pad(steps, 1)
    is_gap = (steps >= 2 * usual) & (steps != padded[:-2]) & (steps != padded[2:])
    is_regular = (steps == usual).mean() >= 0.75
    return np.where(is_gap & is_regular, usual, steps)
