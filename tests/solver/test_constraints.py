"""A box and a rating, against the textbook's formulas in unscaled variables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ldfjax.solver.constraints import box, rating
from ldfjax.solver.kkt.blocks import Step, rating_rise
from ldfjax.solver.problem import Sides
from ldfjax.solver.triples import Triple


@pytest.mark.parametrize(("low", "high"), [(-1e13, 1e13), (0.0, 1e-9), (3.0, 1e13), (-8.0, -2.0)])
def test_a_box_starts_inside_and_on_the_central_path(low, high):
    value, start = box.start(low, high, 0.1, 1.0)
    assert low < value < high
    assert_allclose(start.slack, [value - low, high - value])
    assert_allclose(box.complementarity(start), 0.1)


def test_a_step_of_a_box_solves_the_linearised_complementarity():
    slack, price, change, barrier = np.array([0.2, 3.0]), np.array([5.0, 0.01]), -0.3, 0.05
    at = box.Box(Sides(*slack), Sides(*price))
    scaling = box.scale(at)
    step = box.step(at, scaling, box.affine_rhs(scaling, barrier), change)
    ds = np.array([change, -change])
    dz = (barrier - slack * price - price * ds) / slack
    assert_allclose(box.advance(at, step, 0.5, 0.25), [slack + 0.5 * ds, price + 0.25 * dz])
    assert_allclose(box.curvature(at, scaling), sum(price / slack))
    assert_allclose(box.inverse_max_step(step), [max(-ds / slack), max(-dz / price)])


def newton_step(flow, disc, change):
    """The rating's scaling, and a step of the flow with the `η` that the elimination finds."""
    scaling = rating.scale(disc)
    _, *normal, _, epsilon = rating.block(disc, scaling, Triple(*flow, 0.0), 0.0)
    return scaling, Step(None, Triple(*change, 0.0), np.array(normal) @ change / epsilon)


def advanced(flow, change, price=1.0):
    """The flow, slack and multiplier after a whole step that leaves the multiplier as it is."""
    flow, change = np.array(flow), np.array(change)
    disc = rating.Disc((1 - flow @ flow) / 2, price)
    scaling, newton = newton_step(flow, disc, change)
    by = rating.step(scaling, rating.affine_rhs(scaling, 0.1), newton)
    moved, disc = rating.advance(1.0, False, disc, Triple(*(flow + change), 0.0), by, 1.0, 0.0)
    return np.array(moved[:2]), *disc


@pytest.mark.parametrize("seed", range(4))
def test_a_step_of_a_rating_solves_the_linearised_complementarity(seed):
    rng, barrier = np.random.default_rng(seed), 0.1
    flow, change, k = rng.uniform(-0.6, 0.6, 2), rng.normal(size=2), rng.uniform(0.1, 2.0)
    slack, ds = (1 - flow @ flow) / 2, -flow @ change
    dk = (barrier - slack * k - k * ds) / slack

    disc, at = rating.Disc(slack, k), Triple(*flow, 0.0)
    scaling, newton = newton_step(flow, disc, change)
    rhs = rating.affine_rhs(scaling, barrier)
    by = rating.step(scaling, rhs, newton)
    assert_allclose(by, [ds / slack, dk / k, change @ change / (2 * slack)])
    assert_allclose(rating.inverse_max_step(by), [-ds / slack, -dk / k])
    rise = rating_rise(rating.block(disc, scaling, at, 0.0), newton.branch, newton.rating)
    assert_allclose(np.add(rise, rating.price_rise(disc, at, rhs)), k * change + dk * flow)


@pytest.mark.parametrize(
    ("flow", "change"),
    [
        ([0.999, 0.0], [0.0, 0.5]),
        ([0.999, 0.0], [-1.998, 0.0]),
        ([0.999, 0.0], [-0.01, 0.3]),
        ([0.0, 0.0], [3e8, 4e8]),
    ],
    ids=["along the circle", "turned around", "inward but wide", "far past it"],
)
def test_a_step_is_bent_back_inside_the_rating_and_keeps_its_rise_in_price(flow, change):
    moved, slack, k = advanced(flow, change, price=2.0)
    assert 0.3 * (1 - np.dot(flow, flow)) / 2 <= slack * (1 + 1e-9)
    assert_allclose(slack, (1 - moved @ moved) / 2, rtol=1e-9)
    assert_allclose(k * moved, 2.0 * np.add(flow, change), rtol=1e-12)


def test_a_short_step_is_straight_to_the_fourth_order():
    for size in (1e-2, 1e-3):
        moved, *_ = advanced([0.6, 0.0], [0.0, size])
        assert 0 < np.linalg.norm(moved - [0.6, size]) < 10 * size**4


def test_a_slack_under_the_rounding_of_its_flow_keeps_its_digits():
    disc, by = rating.Disc(1e-20, 1.0), rating.DiscStep(-0.5, 0.0, 0.0)
    _, moved = rating.advance(1.0, False, disc, Triple(0.6, 0.8, 0.0), by, 1.0, 1.0)
    assert_allclose(moved, [5e-21, 1.0], rtol=1e-12)


@pytest.mark.parametrize(
    ("square", "slack", "expected"),
    [(4 + 1e-6, 1e-6, 4 - 2e-6), (4 - 1e-13, 1e-13, 4 - 1e-13)],
    ids=["parted", "rounding"],
)
def test_a_flow_near_its_rating_is_brought_back_to_its_slack(square, slack, expected):
    assert rating.realigned(4.0, square, slack) == (expected, slack)


def test_a_slack_far_from_its_rating_follows_the_flow():
    assert rating.realigned(4.0, 1.0, 1.5 + 1e-13) == (1.0, 1.5)
