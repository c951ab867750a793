"""When each scenario begins and how long it lasts."""

from collections.abc import Callable, Sequence
from datetime import timedelta, timezone
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.clocks import (
    GIVE_ZONE,
    clock_advice,
    instants,
    is_skipped,
    localize,
    may_change,
    standard_offset,
)
from ldfjax.io.scenarios.dates import DAY, HOUR
from ldfjax.io.scenarios.stamps import Stamps
from ldfjax.io.tabular.table import Indices, Mask, Numbers, flag, is_repeat

Reading = TypeVar("Reading")
Result = TypeVar("Result")

GIVE_HOURS = "Give the length of each row with --hours H (in Python, hours=)."


class Timeline(NamedTuple):
    """Periods in seconds, on a scale that has no clock changes."""

    start: Numbers
    length: Numbers  # NaN if there is one stamp and no end

    def take(self, periods: Any) -> "Timeline":
        return Timeline(self.start[periods], self.length[periods])


class Misfit(InputError):
    """Stamps that cannot be right, which may be so only for one order of day and month."""


class Periods(NamedTuple):
    """What is known of the scenarios' time. Most uses need none, so a fault in it waits."""

    stamps: Stamps | None  # their first reading
    lines: list[Timeline]  # one for each reading of the dates that works
    refusal: str = ""  # why none does
    hours: Numbers | None = None  # from a column of durations, or from the user

    @classmethod
    def of(cls, readings: Sequence[Stamps], labels: Sequence[str], advice: str) -> "Periods":
        """`advice` is for rows that share a time."""
        if not readings:
            return cls(None, [], f"The rows have no time stamps. {GIVE_HOURS}")
        try:
            return cls(readings[0], that_work(readings, lambda r: _timeline(r, labels, advice)))
        except InputError as error:
            return cls(readings[0], [], str(error))

    def take(self, kept: Mask) -> "Periods":
        hours = None if self.hours is None else self.hours[kept]
        return self._replace(lines=[line.take(kept) for line in self.lines], hours=hours)

    def timelines(self) -> list[Timeline]:
        if not self.lines:
            raise InputError(self.refusal)
        given = self.hours
        return [x if given is None else x._replace(length=given * HOUR) for x in self.lines]

    def order(self, count: int) -> Indices:
        return np.argsort(self.lines[0].start) if self.lines else np.arange(count)

    def lengths(self) -> Numbers:
        """Each period's hours, in whichever order they stand."""
        if self.hours is not None:
            return self.hours
        length = agreed([line.length for line in self.timelines()])
        if np.isnan(length).any():
            raise InputError(f"One time stamp gives no duration. {GIVE_HOURS}")
        return length / HOUR

    def horizon(self, labels: Sequence[str]) -> tuple[Numbers, str]:
        """The hours of periods that must follow one another, and a warning if there is cause."""
        if self.hours is None:
            found = that_work(self.timelines(), lambda line: (line, _missing_time(line, labels)))
            lines, notes = zip(*found, strict=True)
            return self._replace(lines=list(lines)).lengths(), min(notes, key=len)
        try:
            own, note = self._replace(hours=None).horizon(labels)
        except InputError as error:
            is_in_order = any((np.diff(line.start) > 0).all() for line in self.lines)
            is_odd = self.stamps is not None and not is_in_order
            return self.hours, f"{error} The rows are taken as they stand." if is_odd else ""
        if not np.allclose(own, self.hours):
            lengths = listing(dict.fromkeys(f"{length:.4g}" for length in own), 3)
            note = f"The time stamps make periods of {lengths} h, but the hours given hold."
        return self.hours, note


def that_work(readings: Sequence[Reading], work: Callable[[Reading], Result]) -> list[Result]:
    """The results of the readings of the dates that are no misfit. One must be left."""
    results, errors = [], []
    for reading in readings:
        try:
            results.append(work(reading))
        except Misfit as error:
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


