"""What a column says of the time: by what it holds if that is a date or a time, else by heading."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from math import nan

import numpy as np

from ldfjax.io.scenarios import dates
from ldfjax.io.scenarios.dates import HOUR, Moments, stated_zone, words_of
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import Numbers, distinct

# What `columns=` may call a column of times.
TIME_ROLES = ["time", "time_end", "date", "year", "month", "day", "hour", "hour_beginning"]
TIME_ROLES += ["hour_ending", "minute", "period", "duration"]

_WORDS = {
    "duration": "duration dauer durée",
    "period": "period periode periodo período interval intervall sp ptu isp mtu quarter half",
    "minute": "minute min minuto minuut",
    "hour": "hour hours hr he hb stunde heure hora ora uur timme tunti godzina",
    "day": "day tag jour dia día giorno dag",
    "month": "month monat mois mes mese maand",
    "year": "year yr jahr année annee año ano anno jaar",
    "date": "date dt datum fecha data dato",
    "time": "time datetime timestamp stamp zeit uhrzeit zeitstempel tid tijd epoch unix",
}
_KINDS = {word: kind for kind, words in _WORDS.items() for word in words.split()}
_ENDS = {"end", "ending", "ende", "bis", "to", "until", "til", "till", "tot", "fin", "he", "slut"}
_STARTS = {"start", "starting", "begin", "beginning", "from", "von", "anfang", "beginn", "hb"}
_FILLERS = {"delivery", "settlement", "trading", "opr", "operating", "market", "local", "of", "the"}
_FILLERS |= {"in", "number", "no", "h", "s", *_ENDS, *_STARTS, *dates.OFFSETS, *dates.ZONES}
_OTHER_EVENTS = re.compile(r"publi[sc][ha]|creat|updat|issue|(?<!ex)chang|modif|revis|run[ _]?[td]")
_COUNT = re.compile(r"(?:[a-z]{1,6} ?)?(\d{1,6}(?:[.,]\d+)?) ?[abhx*]?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class TimeColumn:
    index: int
    kind: str  # "stamp" (a date with a time), "date", "clock", "zone", or what its numbers count
    side: str  # "start" or "end" of each period, if the heading says
    words: list[str]  # of its heading, or of what the user calls it
    is_known: bool  # whether those are words for the time of a period
    is_named: bool  # by the user
    zone: tzinfo | None
    start: Moments
    end: Moments  # of cells that hold an interval
    counts: Numbers

    @property
    def role(self) -> str:
        """What `columns=` would call it."""
        role = "time" if self.kind in ("stamp", "clock") else self.kind
        return {"time": "time_end", "hour": "hour_ending"}.get(role, role) if self.ends else role

    @property
    def ends(self) -> bool:
        return self.side == "end"


def classify(table: Table, index: int, role: str | None = None) -> TimeColumn | None:
    """What a column says of the time, if anything. `role` is what the user calls it."""
    heading, cells = role or table.headings[index], table.columns[index]
    name = re.sub(r"[\[(].*", "", heading[:200])
    if _OTHER_EVENTS.search(name.lower()):  # the time of the record, and not of its period
        return None
    words, side = words_of(heading), _side(heading, table.headings[index])
    kinds = [kind for kind in _WORDS if kind in map(_KINDS.get, words_of(name))]
    is_known = bool(kinds or side) and all(w in _KINDS or w in _FILLERS for w in words_of(name))

    spellings, codes = distinct(cells)
    if is_known and all(re.fullmatch(r"[012]\d\.[0-5]\d|\D*", cell) for cell in spellings):
        spellings = [cell.replace(".", ":") for cell in spellings]  # as Scandinavians write 08:30
    sample = [cell for cell in spellings if cell][:: len(spellings) // 25 + 1]
    # Small whole numbers, and any under "time", are counts rather than a spreadsheet's days.
    has_numbers = is_known and not any(_count(cell) < 30_000 for cell in sample)
    has_numbers &= "date" in kinds or not all(c.isdecimal() and len(c) == 5 for c in sample)
    first, _ = dates.read_spans([*sample, ""], numbers=has_numbers)
    enough, names = len(sample) / (4 if is_known else 2), set(map(str.lower, sample))
    start = end = Moments.unknown(len(cells))
    counts = start.clock
    if (~np.isnan([*first.days, first.clock])).any(axis=0).sum() > enough:
        start, end = (span.take(codes) for span in dates.read_spans(spellings, numbers=has_numbers))
        has_dates = (~np.isnan(start.days).all(axis=0)).sum() > (start.clock > 0).sum() / 2
        has_times = (start.clock > 0).any() or not np.isnan(end.clock).all()
        kind = "clock" if not has_dates else "stamp" if has_times else "date"
    elif names - {"west", "z"} and names <= dates.OFFSETS.keys():  # those two also name regions
        kind = "zone"
        counts = np.array([dates.OFFSETS.get(c.lower(), nan) * HOUR for c in spellings])[codes]
    elif is_known and kinds and sum(_count(cell) >= 0 for cell in sample) > enough:
        counts = np.array([_count(cell) for cell in spellings])[codes]
        kind = "duration" if words == ["hours"] and not (np.diff(counts) > 0).all() else kinds[0]
    else:
        return None
    zone = stated_zone(role or "") or _zone(table, index)
    if re.fullmatch(r"\d{8}:\d{4}", cells[0]):  # PVGIS stamps an hour in UTC by a satellite's image
        start, zone = start._replace(clock=start.clock // HOUR * HOUR), zone or UTC
    return TimeColumn(index, kind, side, words, is_known, bool(role), zone, start, end, counts)


def _side(meaning: str, heading: str) -> str:
    """AEMO's SETTLEMENTDATE is the end of an interval."""
    own = heading if meaning == "time" else meaning
    if _STARTS.intersection(words_of(own)) or "STARTTIME" in own:
        return "start"
    is_end = _ENDS.intersection(words_of(meaning)) or re.search("ENDTIME|^SETTLEMENTDATE$", meaning)
    return "end" if is_end else ""


def _count(cell: str) -> float:
    """The number in a cell such as 7, H07, 3A or Jul."""
    match = _COUNT.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else dates.MONTHS.get(cell.lower(), nan)


def _zone(table: Table, index: int) -> tzinfo | None:
    """The zone that a heading states, or a note about it, or a note about all times."""
    heading = table.headings[index]
    subjects = [re.escape(heading)] * bool(heading)
    subjects += ["time ?zone|times?|time ?stamps?|zeitzone"] * ("local" not in heading.lower())
    patterns = (rf"(?i)(?<!\w)(?:{name})(?:\"?:| are in| in)? ([^-+\s]\S*)" for name in subjects)
    notes = [note for pattern in patterns for note in re.findall(pattern, table.comments)]
    return next(filter(None, map(stated_zone, (heading, *notes))), None)
