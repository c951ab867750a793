"""Loads, shunts and the other elements that are not dispatched."""

from math import inf, sqrt

from ldfjax.errors import InputError
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row


def add_demand(grid: Grid) -> None:
    buses = grid.draft.buses
    for row in grid.connected("load"):
        if not row.flag("controllable"):  # otherwise it is a generator of negative output
            buses[grid.bus(row)].demand += set_point(grid, row)
    for row in grid.connected("motor"):
        buses[grid.bus(row)].demand += _motor(row)
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        for row in grid.connected(table):
            buses[grid.bus(row)].demand += sign * sum(set_point(grid, row, f"_{p}") for p in "abc")
            grid.remark("As in runpp, unbalanced elements count as the sum of their phases", row)
    for row in grid.connected("ward"):
        buses[grid.bus(row)].demand += complex(row.number("ps_mw"), row.number("qs_mvar"))
        buses[grid.bus(row)].shunt += complex(row.number("pz_mw"), row.number("qz_mvar"))
    for row in grid.connected("shunt"):
        buses[grid.bus(row)].shunt += _shunt(grid, row)


def set_point(grid: Grid, row: Row, phase: str = "") -> complex:
    """An element's power as `runpp` takes it, in MW + j MVAr and in its table's own sign."""
    p, q = row.number(f"p{phase}_mw"), row.number(f"q{phase}_mvar", 0.0)
    if grid.options.enforce_p_lims and row.table in ("gen", "sgen"):
        p = min(max(p, row.number("min_p_mw", p)), row.number("max_p_mw", inf))
    if grid.options.enforce_q_lims and row.table == "sgen":
        q = min(max(q, row.number("min_q_mvar", q)), row.number("max_q_mvar", inf))
    scaling = row.number("scaling", 1.0)
    return complex(p * scaling, q * scaling)


def _motor(row: Row) -> complex:
    loading = row.number("loading_percent", 100.0) * row.number("scaling", 1.0)
    p = row.number("pn_mech_mw") * loading / row.positive("efficiency_percent", 100.0)
    cos_phi = row.positive("cos_phi")
    if cos_phi > 1:
        raise InputError(f"{row} has cos_phi = {cos_phi:g}, but it cannot exceed 1.")
    return complex(p, p * sqrt(1 - cos_phi**2) / cos_phi)


def _shunt(grid: Grid, row: Row) -> complex:
    kv, steps = grid.kilovolts(grid.bus(row)), row.number("step", 1.0)
    if row.flag("step_dependency_table"):  # which gives the power of all steps together
        power = set_point(grid, grid.step_of("shunt_characteristic_table", row, steps))
    else:
        power = set_point(grid, row) * steps
    return power * (kv / row.positive("vn_kv", kv)) ** 2
