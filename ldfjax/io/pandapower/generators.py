"""External grids, generators, storage and controllable loads, with their limits and costs."""

from math import inf

from ldfjax.errors import InputError
from ldfjax.io.circuits import Groups
from ldfjax.io.draft import Generator
from ldfjax.io.offers import FREE, UNIT_COST, Curve, Piece, Supply, curve_through
from ldfjax.io.pandapower.demand import set_point
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row
from ldfjax.network.layout import Label

_Costs = dict[tuple[str, str], Curve]  # by the element's label, and "p" or "q"


def add_generators(grid: Grid) -> None:
    costs = _read_costs(grid)
    if not costs:
        grid.draft.notes.append("The net has no costs, so all that is dispatched costs 1 per MWh.")
    tables = ("ext_grid", "gen", "sgen", "storage", "load")
    rows = [row for table in tables for row in grid.connected(table)]
    for row in rows:
        if (str(row), "p") in costs and not _is_dispatched(row):
            grid.remark("Left out the costs of elements that are not controllable", row)
        if row.table != "load" or _is_dispatched(row):
            grid.draft.generators.append(_generator(grid, row, costs))
    _add_substations(grid, [row for row in rows if _is_substation(row)])


def _is_substation(row: Row) -> bool:
    return row.table == "ext_grid" or (row.table == "gen" and row.flag("slack"))


def _is_dispatched(row: Row) -> bool:
    return _is_substation(row) or row.flag("controllable", default=row.table == "gen")


def _add_substations(grid: Grid, rows: list[Row]) -> None:
    if not rows:
        raise InputError("The net has no substation: no ext_grid or slack gen is in service.")
    nodes = Groups((b.start, b.end) for b in grid.draft.branches if b.is_switch)
    first_at: dict[Label, Row] = {}
    for row in rows:
        first = first_at.setdefault(nodes.find(grid.bus(row)), row)
        if first.number("vm_pu") != row.number("vm_pu"):
            raise InputError(f"{first} and {row} are joined directly, but differ in vm_pu.")
        grid.draft.substations[grid.bus(first)] = first.number("vm_pu")
        if row.flag("controllable"):
            grid.remark("A substation's voltage stays at vm_pu, although it is controllable", row)


def _generator(grid: Grid, row: Row, costs: _Costs) -> Generator:
    dispatched = _is_dispatched(row)
    p, q = _ranges(grid, row) if dispatched else _fixed_output(grid, row)
    if dispatched:
        p = p._replace(curve=costs.get((str(row), "p"), FREE))
        q = q._replace(curve=costs.get((str(row), "q"), FREE))
        if costs and (str(row), "p") not in costs:
            grid.remark("Elements with no cost of their own are free", row)
    if row.table in ("storage", "load"):
        p, q = p.negated(), q.negated()
    if dispatched and not costs:
        p = p._replace(curve=UNIT_COST)
    if dispatched and row.table == "storage":
        grid.remark("Left out the energy limits of storage", row)
    if dispatched and row.flag("reactive_capability_curve"):
        grid.remark("Left out capability curves, in favour of min_q_mvar and max_q_mvar", row)
    return Generator(str(row), grid.bus(row), p, q, row.text("name"))


def _ranges(grid: Grid, row: Row) -> tuple[Supply, Supply]:
    if _is_substation(row):
        return _range(row, "p_mw", -inf, inf), _range(row, "q_mvar", -inf, inf)
    power = set_point(row)
    needed = ("p_mw",) if row.table == "gen" else ("p_mw", "q_mvar")
    if not all(row.has(f"{end}_{column}") for end in ("min", "max") for column in needed):
        grid.remark("Missing limits are taken from the set point: 0 to p_mw, and q_mvar", row)
    p = _range(row, "p_mw", min(power.real, 0.0), max(power.real, 0.0))
    if row.table == "gen":
        bus = grid.draft.buses[grid.bus(row)]
        bus.v_min = max(bus.v_min, row.number("min_vm_pu", 0.0))
        bus.v_max = min(bus.v_max, row.number("max_vm_pu", inf))
        return p, _range(row, "q_mvar", -inf, inf)
    return p, _range(row, "q_mvar", power.imag, power.imag)


def _fixed_output(grid: Grid, row: Row) -> tuple[Supply, Supply]:
    power = set_point(row)
    p = Supply(power.real, power.real)
    if row.table != "gen":
        return p, Supply(power.imag, power.imag)
    bus = grid.draft.buses[grid.bus(row)]
    bus.v_min = bus.v_max = row.number("vm_pu")
    return p, _range(row, "q_mvar", -inf, inf)


def _range(row: Row, column: str, lower: float, upper: float) -> Supply:
    return Supply(row.number(f"min_{column}", lower), row.number(f"max_{column}", upper))


def _read_costs(grid: Grid) -> _Costs:
    costs: _Costs = {}

    def add(row: Row, power: str, curve: Curve) -> None:
        element = f"{row.text('et')} {row.label('element')}"
        if (element, power) in costs:
            raise InputError(f"{row} gives {element} a second cost. Keep one.")
        costs[element, power] = curve

    for row in grid.net.rows("poly_cost"):
        for power, unit in (("p", "mw"), ("q", "mvar")):
            columns = f"c{power}0_eur", f"c{power}1_eur_per_{unit}", f"c{power}2_eur_per_{unit}2"
            add(row, power, (Piece(*(row.number(column, 0.0) for column in columns)),))
    costs = {key: curve for key, curve in costs.items() if key[1] == "p" or curve != FREE}
    for row in grid.net.rows("pwl_cost"):
        if row.text("power_type") not in ("p", "q"):
            raise InputError(f"{row} has power_type = {row.text('power_type')!r:.40}, not p or q.")
        add(row, row.text("power_type"), _piecewise(row))
    return costs


def _piecewise(row: Row) -> Curve:
    """The curve of [[from, to, marginal cost], ...], whose first segment passes through zero."""
    try:
        points: list[tuple[float, float]] = []
        for segment in row.cells["points"]:
            start, end, slope = map(float, segment)
            points = points or [(start, start * slope)]
            if start != points[-1][0]:
                raise InputError(f"a segment starts at {start:g}, not where the last one ends.")
            points.append((end, points[-1][1] + (end - start) * slope))
        return curve_through(points)
    except InputError as error:
        raise InputError(f"{row}: {error}") from None
    except (KeyError, TypeError, ValueError):
        raise InputError(f"The points of {row} must be [[from, to, cost], ...].") from None
