"""The 3×3 blocks of the KKT system on a tree, and the pieces of their elimination.

Each bus has the node unknowns `u = (π_p, π_q, v)`, and its branch the unknowns `w = (P, Q, ν)`.
From the leaves up, each subtree reduces to its Schur complement, `w = y − Y u`. A term in series
with it, `u = parent's u + Z w`, makes that `(I + Y Z)⁻¹ (y − Y·parent's u)`.

Entries span some 25 orders of magnitude near the optimum. So the terms of a branch are taken in
turn, since each then has a closed form whose denominator adds only numbers of one sign.
docs/design/elimination.md derives them.

What a convex problem keeps positive is clipped at `floor`, which removes rounding errors. `floor`
is 0, or `INDEFINITE` where the matrix may really have negative curvature.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, where, zeros_like
from ldfjax.solver.triples import Triple, dot, plus_times

INDEFINITE = -1e300
_EPSILON = 1e-16


class Block(NamedTuple):
    """`Y = [[A, b], [−bᵀ, vv]]`, with `A = [[pp, pq], [pq, qq]]` and `b = (pv, qv)`."""

    pp: Real
    pq: Real
    qq: Real
    pv: Real
    qv: Real
    vv: Real


class RatingBlock(NamedTuple):
    """A rating's Hessian, `curvature·I + normal·normalᵀ / epsilon`.

    `epsilon` vanishes as the rating comes to bind. So the second term keeps an unknown of its own,
    `η = normal·w / epsilon`: recomputed from the flows, it would cancel to noise.
    """

    curvature: Real
    normal_p: Real
    normal_q: Real
    epsilon: Real


class Symmetric(NamedTuple):
    pp: Real
    pq: Real
    qq: Real


class Matrix(NamedTuple):
    """Three rows."""

    p: Triple
    q: Triple
    v: Triple


class Pivot(NamedTuple):
    """A subtree as its parent sees it, with `η` still to be eliminated."""

    block: Block
    inverse: Real  # of the pivot of η


class Step(NamedTuple):
    """The unknowns at one bus and its branch, or a right-hand side for them."""

    node: Triple
    branch: Triple
    rating: Real  # η


def diagonal(entries: Triple) -> Block:
    zero = zeros_like(entries.p)
    return Block(entries.p, zero, entries.q, zero, zero, entries.v)


def add(a: Block, b: Block) -> Block:
    return Block(a.pp + b.pp, a.pq + b.pq, a.qq + b.qq, a.pv + b.pv, a.qv + b.qv, a.vv + b.vv)


def times(y: Block, u: Triple) -> Triple:
    return Triple(
        y.pp * u.p + y.pq * u.q + y.pv * u.v,
        y.pq * u.p + y.qq * u.q + y.qv * u.v,
        y.vv * u.v - y.pv * u.p - y.qv * u.q,
    )


def matrix_times(rows: Matrix, y: Triple) -> Triple:
    return Triple(dot(rows.p, y), dot(rows.q, y), dot(rows.v, y))


def through_curvature(y: Block, det: Real, k: Real) -> tuple[Symmetric, Block, Real]:
    """`(I + k A)⁻¹`, the new `Y` and the new `det A`, for `Z = diag(k, k, 0)`."""
    scale = 1.0 / (1.0 + k * (y.pp + y.qq + k * det))
    m = Symmetric((1.0 + k * y.qq) * scale, -k * y.pq * scale, (1.0 + k * y.pp) * scale)
    pp, pq, qq = (y.pp + k * det) * scale, y.pq * scale, (y.qq + k * det) * scale
    pv, qv = m.pp * y.pv + m.pq * y.qv, m.pq * y.pv + m.qq * y.qv
    return m, Block(pp, pq, qq, pv, qv, y.vv + k * (y.pv * pv + y.qv * qv)), det * scale


def through_series(y: Block, k: Real, r: Real, x: Real, floor: Real) -> tuple[Matrix, Block, Real]:
    """`T = (I + Y Z)⁻¹`, `T Y` and its `det A`, for `Z = [[k I, (r, x)], [−(r, x), 0]]`."""
    m, y, det = through_curvature(y, maximum(y.pp * y.qq - y.pq * y.pq, floor), k)
    rows, reduced, det = _through_drop(y, det, r, x, floor)
    by_p, by_q = Triple(m.pp, m.pq, k * y.pv), Triple(m.pq, m.qq, k * y.qv)
    transfer = Matrix(
        Triple(dot(rows.p, by_p), dot(rows.p, by_q), rows.p.v),
        Triple(dot(rows.q, by_p), dot(rows.q, by_q), rows.q.v),
        Triple(dot(rows.v, by_p), dot(rows.v, by_q), rows.v.v),
    )
    return transfer, reduced, det


def _through_drop(y: Block, det: Real, r: Real, x: Real, floor: Real) -> tuple[Matrix, Block, Real]:
    """The same without `k`, given `det A`."""
    g_p, g_q = y.pp * r + y.pq * x, y.pq * r + y.qq * x
    alpha = maximum(r * g_p + x * g_q, floor)
    n_pp, n_pq, n_qp, n_qq = 1.0 - y.qv * x, y.pv * x, y.qv * r, 1.0 - y.pv * r
    beta = n_pp - y.pv * r
    scale = 1.0 / (beta * beta + alpha * y.vv)
    b, d = beta * scale, y.vv * scale
    dr, dx, a = d * r, d * x, alpha * scale
    transfer = Matrix(
        Triple(b * n_pp + dx * g_q, b * n_pq - dx * g_p, -a * y.pv - b * g_p),
        Triple(b * n_qp - dr * g_q, b * n_qq + dr * g_p, -a * y.qv - b * g_q),
        Triple(dr, dx, b),
    )
    na_pp, na_pq = n_pp * y.pp + n_pq * y.pq, n_pp * y.pq + n_pq * y.qq
    na_qp, na_qq = n_qp * y.pp + n_qq * y.pq, n_qp * y.pq + n_qq * y.qq
    reduced = Block(
        (na_pp * n_pp + na_pq * n_pq) * scale + det * dx * x,
        (na_pp * n_qp + na_pq * n_qq) * scale - det * dx * r,
        (na_qp * n_qp + na_qq * n_qq) * scale + det * dr * r,
        b * y.pv - d * g_p,
        b * y.qv - d * g_q,
        d,
    )
    return transfer, reduced, det * scale


def eliminate_rating(y: Block, rating: RatingBlock, floor: Real) -> tuple[Pivot, Block]:
    """Eliminate `η`, once `y` has been through the rating's curvature: a change of rank one."""
    g = _times_normal(y, rating)
    inverse = 1.0 / (rating.epsilon + maximum(rating.normal_p * g.p + rating.normal_q * g.q, floor))
    p, q = inverse * g.p, inverse * g.q
    upward = Block(
        y.pp - p * g.p,
        y.pq - p * g.q,
        y.qq - q * g.q,
        y.pv + p * g.v,
        y.qv + q * g.v,
        y.vv + inverse * g.v * g.v,
    )
    return Pivot(y, inverse), upward


