"""What a pandapower net means as a feeder."""

import re

from ldfjax.errors import InputError, listing
from ldfjax.io.draft import Bus, Draft
from ldfjax.io.pandapower.branches import add_branches
from ldfjax.io.pandapower.demand import add_demand
from ldfjax.io.pandapower.generators import add_generators
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Net, holds_rows

_V_MIN, _V_MAX = 0.9, 1.1
_NOT_MODELLED = (
    *("dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("bus_dc", "line_dc", "load_dc", "source_dc", "controller"),
)
_READ = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "poly_cost", "pwl_cost"),
    *("load", "motor", "asymmetric_load", "asymmetric_sgen", "ward", "xward", "shunt"),
    *("ext_grid", "gen", "sgen", "storage"),
)
# Results, drawings and the like. A characteristic gets its note from the elements that use it.
_WITHOUT_EFFECT = re.compile(
    r"(res)?_.*|.*_geodata|.*(characteristic|capability).*"
    r"|std_types|measurement|group|substation|output_writer"
)


def draft_net(net: Net, notes: list[str], *, costs: bool = True, storage: bool = True) -> Draft:
    """Read a net.

    Args:
        net: its tables.
        notes: a list, which gains what was assumed or left out.
        costs: whether to read its costs. Without them, all that is dispatched costs 1 per MWh.
        storage: whether its storage elements become generators.

    Returns:
        The elements in service that a substation supplies.
    """
    grid = Grid(net, Draft(net.positive("sn_mva"), notes))
    for row in net.in_service("bus"):
        limits = row.number("min_vm_pu", _V_MIN), row.number("max_vm_pu", _V_MAX)
        grid.draft.buses[row.index] = Bus(*limits, name=row.text("name"))
        if not (row.has("min_vm_pu") and row.has("max_vm_pu")):
            grid.remark(f"Missing voltage limits are taken as {_V_MIN} to {_V_MAX} pu", row)
    try:
        add_branches(grid)
        add_demand(grid)
        add_generators(grid, costs=costs, storage=storage)
    except (OverflowError, ZeroDivisionError):
        raise InputError("The net holds numbers too large or small to compute with.") from None
    for table in _NOT_MODELLED:
        for row in net.in_service(table):
            grid.remark("Left out elements that the model does not have", row)
    notes += grid.remarks()
    unknown = [
        name
        for name, member in net.members.items()
        if name not in _READ + _NOT_MODELLED and not _WITHOUT_EFFECT.fullmatch(str(name))
        if holds_rows(name, member)
    ]
    if unknown:
        notes.append(f"Left out tables that the model has no place for: {listing(unknown, 30)}.")
    grid.draft.leave_out(grid.draft.unsupplied(), "have no path to a substation")
    return grid.draft
