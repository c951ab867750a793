"""Several tables as one: months one after another, and load, sun and price side by side."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios import clocks
from ldfjax.io.scenarios.clocks import DAY, HOUR
from ldfjax.io.scenarios.columns import Column
from ldfjax.io.scenarios.grouping import Indices
from ldfjax.io.scenarios.series import Series, targets
from ldfjax.io.scenarios.spellings import TYPICAL_YEAR
from ldfjax.io.scenarios.stamps import Stamps
from ldfjax.io.scenarios.timeline import Timeline, durations, own_zone, settle, timeline
from ldfjax.io.tabular.table import Numbers, check_shape, warn

_ALIGN = (
    "With --align (in Python, align=True), ldfjax keeps the time that all files cover, and holds "
    "the values of longer periods over shorter ones."
)


class Joined(NamedTuple):
    labels: list[str]
    weights: Numbers | None
    columns: list[tuple[Column, Numbers]]
    timelines: list[Timeline]  # one for each reading of the dates


class _Profile(NamedTuple):
    """The tables that set the same things, end to end and in the order of time."""

    name: str
    labels: list[str]
    line: Timeline
    order: Indices  # of the tables' scenarios, end to end
    cycle: str
    ends: bool


class _Match(NamedTuple):
    labels: list[str]
    line: Timeline
    scenarios: list[Indices]  # each profile's, for every period


def join(tables: Sequence[Series], *, align: bool) -> Joined:
    groups = _groups([_read_like(series, tables) for series in tables])
    if not any(series.readings for series in tables):
        matches = [_match_labels(groups)]
    else:
        orders = range(max(len(series.readings) for series in tables))
        matches = settle(orders, lambda order: _match_times(groups, order, align), _same_rows)
    labels, line, scenarios = matches[0]
    check_shape(len(labels), sum(len(members[0].columns) for members in groups))
    for note in line.notes:
        warn(note)

    columns, weights = [], []
    for members, chosen in zip(groups, scenarios, strict=True):
        by_target = [{column[:3]: values for column, values in m.columns} for m in members]
        for column, _ in members[0].columns:
            columns.append((column, np.concatenate([m[column[:3]] for m in by_target])[chosen]))
        if given := [member.weights for member in members if member.weights is not None]:
            if len(given) < len(members):
                raise InputError(f"Of {_names(members)}, only some have weights.")
            weights.append(np.concatenate(given)[chosen])
    if not all(np.array_equal(weights[0], other) for other in weights):
        raise InputError(f"{_names(tables)} have different weights. Only one file may give them.")
    timelines = [match.line._replace(notes=()) for match in matches if len(match.line.start)]
    return Joined(labels, weights[0] if weights else None, columns, timelines)


def _read_like(series: Series, tables: Sequence[Series]) -> Series:
    """Stamps are ends if they equal another file's, which shows that by writing 24:00."""
    ends = [r.wall for other in tables for r in other.readings if r.has_24]
    readings = [
        replace(r, ends=True)
        if np.isnan(r.length).all() and any(np.array_equal(r.wall, wall) for wall in ends)
        else r
        for r in series.readings
    ]
    return series._replace(readings=readings)


def _groups(tables: Sequence[Series]) -> list[list[Series]]:
    groups: dict[frozenset[Any], list[Series]] = {}
    setters: dict[Any, Series] = {}
    for series in tables:
        key = frozenset(column[:3] for column, _ in series.columns)
        if key not in groups:
            for target in (t for column, _ in series.columns for t in targets(column)):
                if (other := setters.setdefault(target, series)) is not series:
                    raise InputError(f"{_names([other, series])} set the same thing.")
        groups.setdefault(key, []).append(series)
    return list(groups.values())


