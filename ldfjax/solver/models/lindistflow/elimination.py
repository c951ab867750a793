"""Eliminating a branch that passes on all that it takes.

    bus       w = Σ children's w − D u + rhs.node
    branch    u − parent's u = Z w + normal·η + rhs.branch,    normal·w − epsilon·η = rhs.rating

`D` is diagonal, and `Z = [[curvature·I, drop], [−dropᵀ, 0]]`. No rating follows the voltage.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import Block, Matrix, Pivot, RatingBlock, Step
from ldfjax.solver.triples import Triple, minus, plus

Transfer = Matrix  # (I + Y Z)⁻¹


class Jacobian(NamedTuple):
    drop_p: Real
    drop_q: Real


def at_root(y: Block, branch: Jacobian) -> Block:
    return y


def eliminate(
    y: Block, branch: Jacobian, rating: RatingBlock, min_curvature: Real
) -> tuple[Transfer, Pivot, Block, Real]:
    transfer, y, _, _ = blocks.through_series(
        y, rating.curvature, branch.drop_p, branch.drop_q, min_curvature
    )
    pivot, upward, _ = blocks.eliminate_rating(y, rating, min_curvature)
    return transfer, pivot, upward, zeros_like(y.pp)


def forward(
    transfer: Transfer, pivot: Pivot, branch: Jacobian, rating: RatingBlock, rhs: Step
) -> tuple[Step, Triple]:
    w = minus(blocks.matrix_times(transfer, rhs.node), blocks.times(pivot.block, rhs.branch))
    return Step(w, rhs.branch, rhs.rating), blocks.solve_rating(pivot, rating, w, rhs.rating)[0]


def back(pivot: Pivot, branch: Jacobian, rating: RatingBlock, kept: Step, above: Triple) -> Step:
    w = minus(kept.node, blocks.times(pivot.block, above))
    w, eta = blocks.solve_rating(pivot, rating, w, kept.rating)
    p, q = blocks.rating_rise(rating, w, eta)
    rise = Triple(
        p + branch.drop_p * w.v,
        q + branch.drop_q * w.v,
        -branch.drop_p * w.p - branch.drop_q * w.q,
    )
    return Step(plus(above, plus(rise, kept.branch)), w, eta)
