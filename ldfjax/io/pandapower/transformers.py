"""Transformers, as branches with a tap ratio on the high-voltage side."""

import cmath
from collections.abc import Iterator
from math import degrees, inf, radians, sqrt

from ldfjax.errors import InputError
from ldfjax.io.circuits import Branch, limit_of_ends
from ldfjax.io.draft import Bus
from ldfjax.io.pandapower.grid import Grid
from ldfjax.io.pandapower.tables import Row


def two_windings(grid: Grid, row: Row) -> Branch:
    high, low = grid.bus(row, "hv_bus"), grid.bus(row, "lv_bus")
    mva = row.positive("sn_mva") * row.positive("parallel", 1.0)
    high_turns, low_turns = _turns(grid, row, "hv", high), _turns(grid, row, "lv", low)
    z = _short_circuit(_at_its_tap(grid, row), "") * grid.draft.base_mva / mva * abs(low_turns) ** 2
    ratio = high_turns / low_turns
    shift = row.number("shift_degree", 0.0) + degrees(cmath.phase(ratio))
    no_load = _no_load(row, row.positive("sn_mva")) * row.positive("parallel", 1.0)
    branch = Branch(str(row), high, low, z.real, z.imag, tap=abs(ratio), shift=shift)
    share = complex(
        row.number("leakage_resistance_ratio_hv", 0.5),
        row.number("leakage_reactance_ratio_hv", 0.5),
    )
    branch = _magnetised(grid, branch, no_load / abs(low_turns) ** 2, share)
    return _rated(grid, row, branch, mva * row.positive("df", 1.0), "hv", "lv")


def star_point(grid: Grid, row: Row) -> Bus:
    """The bus at which three windings meet."""
    has_losses = grid.options.trafo3w_losses == "star"
    no_load = _no_load(row, row.positive("sn_hv_mva")) if has_losses else 0j
    return Bus(0.0, inf, row.text("name"), shunt=no_load)


def three_windings(grid: Grid, row: Row) -> Iterator[Branch]:
    """Three branches that meet at a star point, which has the transformer's label."""
    mva = {side: row.positive(f"sn_{side}_mva") for side in ("hv", "mv", "lv")}
    # Each test is between two windings, and is given on the smaller of their ratings.
    tests = _at_its_tap(grid, row)
    pairs = {
        side: _short_circuit(tests, f"_{side}") * grid.draft.base_mva / min(mva[side], mva[other])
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
            if square != 1 and not (row.has("tap_step_degree") or _has_table(row)):
                grid.remark(
                    "A tap at the star point applies, though pandapower ignores it until "
                    "tap_step_degree is set",
                    row,
                )
        # Each branch starts at its own bus, where its ratio is, and z is on the star's side.
        branch = Branch(f"{row} {side}", bus, str(row), z.real, z.imag, tap=turns)
        yield _rated(grid, row, _magnetised(grid, branch, no_load), mva[side], side)


def _rated(grid: Grid, row: Row, branch: Branch, mva: float, start: str, end: str = "") -> Branch:
    """Limit a branch as pandapower counts its loading, at the windings named for its two ends.

    A winding's rated current follows from its own rated voltage, which its bus's may differ from.
    """
    limit = mva * row.number("max_loading_percent", 100.0) / 100 or inf
    if grid.options.trafo_loading == "power":
        return branch._replace(flow_limit=limit)
    ends = (
        limit * grid.kilovolts(bus) / row.positive(f"vn_{side}_kv") if side else inf
        for side, bus in ((start, branch.start), (end, branch.end))
    )
    return branch._replace(flow_limit=limit_of_ends(branch, *ends), rating_kind="current")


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
        if tap == "tap" and _has_table(row):
            entry = _at_its_tap(grid, row)
            factor *= cmath.rect(
                entry.positive("voltage_ratio"), radians(entry.number("angle_deg", 0.0) % 360)
            )
            continue
        position = row.number(f"{tap}_pos")
        if not row.has(f"{tap}_neutral"):
            grid.remark("As in pandapower, a tap with no neutral position has no effect", row)
        steps = position - row.number(f"{tap}_neutral", position)
        step, angle = row.number(f"{tap}_step_percent", 0.0) / 100, _angle(row, tap)
        match _changer_type(row, tap):
            case "Tabular" if steps:
                grid.remark("As in pandapower, a Tabular tap with no table has no effect", row)
            case "Ratio" | "Symmetrical":
                factor *= 1 + steps * cmath.rect(step, angle)
            case "Ideal":
                factor *= cmath.exp(1j * steps * (angle or step))
            case _ if steps:
                grid.remark(
                    f"As in pandapower, a tap with no {tap}_changer_type has no effect", row
                )
    return factor


def _has_table(row: Row) -> bool:
    return row.flag("tap_dependency_table")


def _at_its_tap(grid: Grid, row: Row) -> Row:
    """The row that holds a transformer's short-circuit voltages: its own, or one of its table."""
    if _has_table(row):
        return grid.step_of("trafo_characteristic_table", row, row.number("tap_pos"))
    if row.flag("tap_dependent_impedance"):  # pandapower 2 stored these as objects
        what = "splines of impedance by tap, which a trafo_characteristic_table can replace"
        grid.draft.unmodelled.add("tap_dependent_impedance", what, row)
    return row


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
