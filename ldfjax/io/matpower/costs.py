"""The gencost table."""

from collections.abc import Sequence

from ldfjax.errors import InputError, listing
from ldfjax.io.draft import Generator
from ldfjax.io.matpower.columns import POLYNOMIAL, PW_LINEAR
from ldfjax.io.matpower.tables import Case, matrix
from ldfjax.io.offers import WITHOUT_COSTS, Curve, Piece, curve_through


def add_costs(generators: dict[int, Generator], count: int, case: Case, notes: list[str]) -> bool:
    """Price the generators in service, by their row among `count`. Return whether it could."""
    try:
        if table := matrix(case, "gencost").tolist():
            _add_curves(generators, count, table, notes)
        else:
            notes.append("The case has no costs, so every generator costs 1 per MWh.")
    except InputError as error:
        raise InputError(f"{error} {WITHOUT_COSTS}") from None
    return bool(table)


def _add_curves(
    generators: dict[int, Generator], count: int, table: list[list[float]], notes: list[str]
) -> None:
    if len(table) not in (count, 2 * count):
        # Rows are matched by position, so after one is lost or left over none can be trusted.
        missing = [f"{u.label} at bus {u.bus}" for at, u in generators.items() if at >= len(table)]
        raise InputError(
            f"gencost has {len(table)} rows for {count} generators. "
            + (f"There is no cost row for generator {listing(missing)}. " if missing else "")
            + "Give each generator one row, in service or not, or two to price reactive power."
        )
    overlong = []
    for at, unit in generators.items():
        try:
            curves, spares = zip(*map(_curve, table[at::count]), strict=True)
        except InputError as error:
            raise InputError(f"Generator {unit.label} at bus {unit.bus}: {error}") from None
        unit.p = unit.p._replace(curve=curves[0])
        if curves[1:]:
            unit.q = unit.q._replace(curve=curves[1])
        if any(abs(number) > 0 for spare in spares for number in spare):
            overlong.append(unit.label)
    if overlong:
        notes.append(
            f"The gencost rows of generators {listing(overlong)} have more numbers than their n "
            "says. As in MATPOWER, the last ones are left out: correct n if they count."
        )


def _curve(row: Sequence[float]) -> tuple[Curve, list[float]]:
    """The curve in a row, and the numbers that follow it."""
    if len(row) < 4:
        raise InputError(f"its gencost row has {len(row)} columns, but needs at least 4.")
    model, _startup, _shutdown, count, *numbers = row
    if model not in (PW_LINEAR, POLYNOMIAL):
        raise InputError(f"its cost has model {model:g}, not 1 (piecewise) or 2 (polynomial).")
    needed = count * (2 if model == PW_LINEAR else 1)
    if not count.is_integer() or not 0 <= needed <= len(numbers):
        raise InputError(
            f"its gencost row says n = {count:g}, which needs {needed:g} numbers after it, but "
            f"has {len(numbers)}."
        )
    used, spare = numbers[: int(needed)], numbers[int(needed) :]
    if model == PW_LINEAR:
        return curve_through(list(zip(used[::2], used[1::2], strict=True))), spare
    if any(used[:-3]):
        raise InputError("its cost is a polynomial of degree above 2. Make it piecewise linear.")
    return (Piece(*reversed(used[-3:])),), spare
