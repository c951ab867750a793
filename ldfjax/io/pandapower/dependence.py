"""How demand follows the voltage: the loads' shares of constant impedance and constant current.

`runpp` does not apply a load's shares to that load. It takes their plain mean over the loads at a
bus, and applies it to the sum of all set points there, static generators and storage included.
That is called pooling here. Where each such bus has only loads, and they are alike, it changes
nothing.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ldfjax.io.pandapower.demand import set_point
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row
from ldfjax.network.layout import Label

Shares = NDArray[np.float64]  # [impedance or current, real or reactive]


def add_voltage_dependence(grid: Grid, *, pooling: bool) -> None:
    """Give the buses their shares. It needs their demand, and the closed switches."""
    loads: dict[Label, list[Row]] = defaultdict(list)
    for row in grid.connected("load"):
        loads[grid.bus(row)].append(row)
    dependent = [row for rows in loads.values() for row in rows if _percents(row).any()]
    if not (dependent and grid.options.voltage_depend_loads):
        return
    for row in dependent:
        if row.flag("controllable"):
            what = "the dependence of controllable loads on voltage"
            grid.draft.unmodelled.add("voltage_dependence", what, row)
    for bus, rows in loads.items():
        _set_shares(grid, bus, _ratio(_following(grid, rows), grid.draft.buses[bus].demand))
    if pooling:
        for buses, others in _nodes(grid, {grid.bus(row) for row in dependent}):
            _pool(grid, buses, {bus: loads[bus] for bus in buses if bus in loads}, others)


def _nodes(grid: Grid, buses: set[int]) -> Iterator[tuple[list[Label], complex]]:
    """The nodes that hold some buses: their buses, and the set points that are not demand."""
    nodes = grid.draft.nodes()
    members: dict[Label, list[Label]] = defaultdict(list)
    for bus in grid.draft.buses:
        members[nodes.find(bus)].append(bus)
    others: dict[Label, complex] = defaultdict(complex)
    for table, sign in (("sgen", -1), ("storage", 1), ("load", 1)):
        for row in grid.connected(table):
            if table != "load" or row.flag("controllable"):
                others[nodes.find(grid.bus(row))] += sign * set_point(grid, row)
    for node in dict.fromkeys(map(nodes.find, sorted(buses))):
        yield members[node], others[node]


def _pool(grid: Grid, buses: list[Label], loads: dict[Label, list[Row]], others: complex) -> None:
    rows = [row for at_bus in loads.values() for row in at_bus]
    means = [np.mean([_shares(row) for row in at_bus], axis=0) for at_bus in loads.values()]
    demand = sum(grid.draft.buses[bus].demand for bus in buses)
    following = means[0] * _pair(demand + others)
    if not all(_agree(mean, means[0]) for mean in means):
        what = "runpp's pooling of unlike voltage-dependent loads across closed switches"
        grid.draft.unmodelled.add("pooling", what, *rows)
    elif following[:, _pair(demand) == 0].any():
        what = "runpp's pooling of generators with voltage-dependent loads of no MW or no MVAr"
        grid.draft.unmodelled.add("pooling", what, *rows)
    elif not _agree(following, _following(grid, rows)):
        for bus in buses:
            _set_shares(grid, bus, _ratio(following, demand))
        grid.remark(
            "As in runpp, the mean dependence on voltage of the loads at a bus applies to all its "
            "set points, static generators included. With ignore=['pooling'] (--ignore pooling), "
            "each load has its own",
            *rows,
        )


def _percents(row: Row) -> Shares:
    """Before pandapower 3, one column served both real and reactive power."""
    return np.array(
        [
            [
                row.number(f"const_{kind}_{power}_percent", row.number(f"const_{kind}_percent", 0))
                for power in "pq"
            ]
            for kind in "zi"
        ],
        float,
    )


def _shares(row: Row) -> Shares:
    return np.zeros((2, 2)) if row.flag("controllable") else _percents(row) / 100


def _following(grid: Grid, loads: list[Row]) -> Shares:
    """The power that follows the voltage, where each load keeps its own shares."""
    return np.sum([_shares(row) * _pair(set_point(grid, row)) for row in loads], axis=0)


def _set_shares(grid: Grid, bus: Label, shares: Shares) -> None:
    grid.draft.buses[bus].const_z, grid.draft.buses[bus].const_i = (complex(*of) for of in shares)


def _pair(power: complex) -> NDArray[np.float64]:
    return np.array([power.real, power.imag])


def _ratio(following: Shares, demand: complex) -> Shares:
    return np.divide(following, _pair(demand), out=np.zeros((2, 2)), where=_pair(demand) != 0)


def _agree(first: Shares, second: Shares) -> bool:
    return np.allclose(first, second, rtol=1e-12, atol=1e-15)
