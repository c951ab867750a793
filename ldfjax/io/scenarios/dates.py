"""The dates, times of day and zones that cells and headings spell, in seconds since 1970.

A cell is cut into its parts here, because no library reads 24:00 or an interval. pandas reads the
dates, by explicit formats: left to itself, it would settle 01/02/2026 cell by cell.
"""

import calendar
import contextlib
import re
from collections.abc import Sequence
from datetime import timedelta, timezone, tzinfo
from functools import lru_cache
from math import nan
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.tabular.table import Indices, Numbers, distinct

HOUR, DAY = 3600, 86400
NO_YEAR = 1970  # stands in where a date has none

OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
OFFSETS |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "jst": 9}
OFFSETS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# In a heading, the markets write CET for summer and winter alike.
ZONES = dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Berlin")
ZONES |= {"eet": "Europe/Athens", "wet": "Europe/Lisbon", "bst": "Europe/London"}
ZONES |= {"ept": "America/New_York", "cpt": "America/Chicago", "ppt": "America/Los_Angeles"}
ZONES |= {"edt": ZONES["ept"], "cdt": ZONES["cpt"], "pdt": ZONES["ppt"]}

_MONTHS = (
    "january januari jänner janvier enero gennaio, february februari février febrero febbraio, "
    "march märz mrz mars marzo maart mrt, april avril abril aprile, may mai mayo maggio mei maj, "
    "june juni juin junio giugno, july juli juillet julio luglio, augustus août agosto, "
    "september septembre septiembre settembre, october oktober octobre octubre ottobre, "
    "november novembre noviembre, december dezember décembre diciembre dicembre"
)
MONTHS = {  # by any start of three letters or more
    name[:length]: month
    for month, names in enumerate(_MONTHS.split(","), start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_FORMATS = {  # by the readings that they hold for: day first is 0, and month first 1
    (0, 1): ("%Y %m %d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%d %b %y", "%b %d %Y"),
    (0,): ("%d %m %Y", "%d %m %y"),
    (1,): ("%m %d %Y", "%m %d %y"),
}
_YEAR, _NAME = r"(?:\d{4}|\d\d(?![\d:]))", rf"(?:{'|'.join(MONTHS)})(?![^\W\d])\.?"
_MOMENT = re.compile(
    r"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)[.,]* )?"
    rf"(?P<date>\d{{4}}(?:[-/年]|\. ?)\d\d?(?:[-/月]|\. ?)\d\d?[日.]?|\d{{8}}"
    rf"|\d\d?\. ?\d\d?\.(?: ?{_YEAR})?"
    rf"|\d\d?[-/]\d\d?(?:[-/]{_YEAR}|(?= +\d\d?:))|\d\d?[-./ ]*{_NAME}(?:[-/, ]*{_YEAR})?"
    rf"|{_NAME} \d\d?(?:,? \d{{4}})?)?(?:[ ,t:_]*(?:at |- )?(?P<time>\d.*))?"
)
# A letter or a star tells the two passes through a repeated hour apart.
_TIME = re.compile(
    r"(?P<h>\d\d?)[ab]?(?:(?P<mark>[:h.])?(?P<m>[0-5]\d)(?:[:.]?(?P<s>[0-5]\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?| ?(?:uhr|h|[ab*]|dst))?"
    rf" ?\(?(?P<zone>{'|'.join(OFFSETS)})?(?P<offset>[-+]\d\d?(?::?\d\d)?)?\)?"
    r"(?: ?\[?[a-z]+/[\w/]+\]?)?"
)
_BETWEEN = re.compile(r" (?:[-–—]|to|bis|à) |[–—/-]")
_Parts = tuple[str, float, float]  # a date's text, the time of day and the offset
_NOTHING: _Parts = ("", nan, nan)


class Moments(NamedTuple):
    """What each cell says of a point in time. NaN is what it does not say."""

    days: Numbers  # [2, cell]: the midnight if 01/02 is in February, and if it is in January
    clock: Numbers
    offset: Numbers  # from UTC

    @classmethod
    def unknown(cls, count: int) -> "Moments":
        return cls(*(np.broadcast_to(nan, shape) for shape in ((2, count), count, count)))

    def take(self, cells: Indices) -> "Moments":
        """Parts that no cell has take no memory."""
        parts = zip(self, self.unknown(len(cells)), strict=True)
        return Moments(*(none if np.isnan(x).all() else x[..., cells] for x, none in parts))


def read_spans(cells: Sequence[str], *, numbers: bool = False) -> tuple[Moments, Moments]:
    """The start and the end that each cell gives. Most give only a start, and other text neither.

    With `numbers`, 46174.5 counts days as spreadsheets do, and 1781384400 is Unix time.

    >>> [float(m.clock[0]) / 3600 for m in read_spans(["1 Jun 2026 11:30 PM - 24:00"])]
    [23.5, 24.0]
    """
    texts = (" ".join(cell[:100].lower().lstrip("'").split()) for cell in cells)
    spans = [_span(re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text), numbers) for text in texts]
    found = []
    for parts in zip(*spans, strict=True):
        dates, clock, offset = zip(*parts, strict=True)
        days = midnights(dates)
        is_misspelt = np.isnan(days).all(axis=0) & np.array(dates, bool)
        found.append(Moments(days, np.where(is_misspelt, nan, clock), np.array(offset, float)))
    start, end = found
    # In "2026-06-01 08:00-09:00" the last part is an end if it moves on with the start.
    rows = start.offset <= 0
    if len(set(start.clock[rows])) > 1 and np.ptp((start.offset + start.clock)[rows] % DAY) == 0:
        return start._replace(offset=end.offset), end._replace(clock=-start.offset)
    return start, end


def midnights(dates: Sequence[str]) -> Numbers:
    """`Moments.days` for dates such as "2026-06-01", "1. Juni 2026" or "6/1/26"."""
    spellings, codes = distinct(dates)
    days = np.full((2, len(spellings)), nan)
    texts, is_date = [_tidy_date(date) for date in spellings if date], np.array(spellings, bool)
    for orders, form in ((orders, form) for orders, forms in _FORMATS.items() for form in forms):
        where = np.ix_(np.array(orders), is_date)
        if np.isnan(days[where]).any():
            import pandas as pd

            parsed = pd.to_datetime(texts, format=form, errors="coerce")
            found = seconds(parsed.where((parsed.year > 1900) & (parsed.year < 2200)))
            days[where] = np.fmax(days[where], found)
    return days[:, codes]


def seconds(times: object) -> Numbers:
    """A pandas index of times with no zone, with NaN for NaT."""
    return (np.asarray(times, "datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def named_zone(name: str | tzinfo) -> tzinfo:
    if isinstance(name, tzinfo):
        return name
    with contextlib.suppress(KeyError, OSError, TypeError, ValueError):
        return stated_zone(str(name)) or ZoneInfo(name)
    advice = "Give one such as Europe/Berlin, America/Chicago, UTC or UTC+10."
    raise InputError(f"There is no time zone {name!r}. {advice}")


def stated_zone(text: str) -> tzinfo | None:
    """The zone that a heading names.

    >>> [str(stated_zone(text)) for text in ("MTU (CET/CEST)", "start_utc", "UTC-5", "time")]
    ['Europe/Berlin', 'UTC', 'UTC-05:00', 'None']
    """
    if name := re.search(r"[A-Z][A-Za-z]+/[A-Z][a-zM][\w/+-]+", text):
        with contextlib.suppress(KeyError, OSError, ValueError):
            return ZoneInfo(name[0])
    words = [word for word in words_of(text) if word not in ("z", "west")]
    if names := [ZONES[word] for word in words if word in ZONES]:
        return ZoneInfo(names[0])
    if offset := re.search(r"(?:(?:utc|gmt) ?|^)([-+−][01]?\d(?::?[0-5]\d)?)(?!\d)", text.lower()):
        return timezone(timedelta(seconds=_offset(offset[1])))
    return next((timezone(timedelta(hours=OFFSETS[w])) for w in words if w in OFFSETS), None)


def words_of(heading: str) -> list[str]:
    """
    >>> words_of("HourUTC"), words_of("OPR_HR"), words_of("settlementPeriod (1-48)")
    (['hour', 'utc'], ['opr', 'hr'], ['settlement', 'period'])
    """
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:200]).lower())


