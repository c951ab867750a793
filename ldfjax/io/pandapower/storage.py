"""The storage table, as batteries."""

from collections.abc import Collection

from ldfjax.errors import InputError
from ldfjax.io.batteries import Battery, power_limits
from ldfjax.io.draft import Draft
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Net, Row
from ldfjax.io.unmodelled import Unmodelled

_EFFICIENCY, _SELF_DISCHARGE = "efficiency_percent", "self-discharge_percent_per_day"  # SimBench's


def batteries(net: Net, notes: list[str], ignore: Collection[str] = ()) -> list[Battery]:
    """The batteries in service. `p_mw` counts charging as positive."""
    grid, unmodelled = Grid(net, Draft(net.positive("sn_mva"), [])), Unmodelled()
    priced = {
        row.label("element")
        for row in (*net.rows("poly_cost"), *net.rows("pwl_cost"))
        if row.text("et") == "storage" and _prices_real_power(row)
    }
    found = []
    for row in net.in_service("storage"):
        numbers = _powers(grid, row) | _energies(grid, row) | _losses(grid, row)
        found.append(Battery(str(row), grid.bus(row), numbers))
        if not row.flag("controllable"):
            grid.remark("Batteries are scheduled, though they are not controllable", row)
        if row.index in priced:
            unmodelled.add("storage_cost", "the costs of batteries", row)
        grid.remark("Batteries end with the energy that they start with", row)
    unmodelled.refuse(ignore)
    notes += grid.remarks()
    return found


def _prices_real_power(cost: Row) -> bool:
    if cost.table == "pwl_cost":
        return cost.text("power_type") == "p"
    return any(cost.number(name, 0.0) for name in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"))


def _losses(grid: Grid, row: Row) -> dict[str, float]:
    losses = {}
    if row.has(_EFFICIENCY):
        given = row.positive(_EFFICIENCY)  # SimBench writes 0.95 under this name
        losses["efficiency"] = given if given <= 1 else given / 100
        grid.remark(f"The {_EFFICIENCY} of batteries applies to each way", row)
    else:
        grid.remark(f"With no {_EFFICIENCY}, batteries lose nothing as they charge", row)
    if daily := row.number(_SELF_DISCHARGE, 0.0):
        if not 0 < daily < 100:
            raise InputError(f"{row} has {_SELF_DISCHARGE} = {daily:g}, not from 0 to below 100.")
        losses["self_discharge"] = 1 - (1 - daily / 100) ** (1 / 24)
    return losses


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
