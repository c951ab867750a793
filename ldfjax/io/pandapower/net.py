"""What a pandapower net means as a feeder."""

from ldfjax.errors import InputError
from ldfjax.io.draft import Bus, Draft
from ldfjax.io.pandapower.branches import add_branches
from ldfjax.io.pandapower.demand import add_demand
from ldfjax.io.pandapower.generators import add_generators
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Net

_V_MIN, _V_MAX = 0.9, 1.1
_NOT_MODELLED = (
    *("dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("bus_dc", "line_dc", "load_dc", "source_dc", "controller"),
)


def draft_net(net: Net, notes: list[str]) -> Draft:
    grid = Grid(net, Draft(net.positive("sn_mva"), notes))
    for row in net.in_service("bus"):
        limits = row.number("min_vm_pu", _V_MIN), row.number("max_vm_pu", _V_MAX)
        grid.draft.buses[row.index] = Bus(*limits, name=row.text("name"))
        if not (row.has("min_vm_pu") and row.has("max_vm_pu")):
            grid.remark(f"Missing voltage limits are taken as {_V_MIN} to {_V_MAX} pu", row)
    try:
        add_branches(grid)
        add_demand(grid)
        add_generators(grid)
    except (OverflowError, ZeroDivisionError):
        raise InputError("The net holds numbers too large or small to compute with.") from None
    for table in _NOT_MODELLED:
        for row in net.in_service(table):
            grid.remark("Left out elements that the model does not have", row)
    notes += grid.remarks()
    grid.draft.leave_out(grid.draft.unsupplied(), "have no path to a substation")
    return grid.draft
