"""A pivot of the KKT matrix: one unknown, with the multiplier of the equation that determines it.

    ⎡ H   B ⎤   H is curvature, C is the negative of how readily the equation gives way, and B is
    ⎣ Bᵀ  C ⎦   the transpose of its slope. All three are real 2×2 blocks.

The multiplier is turned until `B` is about real. The real parts then make one *half* `[h b; b c]`,
and the imaginary parts another. A half is inverted whole where `b²` outweighs `hc`. Otherwise its
determinant may cancel, as it does beside a marginal generator, and it is split into two pivots of
one number each (after Bunch and Kaufman, 1977). So no rows are exchanged, all lanes do the same,
and the halves' signs give the inertia.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, where, zeros_like
from ldfjax.solver.phasors import (
    Block,
    Phasor,
    apply,
    apply_transposed,
    as_block,
    compose,
    conjugate,
    dot,
    invert,
    minus,
    times,
)


class Half(NamedTuple):
    shear: Real  # how much of its first row is taken from its second
    inverse: Block  # of what that leaves


class Pivot(NamedTuple):
    turn: Phasor
    first: Half  # the real parts
    ratio: Block  # its inverse times their coupling to the imaginary parts
    second: Half  # what is left of those


class Column(NamedTuple):
    """How a later unknown enters the two rows of a pivot, or of its two halves."""

    first: Block
    second: Block


def factorise(h: Block, b: Block, c: Block) -> Pivot:
    re, im = b.by_re.re + b.by_im.im, b.by_im.re - b.by_re.im
    size = abs(re) + abs(im)
    inverse = 1.0 / where(size > 0.0, size, 1.0)
    turn = Phasor(where(size > 0.0, re * inverse, 1.0), im * inverse)
    b = compose(b, as_block(turn))
    c = compose(as_block(conjugate(turn)), compose(c, as_block(turn)))

    first = _half(h.by_re.re, b.by_re.re, c.by_re.re)
    mixed = Block(
        _sheared(first, Phasor(h.by_im.re, b.by_re.im)),
        _sheared(first, Phasor(b.by_im.re, c.by_im.re)),
    )
    ratio = compose(first.inverse, mixed)
    second = _half(
        h.by_im.im - dot(mixed.by_re, ratio.by_re),
        b.by_im.im - dot(mixed.by_re, ratio.by_im),
        c.by_im.im - dot(mixed.by_im, ratio.by_im),
    )
    return Pivot(turn, first, ratio, second)


def _half(h: Real, b: Real, c: Real) -> Half:
    is_split = 2.0 * abs(h * c) > b * b
    shear = where(is_split, b, 0.0) / where(is_split, h, 1.0)
    left = where(is_split, 0.0, b)
    return Half(shear, invert(Block(Phasor(h, left), Phasor(left, c - shear * b))))


def _sheared(half: Half, rows: Phasor) -> Phasor:
    return Phasor(rows.re, rows.im - half.shear * rows.re)


def _unsheared(half: Half, values: Phasor) -> Phasor:
    return Phasor(values.re - half.shear * values.im, values.im)


def excess(pivot: Pivot) -> Real:
    """Half of how many more eigenvalues are negative than positive. A minimum has none in all."""
    return _excess(pivot.first.inverse) + _excess(pivot.second.inverse)


def _excess(inverse: Block) -> Real:
    (a, b), (_, d) = inverse
    return where(a * d < b * b, zeros_like(a), where(a > 0.0, -1.0, zeros_like(a) + 1.0))


def reduce(pivot: Pivot, primal: Phasor, dual: Phasor) -> tuple[Phasor, Phasor]:
    """From the pivot's two rows to those of its two halves, with the first taken from the second.

    Fronts are updated with these. The pivot's whole inverse would square the rounding error.
    """
    dual = times(conjugate(pivot.turn), dual)
    reals = _sheared(pivot.first, Phasor(primal.re, dual.re))
    others = minus(Phasor(primal.im, dual.im), apply_transposed(pivot.ratio, reals))
    return reals, _sheared(pivot.second, others)


def expand(pivot: Pivot, reals: Phasor, others: Phasor) -> tuple[Phasor, Phasor]:
    """The transpose of `reduce`."""
    others = _unsheared(pivot.second, others)
    reals = _unsheared(pivot.first, minus(reals, apply(pivot.ratio, others)))
    return Phasor(reals.re, others.re), times(pivot.turn, Phasor(reals.im, others.im))


def reduce_column(pivot: Pivot, column: Column) -> Column:
    first_re, second_re = reduce(pivot, column.first.by_re, column.second.by_re)
    first_im, second_im = reduce(pivot, column.first.by_im, column.second.by_im)
    return Column(Block(first_re, first_im), Block(second_re, second_im))


def divide(pivot: Pivot, reduced: Column) -> Column:
    return Column(
        compose(pivot.first.inverse, reduced.first), compose(pivot.second.inverse, reduced.second)
    )


def less_transposed(total: Phasor, column: Column, x: Phasor, y: Phasor) -> Phasor:
    """`total − columnᵀ (x, y)`, bracketed as fused operations."""
    (a, b), (c, d) = column
    return Phasor(
        (((total.re - a.re * x.re) - a.im * x.im) - c.re * y.re) - c.im * y.im,
        (((total.im - b.re * x.re) - b.im * x.im) - d.re * y.re) - d.im * y.im,
    )


def less_product(total: Block, left: Column, right: Column) -> Block:
    """`total − leftᵀ right`."""
    return Block(
        less_transposed(total.by_re, left, right.first.by_re, right.second.by_re),
        less_transposed(total.by_im, left, right.first.by_im, right.second.by_im),
    )
