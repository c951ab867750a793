"""Turning a generator's cost curves into offers, each with one linear and one quadratic cost."""

from collections.abc import Sequence
from itertools import pairwise, zip_longest
from math import inf, isfinite
from typing import NamedTuple

from ldfjax.errors import InputError
from ldfjax.network.layout import Label

_SLOPE_ROUNDING = 1e-4  # typed breakpoints of a straight line are seldom exactly in line


class Piece(NamedTuple):
    """From output `start` on, the cost is `constant + linear * output + quadratic * output²`."""

    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    start: float = -inf


Curve = tuple[Piece, ...]
FREE: Curve = (Piece(),)
UNIT_COST: Curve = (Piece(linear=1.0),)
WITHOUT_COSTS = "To load the feeder without its costs, give costs=False (--no-costs)."
OWN_COSTS = "Its costs are part of this feeder. Change gen_cost to set others."


class Supply(NamedTuple):
    """The range of a generator's real or reactive output, and its cost."""

    lower: float
    upper: float
    curve: Curve = FREE

    def negated(self) -> "Supply":
        """The same supply with the sign of its output changed: consumption as generation."""
        ends = [*(piece.start for piece in self.curve[1:]), inf]
        pieces = [
            piece._replace(linear=-piece.linear, start=-end)
            for piece, end in zip(self.curve, ends, strict=True)
        ]
        return Supply(0.0 - self.upper, 0.0 - self.lower, tuple(reversed(pieces)))


class Offer(NamedTuple):
    """One entry of each of the feeder's generator fields."""

    gen_ids: Label
    gen_bus: Label
    p_min: float
    p_max: float
    gen_cost: float
    gen_cost_quadratic: float
    q_min: float
    q_max: float
    reactive_cost: float
    reactive_cost_quadratic: float


def curve_through(points: Sequence[tuple[float, float]]) -> Curve:
    """The piecewise linear curve through (output, cost) points, extended at both ends."""
    if len(points) < 2 or not all(isfinite(number) for point in points for number in point):
        raise InputError("a piecewise linear cost needs at least two points, all finite.")
    pieces: list[Piece] = []
    for (start, cost), (end, next_cost) in pairwise(points):
        if end <= start:
            raise InputError(f"the outputs of its cost must rise, but {end:g} follows {start:g}.")
        slope = (next_cost - cost) / (end - start)
        if pieces and slope < pieces[-1].linear - _SLOPE_ROUNDING * abs(slope):
            raise InputError(
                f"its marginal cost falls from {pieces[-1].linear:g} to {slope:g} at an output of "
                f"{start:g}, but a cost must be convex."
            )
        pieces.append(Piece(cost - slope * start, slope, start=start if pieces else -inf))
    return tuple(pieces)


def make_offers(label: Label, bus: Label, p: Supply, q: Supply) -> tuple[list[Offer], float]:
    """Return offers whose outputs add up to the generator's, and the constant part of its cost.

    >>> p = Supply(0.0, 5.0, curve_through([(0, 7), (2, 27), (3, 47)]))
    >>> offers, constant = make_offers(1, 1, p, Supply(0.0, 0.0))
    >>> [(offer.p_max, offer.gen_cost) for offer in offers], constant
    ([(2.0, 10.0), (3.0, 20.0)], 7.0)
    """
    for name, supply in (("gen_cost", p), ("reactive_cost", q)):
        if fault := _fault(name, supply.curve):
            raise InputError(f"Generator {label} at bus {bus} has {fault}. {WITHOUT_COSTS}")
    (real, real_constant), (reactive, reactive_constant) = _segments(p), _segments(q)
    pairs = zip_longest(real, reactive, fillvalue=(0.0, 0.0, 0.0, 0.0))
    offers = [Offer(label, bus, *first, *second) for first, second in pairs]
    return offers, real_constant + reactive_constant


def _fault(name: str, curve: Curve) -> str | None:
    for constant, linear, quadratic, _ in curve:
        if not all(map(isfinite, (constant, linear, quadratic))):
            return f"a {name} that is not a finite number"
        if quadratic < 0:
            return f"{name}_quadratic = {quadratic:g}, but a cost must be convex"
    return None


def _segments(supply: Supply) -> tuple[list[tuple[float, float, float, float]], float]:
    """Split a supply into (lower, upper, linear, quadratic) segments, and a constant.

    The piece nearest to zero output keeps its range. The others count from their end nearer to it,
    which is finite even when the limits are not. Convexity makes the solver fill them in order.
    """
    lower, upper, curve = supply
    ends = [*(piece.start for piece in curve[1:]), inf]
    ranges = [
        (max(lower, piece.start), min(upper, end), piece)
        for piece, end in zip(curve, ends, strict=True)
    ]
    ranges = [(start, end, piece) for start, end, piece in ranges if start < end]
    if len(ranges) < 2:  # this also passes crossed limits on, for the feeder to refuse
        piece = next((piece for piece in reversed(curve) if piece.start <= lower), curve[0])
        return [(lower, upper, piece.linear, piece.quadratic)], piece.constant
    home = next((at for at, (_, end, _) in enumerate(ranges) if end > 0), len(ranges) - 1)
    segments = []
    for at, (start, end, piece) in enumerate(ranges):
        origin = 0.0 if at == home else start if at > home else end
        segments.append((start - origin, end - origin, piece.linear, piece.quadratic))
    return segments, ranges[home][2].constant
