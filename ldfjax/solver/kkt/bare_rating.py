"""Eliminating a rating whose branch has no impedance, so that `v` is the same at its two ends.

bus       w = Σ children's w − D u + rhs.node
branch    π − parent's π = curvature·w + normal·η + rhs.branch,    normal·w − epsilon·η = 0
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, zeros_like
from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import Block, Pivot, RatingBlock, Symmetric
from ldfjax.solver.triples import Pair, Triple, minus, with_third


class BareStep(NamedTuple):
    """Between `forward` and `back`, the rise in the prices and the flows at `η = 0`."""

    price: Pair  # at the parent's end
    flow: Pair
    rating: Real  # η


def eliminate(
    y: Block, rating: RatingBlock, min_curvature: Real
) -> tuple[Symmetric, Pivot, Block, Real]:
    """The transfer, the pivot, the parent's term and the inertia."""
    det = maximum(y.pp * y.qq - y.pq * y.pq, min_curvature)
    transfer, y, _, of_disc = blocks.through_curvature(y, det, rating.curvature)
    pivot, upward, of_rating = blocks.eliminate_rating(y, rating, min_curvature)
    return transfer, pivot, upward, of_disc + of_rating


def forward(
    transfer: Symmetric, pivot: Pivot, rating: RatingBlock, node: Triple, rise: Pair
) -> tuple[BareStep, Triple]:
    """The right-hand side to keep, and what to add to the parent's."""
    y, (p, q, v), zero = pivot.block, node, zeros_like(node.p)
    nu = v + rating.curvature * (y.pv * p + y.qv * q)
    w = Triple(transfer.pp * p + transfer.pq * q, transfer.pq * p + transfer.qq * q, nu)
    w = minus(w, blocks.times(y, with_third(rise, zero)))
    return BareStep(rise, Pair(w.p, w.q), zero), blocks.solve_rating(pivot, rating, w, zero)[0]


def back(
    pivot: Pivot, rating: RatingBlock, kept: BareStep, above: Triple
) -> tuple[BareStep, Triple]:
    """The step, and that of the node unknowns below the rating."""
    w = minus(with_third(kept.flow, kept.rating), blocks.times(pivot.block, above))
    w, eta = blocks.solve_rating(pivot, rating, w, -rating.normal_v * above.v)
    p, q = blocks.rating_rise(rating, w, eta)
    node = Triple(above.p + (p + kept.price.p), above.q + (q + kept.price.q), above.v)
    return BareStep(Pair(above.p, above.q), Pair(w.p, w.q), eta), node
