"""What a pandapower net means as a feeder."""

import re
from collections.abc import Collection

from ldfjax.errors import InputError, listing
from ldfjax.io.draft import V_MAX, V_MIN, Bus, Draft
from ldfjax.io.pandapower.branches import add_branches
from ldfjax.io.pandapower.demand import add_demand
from ldfjax.io.pandapower.dependence import add_voltage_dependence
from ldfjax.io.pandapower.generators import add_generators
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Net, columns_of, holds_rows
from ldfjax.io.unmodelled import refuse_modelled

_NOT_MODELLED = {
    "dcline": "DC lines",
    "xward": "extended wards, of which a ward would model all but the voltage source",
    "controller": "controllers",
    **dict.fromkeys(("svc", "ssc", "tcsc"), "FACTS devices"),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"), "converters"),
    **dict.fromkeys(("line_dc", "load_dc", "source_dc"), "elements of a DC grid"),
}
_READ = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "poly_cost", "pwl_cost"),
    *("load", "motor", "asymmetric_load", "asymmetric_sgen", "ward", "shunt"),
    *("ext_grid", "gen", "sgen"),
)
# Results, drawings and the like. A characteristic is read for the elements that use it.
_WITHOUT_EFFECT = re.compile(
    r"(res)?_.*|.*_geodata|.*(characteristic|capability).*"
    r"|std_types|measurement|group|substation|output_writer|protection|bus_dc"
)
_CONNECTION = re.compile(r"(.*_)?bus(_dc)?")


def draft_net(
    net: Net,
    notes: list[str],
    *,
    costs: bool = True,
    storage: bool = True,
    ignore: Collection[str] = (),
) -> Draft:
    """Read a net.

    Args:
        net: its tables.
        notes: a list, which gains what was assumed or left out.
        costs: whether to read its costs. Without them, all that is dispatched costs 1 per MWh.
        storage: whether its storage elements become generators.
        ignore: the names that the user gave to `load`.

    Returns:
        The elements in service that a substation supplies.
    """
    refuse_modelled(ignore, _READ)
    if "storage" in ignore:  # all of it, and not only what would be refused
        net = Net({name: member for name, member in net.members.items() if name != "storage"})
    grid = Grid(net, Draft(net.positive("sn_mva"), notes))
    for row in net.in_service("bus"):
        limits = row.number("min_vm_pu", V_MIN), row.number("max_vm_pu", V_MAX)
        grid.draft.buses[row.index] = Bus(*limits, name=row.text("name"))
        if not (row.has("min_vm_pu") and row.has("max_vm_pu")):
            grid.remark(f"Missing voltage limits are taken as {V_MIN} to {V_MAX} pu", row)
    try:
        add_branches(grid)
        add_demand(grid)
        add_voltage_dependence(grid, pooling="pooling" not in ignore)
        add_generators(grid, costs=costs, storage=storage)
    except (OverflowError, ZeroDivisionError):
        raise InputError("The net holds numbers too large or small to compute with.") from None
    notes += grid.remarks()
    _check_other_tables(net, grid.draft)
    grid.draft.leave_out(grid.draft.unsupplied(), "have no path to a substation")
    return grid.draft


def _check_other_tables(net: Net, draft: Draft) -> None:
    """Refuse every table of elements that is not read. One that names no bus holds only data."""
    data = []
    for name, member in net.members.items():
        if name in (*_READ, "storage") or _WITHOUT_EFFECT.fullmatch(str(name)):
            continue
        if not holds_rows(name, member):
            continue
        if name in _NOT_MODELLED or any(map(_CONNECTION.fullmatch, columns_of(name, member))):
            if rows := net.in_service(name, numbered=name in _NOT_MODELLED):
                what = _NOT_MODELLED.get(name, "elements of an unknown kind")
                draft.unmodelled.add(str(name), what, *rows)
        else:
            data.append(name)
    if data:
        draft.notes.append(f"Left out tables that describe no element: {listing(data, 30)}.")
