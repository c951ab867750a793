"""The block elimination of one branch, against dense algebra in exact fractions."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import INDEFINITE, Block, RatingBlock, Step
from ldfjax.solver.models import distflow, lindistflow
from ldfjax.solver.problem import Circuit
from ldfjax.solver.triples import Triple


def solve_exactly(matrix, rhs):
    rows = [[*map(Fraction, row), Fraction(b)] for row, b in zip(matrix, rhs, strict=True)]
    for at in range(len(rows)):
        rows[at:] = sorted(rows[at:], key=lambda row: row[at] == 0)
        pivot = [entry / rows[at][at] for entry in rows[at]]
        rows = [[a - row[at] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[at] = pivot
    return np.array([float(row[-1]) for row in rows])


def dense_step(model, bus, point, y, rating, rhs, above):
    """The step, and what the parent is sent. The model's part is its Lagrangian's Hessian."""

    def lagrangian(x):
        return model.lagrangian(bus, Triple(*x[:3]), Triple(*x[3:6]), Triple(*x[6:]))

    hessian = np.asarray(jax.hessian(lagrangian)(jnp.asarray(point)))
    hessian = hessian * np.tile([1, 1, -1], 3)[:, None]  # the voltage's equations change sign
    matrix = np.zeros((7, 7))
    matrix[:6, :6] = hessian[:6, :6]
    matrix[:3, :3] -= [[y.pp, y.pq, y.pv], [y.pq, y.qq, y.qv], [-y.pv, -y.qv, y.vv]]
    matrix[3:5, 3:5] += rating.curvature * np.eye(2)
    matrix[3:5, 6] = matrix[6, 3:5] = rating.normal_p, rating.normal_q
    matrix[6, 6] = -rating.epsilon
    given = np.append(
        np.hstack(rhs[:2]) + hessian[:6, 6:] @ above, rating.normal_v * above[2] - rhs.rating
    )
    step = solve_exactly(matrix, -given)
    return step, hessian[6:] @ np.append(step[:6], above) - [0, 0, rating.normal_v * step[6]]


def eliminated_step(model, bus, point, y, rating, rhs, above, floor):
    branch = model.linearise(bus, *(Triple(*part) for part in np.split(point, 3)), floor)
    transfer, pivot, upward, _ = model.eliminate(y, branch, rating, floor)
    kept, sent = model.forward(transfer, pivot, branch, rating, rhs)
    step = model.back(pivot, branch, rating, kept, Triple(*above))
    return np.hstack(step), np.array(sent) - np.array(blocks.times(upward, Triple(*above)))


def draw(rng, model):
    bus = model.parameters(Circuit(*rng.uniform(0.01, 0.2, 2), 1.0, *rng.normal(0, 0.1, 6), 1.0))
    point = np.array([1, 0.5, 0.05, 0.5, 0.5, 1, 1, 0.5, 0.05]) * rng.uniform(-1, 1, 9)
    node, branch, above = rng.normal(size=(3, 3))
    return bus, point, Step(Triple(*node), Triple(*branch), rng.normal()), above


@pytest.mark.parametrize("model", [lindistflow, distflow], ids=["linear", "ac"])
@pytest.mark.parametrize("seed", range(6))
def test_a_branch_agrees_with_a_dense_solve_whatever_the_price_of_losses(model, seed):
    rng = np.random.default_rng(seed)
    bus, point, rhs, above = draw(rng, model)
    root = rng.normal(size=(2, 2))
    y = Block(*(root @ root.T)[[0, 0, 1], [0, 1, 1]], *rng.normal(size=2), rng.random())
    normal = rng.normal(size=3) * [1, 1, model.HAS_LOSSES]
    given = model, bus, point, y, RatingBlock(rng.random(), *normal, rng.random())
    found = eliminated_step(*given, rhs, above, INDEFINITE)
    for ours, exact in zip(found, dense_step(*given, rhs, above), strict=True):
        assert_allclose(ours, exact, rtol=1e-9, atol=1e-12)


# What the last iterations meet: responses and curvatures of 1e-12 beside some of 1e12.
SUBTREES = {
    "a marginal generator": Block(1e12, 0.0, 1e-12, 0.0, 0.0, 1e-12),
    "two marginal outputs": Block(1e12, 0.0, 1e11, 0.0, 0.0, 1e-12),
    "a voltage at its limit": Block(1e-12, 0.0, 1e-12, 0.0, 0.0, 1e12),
    "a generator that holds its voltage": Block(1e12, 0.0, 1e-12, 0.0, 0.0, 1e12),
    "only demand": Block(0.0, 0.0, 0.0, 0.0, 0.0, 1e-12),
}
RATINGS = {
    "loose": RatingBlock(1e-12, 0.3, 0.1, 0.0, 1e12),
    "binding": RatingBlock(2.0, 0.8, 0.6, 0.0, 1e-12),
    "zero": RatingBlock(1e10, 0.0, 0.0, 0.0, 1e-12),
    "none": RatingBlock(1e-38, 1e-13, 0.0, 0.0, 1e38),
}


@pytest.mark.parametrize("model", [lindistflow, distflow], ids=["linear", "ac"])
@pytest.mark.parametrize("subtree", SUBTREES)
@pytest.mark.parametrize("rating", RATINGS)
def test_badly_scaled_blocks_keep_their_digits(model, subtree, rating):
    bus, point, rhs, above = draw(np.random.default_rng(0), model)
    point[:2], point[5] = abs(point[:2]), 0.0  # so that losses cost money
    if model.HAS_LOSSES:
        bus = bus._replace(current_p=0.0, current_q=0.0)  # and nothing else is concave
    given = model, bus, point, SUBTREES[subtree], RATINGS[rating], rhs, above
    (step, sent), (exact, exact_sent) = eliminated_step(*given, 0.0), dense_step(*given)
    assert abs(step - exact).max() < 1e-9 * abs(exact).max()
    assert abs(sent - exact_sent).max() < 1e-9 * max(abs(exact_sent).max(), 1)


@pytest.mark.parametrize("is_free", [False, True])
def test_a_root_draws_no_power_and_a_free_voltage_has_no_multiplier(is_free):
    y, rhs = Block(2.0, 0.5, 1.0, 0.3, -0.2, 0.7), Triple(1.0, -2.0, 0.4)
    step = blocks.solve_root(y, rhs, is_free, 0.0)
    assert_allclose(np.array(rhs) - np.array(blocks.times(y, step.node)), step.branch, atol=1e-15)
    assert step.branch.p == step.branch.q == 0
    assert (step.branch.v == 0, step.node.v == 0) == (is_free, not is_free)


@pytest.mark.parametrize("is_free", [False, True])
def test_the_inertia_counts_the_directions_in_which_the_cost_curves_down(is_free):
    """A line with two offers at each end, against the eigenvalues of its reduced Hessian."""
    counts = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        bus, point, _, _ = draw(rng, distflow)
        point[[0, 1, 5]] *= 10
        near, far = 10 ** rng.uniform(-1, 2, (2, 3)) * [1, 1, 0.01]  # responses, and a curvature
        rating = RatingBlock(0.1 * rng.random(), *rng.normal(size=3), 10 ** rng.uniform(-1, 3))

        branch = distflow.linearise(bus, *map(Triple._make, np.split(point, 3)), INDEFINITE)
        below = blocks.diagonal(Triple(*far))
        _, _, upward, inertia = distflow.eliminate(below, branch, rating, INDEFINITE)
        root = blocks.add(upward, blocks.diagonal(Triple(*near)))
        inertia += blocks.root_inertia(root, is_free)

        matrix = np.array(ac_hessian(jnp.asarray(point), bus))
        matrix[np.diag_indices(9)] += [
            *far * [-1, -1, 1],
            *[rating.curvature] * 2,
            0,
            *near * [-1, -1, 1],
        ]
        normal = np.zeros(9)
        normal[[3, 4, 8]] = rating[1:4]
        matrix += np.outer(normal, normal) / rating.epsilon
        size = 9 if is_free else 8
        negative = np.sum(np.linalg.eigvalsh(matrix[:size, :size]) < 0)
        assert inertia == negative - 5  # one for each equation
        counts.add(int(inertia))
    assert counts >= {0, 1, 2}


@jax.jit
@jax.hessian
def ac_hessian(x, bus):
    return distflow.lagrangian(bus, Triple(*x[:3]), Triple(*x[3:6]), Triple(*x[6:]))
