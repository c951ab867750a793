"""Eliminating a branch that passes on all that it takes.

    bus       w = Σ children's w − D u + rhs.node
    branch    u − parent's u = Z w + normal·η + rhs.branch,    normal·w − epsilon·η = rhs.rating

`D` is diagonal, and `Z = [[curvature·I, drop], [−dropᵀ, 0]]`.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import Block, Matrix, Pivot, RatingBlock, Step
from ldfjax.solver.triples import Triple, minus, plus

Transfer = Matrix  # (I + Y Z)⁻¹


class Series(NamedTuple):
    drop_p: Real
    drop_q: Real


def at_root(y: Block, branch: Series) -> Block:
    return y


def eliminate(
    y: Block, branch: Series, rating: RatingBlock, floor: Real
) -> tuple[Transfer, Pivot, Block]:
    """Factorise a branch, and give the Schur complement that its subtree adds to the parent."""
    transfer, y, _ = blocks.through_series(y, rating.curvature, branch.drop_p, branch.drop_q, floor)
    pivot, upward = blocks.eliminate_rating(y, rating, floor)
    return transfer, pivot, upward


def forward(
    transfer: Transfer, pivot: Pivot, branch: Series, rating: RatingBlock, rhs: Step
) -> tuple[Step, Triple]:
    """Forward substitution: the right-hand side to keep, and what to add to the parent's."""
    w = minus(blocks.matrix_times(transfer, rhs.node), blocks.times(pivot.block, rhs.branch))
    return Step(w, rhs.branch, rhs.rating), blocks.solve_rating(pivot, rating, w, rhs.rating)[0]


def back(pivot: Pivot, branch: Series, rating: RatingBlock, kept: Step, above: Triple) -> Step:
    """Back substitution, given what `forward` kept and the parent's node unknowns."""
    w = minus(kept.node, blocks.times(pivot.block, above))
    w, eta = blocks.solve_rating(pivot, rating, w, kept.rating)
    p, q = blocks.rating_rise(rating, w, eta)
    rise = Triple(
        p + branch.drop_p * w.v,
        q + branch.drop_q * w.v,
        -branch.drop_p * w.p - branch.drop_q * w.q,
    )
    return Step(plus(above, plus(rise, kept.branch)), w, eta)
