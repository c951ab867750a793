"""Time zones and clock changes, from the tz database.

Times are seconds since 1970. A wall time is what a clock shows, counted as if it were UTC.
"""

import bisect
import contextlib
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.io.tabular.table import Numbers

HOUR, DAY = 3600, 86400
Mask = NDArray[np.bool_]

OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
OFFSETS |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "jst": 9}
OFFSETS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# In a heading, the markets write CET for summer and winter alike.
_LOCAL = {
    "Europe/Berlin": ("cet", "cest", "mez", "mesz"),
    "Europe/Athens": ("eet", "eest"),
    "Europe/London": ("wet", "bst"),
    "America/New_York": ("ept", "edt"),
    "America/Chicago": ("cpt", "cdt"),
    "America/Los_Angeles": ("ppt", "pdt"),
}
ZONE_WORDS = {*OFFSETS, *(word for words in _LOCAL.values() for word in words)}
# One zone for each common rule of when clocks change, for files that do not name theirs.
_RULES = ["Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York"]
_RULES += ["Australia/Sydney", "Pacific/Auckland", "America/Santiago", "Asia/Jerusalem"]
_OFFSET = re.compile(r"(?:(?:utc|gmt) ?|^)([-+−])(2[0-3]|[01]?\d)(?::?([0-5]\d))?(?!\d)")
_ZONE_NAME = re.compile(r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[\w/]+")


class Change(NamedTuple):
    """A change of the clocks, which skips or repeats the wall times from `first` to `last`."""

    first: float
    last: float
    before: float  # the offsets from UTC
    after: float

    def covers(self, wall: Numbers) -> Mask:
        return (self.first <= wall) & (wall < self.last)


def named_zone(name: str | tzinfo) -> tzinfo:
    if isinstance(name, tzinfo):
        return name
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, TypeError, ValueError):
        if (zone := stated_zone(str(name))) is None:
            advice = "Give one such as Europe/Berlin, America/Chicago, UTC or UTC+10."
            raise InputError(f"There is no time zone {name!r}. {advice}") from None
        return zone


def stated_zone(text: str) -> tzinfo | None:
    """The zone that a heading names.

    >>> [str(stated_zone(text)) for text in ("MTU (CET/CEST)", "start_utc", "UTC-5", "time")]
    ['Europe/Berlin', 'UTC', 'UTC-05:00', 'None']
    """
    if name := _ZONE_NAME.search(text):
        with contextlib.suppress(KeyError, OSError, ValueError):
            return ZoneInfo(name[0])
    words = set(words_of(text)) - {"z", "west"}
    for zone, names in _LOCAL.items():
        if words.intersection(names):
            return ZoneInfo(zone)
    if offset := _OFFSET.search(text.lower()):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(size if offset[1] == "+" else -size)
    return next((timezone(timedelta(hours=OFFSETS[w])) for w in OFFSETS if w in words), None)


def words_of(heading: str) -> list[str]:
    """
    >>> words_of("HourUTC"), words_of("OPR_HR"), words_of("settlementPeriod (1-48)")
    (['hour', 'utc'], ['opr', 'hr'], ['settlement', 'period'])
    """
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:200]).lower())


def candidates(zone: tzinfo | None) -> list[tzinfo]:
    return [zone] if zone is not None else [ZoneInfo(name) for name in _RULES]


def changes(zone: tzinfo, times: Numbers) -> list[Change]:
    """A zone's changes in the years of some times."""
    return [change for year in _years(times) for change in _changes(zone, year)[1:]]


def at_change(zones: Iterable[tzinfo], wall: Numbers, *, skipped: bool) -> Mask:
    """Which wall times one of the zones skips, or else repeats."""
    found = np.zeros(len(wall), bool)
    for zone in zones:
        first, last, before, after = _last_change(zone, wall)
        found |= (first <= wall) & (wall < last) & ((after > before) == skipped)
    return found


def shown_zone(wall: Numbers, fold: Mask) -> tzinfo | None:
    """A zone whose clock change the times show, by an hour that they repeat or step over."""
    times = np.unique(wall)
    steps = np.diff(times)
    for zone in candidates(None):
        if fold.any() and at_change([zone], wall[fold], skipped=False).all():
            return zone
        for first, last, before, after in [] if fold.any() else changes(zone, times):
            at = int(np.searchsorted(times, first))
            if after > before and 0 < at < len(times) and times[at] >= last:
                step = steps[at - 1] - (after - before)
                around = [*steps[max(at - 2, 0) : at - 1], *steps[at : at + 1]]
                if step <= HOUR and (step in around or not around):
                    return zone
    return None


def offsets(zone: tzinfo, wall: Numbers, fold: Mask) -> Numbers:
    """The offsets from UTC. `fold` marks the second pass through a repeated hour."""
    _, last, before, after = _last_change(zone, wall)
    return np.where((wall < last) & ~fold, before, after)


def offsets_at(zone: tzinfo, instants: Numbers) -> Numbers:
    return np.array([_offset(zone, instant) for instant in instants.tolist()])


def standard_offset(zone: tzinfo, time: float) -> float:
    return min(_offset(zone, time + month * 30 * DAY) for month in range(12))


def _last_change(zone: tzinfo, wall: Numbers) -> Numbers:
    """The fields of the last change that began by each time."""
    table = np.array([c for year in _years(wall) or [1970] for c in _changes(zone, year)])
    return table[np.searchsorted(table[:, 0], wall, side="right") - 1].T


def _years(times: Numbers) -> list[int]:
    dates = times[np.isfinite(times)].astype(np.int64).astype("datetime64[s]")
    return (np.unique(dates.astype("datetime64[Y]").astype(int)) + 1970).tolist()


@lru_cache(maxsize=4096)
def _changes(zone: tzinfo, year: int) -> list[Change]:
    """A year's changes, after an empty one that gives its first offset."""
    start = int(datetime(year, 1, 1, tzinfo=UTC).timestamp())
    offset = _offset(zone, start)
    found = [Change(start, start, offset, offset)]
    for week in range(start, start + 364 * DAY, 7 * DAY):
        if (after := _offset(zone, week + 7 * DAY)) != offset:
            times = range(week, week + 7 * DAY + 1, 900)
            at = times[bisect.bisect(times, False, key=lambda t: _offset(zone, t) == after)]
            found.append(Change(at + min(offset, after), at + max(offset, after), offset, after))
            offset = after
    return found


def _offset(zone: tzinfo, instant: float) -> float:
    local = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=instant)).astimezone(zone)
    return (local.utcoffset() or timedelta()).total_seconds()
