"""Piecewise linear costs as offers."""

import numpy as np
import pytest
from scipy.optimize import linprog

from ldfjax.io.offers import Supply, curve_through, make_offers

POINTS = [(-2.0, 5.0), (-1.0, 1.0), (1.0, 3.0), (2.0, 7.0), (4.0, 27.0)]


def curve(output):
    """The points joined by lines, with the slopes -4 and 10 continued at the ends."""
    return np.interp(output, [-12, *(x for x, _ in POINTS), 14], [45, *(y for _, y in POINTS), 127])


def test_a_straight_line_typed_with_rounded_costs_counts_as_convex():
    slopes = [piece.linear for piece in curve_through([(0, 0), (1, 33.334), (2, 66.667)])]
    assert slopes == pytest.approx([33.334, 33.333])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-np.inf, np.inf), (0, 3), (1, 2), (1.5, 9), (-9, -1.5), (-5, 0), (3, 3), (1, 1), (5, np.inf)],
)
def test_the_cheapest_use_of_the_offers_follows_the_curve_between_the_limits(lower, upper, sign):
    supply = Supply(lower, upper, curve_through(POINTS))
    offers, constant = make_offers("g", 1, supply if sign > 0 else supply.negated(), Supply(-1, 2))
    bounds = [(offer.p_min, offer.p_max) for offer in offers]
    assert sorted(sign * np.sum(bounds, axis=0)) == [lower, upper]
    assert np.sum([(offer.q_min, offer.q_max) for offer in offers], axis=0).tolist() == [-1, 2]
    for output in np.linspace(max(lower, -10), min(upper, 10), 6):
        costs, ones = [offer.gen_cost for offer in offers], np.ones((1, len(offers)))
        best = linprog(costs, A_eq=ones, b_eq=[sign * output], bounds=bounds)
        assert best.fun + constant == pytest.approx(curve(output))
