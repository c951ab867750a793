"""The two cones, against the textbook's formulas in unscaled variables."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ldfjax.solver.cones import box, rating
from ldfjax.solver.kkt.blocks import Step
from ldfjax.solver.problem import Sides
from ldfjax.solver.triples import Triple

J = np.diag([1.0, -1.0, -1.0])


@pytest.mark.parametrize(("low", "high"), [(-1e13, 1e13), (0.0, 1e-9), (3.0, 1e13), (-8.0, -2.0)])
def test_a_box_starts_inside_and_on_the_central_path(low, high):
    value, start = box.start(low, high, 0.1)
    assert low < value < high
    assert_allclose(start.slack, [value - low, high - value])
    assert_allclose(box.complementarity(start), 0.1)


def test_a_step_of_a_box_solves_the_linearised_complementarity():
    slack, price, change, barrier = np.array([0.2, 3.0]), np.array([5.0, 0.01]), -0.3, 0.05
    at = box.Box(Sides(*slack), Sides(*price))
    scaling = box.scale(at)
    step = box.step(at, scaling, box.aim(scaling, barrier), change)
    ds = np.array([change, -change])
    dz = (barrier - slack * price - price * ds) / slack
    assert_allclose(box.advance(at, step, 0.5, 0.25), [slack + 0.5 * ds, price + 0.25 * dz])
    assert_allclose(box.curvature(at, scaling), sum(price / slack))
    assert_allclose(box.inverse_max_step(step), [max(-ds / slack), max(-dz / price)])


def a_rating(rng):
    """Its slack and its multiplier as vectors, and as the solver holds them."""
    flow, theta = rng.uniform(-0.6, 0.6, (2, 2))
    s, z = np.array([1.0, *flow]), np.array([rng.uniform(0.9, 2.0), *-theta])
    cone = rating.Cone(*theta, s @ J @ s, z @ J @ z)
    return s, z, cone, rating.scale(cone, 1.0, Triple(*flow, 0.0))


def squared_scaling(s, z):
    """The inverse square of Nesterov and Todd's matrix, which takes `s` to `z`."""
    size_s, size_z = np.sqrt(s @ J @ s), np.sqrt(z @ J @ z)
    w = (z / size_z + J @ s / size_s) / np.sqrt(2 * (1 + s @ z / (size_s * size_z)))
    matrix = size_z / size_s * (2 * np.outer(w, w) - J)
    assert_allclose(matrix @ s, z)
    return matrix


@pytest.mark.parametrize("seed", range(4))
def test_a_step_of_a_rating_is_that_of_nesterov_and_todd(seed):
    rng = np.random.default_rng(seed)
    (s, z, cone, scaling), barrier = a_rating(rng), 0.1
    hessian, ds = squared_scaling(s, z), np.array([0.0, *rng.normal(size=2)])
    dz = 2 * barrier * J @ s / (s @ J @ s) - z - hessian @ ds

    k, *normal, epsilon = rating.block(scaling)
    assert_allclose(k * np.eye(2) + np.outer(normal, normal) / epsilon, hessian[1:, 1:])
    assert_allclose(2 * rating.complementarity(scaling), s @ z)

    goal, newton = rating.aim(scaling, barrier), Step(None, Triple(*ds[1:], 0.0), 0.0)
    newton = newton._replace(rating=np.array(normal) @ ds[1:] / epsilon)
    s_new, z_new = s + 0.1 * ds, z + 0.2 * dz
    expected = *-z_new[1:], s_new @ J @ s_new, z_new @ J @ z_new
    assert_allclose(rating.advance(cone, scaling, goal, newton, 0.1, 0.2), expected)

    inverses = rating.inverse_max_step(scaling, rating.step(scaling, goal, newton))
    for point, change, inverse in zip((s, z), (ds, dz), inverses, strict=True):
        edge = point + change / inverse
        assert_allclose(edge @ J @ edge, 0.0, atol=1e-12)


def test_a_rating_within_rounding_of_its_limit_is_still_centred():
    barrier, slack_det, flow = 1e-20, 4e-20, np.array([0.6, 0.8])
    cone = rating.Cone(*(2 * barrier / slack_det * flow), slack_det, 4 * barrier**2 / slack_det)
    scaling = rating.scale(cone, 1.0, Triple(*flow, 0.0))
    assert_allclose(rating.complementarity(scaling), barrier, rtol=1e-9)
    assert rating.skew(scaling) < 1e-5


@pytest.mark.parametrize(
    ("flow", "meant", "expected"),
    [(2 + 1e-6, 2 - 1e-6, 2 - 1e-6), (2 - 1e-13, 2 - 2e-13, 2 - 1e-13), (0.1, 0.2, 0.1)],
    ids=["parted", "rounding", "far from the rating"],
)
def test_a_flow_near_its_rating_is_brought_back_to_its_slack(flow, meant, expected):
    cone = SimpleNamespace(slack_det=4 - meant**2)
    found = rating.realigned(2.0, 0.6 * flow, -0.8 * flow, cone)
    assert_allclose(found, [0.6 * expected, -0.8 * expected], rtol=1e-12)