def _match_labels(groups: Sequence[Sequence[Series]]) -> _Match:
    """Tables with no times must name the same scenarios."""
    names = [[label for series in members for label in series.labels] for members in groups]
    scenarios = []
    for members, labels in zip(groups, names, strict=True):
        places = {label: place for place, label in enumerate(labels)}
        if len(places) < len(labels):
            raise InputError(
                f"{_names(members)}: Scenarios share a label, so they cannot be joined."
            )
        if odd := sorted(places.keys() ^ set(names[0])):
            raise InputError(
                f"{_names([*groups[0], *members])} have no time stamps, so they must name the "
                f"same scenarios. Only one has {listing(map(repr, odd), 3)}."
            )
        scenarios.append(np.array([places[label] for label in names[0]]))
    return _Match(names[0], Timeline(np.empty(0), np.empty(0), False), scenarios)


def _match_times(groups: Sequence[Sequence[Series]], order: int, align: bool) -> _Match:
    tables = [series for members in groups for series in members]
    for series in tables:
        if not series.readings:
            raise series.table.error(
                "The rows have no time stamps to join the files on. If a column holds them, name "
                "it with --column 'HEADING=time'."
            )
    zone, notes = _common_zone([(s.table.name, s.readings[-order]) for s in tables])
    profiles = [_profile(members, order, zone) for members in groups]
    notes += [note for profile in profiles for note in profile.line.notes]
    match = _align(profiles, zone) if align else _line_up(profiles)
    return match._replace(line=match.line._replace(notes=(*notes, *match.line.notes)))


def _common_zone(tables: Sequence[tuple[str, Stamps]]) -> tuple[tzinfo | None, list[str]]:
    """The zone for the stamps that state none, and a warning if it is another file's."""
    dated = [(name, stamps) for name, stamps in tables if not stamps.cycle]
    stated = {name: zone for name, stamps in dated if (zone := _stated_zone(stamps))}
    bare = [name for name, _ in dated if name not in stated]
    local = [zone for zone in stated.values() if zone is not UTC]
    if not stated:
        return next(filter(None, (own_zone(stamps) for _, stamps in dated)), None), []
    if bare and len(set(local)) != 1:
        raise InputError(
            f"{next(iter(stated))} states its time zone, and {bare[0]} does not. Give the zone of "
            "its stamps, as in --timezone Europe/Berlin or --timezone UTC (in Python, timezone=)."
        )
    notes = [f"{name} states no time zone, so it is read in {local[0]}." for name in bare]
    return local[0] if local else UTC, notes


def _stated_zone(stamps: Stamps) -> tzinfo | None:
    """UTC stands for any stamps that are exact, but that tell nothing of the local zone."""
    if stamps.zone is not None or np.isnan(stamps.offset).any():
        return UTC if str(stamps.zone) == "UTC" else stamps.zone
    is_local = np.ptp(stamps.offset) == 0 and 0 < abs(stamps.offset[0]) < DAY
    return timezone(timedelta(seconds=stamps.offset[0])) if is_local else UTC


def _profile(members: Sequence[Series], order: int, zone: tzinfo | None) -> _Profile:
    lines, notes, name = [], list[str](), _names(members)
    labels = [label for series in members for label in series.labels]
    try:
        for series in members:
            line = timeline(series.readings[-order], series.labels, zone)
            if series.hours is not None:
                line = line._replace(length=np.round(series.hours * HOUR), is_stated=True)
            lines.append(line)
            notes += [f"{series.table.name}: {note}" for note in line.notes]
        start, length = (np.concatenate([line[part] for line in lines]) for part in (0, 1))
        rows = np.argsort(start, kind="stable")
        line = Timeline(start, length, all(x.is_stated for x in lines), tuple(notes)).take(rows)
        labels = [labels[row] for row in rows.tolist()]
        overlap = " The files set the same thing, so they must cover different times."
        advice = members[0].advice or (overlap if len(members) > 1 else "")
        durations(line._replace(length=np.nan_to_num(line.length)), labels, advice)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    stamps = members[0].readings[0]
    return _Profile(name, labels, line, rows, stamps.cycle, stamps.ends)


def _line_up(profiles: Sequence[_Profile]) -> _Match:
    first = profiles[0]
    for other in profiles[1:]:
        if other.cycle != first.cycle or not np.array_equal(first.line.start, other.line.start):
            raise InputError(
                f"The time stamps do not line up. {_describe(first)} {_describe(other)} "
                f"{_first_difference(first, other)}{_ALIGN}"
            )
    line = max((profile.line for profile in profiles), key=lambda line: line.is_stated)
    return _Match(first.labels, line._replace(notes=()), [p.order for p in profiles])


