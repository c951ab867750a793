"""What each column of a table is for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.columns import QUANTITIES, keyword, resembles
from ldfjax.io.scenarios.options import Options, by_column
from ldfjax.io.scenarios.stamps import Stamps, read_stamps
from ldfjax.io.scenarios.time_columns import TIME_ROLES, TimeColumn, classify
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.layout import is_value
from ldfjax.io.tabular.table import flag
from ldfjax.io.tabular.units import UNITS, squashed

ELEMENTS = {"bus": "bus", "line": "branch", "branch": "branch", "generator": "generator"}
_NAMES = {"scenario", "name", "label", "id", "index", "step", "period", "snapshot", "year", "month"}
_NAMES |= {"day", "date", "hour", "time", "datetime", "timestamp", "date_time", "time_stamp"}
_UNIT_WORDS = re.compile(r"unit|uom|einheit|enhe[dt]|eenheid|unidad", re.IGNORECASE)
_ROLES = ["label", "weight", "unit", "ignore", "bus", "line", "generator", *TIME_ROLES]
_NUMBER = re.compile(r"[-+−$€£]?[\d., ]*\d(?:[eE][-+]?\d+)?%?")
_EXAMPLES = "such as p_demand:5, p_max:2, gen_cost:1, flow_limit:4-5 or demand_scale"


class Quantity(NamedTuple):
    column: int
    meaning: str  # in ldfjax's words: the heading, or what the user says of it
    is_named: bool  # by the user


@dataclass
class Roles:
    """The table's columns by what they hold."""

    names: list[int] = field(default_factory=list)
    times: list[TimeColumn] = field(default_factory=list)
    durations: list[int] = field(default_factory=list)
    weights: list[int] = field(default_factory=list)
    units: list[int] = field(default_factory=list)
    texts: list[int] = field(default_factory=list)  # which are left out
    quantities: list[Quantity] = field(default_factory=list)
    elements: dict[str, int] = field(default_factory=dict)  # the labels of a long table, by kind
    keeps_all_rows: bool = False  # the user has said which column labels the scenarios


def is_heading(cell: str, options: Options) -> bool:
    """Whether a cell is a heading that changes the feeder."""
    return len(cell) < 500 and (keyword(cell) in QUANTITIES or options.names(cell))


def sort_columns(table: Table, options: Options) -> tuple[Roles, list[Stamps]]:
    """The columns' roles, and the readings of the times."""
    said, chosen = by_column(table, options.columns), by_column(table, options.where, "--where")
    roles, unknown = Roles(), list[int]()
    for index, heading in enumerate(table.headings):
        for meaning in said.get(index, [heading]):
            word, is_named = keyword(meaning), index in said
            if word in QUANTITIES:
                roles.quantities.append(Quantity(index, meaning, is_named))
            elif word in ("weight", "probability"):
                roles.weights.append(index)
            elif word in ELEMENTS and ":" not in meaning and ELEMENTS[word] not in roles.elements:
                roles.elements[ELEMENTS[word]] = index
            elif is_named:
                _add_named(roles, table, index, meaning)
            elif not (table.columns[index] != "").any():
                continue
            elif word in ("unit", "units", "uom") or _holds_units(table, index):
                roles.units.append(index)
            elif time := classify(table, index):
                roles.times.append(time)
            elif index in chosen:
                continue
            elif word in _NAMES or _is_label(table, index):
                roles.names.append(index)
            else:
                (unknown if _has_numbers(table, index) else roles.texts).append(index)

    if options.only_named_columns:  # a named column takes the place of one that has its heading
        named = {_target(q) for q in roles.quantities if q.is_named}
        roles.quantities = [q for q in roles.quantities if q.is_named or _target(q) not in named]
    _account_for_the_rest(table, roles, options, unknown)
    roles.durations = [time.index for time in roles.times if time.kind == "duration"]
    found = [time for time in roles.times if time.kind != "duration"]
    roles.times, readings = read_stamps(table, found, options)
    if not readings or readings[0].cycle == "day":  # a month or a year is then part of the label
        roles.names += [time.index for time in found if time not in roles.times]
    return roles, readings


