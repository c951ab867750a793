"""A feeder from tables of lines, buses and generators."""

import re
from collections.abc import Collection, Mapping
from itertools import chain
from math import inf, isnan

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.draft import V_MAX, V_MIN, Bus, Draft, Generator
from ldfjax.io.elements import terms
from ldfjax.io.elements.bases import Bases
from ldfjax.io.elements.buses import add_buses, add_generators, places
from ldfjax.io.elements.headings import Vocabulary
from ldfjax.io.elements.lines import add_lines, line_buses
from ldfjax.io.elements.records import Records, as_label, ignore_name
from ldfjax.io.elements.sheets import Contents, read_contents, refuse_others
from ldfjax.io.offers import UNIT_COST, Supply
from ldfjax.io.tabular import TableSource
from ldfjax.network.layout import Label, Labels, as_labels

TO_JSON = "If it is a pandapower net that you trust, open it there and write it with to_json."
_TIES = re.compile(r"\b(?:ties?|open)\b", re.IGNORECASE)
_SUBSTATION = re.compile(r"slack|swing|ref|substation|source|grid|3$", re.IGNORECASE)
_ONE_PHASE = re.compile(r"(?:per|single|/)[ -]?phase|to[ -]neutral|\bL-N\b", re.IGNORECASE)
_KEYS = ("from", "to", "terminal", "bus")
_ONCE = ("p_demand", "q_demand", "s_demand", "v_min", "v_max", "base_kv")


def draft_tables(
    sources: list[TableSource],
    notes: list[str],
    *,
    costs: bool,
    base_kv: float | None,
    base_mva: float | None = None,
    substation: Labels,
    columns: Mapping[str, str] | None,
    ignore: Collection[str] = (),
) -> Draft:
    """Read the tables in some files. `load` describes the other arguments."""
    vocabulary = Vocabulary(terms.FEEDER, columns, "--feeder-column")
    files = [read_contents(source, vocabulary, _KEYS, notes) for source in sources]
    vocabulary.check_all_met()
    for file in files[1:]:
        if not file.tables:
            refuse_others(file, vocabulary, "bus", what="A table of buses")
    contents = Contents(*(list(chain(*parts)) for parts in zip(*files, strict=True)))
    lines, tables = _sort(contents, vocabulary, notes)
    lines.leave_out_totals("from", "to", "bus")
    known = line_buses(lines)
    placed = {records: places(records, known) for records in tables}
    bases = Bases(contents.remarks, base_kv, base_mva, placed, notes)

    listed = [bus for records, at in placed.items() if "bus" in records for bus in at if bus != ""]
    order = sorted(known) if all(isinstance(bus, int) for bus in known) else [*listed, *known]
    draft = Draft(bases.mva, notes, {bus: Bus(V_MIN, V_MAX) for bus in order})
    for records, at in placed.items():
        add_buses(draft, records, at, bases)
        add_generators(draft, records, at, bases, costs=costs)
    add_lines(draft, lines, bases)
    _add_substations(draft, _substations(draft, substation, placed), placed)

    given = {name for r in tables for name in r.column if not np.isnan(r.raw(name)).all()}
    if not given & {"p_demand", "s_demand"}:
        notes.append(
            "The tables give no demand. If another file has it, give buses= (--bus-table)."
        )
    elif not given & {"q_demand", "power_factor"}:
        notes.append("The tables give no reactive demand, so it is 0.")
    if not given >= {"v_min", "v_max"}:
        notes.append(f"Missing voltage limits are taken as {V_MIN} to {V_MAX} pu.")

    if any(map(_ONE_PHASE.search, contents.remarks)):
        what = "the file's word on single phases (powers are read as the sum of all three)"
        draft.unmodelled.add("phases", what)
    for sheet in contents.other_tables():
        if (name := ignore_name(sheet.title)) not in map(ignore_name, ignore):
            way = vocabulary.advice("HEADING", "bus")
            draft.unmodelled.add(name, f"the table in {sheet.name}, unless {way} names its buses")
    spare = ["remark", "name", "type", "length", "gen_cost"]
    spare += ["s_demand", "power_factor"] * ("q_demand" in given or "power_factor" in given)
    for records in tables:
        records.account_for_the_rest(draft.unmodelled, ignore, spare)
    return draft


