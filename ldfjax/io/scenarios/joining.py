"""Several tables as one: months one after another, and load, sun and price side by side."""

from collections.abc import Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.clocks import GIVE_ZONE, offsets_at, standard_offset
from ldfjax.io.scenarios.dates import DAY
from ldfjax.io.scenarios.series import Series, targets
from ldfjax.io.scenarios.stamps import Stamps, within_year
from ldfjax.io.scenarios.timeline import Misfit, Timeline, agreed, that_work
from ldfjax.io.tabular.table import Indices, Numbers, check_shape, flag, warn


class _Profile(NamedTuple):
    """The tables that set the same things, end to end and in the order of time."""

    name: str
    labels: list[str]
    line: Timeline
    order: Indices  # of the tables' scenarios, end to end
    stamps: Stamps


class _Match(NamedTuple):
    labels: list[str]
    line: Timeline | None
    scenarios: list[Indices]  # each profile's, for every period
    notes: Sequence[str] = ()


def join(tables: Sequence[Series], *, align: bool) -> Series:
    groups = _groups(tables)
    if not any(series.periods.stamps for series in tables):
        matches = [_match_labels(groups)]
    else:
        _check_stamps(tables)
        orders = range(max(len(series.periods.lines) for series in tables))
        match = _align if align else _line_up
        matches = that_work(orders, lambda order: match([_profile(g, order) for g in groups]))
        agreed([np.concatenate(match.scenarios) for match in matches])
    labels, _, scenarios, notes = matches[0]
    check_shape(len(labels), sum(len(members[0].columns) for members in groups))
    for note in notes:
        warn(note)

    columns = []
    for members, chosen in zip(groups, scenarios, strict=True):
        by_target = [{column[:3]: values for column, values in m.columns} for m in members]
        for column, _ in members[0].columns:
            columns.append((column, np.concatenate([m[column[:3]] for m in by_target])[chosen]))
    weights = _shared(groups, scenarios, "weights")
    lines = [match.line for match in matches if match.line]
    hours = None if lines else _shared(groups, scenarios, "periods.hours")
    periods = tables[0].periods._replace(lines=lines, hours=hours)
    return Series(tables[0].table, labels, weights, columns, periods)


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


def _shared(groups: Sequence[Sequence[Series]], rows: list[Indices], path: str) -> Numbers | None:
    """The weights or the hours, which any of the profiles may give."""
    found, name = [], path.rpartition(".")[2]
    for members, chosen in zip(groups, rows, strict=True):
        if given := [x for member in members if (x := attrgetter(path)(member)) is not None]:
            if len(given) < len(members):
                raise InputError(f"Of {_names(members)}, only some have {name}.")
            found.append(np.concatenate(given)[chosen])
    if not all(np.array_equal(found[0], other) for other in found):
        names = _names([members[0] for members in groups])
        raise InputError(f"{names} have different {name}. Only one file may give them.")
    return found[0] if found else None


def _match_labels(groups: Sequence[Sequence[Series]]) -> _Match:
    """Tables with no times must name the same scenarios."""
    names = [[label for series in members for label in series.labels] for members in groups]
    scenarios = []
    for members, labels in zip(groups, names, strict=True):
        places = {label: place for place, label in enumerate(labels)}
        if len(places) < len(labels):
            raise InputError(f"{_names(members)}: Scenarios share a label, so cannot be joined.")
        if odd := sorted(places.keys() ^ set(names[0])):
            raise InputError(
                f"{_names([*groups[0], *members])} have no time stamps, so they must name the "
                f"same scenarios. Only one has {listing(map(repr, odd), 3)}."
            )
        scenarios.append(np.array([places[label] for label in names[0]]))
    return _Match(names[0], None, scenarios)


def _check_stamps(tables: Sequence[Series]) -> None:
    """Refuse stamps that could stand for other instants than they seem to."""
    zoned, bare = list[str](), list[str]()
    for series in tables:
        if not (stamps := series.periods.stamps):
            raise series.table.error(
                "The rows have no time stamps to join the files on. If a column holds them, name "
                "it with --column 'HEADING=time'."
            )
        if not series.periods.lines:
            raise series.table.error(series.periods.refusal)
        if not stamps.cycle:
            (zoned if _zone(stamps) else bare).append(series.table.name)
        is_open = not (stamps.ends or stamps.is_named or stamps.counted) and np.isnan(stamps.end[0])
        clock, step = stamps.clock, series.periods.lines[0].length[0]
        if is_open and len(tables) > 1 and clock[0] == step and clock[-1] == 0:
            starts, ends = (flag("--column", stamps.heading, role) for role in ("time", "time_end"))
            raise series.table.error(
                "The stamps begin one step after midnight and end at midnight, so they could be "
                f"the starts of the periods or their ends. Say which, with {starts} or {ends}."
            )
    if zoned and bare:
        raise InputError(f"{zoned[0]} states its time zone, and {bare[0]} does not: {GIVE_ZONE}.")


def _zone(stamps: Stamps) -> tzinfo | None:
    """UTC stands for stamps that are exact, but that tell nothing of the local zone."""
    if stamps.zone or np.isnan(stamps.offset).any():
        return stamps.zone
    is_local = np.ptp(stamps.offset) == 0 and abs(stamps.offset[0]) < DAY
    return timezone(timedelta(seconds=stamps.offset[0])) if is_local else UTC


