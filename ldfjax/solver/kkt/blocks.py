"""The 3×3 blocks of the KKT system on a tree, and the pieces of their elimination.

Each bus has the node unknowns `u = (π_p, π_q, v)`, and its branch the unknowns `w = (P, Q, ν)`.
From the leaves up, each subtree reduces to its Schur complement, `w = y − Y u`. A term in series
with it, `u = parent's u + Z w`, makes that `(I + Y Z)⁻¹ (y − Y·parent's u)`.

Entries span some 25 orders of magnitude near the optimum. So the terms of a branch are taken in
turn, since each then has a closed form whose denominator adds only numbers of one sign.
docs/design/elimination.md derives them.

What a convex problem keeps positive is clipped at `min_curvature`, which removes rounding errors.
That is 0, or `INDEFINITE` where the matrix may really have negative curvature.

Each piece also gives its `inertia`: how many more negative eigenvalues its pivot has than it would
in a convex problem. Their sum is the number of directions in which the cost curves down.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, where, zeros_like
from ldfjax.solver.triples import Direction, Triple, dot, plus_times

INDEFINITE = -1e300
_EPSILON = 1e-16
_ROUNDING = 1e-14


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
    normal_v: Real  # by the parent's v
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


def along(direction: Direction, response: Real) -> Block:
    """The block of an offer."""
    p, q, zero = response * direction.p, response * direction.q, zeros_like(response)
    return Block(p * direction.p, p * direction.q, q * direction.q, zero, zero, zero)


def voltage_only(y: Block) -> Block:
    zero = zeros_like(y.vv)
    return Block(zero, zero, zero, zero, zero, y.vv)


def loosened(rating: RatingBlock, compliance: Real) -> RatingBlock:
    """Eliminate an elastic offer, which loosens the rating by this much per unit of `η`."""
    curvature, p, q, v, epsilon = rating
    return RatingBlock(curvature, p, q, v, epsilon + compliance)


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


def through_curvature(y: Block, det: Real, k: Real) -> tuple[Symmetric, Block, Real, Real]:
    """`(I + k A)⁻¹`, the new `Y` and `det A`, and the inertia, for `Z = diag(k, k, 0)`."""
    scale = 1.0 / (1.0 + k * (y.pp + y.qq + k * det))
    m = Symmetric((1.0 + k * y.qq) * scale, -k * y.pq * scale, (1.0 + k * y.pp) * scale)
    pp, pq, qq = (y.pp + k * det) * scale, y.pq * scale, (y.qq + k * det) * scale
    pv, qv = m.pp * y.pv + m.pq * y.qv, m.pq * y.pv + m.qq * y.qv
    reduced = Block(pp, pq, qq, pv, qv, y.vv + k * (y.pv * pv + y.qv * qv))
    negative = where(scale < 0.0, 1.0, 2.0 * is_negative(m.pp + m.qq))
    return m, reduced, det * scale, where(k < 0.0, negative, -negative)


def through_series(
    y: Block, k: Real, r: Real, x: Real, min_curvature: Real
) -> tuple[Matrix, Block, Real, Real]:
    """`T = (I + Y Z)⁻¹`, `T Y`, its `det A` and the inertia, for `Z = [[k I, d], [−dᵀ, 0]]`."""
    m, y, det, first = through_curvature(y, maximum(y.pp * y.qq - y.pq * y.pq, min_curvature), k)
    rows, reduced, det, second = _through_drop(y, det, r, x, min_curvature)
    by_p, by_q = Triple(m.pp, m.pq, k * y.pv), Triple(m.pq, m.qq, k * y.qv)
    transfer = Matrix(
        Triple(dot(rows.p, by_p), dot(rows.p, by_q), rows.p.v),
        Triple(dot(rows.q, by_p), dot(rows.q, by_q), rows.q.v),
        Triple(dot(rows.v, by_p), dot(rows.v, by_q), rows.v.v),
    )
    return transfer, reduced, det, first + second


def _through_drop(
    y: Block, det: Real, r: Real, x: Real, min_curvature: Real
) -> tuple[Matrix, Block, Real, Real]:
    """The same without `k`, given `det A`."""
    g_p, g_q = y.pp * r + y.pq * x, y.pq * r + y.qq * x
    alpha = maximum(r * g_p + x * g_q, min_curvature)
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
    return transfer, reduced, det * scale, where(y.vv < 0.0, 1.0, -1.0) * is_negative(scale)


def eliminate_rating(
    y: Block, rating: RatingBlock, min_curvature: Real
) -> tuple[Pivot, Block, Real]:
    """Eliminate `η`, once `y` has been through the rating's curvature: a change of rank one."""
    g = _times_normal(y, rating)
    inverse = 1.0 / (
        rating.epsilon + maximum(rating.normal_p * g.p + rating.normal_q * g.q, min_curvature)
    )
    p, q = inverse * g.p, inverse * g.q
    upward = Block(
        y.pp - p * g.p,
        y.pq - p * g.q,
        y.qq - q * g.q,
        y.pv + p * g.v,
        y.qv + q * g.v,
        y.vv + inverse * g.v * g.v,
    )
    return Pivot(y, inverse), upward, -is_negative(inverse)


