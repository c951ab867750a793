"""What each column of a table is for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.columns import QUANTITIES, keyword, resembles
from ldfjax.io.scenarios.options import Options, by_column, flag
from ldfjax.io.scenarios.time_columns import TIME_ROLES, TimeColumn, choose, classify
from ldfjax.io.scenarios.units import mentions, parse_unit
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.units import is_unit
from ldfjax.network import Feeder

ELEMENTS = {"bus": "bus", "line": "branch", "branch": "branch", "generator": "generator"}
_NAMES = {"scenario", "name", "label", "id", "index", "step", "period", "snapshot", "year", "month"}
_NAMES |= {"day", "date", "hour", "time", "datetime", "timestamp", "date_time", "time_stamp"}
_WEIGHTS = {"weight", "probability"}
_UNITS = {"unit", "units", "uom", "unit_of_measure", "einheit", "unité", "unidad", "eenheid"}
_UNIT_WORDS = re.compile(r"unit|uom|einheit|enhe[dt]|eenheid", re.IGNORECASE)
_ROLES = ["label", "weight", "unit", "ignore", "bus", "line", "generator", *TIME_ROLES]
_NUMBER = re.compile(r"[-+−$€£]?[\d., ]*\d(?:[eE][-+]?\d+)?%?")
_PRICE_WORDS = re.compile(r"pri[cxsj]|preis|prezzo|precio|lb?mp|rrp|tarif|cost|rate", re.I)
_SUN_WORDS = re.compile(r"solar|pv|sun|wind|output|generat|erzeug|^p$|^electricity$", re.I)


@dataclass(frozen=True)
class Quantity:
    index: int
    meaning: str  # in ldfjax's words: the heading, or what the user says of it
    is_named: bool  # by the user


class Roles(NamedTuple):
    """The table's columns by what they hold."""

    names: list[int]
    times: list[TimeColumn]
    weights: list[int]
    units: list[int]
    texts: list[int]  # which are left out
    quantities: list[Quantity]
    elements: dict[str, int]  # in a long table, the column that labels each kind of thing
    keeps_all_rows: bool  # the user has said which column labels the scenarios


def is_heading(cell: str, options: Options) -> bool:
    """Whether a cell is a heading that changes the feeder."""
    return len(cell) < 500 and (keyword(cell) in QUANTITIES or options.names(cell))


def sort_columns(table: Table, feeder: Feeder, options: Options) -> Roles:
    said, chosen = by_column(table, options.columns), by_column(table, options.where)
    roles = Roles([], [], [], [], [], [], {}, any("label" in texts for texts in said.values()))
    named_times, texts, unknown = dict[int, str](), roles.texts, list[int]()
    for index, heading in enumerate(table.headings):
        for meaning in said.get(index, [heading]):
            word, is_named = keyword(meaning), index in said
            if word in QUANTITIES:
                roles.quantities.append(Quantity(index, meaning, is_named))
            elif word in _WEIGHTS:
                roles.weights.append(index)
            elif word in ELEMENTS and ":" not in meaning and ELEMENTS[word] not in roles.elements:
                roles.elements[ELEMENTS[word]] = index
            elif word in _UNITS and not (table.columns[index] != "").any():
                table.warn("It is empty, so it gives no unit.", column=index)
            elif word in _UNITS or (not is_named and _holds_units(table, index)):
                roles.units.append(index)
            elif is_named and word in TIME_ROLES:
                roles.times.append(_named_time(table, index, word))
                named_times[index] = word
            elif is_named and word != "ignore":
                roles.names.append(_named_label(table, index, meaning))
            elif is_named or index in chosen or not (table.columns[index] != "").any():
                continue
            elif time := classify(table, index):
                roles.times.append(time)
            elif word in _NAMES or (index == 0 and not (heading and _has_numbers(table, index))):
                roles.names.append(index)
            else:
                (unknown if _has_numbers(table, index) else texts).append(index)

    times = choose(table, roles.times, named_times)
    for column in roles.times:
        if column.index not in {time.index for time in times}:
            is_name = keyword(table.headings[column.index]) in _NAMES and not said
            (roles.names if is_name else texts).append(column.index)
    if times and said:  # a publisher's column that names the product or the meter
        alike = [i for i in roles.names if (table.columns[i] == table.columns[i][0]).all()]
        texts += [index for index in alike if index not in said]
        roles.names[:] = sorted(set(roles.names) - set(texts))
    roles = roles._replace(times=times, quantities=_without_overruled(roles.quantities, options))
    _account_for_the_rest(table, roles, feeder, options, unknown)
    return roles


