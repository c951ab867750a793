"""Which columns tell the time: by what they hold if that is a date or a time, else by heading."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import isnan

import numpy as np

from ldfjax.io.scenarios.clocks import OFFSETS, ZONE_WORDS, stated_zone, words_of
from ldfjax.io.scenarios.spellings import DOTTED_CLOCK, month_number, read_span
from ldfjax.io.tabular import Table

# What `columns=` may call a column of times.
TIME_ROLES = ["time", "time_end", "date", "year", "month", "day", "hour", "hour_beginning"]
TIME_ROLES += ["hour_ending", "minute", "period", "duration"]

_WORDS = {
    "period": "period periode periodo período interval intervall sp ptu isp quarter",
    "minute": "minute min minuto minuut",
    "hour": "hour hours hr he hb stunde heure hora ora uur timme tunti godzina",
    "day": "day tag jour dia día giorno dag",
    "month": "month monat mois mes mese maand",
    "year": "year yr jahr année annee año ano anno jaar",
    "date": "date dt datum fecha data dato",
    "time": "time datetime timestamp stamp zeit uhrzeit zeitstempel tid tijd epoch unix",
    "duration": "duration dauer durée",
}
_KINDS = {word: kind for kind, words in _WORDS.items() for word in words.split()}
_ENDS = {"end", "ending", "ende", "bis", "to", "until", "til", "till", "tot", "fin", "he", "slut"}
_STARTS = {"start", "starting", "begin", "beginning", "from", "von", "anfang", "beginn", "hb"}
_FILLERS = {"delivery", "settlement", "trading", "opr", "operating", "market", "local", "half"}
_FILLERS |= {"of", "the", "in", "number", "no", "h", "s", *_ENDS, *_STARTS, *ZONE_WORDS}
_OTHER_EVENTS = re.compile(r"publi|creat|updat|issue|chang|modif|run|evaluat|revis", re.IGNORECASE)
_COUNT = re.compile(r"(?:[a-z]{1,6} ?)?(\d{1,6}(?:[.,]\d+)?) ?[abhx*]?", re.IGNORECASE)
_SAMPLE = 25


@dataclass(frozen=True)
class TimeColumn:
    index: int
    kind: str  # "stamp" (a date with a time), "date", "clock", "zone", or what its numbers count
    ends: bool  # whether it gives the end of each period


def count_of(cell: str) -> float:
    """The number in a cell such as 7, H07, 3A or Jul."""
    match = _COUNT.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else month_number(cell)


def classify(table: Table, index: int, role: str | None = None) -> TimeColumn | None:
    """What a column says of the time, if anything. `role` is what the user calls it."""
    heading = role or table.headings[index]
    words, cells = words_of(heading), table.columns[index]
    kinds = [kind for kind in _WORDS if any(_KINDS.get(word) == kind for word in words)]
    is_named = bool(kinds) and all(word in _KINDS or word in _FILLERS for word in words)
    ends = bool(_ENDS.intersection(words) or re.search("endtime|enddate", heading, re.IGNORECASE))
    ends &= not _STARTS.intersection(words)
    cells = cells[cells != ""]
    sample = cells[np.linspace(0, len(cells) - 1, min(len(cells), _SAMPLE), dtype=int)].tolist()
    # Whole numbers under "time" are more often seconds than a spreadsheet's days.
    serial = is_named and ("date" in kinds or not all(map(str.isdecimal, sample)))
    serial = serial and not any(count_of(cell) < 30_000 for cell in sample)
    dotted = (
        is_named and all(map(DOTTED_CLOCK.fullmatch, sample)) and min(sample, default="1") < "1"
    )
    starts = [
        read_span(c, numbers=serial or dotted)[0] for c in sample if is_named or not c.isdecimal()
    ]
    dates, clocks = (sum(not isnan(s[part]) for s in starts) for part in (2, 3))
    if max(dates, clocks) > len(sample) / (4 if is_named else 2):
        kind = "clock" if dates < clocks / 2 else "stamp" if clocks else "date"
        # AEMO's SETTLEMENTDATE is the end of an interval.
        return TimeColumn(index, kind, ends or (kind == "stamp" and heading == "SETTLEMENTDATE"))
    if sample and all(cell.lower() in OFFSETS and len(cell) > 1 for cell in sample):
        return TimeColumn(index, "zone", False)
    counts = [count for count in map(count_of, sample) if not isnan(count)]
    if not is_named or len(counts) <= len(sample) / 4:
        return None
    if "duration" in kinds or (words == ["hours"] and not (np.diff(counts) > 0).all()):
        return TimeColumn(index, "duration", False)
    return TimeColumn(index, "period" if "half" in words else kinds[0], ends)


def choose(table: Table, found: Sequence[TimeColumn], named: Mapping[int, str]) -> list[TimeColumn]:
    """The columns that together give each row's time once. Files often give it several times."""

    def rank(column: TimeColumn) -> tuple[bool, ...]:
        heading = table.headings[column.index]
        is_start = bool(_STARTS.intersection(words_of(heading)))
        is_other = bool(_OTHER_EVENTS.search(heading))
        return column.index not in named, is_other, stated_zone(heading) is None, not is_start

    best: dict[tuple[str, bool], TimeColumn] = {}
    for column in sorted(found, key=rank):
        best.setdefault((column.kind, column.ends), column)

    def pick(*kinds: str) -> list[TimeColumn]:
        return [best[k, ends] for k in kinds for ends in (False, True) if (k, ends) in best]

    times = pick("clock") or pick("hour", "minute", "period") or pick("time")
    if times and times[0].kind == "clock" and "period" in named.values():
        times = pick("period")
    stamps = pick("stamp")
    dates = pick("date") or (pick("year", "month", "day") if pick("day") else [])
    if stamps and times and _is_midnight(table, stamps[0]):
        dates, stamps = [replace(stamps[0], kind="date", ends=False)], []
    if stamps and times and dates and rank(stamps[0])[:2] > min(map(rank, dates + times))[:2]:
        stamps = []
    if len(stamps) == 1 and not stamps[0].ends:
        stamps += [column for column in pick("clock") if column.ends]
    if (
        len(stamps) == 2
        and len({stated_zone(table.headings[c.index]) for c in stamps} - {None}) > 1
    ):
        stamps = stamps[:1]
    return (stamps or dates + times) + pick("zone", "duration")


def _is_midnight(table: Table, column: TimeColumn) -> bool:
    cells = table.columns[column.index]
    sample = cells[:_SAMPLE].tolist() + cells[:: len(cells) // _SAMPLE + 1].tolist()
    return not any(read_span(cell)[0].clock > 0 for cell in sample)