def _profile(members: Sequence[Series], order: int) -> _Profile:
    labels = [label for series in members for label in series.labels]
    lines = [series.periods.timelines()[-order] for series in members]
    start, length = map(np.concatenate, zip(*lines, strict=True))
    rows = np.argsort(start, kind="stable")
    start, length, labels = start[rows], length[rows], [labels[row] for row in rows.tolist()]
    steps = np.diff(start)
    for row in np.flatnonzero((steps <= 0) | (steps < length[:-1]))[:1]:
        advice = " They set the same thing, so they must cover different times." * (len(lines) > 1)
        periods = f"{labels[row][:60]!r} and {labels[row + 1][:60]!r}"
        raise Misfit(f"{_names(members)}: The periods {periods} overlap.{advice}")
    if len(steps):  # a file of one row has no step of its own
        length = np.where(np.isnan(length), np.append(steps, steps[-1]), length)
    stamps = members[0].periods.stamps
    assert stamps is not None
    return _Profile(_names(members), labels, Timeline(start, length), rows, stamps)


def _line_up(profiles: Sequence[_Profile]) -> _Match:
    first = profiles[0]
    for other in profiles[1:]:
        is_alike = other.stamps.cycle == first.stamps.cycle
        if not (is_alike and np.array_equal(first.line.start, other.line.start)):
            raise Misfit(
                f"The time stamps do not line up. {_describe(first)} {_describe(other)} With "
                "--align (in Python, align=True), ldfjax keeps the time that all files cover, and "
                "holds the values of longer periods over shorter ones."
            )
    length = np.fmin.reduce([profile.line.length for profile in profiles])
    return _Match(first.labels, Timeline(first.line.start, length), [p.order for p in profiles])


def _align(profiles: Sequence[_Profile]) -> _Match:
    """Cut time wherever a period begins, and keep the pieces that every profile covers."""
    cycle = min((profile.stamps.cycle for profile in profiles), key=["", "year", "day"].index)
    leaders = [profile for profile in profiles if profile.stamps.cycle == cycle]
    leaders.sort(key=lambda profile: np.median(profile.line.length))
    start = np.unique(np.concatenate([profile.line.start for profile in leaders]))
    length = np.append(np.diff(start), np.inf)
    keep, places, notes = np.ones(len(start), bool), [], []
    for profile in profiles:
        is_leader = profile.stamps.cycle == cycle
        times = start if is_leader else _within_cycle(start, profile.stamps, leaders)
        place = np.maximum(np.searchsorted(profile.line.start, times, side="right") - 1, 0)
        since = times - profile.line.start[place]
        left = profile.line.length[place] - since
        keep &= (since == 0) | ((since > 0) & (left > 0))
        if is_leader:
            length = np.fmin(length, left)
        elif np.median(profile.line.length) < np.median(leaders[0].line.length):
            raise InputError(f"{profile.name} has no dates, and shorter periods than the others.")
        else:
            notes.append(f"{profile.name} is read as a typical {profile.stamps.cycle}.")
        places.append(place)
    if not keep.any():
        raise Misfit(f"The files share no time. {' '.join(map(_describe, profiles))}")
    for profile, place in zip(profiles, places, strict=True):
        unused = len(profile.labels) - len(np.unique(place[keep]))
        if unused and profile.stamps.cycle == cycle:
            notes.append(f"{profile.name}: Left out {unused:,} periods that another file lacks.")
    names: dict[float, str] = {}
    for profile in leaders[::-1]:
        names |= zip(profile.line.start.tolist(), profile.labels, strict=True)
    line = Timeline(start, np.where(np.isinf(length), np.nan, length)).take(keep)
    scenarios = [p.order[place[keep]] for p, place in zip(profiles, places, strict=True)]
    return _Match([names[time] for time in line.start.tolist()], line, scenarios, notes)


def _within_cycle(instants: Numbers, own: Stamps, leaders: Sequence[_Profile]) -> Numbers:
    """A typical day follows the local clock, and a typical year of weather standard time."""
    zones = {_zone(profile.stamps) for profile in leaders if not profile.stamps.cycle} - {None}
    zone = own.zone if zones else None
    if zones and not zone:
        if len(local := zones - {UTC}) != 1:
            raise InputError(f"To lay a typical {own.cycle} over the dates, {GIVE_ZONE}.")
        zone = local.pop()
    if own.cycle == "day":
        return (instants + offsets_at(zone, instants)) % DAY
    return within_year((instants + standard_offset(zone, instants[0])).astype("datetime64[s]"))


def _describe(profile: _Profile) -> str:
    minutes = np.median(profile.line.length) / 60
    size = "" if np.isnan(minutes) else f" of {minutes:g} minutes"
    style = {"day": ", with no date", "year": ", with no year", "": ""}[profile.stamps.cycle]
    style += ", stamped at their ends" * (profile.stamps.ends and not profile.stamps.counted)
    return (
        f"{profile.name} has {len(profile.labels):,} periods{size}, from "
        f"{profile.labels[0][:60]!r} to {profile.labels[-1][:60]!r}{style}."
    )


def _names(tables: Sequence[Series]) -> str:
    return listing(dict.fromkeys(series.table.name for series in tables), 4)
