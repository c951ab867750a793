"""One cell's date, time of day and offset, in the usual spellings. Nothing here guesses.

A general parser such as dateutil's settles 01/02/2026 cell by cell, and has no 24:00 or intervals.
"""

import datetime
import re
from functools import lru_cache
from math import isnan, nan
from typing import NamedTuple

from ldfjax.io.scenarios.clocks import DAY, HOUR, OFFSETS

TYPICAL_YEAR = 2001  # stands in where a date has no year

_MONTHS = [
    "january januar januari jänner janvier enero gennaio janeiro",
    "february februar februari février febrero febbraio fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maj maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august augustus augusti août agosto",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
]
_MONTH_OF = {  # by any start of three letters or more
    name[:length]: month
    for month, names in enumerate(_MONTHS, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_WEEKDAY = re.compile(r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)[.,]* ")
_YEAR = r"(?P<y>\d{4}|\d\d(?![\d:]))"
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<y>\d{4})[-/.年](?P<m>\d\d?)[-/.月](?P<d>\d\d?)日?",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        rf"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\.(?: ?{_YEAR})?",
        rf"(?P<a>\d\d?)[-/](?P<b>\d\d?)(?:[-/]{_YEAR}|(?= \d\d?:))",
        rf"(?P<d>\d\d?)(?:st|nd|rd|th)?[-./ ]*(?P<m>[^\W\d]{{3,10}})\.?(?:[-/, ]*{_YEAR})?",
        r"(?P<m>[^\W\d]{3,10})\.? (?P<d>\d\d?)(?:st|nd|rd|th)?(?:,? (?P<y>\d{4}))?",
    )
]
_ZONE = (
    rf" ?\(?(?P<zone>{'|'.join(OFFSETS)})?"
    r"(?:(?P<sign>[-+])(?P<zh>\d\d?)(?::?(?P<zm>\d\d))?)?\)?(?: ?\[?[a-z]+/[a-z_/]+\]?)?"
)
# A letter or a star tells the two passes through a repeated hour apart.
_CLOCK = re.compile(
    r"(?P<h>\d\d?)[ab]?(?:(?P<mark>[:h.])?(?P<m>\d\d)(?:[:.]?(?P<s>\d\d(?:[.,]\d+)?))?)?"
    rf"(?: ?(?P<half>[ap])\.?m\.?| ?(?:uhr|h|[ab*]|dst))?{_ZONE}"
)
_BETWEEN = re.compile(r" (?:[-–—]|to|bis|à) |[–—/-]")
DOTTED_CLOCK = re.compile(r"[012]\d\.[0-5]\d")
_SERIAL = re.compile(r"[345]\d{4}(?:[.,]\d+)?", re.ASCII)
_WHOLE_HOURS = re.compile(r"(\d\d?)[ab]? ?[-–] ?(\d\d?)[ab]?")


class Moment(NamedTuple):
    """What a cell says of a point in time, in seconds. NaN is what it does not say."""

    day_first: float = nan  # the date's midnight, if 01/02 is the first of February
    month_first: float = nan
    has_year: float = nan
    clock: float = nan
    offset: float = nan


def read_span(cell: str, *, numbers: bool = False) -> tuple[Moment, Moment]:
    """The start and the end that a cell gives. Most give only a start, and other text neither.

    With `numbers`, 46174.5 counts days as spreadsheets do, and 08.30 is a time of day.

    >>> [moment.clock / 3600 for moment in read_span("1 Jun 2026 11:30 PM - 24:00")]
    [23.5, 24.0]
    """
    text = " ".join(cell[:100].lower().replace("−", "-").lstrip("'").split())
    if numbers and DOTTED_CLOCK.fullmatch(text):
        text = text.replace(".", ":")
    if numbers and _SERIAL.fullmatch(text):
        day, clock = divmod(round((float(text.replace(",", ".")) - 25569) * 1440) * 60, DAY)
        return Moment(day * DAY, day * DAY, 1, clock if not text.isdecimal() else nan), Moment()
    if (hours := _WHOLE_HOURS.fullmatch(text)) and (int(hours[2]) - int(hours[1])) % 24 == 1:
        text = f"{hours[1]}:00 - {hours[2]}:00"
    if moment := _moment(text):
        return moment, Moment()
    for mark in _BETWEEN.finditer(text) if ":" in text else ():
        start, end = _moment(text[: mark.start()].strip()), _moment(text[mark.end() :].strip())
        if start and end:
            return start, end
    return Moment(), Moment()


def midnight(year: float, month: float, day: float) -> float:
    """A date in seconds since 1970, or NaN if there is no such date."""
    try:
        date = datetime.date(int(year), int(month), int(day))
    except (OverflowError, ValueError):
        return nan
    return (date - datetime.date(1970, 1, 1)).days * DAY if 1900 < year < 2200 else nan


def month_number(name: str) -> float:
    return _MONTH_OF.get(name.lower(), nan)


def _moment(text: str) -> Moment | None:
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    if re.fullmatch(r"1\d{9}(?:000)?", text):  # Unix time, in seconds or milliseconds
        day, clock = divmod(int(text[:10]), DAY)
        return Moment(day * DAY, day * DAY, 1, clock, 0)
    for pattern in _DATES:
        if (match := pattern.match(text)) and (date := _date(match.groupdict())):
            rest = text[match.end() :].lstrip(" ,t:_").removeprefix("at ").removeprefix("- ")
            if not rest:
                return Moment(*date)
            return Moment(*date, *time) if (time := _time(rest, dated=True)) else None
    return Moment(nan, nan, nan, *time) if (time := _time(text, dated=False)) else None


def _date(parts: dict[str, str | None]) -> tuple[float, float, float] | None:
    year = int(parts["y"] or TYPICAL_YEAR)
    year += 0 if year >= 100 else 2000 if year < 70 else 1900
    if "a" in parts:
        a, b = int(parts["a"] or 0), int(parts["b"] or 0)
        readings = midnight(year, b, a), midnight(year, a, b)
    else:
        name = parts["m"] or ""
        month = int(name) if name.isdecimal() else month_number(name)
        readings = (midnight(year, month, int(parts["d"] or 0)),) * 2
    return None if all(map(isnan, readings)) else (*readings, bool(parts["y"]))


@lru_cache(maxsize=4096)
def _time(text: str, *, dated: bool) -> tuple[float, float] | None:
    """The time of day and the offset. With no date, 08.30 is a number and -09:00 an end."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    if not dated and (match["sign"] == "-" or not (match["half"] or match["mark"] in (":", "h"))):
        return None
    hour, minute = int(match["h"]), int(match["m"] or 0)
    second = float((match["s"] or "0").replace(",", "."))
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    offset = OFFSETS[match["zone"]] * HOUR if match["zone"] else nan
    if match["sign"]:
        offset = int(f"{match['sign']}1") * (int(match["zh"]) * HOUR + int(match["zm"] or 0) * 60)
    clock = round(hour * HOUR + minute * 60 + second)
    return (clock, offset) if minute < 60 and second <= 60 and clock <= DAY else None