def _account_for_the_rest(
    table: Table,
    roles: Roles,
    feeder: Feeder,
    options: Options,
    unknown: Sequence[int],
) -> None:
    """Numbers are never dropped unless the user says so, and text never without a word."""
    if unknown and not (options.only_named_columns and roles.quantities):
        raise _unknown_heading(table, unknown, feeder, bool(roles.quantities))
    if not roles.quantities:
        raise table.error(
            "No column changes the feeder. The header needs headings such as "
            f"p_demand:{feeder.bus_ids[-1]} or demand_scale, with a row per scenario below, or "
            "say what a heading means with --column 'HEADING=FIELD'."
        )
    if len(roles.weights) > 1:
        raise table.error("There is a column of weights already.", column=roles.weights[1])
    for index in unknown:
        if ":" in (heading := table.headings[index]) and (guess := resembles(heading)):
            table.warn(f"It is left out. Did you mean {guess}?", column=index)
    if (texts := sorted(roles.texts)) and not options.only_named_columns:
        headings = listing(repr(table.headings[index][:60] or index + 1) for index in texts)
        table.warn(f"The text in column{'s' * (len(texts) > 1)} {headings} is ignored.")


def _unknown_heading(
    table: Table, unknown: Sequence[int], feeder: Feeder, has_others: bool
) -> InputError:
    headings = [table.headings[index] or f"#{index + 1}" for index in unknown]
    guesses = [_guess(heading, feeder) for heading in headings[:100]]
    at = max(range(len(guesses)), key=lambda at: guesses[at][0])
    heading, field = headings[at][:200], guesses[at][1]
    misspelt = f" Did you mean {guess}?" if (guess := resembles(heading)) else ""
    others = [repr(other[:60]) for other in headings[:at] + headings[at + 1 :]]
    message = (
        f"{heading!r} names no field of a feeder.{misspelt} Say what it means, as in "
        f"{flag('--column', heading, field)} (in Python, columns={{{heading!r}: {field!r}}}). "
        "A field is such as p_demand:5, p_max:2, gen_cost:1, flow_limit:4-5 or demand_scale."
    )
    if others:
        message += f" The same holds for {listing(others, 8)}."
    if others or has_others:
        message += " --only-named-columns (only_named_columns=True) leaves out what is not named."
    return table.error(message)


def _guess(heading: str, feeder: Feeder) -> tuple[int, str]:
    """How likely a column is the one that the user wants, and a field to show as an example."""
    kinds = {unit.kind for unit, _ in mentions(heading[:200])}
    is_power = bool(kinds & {"MW", "MWh"})
    if "per MWh" in kinds or (_PRICE_WORDS.search(heading) and not is_power):
        return 1 + 2 * bool(kinds), f"gen_cost:{feeder.gen_ids[0]}"
    if _SUN_WORDS.search(heading):
        return 1 + 2 * is_power, f"p_max:{feeder.gen_ids[-1]}"
    is_bus = heading in map(str, feeder.bus_ids)
    return 2 * is_power, f"p_demand:{heading if is_bus else feeder.bus_ids[-1]}"


def _without_overruled(quantities: Sequence[Quantity], options: Options) -> list[Quantity]:
    """With only_named_columns, a named column takes the place of one that has its heading."""

    def target(quantity: Quantity) -> tuple[str, str]:
        return keyword(quantity.meaning), quantity.meaning.partition(":")[2].split(" [")[0]

    named = {target(q) for q in quantities if q.is_named and options.only_named_columns}
    return [q for q in quantities if q.is_named or target(q) not in named]


def _named_time(table: Table, index: int, role: str) -> TimeColumn:
    if (column := classify(table, index, role)) is None:
        cell = table.columns[index][0][:60]
        raise table.error(f"{cell!r} is no {role} in a spelling that ldfjax knows.", column=index)
    return column


def _named_label(table: Table, index: int, meaning: str) -> int:
    if keyword(meaning) not in _NAMES:
        guess = f" Did you mean {guess}?" if (guess := resembles(meaning)) else ""
        raise table.error(
            f"{meaning!r} names no field of a feeder.{guess} Give one such as p_demand:5, p_max:2, "
            f"gen_cost:1 or demand_scale, or one of {listing(_ROLES, len(_ROLES))}.",
            column=index,
        )
    return index


def _has_numbers(table: Table, index: int) -> bool:
    return any(len(cell) < 40 and _NUMBER.fullmatch(cell) for cell in table.columns[index])


def _holds_units(table: Table, index: int) -> bool:
    """Whether a column holds units of power, energy or price, whatever its heading."""
    is_headed = _UNIT_WORDS.search(table.headings[index][:100])
    cells = set(table.columns[index][:100].tolist())
    # W, VA and CT are also a reading's status and the names of states.
    units = [parse_unit(cell) for cell in cells if is_headed or cell not in ("W", "VA", "CT")]
    sure = [u for u in units if u and (is_headed or len(u.text) > 1 or u.text == "%")]
    return any(is_unit(unit.text) and unit[1:] != ("money", 1, 1) for unit in sure)
