"""What the tables of a MATPOWER case mean."""

from collections.abc import Mapping
from math import inf, isfinite, isnan
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.io.circuits import Branch
from ldfjax.io.draft import Bus, Draft, Generator
from ldfjax.io.matpower.columns import NONE, PQ, PV, REF, BranchRow, BusRow, GenRow
from ldfjax.io.matpower.costs import add_costs
from ldfjax.io.offers import Supply

_Row = TypeVar("_Row", BusRow, BranchRow, GenRow)

# Fields that change MATPOWER's own answer. Any other extra field is only description.
_EXTENSIONS = {
    "dcline": "DC lines",
    "A": "extra constraints",
    "N": "extra costs",
    "if": "interface limits",
    "reserves": "reserves",
    "softlims": "soft limits",
    "bus3p": "three-phase buses",
}


def draft_case(case: Mapping[str, Any], notes: list[str]) -> Draft:
    """Read a case, given as its fields by name."""
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in case]:
        raise InputError(f"The case lacks {listing(missing)}.")
    base = _table(case, "baseMVA")
    if base.size != 1:
        raise InputError(f"baseMVA must be one number, but it is {base.size}.")
    draft = Draft(base.item(), notes)
    buses, generators = _rows(case, "bus", BusRow), _rows(case, "gen", GenRow)

    _add_buses(draft, buses, _bus_names(case, len(buses), notes))
    _add_branches(draft, _rows(case, "branch", BranchRow), buses)
    _add_generators(draft, generators, _table(case, "gencost"))
    _add_substations(draft, [int(row.bus_i) for row in buses if row.bus_type == REF], generators)

    draft.leave_out([int(row.bus_i) for row in buses if row.bus_type == NONE], "are of type 4")
    island, supplying = draft.unsupplied(), {unit.bus for unit in draft.generators}
    if not any(draft.buses[bus].demand or bus in supplying for bus in island):
        draft.leave_out(island, "have no path to a substation")  # any other island is refused
    for name, meaning in _EXTENSIONS.items():
        if name in case and getattr(case[name], "size", None) != 0:
            notes.append(f"Left out the {meaning} in the field {name}.")
    return draft


def _table(case: Mapping[str, Any], name: str) -> NDArray[np.float64]:
    value = case.get(name, [])
    try:
        table = np.atleast_2d("" if isinstance(value, tuple) else value)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length.") from None
    if table.ndim != 2 or table.dtype.kind not in "fiub":
        raise InputError(f"{name} must be a full matrix of real numbers.")
    return table.astype(float) if table.size else np.zeros((0, 0))


def _rows(case: Mapping[str, Any], name: str, row: type[_Row]) -> list[_Row]:
    table, needed = _table(case, name), len(row._fields) - len(row._field_defaults)
    if len(table) and table.shape[1] < needed:
        raise InputError(
            f"The {name} table has {table.shape[1]} columns, but needs {needed}: "
            f"{' '.join(row._fields[:needed]).upper()}."
        )
    return [row(*numbers.tolist()) for numbers in table[:, : len(row._fields)]]


def _bus_names(case: Mapping[str, Any], count: int, notes: list[str]) -> list[str]:
    names = case.get("bus_name", [""] * count)
    is_list = isinstance(names, tuple | list) and len(names) == count
    if is_list and all(isinstance(name, str) for name in names):
        return list(names)
    notes.append(f"Left out bus_name, which is not one name for each of the {count} buses.")
    return [""] * count


def _add_buses(draft: Draft, rows: list[BusRow], names: list[str]) -> None:
    for number, (row, name) in enumerate(zip(rows, names, strict=True), 1):
        if not row.bus_i.is_integer():
            raise InputError(
                f"Row {number} of bus has the label {row.bus_i:g}: not a whole number."
            )
        label = int(row.bus_i)
        if label in draft.buses:
            raise InputError(f"Bus {label} is in the bus table twice. Row {number} repeats it.")
        if row.bus_type not in (PQ, PV, REF, NONE):
            raise InputError(f"Bus {label} has type {row.bus_type:g}, but types run from 1 to 4.")
        demand, shunt = complex(row.pd, row.qd), complex(row.gs, -row.bs)
        draft.buses[label] = Bus(row.vmin, row.vmax, name, demand, shunt)


