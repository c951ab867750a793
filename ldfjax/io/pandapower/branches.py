"""Lines, transformers, series impedances and switches."""

from collections import defaultdict
from collections.abc import Iterator
from math import hypot, inf, isclose, pi, sqrt

from ldfjax.errors import InputError
from ldfjax.io.circuits import Branch, limit_of_ends
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row
from ldfjax.io.pandapower.transformers import star_point, three_windings, two_windings

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_REFERENCE_CELSIUS, _ALPHA = 20.0, 4e-3  # pandapower's, for the resistance of a warm line


def add_branches(grid: Grid) -> None:
    draft, switches = grid.draft, grid.net.rows("switch")
    at_ends = _at_ends(switches)
    for row, branch in _branches(grid, switches):
        own = at_ends.get((row.table, row.index), [])
        cut = [grid.bus(switch) for switch in own if not switch.flag("closed", default=True)]
        closed = [bus for bus in (branch.start, branch.end) if bus not in cut]
        if len(closed) < 2 and grid.options.neglect_open_switch_branches:
            continue
        live = [bus for bus in closed if bus in draft.buses]
        # A line stays charged up to a bus that is out of service. Other branches go out with it.
        if len(live) == 1 and (row.table == "line" or live == closed):
            draft.connect_one_end(branch, *live)
        if len(live) < 2:
            continue
        if row.table in ("line", "switch") and not _same_level(grid, branch):
            what = "lines or switches between voltage levels, which runpp takes for transformers"
            draft.unmodelled.add("vn_kv", what, row)
        branch = branch._replace(name=row.text("name"))
        if row.table in ("line", "trafo", "trafo3w"):
            branch = _within_switches(grid, branch, own)
            if branch.flow_limit < inf and not row.has("max_loading_percent"):
                grid.remark("With no max_loading_percent, the limit is 100% of the rating", row)
        draft.connect(branch)


def _same_level(grid: Grid, branch: Branch) -> bool:
    return isclose(grid.kilovolts(branch.start), grid.kilovolts(branch.end), rel_tol=1e-6)


def _at_ends(switches: list[Row]) -> dict[tuple[str, int], list[Row]]:
    """The switches of each line and transformer."""
    found = defaultdict(list)
    for row in switches:
        kind = row.text("et")
        if kind in _SWITCHED_TABLES:
            found[_SWITCHED_TABLES[kind], row.label("element")].append(row)
        elif kind != "b":
            raise InputError(f"{row} has et = {kind!r:.40}, not 'b', 'l', 't' or 't3'.")
    return found


def _within_switches(grid: Grid, branch: Branch, switches: list[Row]) -> Branch:
    """Lower a branch's limit to what the switches at its ends can carry."""
    ends = [
        min((_rating(grid, row) for row in switches if grid.bus(row) == bus), default=inf)
        for bus in (branch.start, branch.end)
    ]
    limit = limit_of_ends(branch, *ends)
    return (
        branch._replace(flow_limit=limit, rating_kind="current")
        if limit < branch.flow_limit
        else branch
    )


def _rating(grid: Grid, switch: Row) -> float:
    return sqrt(3) * grid.kilovolts(grid.bus(switch)) * switch.number("in_ka", 0.0) or inf


def _branches(grid: Grid, switches: list[Row]) -> Iterator[tuple[Row, Branch]]:
    """Each branch in service, after the element that it stands for."""
    for row in grid.net.in_service("line"):
        yield row, _line(grid, row)
    for row in grid.net.in_service("trafo"):
        yield row, two_windings(grid, row)
    for row in grid.net.in_service("trafo3w"):
        grid.draft.buses[str(row)] = star_point(grid, row)
        for branch in three_windings(grid, row):
            yield row, branch
    for row in grid.net.in_service("impedance"):
        yield row, _impedance(grid, row)
    for row in switches:
        if row.text("et") == "b" and row.flag("closed", default=True):
            yield row, _switch(grid, row)


def _line(grid: Grid, row: Row) -> Branch:
    start, end = grid.bus(row, "from_bus"), grid.bus(row, "to_bus")
    kv, length, circuits = grid.kilovolts(start), row.number("length_km"), row.positive("parallel")
    per_unit = length / circuits * grid.draft.base_mva / kv**2
    r, x = row.number("r_ohm_per_km") * per_unit, row.number("x_ohm_per_km") * per_unit
    if grid.options.consider_line_temperature:
        alpha = row.number("alpha", 0.0 if "alpha" in row.cells else _ALPHA)
        r *= 1 + alpha * (row.number("temperature_degree_celsius") - _REFERENCE_CELSIUS)
    share = row.number("df", 1.0) * row.number("max_loading_percent", 100.0) / 100
    limit = sqrt(3) * kv * row.number("max_i_ka", inf) * circuits * share
    susceptance = 2 * pi * grid.net.positive("f_hz") * row.number("c_nf_per_km", 0.0) * 1e-9
    admittance = complex(row.number("g_us_per_km", 0.0) * 1e-6, susceptance) * length * circuits
    half = admittance.conjugate() * kv**2 / 2
    # As in pandapower's own optimal power flow, a rating of zero means none.
    line = Branch(row.index, start, end, r, x, limit or inf, start_shunt=half, end_shunt=half)
    return line._replace(rating_kind="current")


def _impedance(grid: Grid, row: Row) -> Branch:
    start, end, mva = grid.bus(row, "from_bus"), grid.bus(row, "to_bus"), row.positive("sn_mva")
    r, x = row.number("rft_pu"), row.number("xft_pu")
    if (row.number("rtf_pu", r), row.number("xtf_pu", x)) != (r, x):
        grid.draft.unmodelled.add("asymmetry", "to-from impedances that differ from from-to", row)
    near, far = (
        complex(row.number(f"g{side}_pu", 0.0), -row.number(f"b{side}_pu", 0.0)) * mva
        for side in "ft"
    )
    scale = grid.draft.base_mva / mva
    # runopp limits the current of every branch, and takes sn_mva as this one's rating.
    branch = Branch(str(row), start, end, r * scale, x * scale, mva, rating_kind="current")
    return branch._replace(start_shunt=near, end_shunt=far)


def _switch(grid: Grid, row: Row) -> Branch:
    """A closed switch is a branch, so that both of its buses keep their labels."""
    start, end = grid.bus(row), grid.bus(row, "element")
    z = row.number("z_ohm", 0.0) * grid.draft.base_mva / grid.kilovolts(start) ** 2
    x = z / hypot(1, grid.options.switch_rx_ratio)
    r, limit = x * grid.options.switch_rx_ratio, _rating(grid, row)
    return Branch(str(row), start, end, r, x, limit, is_switch=z == 0, rating_kind="current")
