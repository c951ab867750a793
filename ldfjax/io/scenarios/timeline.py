"""When each scenario begins and how long it lasts, through clock changes."""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from typing import NamedTuple, TypeVar

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios import clocks
from ldfjax.io.scenarios.clocks import DAY, HOUR, Mask
from ldfjax.io.scenarios.stamps import Stamps
from ldfjax.io.tabular.table import Numbers

Reading = TypeVar("Reading")
Result = TypeVar("Result")


class Timeline(NamedTuple):
    """Periods in seconds, on a scale that has no clock changes."""

    start: Numbers
    length: Numbers  # NaN if there is one stamp and no end
    is_stated: bool  # whether the file gives the lengths, or they are the steps between stamps
    notes: tuple[str, ...] = ()  # warnings for whoever relies on it

    def take(self, periods: np.ndarray) -> "Timeline":
        return self._replace(start=self.start[periods], length=self.length[periods])


def timeline(stamps: Stamps, labels: Sequence[str], zone: tzinfo | None = None) -> Timeline:
    """The periods of stamps. `zone` is for those that state none; else their own gaps tell it."""
    if np.isnan(stamps.wall).any():
        label = labels[int(np.argmax(np.isnan(stamps.wall)))]
        raise InputError(f"{label[:60]!r} is not a date or a time in a spelling that ldfjax knows.")
    zone = stamps.zone or zone or own_zone(stamps)
    # The period that ends as the clocks change is stamped by the new time, or by the old.
    options = [_instants(stamps, zone, early) for early in ((0, 1) if stamps.ends else (0,))]
    instants, notes = min(options, key=lambda o: (len(o[1]), len(set(np.diff(np.sort(o[0]))))))
    if not np.isnan(stamps.length).any():
        return Timeline(instants - stamps.ends * stamps.length, stamps.length, True, notes)
    times, rows = np.unique(instants, return_inverse=True)
    steps = _without_gaps(np.diff(times)) if len(times) > 1 else np.array([np.nan])
    if stamps.ends:
        length = np.append(steps[0], steps)[rows]
        return Timeline(instants - np.nan_to_num(length), length, True, notes)
    return Timeline(instants, np.append(steps, steps[-1])[rows], False, notes)


def own_zone(stamps: Stamps) -> tzinfo | None:
    """A zone whose clock changes the stamps show."""
    if stamps.cycle or np.isnan(stamps.wall).any():
        return None
    walls = [stamps.wall, stamps.wall - 1] if stamps.ends else [stamps.wall]
    return next(filter(None, (clocks.shown_zone(w, _folds(stamps)) for w in walls)), None)


def durations(line: Timeline, labels: Sequence[str], advice: str = "") -> tuple[Numbers, str]:
    """The hours of periods that must follow one another, and a warning if time is missing."""
    steps = np.diff(line.start)
    if (wrong := steps <= 0).any() or (
        line.is_stated and (wrong := steps < line.length[:-1]).any()
    ):
        earlier, later = (labels[int(np.argmax(wrong)) + after][:60] for after in (0, 1))
        if len(np.unique(line.start)) < len(line.start):
            raise InputError(f"Several rows have the same time, near {later!r}.{advice}")
        if (steps > 0).all():
            raise InputError(f"The periods {earlier!r} and {later!r} overlap.")
        raise InputError(
            f"The time stamps are out of order: {later!r} follows {earlier!r}. --align sorts them."
        )
    if np.isnan(line.length).any():
        raise InputError("One time stamp gives no duration.")
    note = ""
    if (gaps := np.flatnonzero(steps > line.length[:-1])).size:
        outcome = (
            "The periods follow on" if line.is_stated else "The row before a gap lasts through it"
        )
        more = f", and in {len(gaps) - 1:,} more places" if len(gaps) > 1 else ""
        note = f"Time is missing after {labels[gaps[0]][:60]!r}{more}. {outcome}."
    return (line.length if line.is_stated else np.append(steps, line.length[-1])) / HOUR, note


def settle(
    readings: Sequence[Reading],
    work: Callable[[Reading], Result],
    same: Callable[[Result, Result], bool],
) -> list[Result]:
    """The results of the readings of the dates that work at all, which must agree."""
    results, errors = [], []
    for reading in readings:
        try:
            results.append(work(reading))
        except InputError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    if not same(results[0], results[-1]):
        raise InputError(
            "The dates could have the day or the month first. Say which, with --day-first or "
            "--month-first (in Python, day_first=)."
        )
    return results


def _instants(stamps: Stamps, zone: tzinfo | None, early: int) -> tuple[Numbers, tuple[str, ...]]:
    """The stamps in UTC, with the offsets that held `early` seconds before each."""
    wall, has_offset = stamps.wall, ~np.isnan(stamps.offset)
    if stamps.cycle == "day":
        return _past_midnight(wall), ()
    if has_offset.all():
        return wall - stamps.offset, ()
    if zone is None or stamps.cycle:
        return wall, ()
    if (clocks.at_change([zone], wall - early, skipped=True) & ~has_offset).any():
        note = (
            f"The stamps run through an hour that {zone} skips, so they are read as standard time."
        )
        return wall - clocks.standard_offset(zone, wall[0]), (note,)
    offsets = clocks.offsets(zone, wall - early, _folds(stamps))
    return wall - np.where(has_offset & (stamps.zone is not None), stamps.offset, offsets), ()


def _folds(stamps: Stamps) -> Mask:
    """The rows in the second pass through a repeated hour, going by the order of the rows."""
    if stamps.fold.any():
        return stamps.fold
    order = slice(None, None, -1 if np.sign(np.diff(stamps.wall)).sum() < 0 else 1)
    wall, repeated = stamps.wall[order], stamps.at_change(skipped=False)[order]
    again = is_repeat(wall) & repeated
    goes_back = wall < np.maximum.accumulate(wall)
    return (again | goes_back if repeated[goes_back].all() else again)[order]


def is_repeat(values: np.ndarray) -> Mask:
    """Which values have come before."""
    again = np.ones(len(values), bool)
    again[np.unique(values, return_index=True)[1]] = False
    return again


def _past_midnight(clock: Numbers) -> Numbers:
    """Times of day run on into the next day, where that is a step like the others."""
    steps = np.diff(clock)
    wraps = (steps < 0) & (steps + DAY > 0) & (steps + DAY <= steps.max(initial=HOUR))
    return clock + DAY * np.append(0, np.cumsum(wraps))


def _without_gaps(steps: Numbers) -> Numbers:
    """In a regular series, a lone long step is missing rows and not a long period."""
    if len(steps) < 8:
        return steps
    before, after = np.append(steps[1], steps[:-1]), np.append(steps[1:], steps[-2])
    is_long = (steps > before) & (steps > after) & (before == after) & (before < 28 * DAY)
    return np.where(is_long, before, steps) if is_long.mean() <= 0.2 else steps