def _add_branches(draft: Draft, rows: list[BranchRow], buses: list[BusRow]) -> None:
    isolated, angle_limited = {bus.bus_i for bus in buses if bus.bus_type == NONE}, []
    for number, row in enumerate(rows, 1):
        if row.br_status not in (0, 1):
            raise InputError(f"Row {number} of branch has status {row.br_status:g}, not 0 or 1.")
        if not row.br_status or row.f_bus in isolated or row.t_bus in isolated:
            continue
        start, end = (_bus(draft, bus, "branch", number) for bus in (row.f_bus, row.t_bus))
        label, limit, tap = f"{start}-{end}", row.rate_a or inf, row.tap or 1.0
        if not isfinite(row.br_r + row.br_x) and any(bus.base_kv == 0 for bus in buses):
            raise InputError(
                f"Line {label} has r = {row.br_r:g} and x = {row.br_x:g} pu. A baseKV is 0, so a "
                "conversion from ohms would divide by zero: fill in baseKV."
            )
        draft.branches.append(Branch(label, start, end, row.br_r, row.br_x, limit, tap, row.shift))
        if row.br_b:
            charging = complex(0, -row.br_b * draft.base_mva / 2)
            draft.buses[start].shunt += charging
            draft.buses[end].shunt += charging
        if 0 < abs(row.angmin) < 90 or 0 < abs(row.angmax) < 90:
            angle_limited.append(label)
    if angle_limited:
        draft.notes.append(f"Left out the angle limits of lines {listing(angle_limited)}.")


def _add_generators(draft: Draft, rows: list[GenRow], costs: NDArray[np.float64]) -> None:
    generators, coupled = {}, []
    for number, row in enumerate(rows, 1):
        if isnan(row.gen_status):
            raise InputError(f"Row {number} of gen has status NaN, not 0 or 1.")
        if row.gen_status <= 0:
            continue
        p, q = Supply(row.pmin, row.pmax), Supply(row.qmin, row.qmax)
        generators[number - 1] = Generator(number, _bus(draft, row.gen_bus, "gen", number), p, q)
        is_load = row.pmin < 0 and row.pmax == 0
        if row.pc1 != row.pc2 or (is_load and (row.qmin or row.qmax)):
            coupled.append(number)
    if coupled:
        draft.notes.append(
            "Left out the capability curve or constant power factor of generators "
            f"{listing(coupled)}: their real and reactive limits apply separately."
        )
    add_costs(generators, len(rows), costs, draft.notes)
    draft.generators += generators.values()


def _add_substations(draft: Draft, buses: list[int], generators: list[GenRow]) -> None:
    if not buses:
        raise InputError("The case has no substation. Give its bus type 3 in the bus table.")
    set_points: dict[float, list[float]] = {bus: [] for bus in buses}
    for row in generators:
        if row.gen_status > 0 and row.gen_bus in set_points:
            set_points[row.gen_bus].append(row.vg)
    for bus in buses:
        if not set_points[bus]:
            raise InputError(
                f"Substation {bus} has no generator in service. Add one for the grid behind it: "
                "its Vg sets the voltage."
            )
        draft.substations[bus] = voltage = set_points[bus][0]
        if len(set(set_points[bus])) > 1:
            draft.notes.append(
                f"The generators at substation {bus} differ in Vg. The first holds: {voltage:g} pu."
            )


def _bus(draft: Draft, label: float, table: str, number: int) -> int:
    if not label.is_integer() or int(label) not in draft.buses:
        raise InputError(
            f"Row {number} of {table} is at bus {label:.15g}, which is not in the bus table."
        )
    return int(label)
