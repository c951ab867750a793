"""The 3×3 matrices that couple two periods of one bus.

A subtree's `Y` is symmetric once its rows for voltage change sign. A `Matrix` here is in that form,
and `flipped` takes a right-hand side to it and back.
"""

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kkt.blocks import Block, Matrix
from ldfjax.solver.triples import Triple, nothing, plus, plus_times


def flipped(y: Triple) -> Triple:
    return Triple(y.p, y.q, -y.v)


def scaled(weight: Real, y: Triple) -> Triple:
    return Triple(weight * y.p, weight * y.q, weight * y.v)


def from_block(y: Block) -> Matrix:
    return Matrix(Triple(y.pp, y.pq, y.pv), Triple(y.pq, y.qq, y.qv), Triple(y.pv, y.qv, -y.vv))


def to_block(a: Matrix) -> Block:
    return Block(a.p.p, a.p.q, a.q.q, a.p.v, a.q.v, -a.v.v)


def none(like: Real) -> Matrix:
    return Matrix(nothing(like), nothing(like), nothing(like))


def add(a: Matrix, b: Matrix) -> Matrix:
    return Matrix(plus(a.p, b.p), plus(a.q, b.q), plus(a.v, b.v))


def transposed(a: Matrix) -> Matrix:
    p, q, v = a
    return Matrix(Triple(p.p, q.p, v.p), Triple(p.q, q.q, v.q), Triple(p.v, q.v, v.v))


def product(a: Matrix, b: Matrix) -> Matrix:
    return Matrix(_combination(a.p, b), _combination(a.q, b), _combination(a.v, b))


def _combination(weights: Triple, rows: Matrix) -> Triple:
    return plus_times(plus_times(scaled(weights.p, rows.p), weights.q, rows.q), weights.v, rows.v)


def less_combination(y: Triple, weights: Triple, rows: Matrix) -> Triple:
    y = plus_times(y, -weights.p, rows.p)
    return plus_times(plus_times(y, -weights.q, rows.q), -weights.v, rows.v)


def less_product(c: Matrix, a: Matrix, b: Matrix) -> Matrix:
    """`c − a b`"""
    return Matrix(
        less_combination(c.p, a.p, b), less_combination(c.q, a.q, b), less_combination(c.v, a.v, b)
    )


def less_outer(c: Matrix, a: Triple, b: Triple) -> Matrix:
    """`c − a bᵀ`"""
    return Matrix(plus_times(c.p, -a.p, b), plus_times(c.q, -a.q, b), plus_times(c.v, -a.v, b))
