"""The gencost table."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.io.draft import Generator
from ldfjax.io.matpower.columns import POLYNOMIAL, PW_LINEAR
from ldfjax.io.offers import UNIT_COST, Curve, Piece, curve_through


def add_costs(
    generators: dict[int, Generator], count: int, table: NDArray[np.float64], notes: list[str]
) -> None:
    """Price the generators in service, given by their row among the `count` of the gen table."""
    if not len(table):
        notes.append("The case has no costs, so every generator costs 1 per MWh.")
        for unit in generators.values():
            unit.p = unit.p._replace(curve=UNIT_COST)
        return
    if len(table) not in (count, 2 * count):
        # Rows are matched by position, so after one is lost or left over none can be trusted.
        missing = [f"{u.label} at bus {u.bus}" for at, u in generators.items() if at >= len(table)]
        raise InputError(
            f"gencost has {len(table)} rows for {count} generators. "
            + (f"There is no cost row for generator {listing(missing)}. " if missing else "")
            + "Give each generator one row, in service or not, or two to price reactive power."
        )
    for at, unit in generators.items():
        try:
            unit.p = unit.p._replace(curve=_curve(table[at].tolist()))
            if len(table) > count:
                unit.q = unit.q._replace(curve=_curve(table[count + at].tolist()))
        except InputError as error:
            raise InputError(f"Generator {unit.label} at bus {unit.bus}: {error}") from None


def _curve(row: Sequence[float]) -> Curve:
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
        return curve_through(list(zip(used[::2], used[1::2], strict=True)))
    if any(used[:-3]):
        raise InputError("its cost is a polynomial of degree above 2. Make it piecewise linear.")
    if any(abs(number) > 0 for number in spare):
        raise InputError(
            f"its gencost row says n = {count:g}, but has more coefficients that are not zero. "
            "Correct n, or pad the row with zeros."
        )
    return (Piece(*reversed(used[-3:])),)
