"""The tables poly_cost and pwl_cost."""

from ldfjax.errors import InputError
from ldfjax.io.offers import FREE, WITHOUT_COSTS, Curve, Piece, curve_through
from ldfjax.io.pandapower.tables import Net, Row

Costs = dict[tuple[str, str], Curve]  # by the element's label, and "p" or "q"


def read_costs(net: Net) -> Costs:
    try:
        return _read_costs(net)
    except InputError as error:
        raise InputError(f"{error} {WITHOUT_COSTS}") from None


def _read_costs(net: Net) -> Costs:
    costs: Costs = {}

    def add(row: Row, power: str, curve: Curve) -> None:
        element = f"{row.text('et')} {row.label('element')}"
        if (element, power) in costs:
            raise InputError(f"{row} gives {element} a second cost. Keep one.")
        costs[element, power] = curve

    for row in net.rows("poly_cost"):
        for power, unit in (("p", "mw"), ("q", "mvar")):
            columns = f"c{power}0_eur", f"c{power}1_eur_per_{unit}", f"c{power}2_eur_per_{unit}2"
            add(row, power, (Piece(*(row.number(column, 0.0) for column in columns)),))
    costs = {key: curve for key, curve in costs.items() if key[1] == "p" or curve != FREE}
    for row in net.rows("pwl_cost"):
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
