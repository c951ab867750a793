"""Transformers, as branches with a tap ratio on the high-voltage side."""

import cmath
from collections.abc import Iterator
from math import degrees, inf, radians, sqrt

from ldfjax.errors import InputError
from ldfjax.io.circuits import Branch
from ldfjax.io.draft import Bus
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row


def two_windings(grid: Grid, row: Row) -> Branch:
    high, low = grid.bus(row, "hv_bus"), grid.bus(row, "lv_bus")
    mva = row.positive("sn_mva") * row.positive("parallel", 1.0)
    high_turns, low_turns = _turns(grid, row, "hv", high), _turns(grid, row, "lv", low)
    z = _short_circuit(row, "") * grid.draft.base_mva / mva * abs(low_turns) ** 2
    ratio = high_turns / low_turns
    shift = row.number("shift_degree", 0.0) + degrees(cmath.phase(ratio))
    limit = _limit(row, mva * row.positive("df", 1.0))
    no_load = _no_load(row, row.positive("sn_mva")) * row.positive("parallel", 1.0)
    branch = Branch(str(row), high, low, z.real, z.imag, limit, abs(ratio), shift)
    share = complex(
        row.number("leakage_resistance_ratio_hv", 0.5),
        row.number("leakage_reactance_ratio_hv", 0.5),
    )
    return _magnetised(grid, branch, no_load / abs(low_turns) ** 2, share)


def star_point(grid: Grid, row: Row) -> Bus:
    """The bus at which three windings meet."""
    has_losses = grid.options.trafo3w_losses == "star"
    no_load = _no_load(row, row.positive("sn_hv_mva")) if has_losses else 0j
    return Bus(0.0, inf, row.text("name"), shunt=no_load)


def three_windings(grid: Grid, row: Row) -> Iterator[Branch]:
    """Three branches that meet at a star point, which has the transformer's label."""
    mva = {side: row.positive(f"sn_{side}_mva") for side in ("hv", "mv", "lv")}
    # Each test is between two windings, and is given on the smaller of their ratings.
    pairs = {
        side: _short_circuit(row, f"_{side}") * grid.draft.base_mva / min(mva[side], mva[other])
        for side, other in (("hv", "mv"), ("mv", "lv"), ("lv", "hv"))
    }
    loss_side = row.text("loss_side") if "loss_side" in row.cells else grid.options.trafo3w_losses
    for side, opposite in (("hv", "mv"), ("mv", "lv"), ("lv", "hv")):
        bus, z = grid.bus(row, f"{side}_bus"), sum(pairs.values()) / 2 - pairs[opposite]
        turns = abs(_turns(grid, row, side, bus))
        no_load = _no_load(row, mva[side]) if side == loss_side else 0j
        if row.flag("tap_at_star_point"):  # then the winding lies between the bus and the tap
            square = abs(_tap(grid, row, side)) ** 2
            z, no_load = z / square, no_load * square
            if square != 1 and not row.has("tap_step_degree"):
                grid.remark(
                    "A tap at the star point applies, though pandapower ignores it until "
                    "tap_step_degree is set",
                    row,
                )
        # Each branch starts at its own bus, where its ratio is, and z is on the star's side.
        branch = Branch(
            f"{row} {side}", bus, str(row), z.real, z.imag, _limit(row, mva[side]), turns
        )
        yield _magnetised(grid, branch, no_load)


def _magnetised(
    grid: Grid, branch: Branch, no_load: complex, share: complex = 0.5 + 0.5j
) -> Branch:
    """Add the magnetising branch, which draws `no_load` at 1 pu.

    In the T model it lies after a `share` of r and of x. The star-delta transform gives the π model
    that behaves alike at both ends.
    """
    z = complex(branch.r, branch.x)
    if grid.options.trafo_model == "pi" or not (z and no_load):
        return branch._replace(start_shunt=no_load / 2, end_shunt=no_load / 2)
    before = complex(branch.r * share.real, branch.x * share.imag)
    after = z - before
    series = z + before * after * no_load.conjugate() / grid.draft.base_mva
    return branch._replace(
        r=series.real,
        x=series.imag,
        start_shunt=no_load * (after / series).conjugate(),
        end_shunt=no_load * (before / series).conjugate(),
    )


def _turns(grid: Grid, row: Row, side: str, bus: int) -> complex:
    """A winding's voltage at its present tap, over the nominal voltage of its bus."""
    return row.positive(f"vn_{side}_kv") / grid.kilovolts(bus) * _tap(grid, row, side)


def _tap(grid: Grid, row: Row, side: str) -> complex:
    factor = 1 + 0j
    for tap in ("tap", "tap2"):
        if row.text(f"{tap}_side") != side or not row.has(f"{tap}_pos"):
            continue
        has_table = row.flag("tap_dependency_table")
        if has_table or row.flag("tap_dependent_impedance"):
            grid.remark("Left out tap tables, in favour of tap_step_percent and vk_percent", row)
        position = row.number(f"{tap}_pos")
        if not row.has(f"{tap}_neutral"):
            grid.remark("As in pandapower, a tap with no neutral position has no effect", row)
        steps = position - row.number(f"{tap}_neutral", position)
        step, angle = row.number(f"{tap}_step_percent", 0.0) / 100, _angle(row, tap)
        match _changer_type(row, tap):
            case "Tabular" if steps and not has_table:
                grid.remark("As in pandapower, a Tabular tap with no table has no effect", row)
            case "Ratio" | "Symmetrical" | "Tabular":
                factor *= 1 + steps * cmath.rect(step, angle)
            case "Ideal":
                factor *= cmath.exp(1j * steps * (angle or step))
            case _ if steps:
                grid.remark(
                    f"As in pandapower, a tap with no {tap}_changer_type has no effect", row
                )
    return factor


def _angle(row: Row, tap: str) -> float:
    return radians(row.number(f"{tap}_step_degree", 0.0) % 360)


def _changer_type(row: Row, tap: str) -> str:
    if row.table == "trafo3w" and not {"tap_changer_type", "tap_phase_shifter"} & row.cells.keys():
        return "Ratio"  # before pandapower 3, these had no choice
    if f"{tap}_changer_type" in row.cells or f"{tap}_phase_shifter" not in row.cells:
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