def _align(profiles: Sequence[_Profile], zone: tzinfo | None) -> _Match:
    """Cut time wherever a period begins, and keep the pieces that every profile covers."""
    cycle = min((profile.cycle for profile in profiles), key=["", "year", "day"].index)
    leaders = sorted(
        (p for p in profiles if p.cycle == cycle), key=lambda p: np.median(p.line.length)
    )
    start = np.unique(np.concatenate([profile.line.start for profile in leaders]))
    length = np.append(np.diff(start), np.inf)
    keep, places, notes = np.ones(len(start), bool), [], []
    for profile in profiles:
        times = start if profile.cycle == cycle else _within_cycle(start, profile.cycle, zone)
        place = np.maximum(np.searchsorted(profile.line.start, times, side="right") - 1, 0)
        since = times - profile.line.start[place]
        left = profile.line.length[place] - since
        keep &= (since == 0) | ((since > 0) & (left > 0))
        if profile.cycle == cycle:
            length = np.fmin(length, left)
        elif np.median(profile.line.length) < np.median(leaders[0].line.length):
            raise InputError(f"{profile.name} has no dates, and shorter periods than the others.")
        else:
            notes.append(f"{profile.name} is read as a typical {profile.cycle}.")
        places.append(place)
    if not keep.any():
        raise InputError(f"The files share no time. {' '.join(map(_describe, profiles))}")
    for profile, place in zip(profiles, places, strict=True):
        unused = len(profile.labels) - len(np.unique(place[keep]))
        if unused and profile.cycle == cycle:
            notes.append(f"{profile.name}: Left out {unused:,} periods that another file lacks.")
    names = {
        t: n for p in leaders[::-1] for t, n in zip(p.line.start.tolist(), p.labels, strict=True)
    }
    line = Timeline(start, np.where(np.isinf(length), np.nan, length), True, tuple(notes))
    scenarios = [p.order[place[keep]] for p, place in zip(profiles, places, strict=True)]
    return _Match([names[time] for time in start[keep].tolist()], line.take(keep), scenarios)


def _within_cycle(instants: Numbers, cycle: str, zone: tzinfo | None) -> Numbers:
    """A typical day follows the local clock, and a typical year of weather standard time."""
    if cycle == "day":
        return (instants + (clocks.offsets_at(zone, instants) if zone else 0)) % DAY
    wall = instants + (clocks.standard_offset(zone, instants[0]) if zone else 0)
    dates = wall.astype(np.int64).astype("datetime64[s]")
    months = dates.astype("datetime64[M]")
    typical = np.datetime64(f"{TYPICAL_YEAR}-01") + months.astype(int) % 12
    return (typical.astype("datetime64[s]") + (dates - months)).astype(np.float64)


def _describe(profile: _Profile) -> str:
    minutes = np.median(profile.line.length) / 60
    size = "" if np.isnan(minutes) else f" of {minutes:g} minutes"
    style = {"day": ", with no date", "year": ", with no year", "": ""}[profile.cycle]
    style += ", stamped at their ends" * profile.ends
    return (
        f"{profile.name} has {len(profile.labels):,} periods{size}, from "
        f"{profile.labels[0][:60]!r} to {profile.labels[-1][:60]!r}{style}."
    )


def _first_difference(first: _Profile, second: _Profile) -> str:
    if first.cycle != second.cycle:
        return ""
    time = np.setxor1d(first.line.start, second.line.start)[0]
    has, lacks = (first, second) if time in first.line.start else (second, first)
    label = has.labels[int(np.searchsorted(has.line.start, time))]
    return f"{lacks.name} has no period that begins with {label[:60]!r}. "


def _same_rows(a: _Match, b: _Match) -> bool:
    return all(map(np.array_equal, a.scenarios, b.scenarios))


def _names(tables: Sequence[Series]) -> str:
    return listing(dict.fromkeys(series.table.name for series in tables), 4)
