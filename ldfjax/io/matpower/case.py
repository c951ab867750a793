"""What the tables of a MATPOWER case mean."""

from math import inf, isfinite, isnan

from ldfjax.errors import InputError, listing
from ldfjax.io.circuits import Branch
from ldfjax.io.draft import Bus, Draft, Generator
from ldfjax.io.matpower import extensions
from ldfjax.io.matpower.columns import NONE, PQ, PV, REF, BranchRow, BusRow, GenRow
from ldfjax.io.matpower.costs import add_costs
from ldfjax.io.matpower.tables import Case, bus_label, matrix, rows_of
from ldfjax.io.offers import UNIT_COST, Supply


def draft_case(case: Case, notes: list[str], *, costs: bool = True, storage: bool = True) -> Draft:
    """Read a case.

    Args:
        case: its fields by name.
        notes: a list, which gains what was assumed or left out.
        costs: whether to read gencost. Without it, every generator costs 1 per MWh.
        storage: whether to note that the batteries of a storage table are left out.

    Returns:
        The elements in service.
    """
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in case]:
        raise InputError(f"The case lacks {listing(missing)}.")
    base = matrix(case, "baseMVA")
    if base.size != 1:
        raise InputError(f"baseMVA must be one number, but it is {base.size}.")
    draft, case = Draft(base.item(), notes), _as_version_2(case)
    buses, generators = rows_of(case, "bus", BusRow), rows_of(case, "gen", GenRow)

    _add_buses(draft, buses, _bus_names(case, len(buses), notes))
    _add_branches(draft, case, buses)
    extensions.add_switches(draft, case)
    units = _add_generators(draft, generators)
    if costs:
        add_costs(units, len(generators), case, notes)
    _add_substations(draft, [int(row.bus_i) for row in buses if row.bus_type == REF], generators)

    draft.leave_out([int(row.bus_i) for row in buses if row.bus_type == NONE], "are of type 4")
    island, supplying = draft.unsupplied(), {unit.bus for unit in draft.generators}
    if not any(draft.buses[bus].demand or bus in supplying for bus in island):
        draft.leave_out(island, "have no path to a substation")  # any other island is refused
    if held := [int(row.bus_i) for row in buses if row.bus_type == PV and row.bus_i in supplying]:
        notes.append(
            f"As in runopf, and unlike in runpf, PV buses do not hold their Vg: {listing(held)}."
        )
    notes += extensions.omissions(case, storage=storage)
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


def _add_branches(draft: Draft, case: Case, buses: list[BusRow]) -> None:
    rows = rows_of(case, "branch", BranchRow)
    legs = extensions.shunt_admittances(case, rows, draft.notes)
    isolated, angle_limited = {bus.bus_i for bus in buses if bus.bus_type == NONE}, []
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
        if 0 < abs(row.angmin) < 90 or 0 < abs(row.angmax) < 90:
            angle_limited.append(label)
    if angle_limited:
        draft.notes.append(f"Left out the angle limits of lines {listing(angle_limited)}.")


def _add_generators(draft: Draft, rows: list[GenRow]) -> dict[int, Generator]:
    """Add those in service, and return them by their position in the table."""
    generators, coupled = {}, []
    for number, row in enumerate(rows, 1):
        if isnan(row.gen_status):
            raise InputError(f"Row {number} of gen has status NaN, not 0 or 1.")
        if row.gen_status <= 0:
            continue
        p, q = Supply(row.pmin, row.pmax, UNIT_COST), Supply(row.qmin, row.qmax)
        bus = bus_label(draft, row.gen_bus, "gen", number)
        generators[number - 1] = Generator(number, bus, p, q)
        is_load = row.pmin < 0 and row.pmax == 0
        if row.pc1 != row.pc2 or (is_load and (row.qmin or row.qmax)):
            coupled.append(number)
    if coupled:
        draft.notes.append(
            "Left out the capability curve or constant power factor of generators "
            f"{listing(coupled)}: their real and reactive limits apply separately."
        )
    draft.generators += generators.values()
    return generators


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
            draft.notes.append(
                f"The generators at substation {bus} differ in Vg. The first holds: {voltage:g} pu."
            )