def solve_rating(pivot: Pivot, rating: RatingBlock, w: Triple, rhs: Real) -> tuple[Triple, Real]:
    """`w` and `η`, given what `w` would be with `η = 0`."""
    eta = pivot.inverse * (rating.normal_p * w.p + rating.normal_q * w.q - rhs)
    return plus_times(w, -eta, _times_normal(pivot.block, rating)), eta


def rating_rise(rating: RatingBlock, w: Triple, eta: Real) -> tuple[Real, Real]:
    """The rating's part of the rise in the two prices."""
    k = rating.curvature
    return k * w.p + rating.normal_p * eta, k * w.q + rating.normal_q * eta


def _times_normal(y: Block, rating: RatingBlock) -> Triple:
    p, q = rating.normal_p, rating.normal_q
    return Triple(y.pp * p + y.pq * q, y.pq * p + y.qq * q, -y.pv * p - y.qv * q)


def solve_root(y: Block, rhs: Triple, is_free: Flag, floor: Real) -> Step:
    """The prices at which a whole tree draws no power. A free voltage has `ν = 0`."""
    zero = zeros_like(rhs.p)
    held_p, held_q = _solve_prices(y, rhs.p, rhs.q, floor)
    by_p, by_q = _solve_prices(y, y.pv, y.qv, floor)
    nu = rhs.v + y.pv * held_p + y.qv * held_q
    v = where(is_free, nu / (y.vv + maximum(y.pv * by_p + y.qv * by_q, floor)), zero)
    node = Triple(held_p - by_p * v, held_q - by_q * v, v)
    return Step(node, Triple(zero, zero, where(is_free, zero, nu)), zero)


def _solve_prices(y: Block, p: Real, q: Real, floor: Real) -> tuple[Real, Real]:
    ratio = y.pq / y.pp
    pivot, least = maximum(y.qq - ratio * y.pq, floor), _EPSILON * abs(y.qq)
    price_q = (q - ratio * p) / where(abs(pivot) > least, pivot, least)  # rounding may cancel it
    return p / y.pp - ratio * price_q, price_q
