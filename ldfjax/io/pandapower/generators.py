"""External grids, generators, storage and controllable loads, with their limits and costs."""

from collections.abc import Iterator
from math import inf

from ldfjax.errors import InputError
from ldfjax.io.draft import Generator
from ldfjax.io.offers import FREE, UNIT_COST, Supply
from ldfjax.io.pandapower.costs import Costs, read_costs
from ldfjax.io.pandapower.demand import set_point
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row
from ldfjax.io.unmodelled import BATTERIES, CAPABILITY_CURVE
from ldfjax.network.layout import Label


def add_generators(grid: Grid, *, costs: bool, storage: bool) -> None:
    curves = read_costs(grid.net) if costs else {}
    if costs and not curves:
        grid.draft.notes.append("The net has no costs, so all that is dispatched costs 1 per MWh.")
    rows = [row for table in ("ext_grid", "gen", "sgen") for row in grid.connected(table)]
    for row in grid.connected("storage") * storage:
        if _is_dispatched(row):
            grid.draft.unmodelled.add("storage", BATTERIES, row)
        else:
            rows.append(row)
    rows += grid.connected("load")
    for row in rows:
        if (str(row), "p") in curves and not _is_dispatched(row):
            grid.remark("Left out the costs of elements that are not controllable", row)
        if row.table != "load" or _is_dispatched(row):
            grid.draft.generators.append(_generator(grid, row, curves))
    if not storage:
        grid.draft.generators += _inverters(grid, curves)
    if curves:
        _compare_costs(grid, [row for row in rows if _is_dispatched(row)], curves)
    _add_substations(grid, [row for row in rows if _is_substation(row)])


def _is_substation(row: Row) -> bool:
    return row.table == "ext_grid" or (row.table == "gen" and row.flag("slack"))


def _is_dispatched(row: Row) -> bool:
    return _is_substation(row) or row.flag("controllable", default=row.table == "gen")


def _add_substations(grid: Grid, rows: list[Row]) -> None:
    if not rows:
        raise InputError("The net has no substation: no ext_grid or slack gen is in service.")
    nodes = grid.draft.nodes()
    first_at: dict[Label, Row] = {}
    for row in rows:
        first = first_at.setdefault(nodes.find(grid.bus(row)), row)
        if first.number("vm_pu") != row.number("vm_pu"):
            raise InputError(f"{first} and {row} are joined directly, but differ in vm_pu.")
        grid.draft.substations[grid.bus(first)] = first.number("vm_pu")
        if row.flag("controllable", default=row.table == "gen"):
            grid.draft.free_in_file.append(grid.bus(first))
        elif row.table == "gen":
            grid.remark("A slack gen is dispatched, though runopp would fix it at p_mw", row)


def _compare_costs(grid: Grid, rows: list[Row], costs: Costs) -> None:
    """Note the costs that runopp does not take at their word."""
    piecewise = {f"{row.text('et')} {row.label('element')}" for row in grid.net.rows("pwl_cost")}
    for row in rows:
        p, q = (costs.get((str(row), power), FREE) for power in "pq")
        is_plain = not (p[1:] or q[1:] or any(c.constant or c.quadratic for c in p + q))
        if row.table == "load" and not is_plain:
            grid.remark(
                "The costs of loads apply to their own p_mw and q_mvar. runopp differs "
                "on these, as it changes the sign of quadratic, constant and piecewise terms",
                row,
            )
        if piecewise and str(row) not in piecewise and (p[0].constant or q != FREE):
            grid.remark(
                "Constant and reactive costs count, which runopp drops beside pwl_cost", row
            )


def _generator(grid: Grid, row: Row, costs: Costs) -> Generator:
    dispatched = _is_dispatched(row)
    p, q = _ranges(grid, row) if dispatched else _fixed_output(grid, row)
    if dispatched:
        p = p._replace(curve=costs.get((str(row), "p"), FREE))
        q = q._replace(curve=costs.get((str(row), "q"), FREE))
        if costs and (str(row), "p") not in costs:
            grid.remark("Elements with no cost of their own are free", row)
    if row.table == "load" and not costs:
        p = _served(grid, row, p)
    if row.table in ("storage", "load"):
        p, q = p.negated(), q.negated()
    if dispatched and not costs and row.table != "load":
        p = p._replace(curve=UNIT_COST)
    if row.table == "gen" and not _is_substation(row):
        grid.remark(
            "Unlike runpp, power_flow does not hold a PV bus at vm_pu, but takes q_gen", row
        )
    is_limited = dispatched or row.table == "gen" or grid.options.enforce_q_lims
    # create_sgen sets this flag wherever it was empty, so it means nothing without a curve.
    has_curve = row.flag("reactive_capability_curve") and row.has("id_q_capability_characteristic")
    if is_limited and has_curve:
        grid.draft.unmodelled.add(*CAPABILITY_CURVE, row)
    return Generator(str(row), grid.bus(row), p, q, row.text("name"))


def _served(grid: Grid, row: Row, limits: Supply) -> Supply:
    """With no prices, nothing says what a load is worth, and to cut it off would cost nothing."""
    grid.remark("With no costs, controllable loads draw their p_mw", row)
    if limits.lower > limits.upper:
        return limits  # for the feeder to refuse
    power = min(max(set_point(grid, row).real, limits.lower), limits.upper)
    return Supply(power, power)


def _inverters(grid: Grid, costs: Costs) -> Iterator[Generator]:
    """The reactive power of storage elements, which stays when their real power is a battery's."""
    for row in grid.connected("storage"):
        at_rest = set_point(grid, row).imag
        q = Supply(at_rest, at_rest)
        if _is_dispatched(row):
            q = _range(row, "q_mvar", at_rest, at_rest)
            q = q._replace(curve=costs.get((str(row), "q"), FREE))
        if q.lower or q.upper:
            idle = Supply(0.0, 0.0)
            yield Generator(f"{row} inverter", grid.bus(row), idle, q.negated(), row.text("name"))


def _ranges(grid: Grid, row: Row) -> tuple[Supply, Supply]:
    if _is_substation(row):
        return _range(row, "p_mw", -inf, inf), _range(row, "q_mvar", -inf, inf)
    power = set_point(grid, row)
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
    power = set_point(grid, row)
    p = Supply(power.real, power.real)
    if row.table == "sgen" and not (_within(row, "p_mw") and _within(row, "q_mvar")):
        grid.remark("As in runpp, set points hold that runopp would clip to their limits", row)
    if row.table != "gen":
        return p, Supply(power.imag, power.imag)
    if row.number("scaling", 1.0) != 1:
        grid.remark("As in runpp, scaling applies to a fixed gen. runopp ignores it", row)
    bus = grid.draft.buses[grid.bus(row)]
    bus.v_min = bus.v_max = row.number("vm_pu")
    return p, _range(row, "q_mvar", -inf, inf)


def _within(row: Row, column: str) -> bool:
    limits = _range(row, column, -inf, inf)
    return limits.lower <= row.number(column, 0.0) <= limits.upper


def _range(row: Row, column: str, lower: float, upper: float) -> Supply:
    return Supply(row.number(f"min_{column}", lower), row.number(f"max_{column}", upper))
