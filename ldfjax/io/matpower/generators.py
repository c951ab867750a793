"""The gen table: generators, and the dispatchable loads among them."""

from math import inf, isfinite, isnan

from ldfjax.errors import InputError
from ldfjax.io.draft import Draft, Generator
from ldfjax.io.matpower.columns import GenRow
from ldfjax.io.matpower.costs import add_costs
from ldfjax.io.matpower.tables import Case, bus_label
from ldfjax.io.offers import UNIT_COST, WITHOUT_COSTS, Supply
from ldfjax.io.unmodelled import CAPABILITY_CURVE


def add_generators(draft: Draft, case: Case, rows: list[GenRow], *, costs: bool) -> None:
    """Add those in service, each labelled by its row."""
    units = {}
    for number, row in enumerate(rows, 1):
        if isnan(row.gen_status):
            raise InputError(f"Row {number} of gen has status NaN, not 0 or 1.")
        if row.gen_status <= 0:
            continue
        p, q = Supply(row.pmin, row.pmax, UNIT_COST), Supply(row.qmin, row.qmax)
        units[number - 1] = Generator(number, bus_label(draft, row.gen_bus, "gen", number), p, q)
        if _curve_cuts_limits(row):
            draft.unmodelled.add(*CAPABILITY_CURVE, f"generator {number}")
    is_priced = costs and add_costs(units, len(rows), case, draft.notes)
    for at, unit in units.items():
        if rows[at].pmin < 0 and rows[at].pmax == 0:  # MATPOWER's sign of a dispatchable load
            _keep_power_factor(draft, unit)
            if not is_priced and unit.bus not in draft.substations:
                _serve(draft, unit, rows[at])
    draft.generators += units.values()


def _curve_cuts_limits(row: GenRow) -> bool:
    """Whether either side of the capability curve, a straight line, enters the box of limits."""
    if row.pc1 == row.pc2:
        return False
    shares = [(p - row.pc1) / (row.pc2 - row.pc1) for p in (row.pmin, row.pmax)]
    return not all(
        row.qc1min + share * (row.qc2min - row.qc1min) <= row.qmin
        and row.qc1max + share * (row.qc2max - row.qc1max) >= row.qmax
        for share in shares
    )


def _keep_power_factor(draft: Draft, unit: Generator) -> None:
    """A load's power factor is that of Pmin and of whichever reactive limit is not zero."""
    ratio = (unit.q.lower or unit.q.upper) / unit.p.lower
    if (unit.q.lower and unit.q.upper) or not isfinite(ratio):
        what = "the power factor of dispatchable loads that lack one finite Qmin or Qmax beside a 0"
        draft.unmodelled.add("power_factor", what, f"generator {unit.label}")
        return
    if not ratio:
        return
    # With the two outputs tied, the cost of the reactive one is a cost of the real one.
    cost, *more = unit.q.curve
    if more or (cost.quadratic and unit.p.curve[1:]):
        raise InputError(
            f"Generator {unit.label} at bus {unit.bus} is a load of constant power factor, whose "
            f"costs of real and reactive power do not add up to one curve. {WITHOUT_COSTS}"
        )
    curve = tuple(
        piece._replace(
            constant=piece.constant + cost.constant,
            linear=piece.linear + cost.linear * ratio,
            quadratic=piece.quadratic + cost.quadratic * ratio * ratio,
        )
        for piece in unit.p.curve
    )
    unit.p, unit.q, unit.q_per_p = unit.p._replace(curve=curve), Supply(0.0, 0.0), ratio


def _serve(draft: Draft, unit: Generator, row: GenRow) -> None:
    """With no prices, nothing says what a load is worth, and to cut it off would cost nothing."""
    power = row.pmin if row.pmin > -inf else min(row.pg, 0.0)
    unit.p = Supply(power, power)
    draft.notes.append("With no costs, dispatchable loads are served in full.")
