"""What the tables of a MATPOWER case mean."""

from collections.abc import Collection
from math import asin, degrees, hypot, inf, isfinite

from ldfjax.errors import InputError, listing
from ldfjax.io.circuits import Branch
from ldfjax.io.draft import Bus, Draft
from ldfjax.io.matpower import extensions
from ldfjax.io.matpower.columns import NONE, PQ, PV, REF, BranchRow, BusRow, GenRow
from ldfjax.io.matpower.generators import add_generators
from ldfjax.io.matpower.tables import Case, bus_label, matrix, rows_of
from ldfjax.io.unmodelled import refuse_modelled


def draft_case(
    case: Case,
    notes: list[str],
    *,
    costs: bool = True,
    storage: bool = True,
    ignore: Collection[str] = (),
) -> Draft:
    """Read a case.

    Args:
        case: its fields by name.
        notes: a list, which gains what was assumed or left out.
        costs: whether to read gencost. Without it, every generator costs 1 per MWh.
        storage: whether to refuse the batteries of a storage table.
        ignore: the names that the user gave to `load`.

    Returns:
        The elements in service.
    """
    refuse_modelled(ignore, ("bus", "gen", "branch", "gencost"))
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in case]:
        raise InputError(f"The case lacks {listing(missing)}.")
    base = matrix(case, "baseMVA")
    if base.size != 1:
        raise InputError(f"baseMVA must be one number, but it is {base.size}.")
    draft, case = Draft(base.item(), notes), _as_version_2(case)
    buses, generators = rows_of(case, "bus", BusRow), rows_of(case, "gen", GenRow)

    _add_buses(draft, buses, _bus_names(case, len(buses), notes))
    branches = _add_branches(draft, case, buses)
    extensions.add_switches(draft, case)
    _add_substations(draft, [int(row.bus_i) for row in buses if row.bus_type == REF], generators)
    add_generators(draft, case, generators, costs=costs)
    _check_angle_limits(draft, branches)

    draft.leave_out([int(row.bus_i) for row in buses if row.bus_type == NONE], "are of type 4")
    island, supplying = draft.unsupplied(), {unit.bus for unit in draft.generators}
    if not any(draft.buses[bus].demand or bus in supplying for bus in island):
        draft.leave_out(island, "have no path to a substation")  # any other island is refused
    if held := [int(row.bus_i) for row in buses if row.bus_type == PV and row.bus_i in supplying]:
        notes.append(
            f"As in runopf, and unlike in runpf, PV buses do not hold their Vg: {listing(held)}."
        )
    extensions.check_other_fields(draft, case, storage=storage)
    return draft


def _as_version_2(case: Case) -> Case:
    """Drop the results that a solved case of version 1 keeps where version 2 has more limits."""
    gen, version = matrix(case, "gen"), case.get("version")
    is_first = version == "1" if isinstance(version, str) else version is None and gen.shape[1] < 21
    if is_first:  # as loadcase decides
        return {**case, "gen": gen[:, :10], "branch": matrix(case, "branch")[:, :11]}
    return case


def _bus_names(case: Case, count: int, notes: list[str]) -> list[str]:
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


def _add_branches(draft: Draft, case: Case, buses: list[BusRow]) -> list[tuple[BranchRow, Branch]]:
    """Add those in service, and return each beside its row."""
    rows = rows_of(case, "branch", BranchRow)
    legs = extensions.shunt_admittances(draft, case, rows)
    isolated, connected = {bus.bus_i for bus in buses if bus.bus_type == NONE}, []
    for number, (row, admittances) in enumerate(zip(rows, legs, strict=True), 1):
        if row.br_status not in (0, 1):
            raise InputError(f"Row {number} of branch has status {row.br_status:g}, not 0 or 1.")
        if not row.br_status or row.f_bus in isolated or row.t_bus in isolated:
            continue
        start, end = (bus_label(draft, bus, "branch", number) for bus in (row.f_bus, row.t_bus))
        label, limit, tap = f"{start}-{end}", row.rate_a or inf, row.tap or 1.0
        if not isfinite(row.br_r + row.br_x) and any(bus.base_kv == 0 for bus in buses):
            raise InputError(
                f"Line {label} has r = {row.br_r:g} and x = {row.br_x:g} pu. A baseKV is 0, so a "
                "conversion from ohms would divide by zero: fill in baseKV."
            )
        branch = Branch(label, start, end, row.br_r, row.br_x, limit, tap, row.shift)
        if any(admittances):
            near, far = (y.conjugate() * draft.base_mva for y in admittances)
            branch = branch._replace(start_shunt=near, end_shunt=far)
        draft.connect(branch)
        connected.append((row, branch))
    return connected


def _check_angle_limits(draft: Draft, branches: list[tuple[BranchRow, Branch]]) -> None:
    """Refuse those that could bind. Many files give every line ±30° or ±60°, which cannot.

    The sine of the angle across a line is at most |z S| / V², and on a tree S is at most its rating
    and what all other buses can draw or give. A factor of 2 covers losses, shunts and taps.
    """
    total = sum(_size(bus.demand) + _size(bus.shunt) for bus in draft.buses.values()) + sum(
        _size(
            complex(max(map(abs, unit.p[:2])) * hypot(1, unit.q_per_p), max(map(abs, unit.q[:2])))
        )
        for unit in draft.generators
        if unit.bus not in draft.substations
    )
    for row, line in branches:
        low, high = row.angmin - row.shift, row.angmax - row.shift
        if row.angmin == row.angmax == 0:  # which means no limit
            continue
        floor = min(draft.buses[line.start].v_min, draft.buses[line.end].v_min)
        drop = 2 * hypot(line.r, line.x) * min(line.flow_limit, total) / draft.base_mva
        widest = degrees(asin(drop / floor / floor)) if 0 <= drop < floor * floor else 90
        if (row.angmin > -360 and low > -widest) or (row.angmax < 360 and high < widest):
            draft.unmodelled.add(
                "angle_limits", "limits on angles that could bind", f"line {line.label}"
            )


def _size(power: complex) -> float:
    return abs(power.real) + abs(power.imag)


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
        if not draft.buses[bus].v_min == voltage == draft.buses[bus].v_max:
            draft.free_in_file.append(bus)
        if len(set(set_points[bus])) > 1:
            what = "values of Vg that differ from the first at their substation"
            draft.unmodelled.add("Vg", what, f"bus {bus}")
