"""The storage table, as batteries."""

from ldfjax.errors import InputError
from ldfjax.io.batteries import Battery, power_limits
from ldfjax.io.draft import Draft
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Net, Row

_LOSS_COLUMNS = ("efficiency_percent", "self-discharge_percent_per_day")  # SimBench adds these


def batteries(net: Net, notes: list[str]) -> list[Battery]:
    """The batteries in service. `p_mw` counts charging as positive."""
    grid = Grid(net, Draft(net.positive("sn_mva"), []))
    priced = {
        row.label("element")
        for row in (*net.rows("poly_cost"), *net.rows("pwl_cost"))
        if row.text("et") == "storage"
    }
    found = []
    for row in net.in_service("storage"):
        found.append(Battery(str(row), grid.bus(row), _powers(grid, row) | _energies(grid, row)))
        if not row.flag("controllable"):
            grid.remark("Batteries are scheduled, though they are not controllable", row)
        if any(row.number(column, 0.0) for column in ("q_mvar", "min_q_mvar", "max_q_mvar")):
            grid.remark("Left out the reactive power of batteries", row)
        if row.index in priced:
            grid.remark("Left out the costs of batteries", row)
        for column in filter(row.has, _LOSS_COLUMNS):
            grid.remark(f"Left out {column}, which pandapower does not define", row)
        grid.remark("Batteries have no losses, and end with the energy that they start with", row)
    notes += grid.remarks()
    return found


def _powers(grid: Grid, row: Row) -> dict[str, float]:
    rating = row.number("sn_mva", 0.0) or abs(row.number("p_mw", 0.0))
    if not (row.has("min_p_mw") and row.has("max_p_mw")):
        if not rating:
            raise InputError(f"{row} has no power. Give it min_p_mw and max_p_mw, or sn_mva.")
        grid.remark("Missing power limits of batteries are sn_mva, or else the size of p_mw", row)
    lowest, highest = row.number("min_p_mw", -rating), row.number("max_p_mw", rating)
    if not lowest < 0 < highest:
        grid.remark("min_p_mw to max_p_mw does not let batteries both charge and discharge", row)
    return power_limits(charge=max(highest, 0.0), discharge=max(0.0 - lowest, 0.0))


def _energies(grid: Grid, row: Row) -> dict[str, float]:
    energy, floor = row.number("max_e_mwh"), row.number("min_e_mwh", 0.0)
    initial = energy * row.number("soc_percent", 50.0) / 100
    if not row.has("soc_percent"):
        grid.remark("With no soc_percent, batteries start half full", row)
    if initial < floor:
        grid.remark("Batteries start at min_e_mwh, which is above their soc_percent", row)
    return {"energy": energy, "floor": floor, "initial": max(initial, floor)}
