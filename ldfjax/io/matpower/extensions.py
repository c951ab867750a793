"""The fields that PowerModels, pandapower and others add to a case."""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import islice
from math import hypot, inf
from numbers import Real
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.batteries import Battery, power_limits
from ldfjax.io.circuits import Branch
from ldfjax.io.draft import Draft, Generator, Supply
from ldfjax.io.matpower.columns import BranchRow, StorageRow, SwitchRow
from ldfjax.io.matpower.tables import Case, bus_label, matrix, rows_of
from ldfjax.io.unmodelled import BATTERIES, Unmodelled

_SHUNT_FIELDS = ("branch_g", "branch_g_asym", "branch_b_asym")  # from pandapower's to_mpc
_READ = ("baseMVA", "bus", "gen", "branch", "gencost", "bus_name", "switch", *_SHUNT_FIELDS)
_WITHOUT_EFFECT = (
    *("version", "areas", "gentype", "genfuel", "internal", "dclinecost", "time_elapsed"),
    *("success", "et", "iterations", "order", "f", "x", "om", "raw", "mu"),  # of a solved case
    *("var", "lin", "nle", "nli", "nln", "qdc", "nlc", "cost"),
    *("l", "u", "Cw", "H", "fparm", "z0", "zl", "zu"),  # nothing without A or N
)
_DRAWING = re.compile(r"coord|geo|_xy$", re.IGNORECASE)
_PARTS_LOOKED_AT = 200
_MEANINGS = {
    "dcline": "DC lines",
    "ndgen": "non-dispatchable generators",
    "A": "extra constraints",
    "user_constraints": "extra constraints",
    "N": "extra costs",
    "if": "interface limits",
    "reserves": "reserves",
    "softlims": "soft limits",
    "bus3p": "three-phase buses",
    "branch_r_asym": "asymmetric resistances",
    "branch_x_asym": "asymmetric reactances",
}
_STATUS_COLUMNS = {"dcline": 2, "storage": StorageRow._fields.index("status")}


def check_other_fields(draft: Draft, case: Case, *, storage: bool) -> None:
    """Refuse each table that is not read. Text and lone numbers describe no element."""
    settings = []
    for name, value in case.items():
        name = str(name)
        if name in _READ + _WITHOUT_EFFECT or name.startswith("__") or _DRAWING.search(name):
            continue
        if _is_unused(case, name):
            continue
        if name == "storage":
            if storage:
                draft.unmodelled.add(name, BATTERIES)
            else:
                draft.generators += _inverters(draft, case)
        elif name in _MEANINGS:
            draft.unmodelled.add(name, f"the {_MEANINGS[name]} in the field {name}")
        elif (most := _most_numbers(value)) > 1:
            draft.unmodelled.add(name, f"the unknown field {name}")
        elif most:
            settings.append(name)
    if settings:
        draft.notes.append(f"Left out fields that describe no element: {listing(settings, 30)}.")


def _is_unused(case: Case, name: str) -> bool:
    """Whether a field is an empty table, or all its rows are out of service."""
    try:
        table = matrix(case, name)
    except InputError:
        return False
    status = _STATUS_COLUMNS.get(name, inf)
    return not table.size or (status < table.shape[1] and not table[:, int(status)].any())


def _most_numbers(value: Any) -> int:
    """The size of the largest table among its first parts. Cells can have no end of parts."""
    parts, most = [value], 0
    for part in parts:  # the list grows as it is read
        if isinstance(part, Mapping):
            parts += islice(part.values(), max(_PARTS_LOOKED_AT - len(parts), 0))
        elif isinstance(part, tuple | list):
            cells = part[:_PARTS_LOOKED_AT]
            numbers = sum(isinstance(cell, Real | np.ndarray) for cell in cells)
            most = max(most, numbers)
            parts += cells[: max(_PARTS_LOOKED_AT - len(parts), 0)]
        elif not isinstance(part, str | bytes | None):
            most = max(most, getattr(part, "size", 1))
    return most