def _span(text: str, numbers: bool) -> tuple[_Parts, _Parts]:
    if numbers and re.fullmatch(r"[345]\d{4}(?:[.,]\d+)?", text, re.ASCII):
        day, minute = divmod(round((float(text.replace(",", ".")) - 25569) * 1440), 1440)
        return (
            str(np.datetime64(day, "D")),
            nan if text.isdecimal() else minute * 60,
            nan,
        ), _NOTHING
    if numbers and re.fullmatch(r"1\d{9}(?:000)?", text, re.ASCII):
        day, clock = divmod(int(text[:10]), DAY)
        return (str(np.datetime64(day, "D")), clock, 0), _NOTHING
    if text.isdecimal() and not numbers:
        return _NOTHING, _NOTHING
    hours = re.fullmatch(r"(\d\d?)[ab]? ?[-–] ?(\d\d?)[ab]?", text)
    if hours and (int(hours[2]) - int(hours[1])) % 24 == 1:
        text = f"{hours[1]}:00 - {hours[2]}:00"
    if moment := _moment(text):
        return moment, _NOTHING
    for mark in _BETWEEN.finditer(text) if ":" in text else ():
        start, end = _moment(text[: mark.start()].strip()), _moment(text[mark.end() :].strip())
        if start and end:
            return start, end
    return _NOTHING, _NOTHING


def _moment(text: str) -> _Parts | None:
    if not text or not (match := _MOMENT.fullmatch(text.replace("−", "-"))):
        return None
    time = _time(match["time"], bool(match["date"])) if match["time"] else (nan, nan)
    return time and (match["date"] or "", *time)


@lru_cache(maxsize=4096)
def _time(text: str, is_dated: bool) -> tuple[float, float] | None:
    """The time of day and the offset. With no date, 08.30 is a number and -09:00 an end."""
    if not (match := _TIME.fullmatch(text)):
        return None
    is_clock = match["half"] or match["mark"] in (":", "h")
    if not is_dated and (not is_clock or (match["offset"] or "").startswith("-")):
        return None
    hour, second = int(match["h"]), float((match["s"] or "0").replace(",", "."))
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    clock = round(hour * HOUR + int(match["m"] or 0) * 60 + second)
    offset = _offset(match["offset"]) if match["offset"] else OFFSETS.get(match["zone"], nan) * HOUR
    return (clock, offset) if clock <= DAY else None


def _offset(text: str) -> float:
    digits = text[1:].replace(":", "")
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return (hours * HOUR + minutes * 60) * (1 if text[0] == "+" else -1)


def _tidy_date(date: str) -> str:
    """A date with a year, and with its parts as `_FORMATS` has them. Dots put the day first."""
    parts = re.findall(r"\d+|[^\W\d年月日]+", date)
    is_dotted = "." in date and all(map(str.isdecimal, parts)) and len(parts[0]) < 3
    parts = [calendar.month_abbr[MONTHS[part]] if part in MONTHS else part for part in parts]
    return ("." if is_dotted else " ").join(parts + [str(NO_YEAR)] * (len(parts) == 2))
