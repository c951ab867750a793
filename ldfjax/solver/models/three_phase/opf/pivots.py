"""A pivot of the KKT matrix: one unknown, with the multiplier of the equation that determines it.

    ⎡ H   B ⎤   H is curvature, C is the negative of how readily the equation gives way, and B is
    ⎣ Bᵀ  C ⎦   the transpose of its slope. All three are real 2×2 blocks.

The multiplier is turned until `B` is about real. The real parts then make one 2×2 pivot and the
imaginary parts another. In a convex problem each has the determinant `hc − b²` with `h ≥ 0 ≥ c`,
which nothing can cancel, so no rows are exchanged. Their signs also give the inertia.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, where, zeros_like
from ldfjax.solver.phasors import (
    Block,
    Phasor,
    apply,
    apply_transposed,
    as_block,
    block_plus,
    compose,
    conjugate,
    invert,
    minus,
    times,
    transpose,
)


class Pivot(NamedTuple):
    turn: Phasor
    first: Block  # the inverse of the real parts' pivot
    ratio: Block  # that times their coupling to the imaginary parts
    second: Block  # the inverse of what is left of those


class Column(NamedTuple):
    """How a later unknown enters the two rows of a pivot."""

    primal: Block
    dual: Block


def factorise(h: Block, b: Block, c: Block) -> Pivot:
    re, im = b.by_re.re + b.by_im.im, b.by_im.re - b.by_re.im
    size = abs(re) + abs(im)
    inverse = 1.0 / where(size > 0.0, size, 1.0)
    turn = Phasor(where(size > 0.0, re * inverse, 1.0), im * inverse)
    b = compose(b, as_block(turn))
    c = compose(as_block(conjugate(turn)), compose(c, as_block(turn)))

    reals = Block(Phasor(h.by_re.re, b.by_re.re), Phasor(b.by_re.re, c.by_re.re))
    mixed = Block(Phasor(h.by_im.re, b.by_re.im), Phasor(b.by_im.re, c.by_im.re))
    others = Block(Phasor(h.by_im.im, b.by_im.im), Phasor(b.by_im.im, c.by_im.im))
    first = invert(reals)
    ratio = compose(first, mixed)
    left = block_plus(others, compose(transpose(mixed), ratio), -1.0)
    symmetric = Block(left.by_re, Phasor(left.by_re.im, left.by_im.im))
    return Pivot(turn, first, ratio, invert(symmetric))


def excess(pivot: Pivot) -> Real:
    """Half of how many more eigenvalues are negative than positive. A minimum has none in all."""
    return _excess(pivot.first) + _excess(pivot.second)


def _excess(inverse: Block) -> Real:
    (a, b), (_, d) = inverse
    return where(a * d < b * b, zeros_like(a), where(a > 0.0, -1.0, zeros_like(a) + 1.0))


def solve(pivot: Pivot, primal: Phasor, dual: Phasor) -> tuple[Phasor, Phasor]:
    dual = times(conjugate(pivot.turn), dual)
    reals, others = Phasor(primal.re, dual.re), Phasor(primal.im, dual.im)
    others = apply(pivot.second, minus(others, apply_transposed(pivot.ratio, reals)))
    reals = minus(apply(pivot.first, reals), apply(pivot.ratio, others))
    return Phasor(reals.re, others.re), times(pivot.turn, Phasor(reals.im, others.im))


def divide(pivot: Pivot, column: Column) -> Column:
    primal_re, dual_re = solve(pivot, column.primal.by_re, column.dual.by_re)
    primal_im, dual_im = solve(pivot, column.primal.by_im, column.dual.by_im)
    return Column(Block(primal_re, primal_im), Block(dual_re, dual_im))


def less_transposed(total: Phasor, column: Column, primal: Phasor, dual: Phasor) -> Phasor:
    """`total − columnᵀ (primal, dual)`, bracketed as fused operations."""
    (a, b), (c, d) = column
    return Phasor(
        (((total.re - a.re * primal.re) - a.im * primal.im) - c.re * dual.re) - c.im * dual.im,
        (((total.im - b.re * primal.re) - b.im * primal.im) - d.re * dual.re) - d.im * dual.im,
    )


def less_product(total: Block, left: Column, right: Column) -> Block:
    """`total − leftᵀ right`."""
    return Block(
        less_transposed(total.by_re, left, right.primal.by_re, right.dual.by_re),
        less_transposed(total.by_im, left, right.primal.by_im, right.dual.by_im),
    )