def shunt_admittances(
    draft: Draft, case: Case, rows: list[BranchRow]
) -> Iterator[tuple[complex, complex]]:
    """The admittance to earth at the two ends of each branch, in pu."""
    g, g_asym, b_asym = (_per_branch(draft, case, name, len(rows)) for name in _SHUNT_FIELDS)
    for at, row in enumerate(rows):
        total = complex(g[at], row.br_b)
        yield total / 2, (total + complex(g_asym[at], b_asym[at])) / 2


def _per_branch(draft: Draft, case: Case, name: str, count: int) -> list[float]:
    column, internal = matrix(case, name).ravel(), case.get("internal")
    if len(column) > count and isinstance(internal, Mapping):
        in_service = matrix(internal, "branch_is").ravel() != 0  # the branch table has only these
        column = column[in_service] if len(in_service) == len(column) else column
    if len(column) not in (0, count):
        draft.unmodelled.add(name, f"{name}, which is not one number for each of {count} branches")
    return (column if len(column) == count else np.zeros(count)).tolist()


def add_switches(draft: Draft, case: Case) -> None:
    """Add the closed switches of PowerModels' table, as branches with no impedance."""
    try:
        closed = []
        for number, row in enumerate(rows_of(case, "switch", SwitchRow), 1):
            if not {row.state, row.status} <= {0, 1}:
                raise InputError(f"Row {number} has a state or status that is not 0 or 1.")
            if row.state and row.status:
                start, end = (bus_label(draft, bus, "switch", number) for bus in row[:2])
                limit = row.thermal_rating or inf
                closed.append(Branch(f"switch {number}", start, end, 0, 0, limit, is_switch=True))
    except InputError as error:
        what = "the field switch, which is not as PowerModels has it"
        draft.unmodelled.add("switch", what, str(error).rstrip("."))
    else:
        draft.branches += closed


def batteries(case: Case, notes: list[str], ignore: Collection[str] = ()) -> list[Battery]:
    """The batteries in service in PowerModels' storage table."""
    found, unmodelled = [], Unmodelled()
    for number, row in enumerate(rows_of(case, "storage", StorageRow), 1):
        if not row.storage_bus.is_integer() or row.status not in (0, 1):
            raise InputError(f"Row {number} of storage needs a whole bus and a status of 0 or 1.")
        if not row.status:
            continue
        numbers = power_limits(row.charge_rating, row.discharge_rating, row.thermal_rating) | {
            "energy": row.energy_rating,
            "initial": row.energy,
            "efficiency": row.charge_efficiency,
            "discharge_efficiency": row.discharge_efficiency,
        }
        if _fills_its_rating(row):
            numbers["s_max"] = row.thermal_rating
        found.append(Battery(label := f"storage {number}", int(row.storage_bus), numbers))
        if (row.qmin or row.qmax) and not (_fills_its_rating(row) or _fits_its_rating(row)):
            what = "the reactive range of batteries whose thermal rating cuts off a part of it"
            unmodelled.add("storage_reactive", what, label)
        if row.r or row.x or row.p_loss or row.q_loss:
            unmodelled.add("storage_loss", "the impedance and standby losses of batteries", label)
    unmodelled.refuse(ignore)
    if found:
        notes.append("Batteries end with the energy that they start with. PowerModels frees that.")
    return found


def _fills_its_rating(row: StorageRow) -> bool:
    """Whether the rating alone limits its reactive power, as a battery's `s_max` does."""
    return 0 < row.thermal_rating <= min(-row.qmin, row.qmax) and row.thermal_rating < inf


def _fits_its_rating(row: StorageRow) -> bool:
    """Whether its whole reactive range is free at any real power."""
    p, q = max(row.charge_rating, row.discharge_rating), max(-row.qmin, row.qmax)
    return hypot(min(p, row.thermal_rating), q) <= row.thermal_rating


def _inverters(draft: Draft, case: Case) -> list[Generator]:
    """Such a range stays in the feeder, when the real power is a battery's."""
    found = []
    for number, row in enumerate(rows_of(case, "storage", StorageRow), 1):
        has_range = (row.qmin or row.qmax) and _fits_its_rating(row) and not _fills_its_rating(row)
        if row.status and has_range and row.storage_bus in draft.buses:
            supplies = Supply(0.0, 0.0), Supply(row.qmin, row.qmax)
            found.append(Generator(f"storage {number} inverter", int(row.storage_bus), *supplies))
    return found