def _sort(
    contents: Contents, vocabulary: Vocabulary, notes: list[str]
) -> tuple[Records, list[Records]]:
    """The table of lines, and all tables that describe the feeder."""
    if {"bus", "line", "ext_grid"} <= set(contents.remarks):
        raise InputError(f"This workbook has the sheets of pandapower.to_excel. {TO_JSON}")
    tables: list[Records] = []
    for records in contents.tables:
        if "from" in records and "to" not in records and "bus" in records:  # a bus and its parent
            records.column["to"] = records.column.pop("bus")
        title = f"{records.table.sheet} {records.table.comments}"
        is_spare = "from" in records and any("from" in earlier for earlier in tables[:100])
        if is_spare and _TIES.search(title):
            notes.append(f"{records.table.name}: Left out the table of tie lines, as open.")
        elif "energy" in records and "from" not in records and "q_demand" not in records:
            notes.append(
                f"{records.table.place(row=0)}: Left out batteries. read_storage reads them."
            )
        else:
            tables.append(records)
    for meaning in ("from", *_ONCE):
        if len(holders := [records.table for records in tables if meaning in records]) > 1:
            raise InputError(
                f"Two tables have a column for {meaning}: {holders[0].place(row=0)} and "
                f"{holders[1].place(row=0)}. Keep one feeder, with one case of demand, in a file."
            )
    lines = next((records for records in tables if "from" in records), None)
    if lines is None:
        refuse_others(contents, vocabulary, "from", "to", "r", "x", what="A table of lines")
    lines.require("from", "to", "r", "x", what="A table of lines")
    for records in tables:
        records.require("to" if records is lines else "bus", what="A table of buses")
    return lines, tables


def _substations(draft: Draft, given: Labels, placed: dict[Records, list[Label]]) -> list[Label]:
    """Those that the user names, or a column marks, or else the bus that no line runs to."""
    if given is not None:
        is_list = isinstance(given, str) and given not in draft.buses
        names = given.split(",") if is_list else as_labels("substation", given)
        buses = [as_label(str(name).strip()) for name in names]
        if unknown := [repr(bus) for bus in buses if bus not in draft.buses]:
            raise InputError(f"The substation {listing(unknown)} is not on any line.")
        return buses
    marked = [
        bus
        for records, at in placed.items()
        for bus, kind in zip(at, records.texts("type"), strict=True)
        if bus != "" and _SUBSTATION.match(kind)
    ]
    if marked:
        return marked
    fed = {branch.end for branch in draft.branches}
    sources = list(dict.fromkeys(b.start for b in draft.branches if b.start not in fed))
    if len(sources) != 1:
        found = f"No line runs to buses {listing(sources)}" if sources else "Every bus is fed"
        raise InputError(
            f"{found}, so it is not clear which is the substation. Name it with substation= "
            "(--substation), or check the buses of the lines."
        )
    return sources


def _add_substations(draft: Draft, buses: list[Label], placed: dict[Records, list[Label]]) -> None:
    voltages = {
        bus: voltage
        for records, at in placed.items()
        for bus, voltage in zip(at, records.quantity("v_slack")[0].tolist(), strict=True)
        if not isnan(voltage)
    }
    draft.substations = {bus: voltages.pop(bus, 1.0) for bus in dict.fromkeys(buses)}
    if voltages:
        draft.unmodelled.add("v_set", "voltage set points at other buses", *voltages)
    supplied = {unit.bus for unit in draft.generators}
    unlimited = Supply(-inf, inf, UNIT_COST), Supply(-inf, inf)
    grids = [Generator("", bus, *unlimited) for bus in draft.substations if bus not in supplied]
    draft.generators = sorted(
        grids + draft.generators, key=lambda g: g.bus not in draft.substations
    )
    for label, unit in enumerate(draft.generators, 1):
        unit.label = label
    held = listing(f"bus {bus} at {voltage:g} pu" for bus, voltage in draft.substations.items())
    grid = "is unlimited, and costs 1 per MWh" if grids else "is the generator listed there"
    draft.notes.append(f"The substation is {held}. The grid behind it {grid}.")
