"""Lines, transformers, series impedances and switches."""

from collections import defaultdict
from collections.abc import Iterator
from math import hypot, inf, isclose, pi, sqrt

from ldfjax.errors import InputError
from ldfjax.io.circuits import Branch
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row
from ldfjax.io.pandapower.transformers import star_point, three_windings, two_windings

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_REFERENCE_CELSIUS, _ALPHA = 20.0, 4e-3  # pandapower's, for the resistance of a warm line


def add_branches(grid: Grid) -> None:
    draft, switches = grid.draft, grid.net.rows("switch")
    opened = _open_ends(grid, switches)
    for row, branch in _branches(grid, switches):
        cut = opened.get((row.table, row.index), ())
        closed = [bus for bus in (branch.start, branch.end) if bus not in cut]
        if len(closed) < 2 and grid.options.neglect_open_switch_branches:
            continue
        live = [bus for bus in closed if bus in draft.buses]
        # A line stays charged up to a bus that is out of service. Other branches go out with it.
        if len(live) == 1 and (row.table == "line" or live == closed):
            draft.connect_one_end(branch, *live)
        if len(live) < 2:
            continue
        draft.connect(branch._replace(name=row.text("name")))
        if row.table in ("line", "switch") and not _same_level(grid, branch):
            grid.remark(
                "Lines or switches join buses of different vn_kv, and so act as ideal "
                "transformers. Check their buses",
                row,
            )
        if row.table == "line" and branch.flow_limit < inf:
            grid.remark("Current limits became MVA limits at nominal voltage", row)
        is_loaded = row.table != "impedance" and branch.flow_limit < inf
        if is_loaded and not row.has("max_loading_percent"):
            grid.remark("With no max_loading_percent, the limit is 100% of the rating", row)


def _same_level(grid: Grid, branch: Branch) -> bool:
    return isclose(grid.kilovolts(branch.start), grid.kilovolts(branch.end), rel_tol=1e-6)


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
    return Branch(row.index, start, end, r, x, limit or inf, start_shunt=half, end_shunt=half)


def _impedance(grid: Grid, row: Row) -> Branch:
    start, end, mva = grid.bus(row, "from_bus"), grid.bus(row, "to_bus"), row.positive("sn_mva")
    r, x = row.number("rft_pu"), row.number("xft_pu")
    if (row.number("rtf_pu", r), row.number("xtf_pu", x)) != (r, x):
        grid.remark("Asymmetric impedances take their from-to value both ways", row)
    near, far = (
        complex(row.number(f"g{side}_pu", 0.0), -row.number(f"b{side}_pu", 0.0)) * mva
        for side in "ft"
    )
    scale = grid.draft.base_mva / mva
    return Branch(str(row), start, end, r * scale, x * scale, mva, start_shunt=near, end_shunt=far)


def _switch(grid: Grid, row: Row) -> Branch:
    """A closed switch is a branch, so that both of its buses keep their labels."""
    start, end = grid.bus(row), grid.bus(row, "element")
    z = row.number("z_ohm", 0.0) * grid.draft.base_mva / grid.kilovolts(start) ** 2
    x = z / hypot(1, grid.options.switch_rx_ratio)
    return Branch(str(row), start, end, x * grid.options.switch_rx_ratio, x, is_switch=z == 0)
