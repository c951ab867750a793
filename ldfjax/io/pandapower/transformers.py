"""Transformers, as branches with a tap ratio on the high-voltage side."""

import cmath
from collections.abc import Iterator
from math import degrees, inf, radians, sqrt

from ldfjax.errors import InputError
from ldfjax.io.circuits import Branch
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row


def two_windings(grid: Grid, row: Row) -> tuple[Branch, complex]:
    """The branch, and the power that it draws at 1 pu with no load."""
    high, low = grid.bus(row, "hv_bus"), grid.bus(row, "lv_bus")
    mva = row.positive("sn_mva") * row.positive("parallel", 1.0)
    high_turns, low_turns = _turns(grid, row, "hv", high), _turns(grid, row, "lv", low)
    z = _short_circuit(row, "") * grid.draft.base_mva / mva * abs(low_turns) ** 2
    ratio = high_turns / low_turns
    shift = row.number("shift_degree", 0.0) + degrees(cmath.phase(ratio))
    limit = _limit(row, mva * row.positive("df", 1.0))
    no_load = _no_load(row, row.positive("sn_mva")) * row.positive("parallel", 1.0)
    branch = Branch(str(row), high, low, z.real, z.imag, limit, abs(ratio), shift)
    return branch, no_load / abs(low_turns) ** 2


def three_windings(grid: Grid, row: Row) -> Iterator[tuple[Branch, complex]]:
    """Three branches that meet at a star point, which has the transformer's label."""
    mva = {side: row.positive(f"sn_{side}_mva") for side in ("hv", "mv", "lv")}
    # Each test is between two windings, and is given on the smaller of their ratings.
    pairs = {
        side: _short_circuit(row, f"_{side}") * grid.draft.base_mva / min(mva[side], mva[other])
        for side, other in (("hv", "mv"), ("mv", "lv"), ("lv", "hv"))
    }
    for side, opposite in (("hv", "mv"), ("mv", "lv"), ("lv", "hv")):
        bus, z = grid.bus(row, f"{side}_bus"), sum(pairs.values()) / 2 - pairs[opposite]
        turns = abs(_turns(grid, row, side, bus))
        if row.flag("tap_at_star_point"):  # then z lies between the bus and the tap
            z /= abs(_tap(grid, row, side)) ** 2
        # Each branch starts at its own bus, where its ratio is, and z is on the star's side.
        branch = Branch(
            f"{row} {side}", bus, str(row), z.real, z.imag, _limit(row, mva[side]), turns
        )
        yield branch, _no_load(row, mva[side]) if side == "hv" else 0j


def _turns(grid: Grid, row: Row, side: str, bus: int) -> complex:
    """A winding's voltage at its present tap, over the nominal voltage of its bus."""
    return row.positive(f"vn_{side}_kv") / grid.kilovolts(bus) * _tap(grid, row, side)


def _tap(grid: Grid, row: Row, side: str) -> complex:
    factor = 1 + 0j
    for tap in ("tap", "tap2"):
        if row.text(f"{tap}_side") != side or not row.has(f"{tap}_pos"):
            continue
        if row.flag("tap_dependency_table") or row.flag("tap_dependent_impedance"):
            grid.remark("Left out tap tables, in favour of tap_step_percent and vk_percent", row)
        position = row.number(f"{tap}_pos")
        steps = position - row.number(f"{tap}_neutral", position)
        step, angle = row.number(f"{tap}_step_percent", 0.0) / 100, _angle(row, tap)
        match _changer_type(row, tap):
            case "Ratio" | "Symmetrical" | "Tabular":
                factor *= 1 + steps * cmath.rect(step, angle)
            case "Ideal":
                factor *= cmath.exp(1j * steps * (angle or step))
            case _ if steps:
                grid.remark("As in pandapower, a tap with no tap_changer_type has no effect", row)
    return factor


def _angle(row: Row, tap: str) -> float:
    return radians(row.number(f"{tap}_step_degree", 0.0) % 360)


def _changer_type(row: Row, tap: str) -> str:
    if f"{tap}_changer_type" in row.cells:
        return row.text(f"{tap}_changer_type")
    return "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"  # before pandapower 3


def _short_circuit(row: Row, side: str) -> complex:
    """The impedance, in pu on the transformer's own rating."""
    z, r = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    if not abs(r) <= z:
        raise InputError(f"{row} has vkr{side}_percent = {r:g}, above vk{side}_percent = {z:g}.")
    return complex(r, sqrt(z**2 - r**2)) / 100


def _no_load(row: Row, mva: float) -> complex:
    iron, apparent = row.number("pfe_kw", 0.0) / 1e3, row.number("i0_percent", 0.0) / 100 * mva
    return complex(iron, sqrt(max(apparent**2 - iron**2, 0.0)))


def _limit(row: Row, mva: float) -> float:
    return mva * row.number("max_loading_percent", 100.0) / 100 or inf
