"""The fields that PowerModels, pandapower and others add to a case."""

from collections.abc import Iterator, Mapping
from itertools import islice
from math import inf
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.batteries import Battery, power_limits
from ldfjax.io.circuits import Branch
from ldfjax.io.draft import Draft
from ldfjax.io.matpower.columns import BranchRow, StorageRow, SwitchRow
from ldfjax.io.matpower.tables import Case, bus_label, matrix, rows_of

_SHUNT_FIELDS = ("branch_g", "branch_g_asym", "branch_b_asym")  # from pandapower's to_mpc
_READ = ("baseMVA", "bus", "gen", "branch", "gencost", "bus_name", "switch", *_SHUNT_FIELDS)
_WITHOUT_EFFECT = (
    *("version", "areas", "gentype", "genfuel", "internal"),
    *("success", "et", "iterations", "order", "f", "x", "om", "raw", "mu"),  # of a solved case
    *("var", "lin", "nle", "nli", "nln", "qdc", "nlc", "cost"),
)
_PARTS_LOOKED_AT = 200
_MEANINGS = {
    "dcline": "DC lines",
    "A": "extra constraints",
    "user_constraints": "extra constraints",
    "N": "extra costs",
    "if": "interface limits",
    "softlims": "soft limits",
    "bus3p": "three-phase buses",
    "branch_r_asym": "asymmetric resistances",
    "branch_x_asym": "asymmetric reactances",
}


def omissions(case: Case, *, storage: bool) -> Iterator[str]:
    """Name every field that is not read, unless it is empty, only text, or known not to matter."""
    left = [
        str(name)
        for name, value in case.items()
        if name not in _READ + _WITHOUT_EFFECT and (name in _MEANINGS or _holds_numbers(value))
        if getattr(value, "size", None) != 0 and not str(name).startswith("__")
    ]
    if "storage" in left:
        left.remove("storage")
        if storage:
            yield (
                "Left out the batteries in the field storage. read_storage and `ldfjax schedule` "
                "read them from this file."
            )
    if left:
        names = [f"{name} ({_MEANINGS[name]})" if name in _MEANINGS else name for name in left]
        yield f"Left out fields that the model has no place for: {listing(names, most=30)}."


def _holds_numbers(value: Any) -> bool:
    """Whether its first parts hold more than text. Cells of cells can have no end of parts."""
    parts = [value]
    for part in parts:  # the list grows as it is read
        if isinstance(part, Mapping | tuple | list):
            inner = part.values() if isinstance(part, Mapping) else part
            parts += islice(inner, max(_PARTS_LOOKED_AT - len(parts), 0))
        elif not isinstance(part, str | bytes | None) and getattr(part, "size", None) != 0:
            return True
    return False


def shunt_admittances(
    case: Case, rows: list[BranchRow], notes: list[str]
) -> Iterator[tuple[complex, complex]]:
    """The admittance to earth at the two ends of each branch, in pu."""
    g, g_asym, b_asym = (_per_branch(case, name, len(rows), notes) for name in _SHUNT_FIELDS)
    for at, row in enumerate(rows):
        total = complex(g[at], row.br_b)
        yield total / 2, (total + complex(g_asym[at], b_asym[at])) / 2


def _per_branch(case: Case, name: str, count: int, notes: list[str]) -> list[float]:
    column, internal = matrix(case, name).ravel(), case.get("internal")
    if len(column) > count and isinstance(internal, Mapping):
        in_service = matrix(internal, "branch_is").ravel() != 0  # the branch table has only these
        column = column[in_service] if len(in_service) == len(column) else column
    if len(column) not in (0, count):
        notes.append(f"Left out {name}, which is not one number for each of the {count} branches.")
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
        draft.notes.append(
            f"Left out the field switch, which is not as PowerModels has it. {error}"
        )
    else:
        draft.branches += closed


def batteries(case: Case, notes: list[str]) -> list[Battery]:
    """The batteries in service in PowerModels' storage table."""
    found, reactive, lossy = [], [], []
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
        found.append(Battery(label := f"storage {number}", int(row.storage_bus), numbers))
        reactive += [label] * bool(row.qmin or row.qmax)
        lossy += [label] * bool(row.r or row.x or row.p_loss or row.q_loss)
    if found:
        notes.append("Batteries end with the energy that they start with. PowerModels frees that.")
    if reactive:
        notes.append(f"Left out the reactive power of batteries: {listing(reactive)}.")
    if lossy:
        notes.append(f"Left out the impedance and standby losses of batteries: {listing(lossy)}.")
    return found