def _timeline(stamps: Stamps, labels: Sequence[str], advice: str) -> Timeline:
    times = instants(stamps)
    _check_instants(stamps, times, labels, advice)
    order, length = np.argsort(times), _stated_lengths(stamps, times)
    is_stated = not np.isnan(length).any()
    spans = length[order] if is_stated else np.diff(times[order])
    if len(spans) > 2 and (usual := np.median(spans)) <= HOUR:
        is_odd = (np.abs(spans - usual) == HOUR) & may_change(stamps)[order[: len(spans)]]
        for row in order[np.flatnonzero(is_odd)[:1]]:
            raise InputError(
                f"An hour is skipped or repeated at {labels[row][:60]!r}. If the clocks changed, "
                f"{GIVE_ZONE}. If they did not, give --timezone UTC."
            )
    for row in np.flatnonzero(length <= 0)[:1]:
        raise Misfit(f"The period {labels[row][:60]!r} ends before it begins.")
    if not is_stated and len(spans):
        length[order] = np.pad(_without_gaps(spans), (1, 0) if stamps.ends else (0, 1), "edge")
    return Timeline(times - stamps.ends * np.nan_to_num(length), length)


def _check_instants(stamps: Stamps, times: Numbers, labels: Sequence[str], advice: str) -> None:
    again = is_repeat(times)
    for row in np.flatnonzero(np.isnan(times) | (again & is_skipped(stamps)))[:1]:
        zone = timezone(timedelta(seconds=standard_offset(stamps.zone, stamps.wall[0])))
        option = flag("--column", stamps.heading, f"{stamps.role} [{zone}]")
        raise InputError(
            f"{labels[row][:60]!r} has numbers, but the clocks of {stamps.zone} skip that hour. If "
            f"the row is a filler, delete it. If the stamps keep standard time, pass {option}."
        )
    for row in np.flatnonzero(again)[:1]:
        advice = advice or clock_advice([stamps], np.array([row]))
        raise Misfit(f"Several rows have the same time, near {labels[row][:60]!r}.{advice}")


def _missing_time(line: Timeline, labels: Sequence[str]) -> str:
    """A warning if periods leave gaps, and a refusal if they do not follow one another."""
    steps = np.diff(line.start)
    for row in np.flatnonzero(steps <= 0)[:1]:
        pair = f"{labels[row + 1][:60]!r} follows {labels[row][:60]!r}"
        raise Misfit(f"The time stamps are out of order: {pair}. --align sorts them.")
    for row in np.flatnonzero(steps < line.length[:-1])[:1]:
        raise Misfit(f"The periods {labels[row][:60]!r} and {labels[row + 1][:60]!r} overlap.")
    if not len(gaps := np.flatnonzero(steps > line.length[:-1])):
        return ""
    more = f", and in {len(gaps) - 1:,} more places" if len(gaps) > 1 else ""
    return f"Time is missing after {labels[gaps[0]][:60]!r}{more}. The periods follow on."


def _stated_lengths(stamps: Stamps, times: Numbers) -> Numbers:
    if np.isnan(stamps.end).any() or stamps.cycle or stamps.zone is None:
        shift = np.nan_to_num(stamps.end_offset - stamps.offset)
        return np.fmax(stamps.length, stamps.end - stamps.wall - shift)
    first, last = localize(stamps.end, stamps.zone, stamps.end_offset, ends=True)
    return np.where(first > times, first, last) - times


def _without_gaps(steps: Numbers) -> Numbers:
    """A lone long step is missing rows in a regular series, and so is a leap to another day."""
    usual, padded = np.quantile(steps, 0.5, method="lower"), np.pad(steps, 1)
    is_lone = (steps >= 2 * usual) & (steps != padded[:-2]) & (steps != padded[2:])
    is_leap = (steps > DAY) & (steps > 10 * usual)
    return np.where(is_lone & (is_leap | ((steps == usual).mean() >= 0.75)), usual, steps)
