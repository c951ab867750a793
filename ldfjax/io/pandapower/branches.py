"""Lines, transformers, series impedances and switches."""

from collections import defaultdict
from collections.abc import Iterator
from math import inf, pi, sqrt

from ldfjax.errors import InputError
from ldfjax.io.circuits import Branch
from ldfjax.io.draft import Bus
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row
from ldfjax.io.pandapower.transformers import three_windings, two_windings

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SWITCH_R_OVER_X = 2.0  # pandapower's default


def add_branches(grid: Grid) -> None:
    buses, switches = grid.draft.buses, grid.net.rows("switch")
    opened = _open_ends(grid, switches)
    for row, branch, shunt in _branches(grid, switches):
        cut = opened.get((row.table, row.index), ())
        live = [bus for bus in (branch.start, branch.end) if bus in buses and bus not in cut]
        for bus in live:  # a cable that is open at one end still draws all of its charging
            buses[bus].shunt += shunt / len(live)
        if len(live) < 2:
            continue
        grid.draft.branches.append(branch._replace(name=row.text("name")))
        if row.table == "line" and branch.flow_limit < inf:
            grid.remark("Current limits became MVA limits at nominal voltage", row)
        if branch.flow_limit < inf and not row.has("max_loading_percent"):
            grid.remark("With no max_loading_percent, the limit is 100% of the rating", row)


def _open_ends(grid: Grid, switches: list[Row]) -> dict[tuple[str, int], set[int]]:
    """The buses from which each line or transformer is switched off."""
    opened = defaultdict(set)
    for row in switches:
        kind = row.text("et")
        if kind != "b" and kind not in _SWITCHED_TABLES:
            raise InputError(f"{row} has et = {kind!r:.40}, not 'b', 'l', 't' or 't3'.")
        if kind != "b" and not row.flag("closed", default=True):
            opened[_SWITCHED_TABLES[kind], row.label("element")].add(grid.bus(row))
    return opened


def _branches(grid: Grid, switches: list[Row]) -> Iterator[tuple[Row, Branch, complex]]:
    """Each branch in service, with the power that it draws itself at 1 pu."""
    for row in grid.net.in_service("line"):
        yield row, *_line(grid, row)
    for row in grid.net.in_service("trafo"):
        yield row, *two_windings(grid, row)
    for row in grid.net.in_service("trafo3w"):
        grid.draft.buses[str(row)] = Bus(0.0, inf, name=row.text("name"))  # its star point
        for branch, shunt in three_windings(grid, row):
            yield row, branch, shunt
    for row in grid.net.in_service("impedance"):
        yield row, *_impedance(grid, row)
    for row in switches:
        if row.text("et") == "b" and row.flag("closed", default=True):
            yield row, _switch(grid, row), 0j


def _line(grid: Grid, row: Row) -> tuple[Branch, complex]:
    start, end = grid.bus(row, "from_bus"), grid.bus(row, "to_bus")
    kv, length, circuits = grid.kilovolts(start), row.number("length_km"), row.positive("parallel")
    per_unit = length / circuits * grid.draft.base_mva / kv**2
    r, x = row.number("r_ohm_per_km") * per_unit, row.number("x_ohm_per_km") * per_unit
    share = row.number("df", 1.0) * row.number("max_loading_percent", 100.0) / 100
    limit = sqrt(3) * kv * row.number("max_i_ka", inf) * circuits * share
    susceptance = 2 * pi * grid.net.positive("f_hz") * row.number("c_nf_per_km", 0.0) * 1e-9
    admittance = complex(row.number("g_us_per_km", 0.0) * 1e-6, susceptance) * length * circuits
    # As in pandapower's own optimal power flow, a rating of zero means none.
    return Branch(row.index, start, end, r, x, limit or inf), admittance.conjugate() * kv**2


def _impedance(grid: Grid, row: Row) -> tuple[Branch, complex]:
    start, end, mva = grid.bus(row, "from_bus"), grid.bus(row, "to_bus"), row.positive("sn_mva")
    r, x = row.number("rft_pu"), row.number("xft_pu")
    if (row.number("rtf_pu", r), row.number("xtf_pu", x)) != (r, x):
        grid.remark("Asymmetric impedances take their from-to value both ways", row)
    for bus, side in ((start, "f"), (end, "t")):
        if bus in grid.draft.buses:
            drawn = complex(row.number(f"g{side}_pu", 0.0), -row.number(f"b{side}_pu", 0.0))
            grid.draft.buses[bus].shunt += drawn * mva
    scale = grid.draft.base_mva / mva
    return Branch(str(row), start, end, r * scale, x * scale), 0j


def _switch(grid: Grid, row: Row) -> Branch:
    """A closed switch is a branch, so that both of its buses keep their labels."""
    start, end = grid.bus(row), grid.bus(row, "element")
    z = row.number("z_ohm", 0.0) * grid.draft.base_mva / grid.kilovolts(start) ** 2
    x = z / sqrt(1 + _SWITCH_R_OVER_X**2)
    return Branch(str(row), start, end, x * _SWITCH_R_OVER_X, x, is_switch=z == 0)