def solve_rating(pivot: Pivot, rating: RatingBlock, w: Triple, rhs: Real) -> tuple[Triple, Real]:
    """`w` and `η`, given what `w` would be with `η = 0`. The parent's `v` feels `η` too."""
    eta = pivot.inverse * (rating.normal_p * w.p + rating.normal_q * w.q - rhs)
    return plus_times(w, -eta, _times_normal(pivot.block, rating)), eta


def rating_rise(rating: RatingBlock, w: Triple, eta: Real) -> tuple[Real, Real]:
    """The rating's part of the rise in the two prices."""
    k = rating.curvature
    return k * w.p + rating.normal_p * eta, k * w.q + rating.normal_q * eta


def along_normal(rating: RatingBlock, w: Triple, v_above: Real) -> Real:
    return rating.normal_p * w.p + rating.normal_q * w.q + rating.normal_v * v_above


def with_rating(sent: Triple, normal_v: Real, multiplier: Real) -> Triple:
    """What a branch sends to its parent, with the rating's pull on the parent's voltage."""
    return Triple(sent.p, sent.q, sent.v - normal_v * multiplier)


def _times_normal(y: Block, rating: RatingBlock) -> Triple:
    p, q = rating.normal_p, rating.normal_q
    return Triple(y.pp * p + y.pq * q, y.pq * p + y.qq * q, rating.normal_v - y.pv * p - y.qv * q)


def solve_root(y: Block, rhs: Triple, is_free: Flag, min_curvature: Real) -> Step:
    """The prices at which a whole tree draws no power. A free voltage has `ν = 0`."""
    zero = zeros_like(rhs.p)
    held_p, held_q = _solve_prices(y, rhs.p, rhs.q, min_curvature)
    by_p, by_q = _solve_prices(y, y.pv, y.qv, min_curvature)
    nu = rhs.v + y.pv * held_p + y.qv * held_q
    v = where(is_free, nu / (y.vv + maximum(y.pv * by_p + y.qv * by_q, min_curvature)), zero)
    node = Triple(held_p - by_p * v, held_q - by_q * v, v)
    return Step(node, Triple(zero, zero, where(is_free, zero, nu)), zero)


def root_inertia(y: Block, is_free: Flag) -> Real:
    by_p, by_q = _solve_prices(y, y.pv, y.qv, zeros_like(y.pp) + INDEFINITE)
    of_voltage = where(is_free, is_negative(y.vv + y.pv * by_p + y.qv * by_q), zeros_like(y.pp))
    return (
        of_voltage - is_negative(y.pp) - is_negative(y.qq * (1.0 + _ROUNDING) - y.pq * y.pq / y.pp)
    )


def is_negative(value: Real) -> Real:
    """As 1 or 0."""
    return where(value < 0.0, 1.0, zeros_like(value))


def _solve_prices(y: Block, p: Real, q: Real, min_curvature: Real) -> tuple[Real, Real]:
    ratio = y.pq / y.pp
    pivot, least = maximum(y.qq - ratio * y.pq, min_curvature), _EPSILON * abs(y.qq)
    price_q = (q - ratio * p) / where(abs(pivot) > least, pivot, least)  # rounding may cancel it
    return p / y.pp - ratio * price_q, price_q
