"""Loads, and the other elements that draw a fixed power."""

from math import sqrt

from ldfjax.errors import InputError
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row

_VOLTAGE_DEPENDENCE = [
    f"const_{kind}{power}_percent" for kind in "zi" for power in ("", "_p", "_q")
]


def add_demand(grid: Grid) -> None:
    buses = grid.draft.buses
    for row in grid.connected("load"):
        if not row.flag("controllable"):  # otherwise it is a generator of negative output
            buses[grid.bus(row)].demand += set_point(row)
        if any(row.number(column, 0.0) for column in _VOLTAGE_DEPENDENCE):
            grid.remark("Loads that depend on voltage draw their power at 1 pu", row)
    for row in grid.connected("motor"):
        buses[grid.bus(row)].demand += _motor(row)
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        for row in grid.connected(table):
            buses[grid.bus(row)].demand += sign * sum(set_point(row, f"_{at}") for at in "abc")
            grid.remark("Unbalanced elements count as the sum of their phases", row)
    for row in (*grid.connected("ward"), *grid.connected("xward")):
        buses[grid.bus(row)].demand += complex(row.number("ps_mw"), row.number("qs_mvar"))
        buses[grid.bus(row)].shunt += complex(row.number("pz_mw"), row.number("qz_mvar"))
        if row.table == "xward":
            grid.remark("Left out the voltage source of extended wards", row)
    for row in grid.connected("shunt"):
        kv = grid.kilovolts(grid.bus(row))
        scale = row.number("step", 1.0) * (kv / row.positive("vn_kv", kv)) ** 2
        buses[grid.bus(row)].shunt += set_point(row) * scale
        if row.flag("step_dependency_table"):
            grid.remark("Left out step tables, in favour of equal steps", row)


def set_point(row: Row, phase: str = "") -> complex:
    """An element's scaled power, in MW + j MVAr and in its table's own sign."""
    scaling = row.number("scaling", 1.0)
    p, q = row.number(f"p{phase}_mw"), row.number(f"q{phase}_mvar", 0.0)
    return complex(p * scaling, q * scaling)


def _motor(row: Row) -> complex:
    loading = row.number("loading_percent", 100.0) * row.number("scaling", 1.0)
    p = row.number("pn_mech_mw") * loading / row.positive("efficiency_percent", 100.0)
    cos_phi = row.positive("cos_phi")
    if cos_phi > 1:
        raise InputError(f"{row} has cos_phi = {cos_phi:g}, but it cannot exceed 1.")
    return complex(p, p * sqrt(1 - cos_phi**2) / cos_phi)