def _add_named(roles: Roles, table: Table, index: int, meaning: str) -> None:
    word = keyword(meaning)
    if word in TIME_ROLES:
        if (column := classify(table, index, meaning)) is None:
            cell = table.columns[index][0][:60]
            raise table.error(f"{cell!r} is no {word} in a known spelling.", column=index)
        roles.times.append(column)
    elif word in _NAMES:
        roles.names.append(index)
        roles.keeps_all_rows = True
    elif word == "unit":
        roles.units.append(index)
    elif word != "ignore":
        raise table.error(
            f"{meaning!r} names no field of a feeder.{_misspelt(meaning)} Give one {_EXAMPLES}, or "
            f"one of {listing(_ROLES, len(_ROLES))}.",
            column=index,
        )


def _account_for_the_rest(
    table: Table, roles: Roles, options: Options, unknown: Sequence[int]
) -> None:
    """Numbers are never dropped unless the user says so, and text never without a word."""
    if unknown and not (options.only_named_columns and roles.quantities):
        raise _unknown_heading(table, unknown, bool(roles.quantities))
    if not roles.quantities:
        raise table.error(
            f"No column changes the feeder. The header needs headings {_EXAMPLES}, or say what a "
            "heading means with --column 'HEADING=FIELD'."
        )
    # A DataFrame's headings, which take up no line, are no data.
    is_header = table.lines[0] == 1 or not _NAMES.isdisjoint(map(keyword, table.headings))
    for quantity in [] if is_header else roles.quantities:
        heading = table.headings[quantity.column]
        if _NUMBER.fullmatch(heading) and not options.names(heading):
            raise table.error(
                f"{heading!r} could be a heading, or the first number of a table that has none. If "
                f"it is a heading, pass {flag('--column', heading, quantity.meaning)}. If not, add "
                "a row of headings above it."
            )
    if len(roles.weights) > 1:
        raise table.error("There is a column of weights already.", column=roles.weights[1])
    for index in unknown:
        if ":" in (heading := table.headings[index]) and (hint := _misspelt(heading)):
            table.warn(f"It is left out.{hint}", column=index)
    if roles.texts and not options.only_named_columns:
        headings = listing(repr(table.name_of(index)[:60]) for index in roles.texts)
        table.warn(f"The text in column{'s' * (len(roles.texts) > 1)} {headings} is ignored.")


def _unknown_heading(table: Table, unknown: Sequence[int], has_others: bool) -> InputError:
    first, *others = (table.name_of(index)[:200] for index in unknown[:100])
    if not any(table.headings):
        cause = "The header is missing: the first row holds values. Say what each column means"
    elif others:
        names = listing(map(repr, [first, *others]), 8)
        cause = f"{names} name no field of a feeder. Say what those that you need mean"
    else:
        cause = f"{first!r} names no field of a feeder.{_misspelt(first)} Say what it means"
    heading = "HEADING" if others and any(table.headings) else first
    message = (
        f"{cause}, with {flag('--column', heading, 'FIELD')} (in Python, columns=). A field is "
        f"{_EXAMPLES}; a column may also be a time, an hour or a label."
    )
    if len(others) > 21 and is_value(others[0]):
        message += " If the headings are the hours of a day, pass --column 'value=FIELD'."
    if others or has_others:
        message += " --only-named-columns (only_named_columns=True) leaves out what is not named."
    return table.error(message)


def _misspelt(heading: str) -> str:
    return f" Did you mean {guess}?" if (guess := resembles(heading)) else ""


def _target(quantity: Quantity) -> tuple[str, str]:
    return keyword(quantity.meaning), quantity.meaning.partition(":")[2].split(" [")[0]


def _is_label(table: Table, index: int) -> bool:
    """Whether a column is text that comes first, or an index that pandas wrote with no heading."""
    is_index = any(table.headings) and not any(table.headings[: index + 1])
    return is_index or (index == 0 and not _has_numbers(table, index))


def _has_numbers(table: Table, index: int) -> bool:
    return any(len(cell) < 40 and _NUMBER.fullmatch(cell) for cell in table.columns[index])


def _holds_units(table: Table, index: int) -> bool:
    """Whether a column holds units of power, energy or price, whatever its heading."""
    names = {squashed(cell) for cell in set(table.columns[index][:100].tolist())} & UNITS.keys()
    if _UNIT_WORDS.search(table.headings[index][:100]):
        return bool(names)
    # W and VA are also a reading's status and the name of a state.
    return any("MW" in UNITS[name].kind or "MV" in UNITS[name].kind for name in names - {"w", "va"})
