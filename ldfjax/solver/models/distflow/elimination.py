"""Eliminating a branch with losses: a series term between two changes of variable.

With `df` the step of the flow at the parent and `dg` the step of what arrives:

    df = c + near·(parent's dv)     c is the part of the step that does not follow the voltage
    dg = N c + far·dv               N is a rotation
    dv = ratio·(parent's dv) − drop·N c

The losses add `curvature·I` to the Hessian of `c`, and the rating acts on `df`. The prices and `ν`
change by the transposes of these maps, so every block keeps the form of `blocks.Block`.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import Block, Matrix, Pivot, RatingBlock, Step, Symmetric
from ldfjax.solver.triples import Triple, minus, plus_times


class Jacobian(NamedTuple):
    near_p: Real
    near_q: Real
    far_p: Real
    far_q: Real
    cos: Real
    sin: Real
    ratio: Real
    drop_p: Real
    drop_q: Real
    curvature: Real
    shunt_p: Real  # the bus's own demand per unit of v
    shunt_q: Real
    voltage_curvature: Real  # of that demand's cost


class Transfer(NamedTuple):
    series: Matrix
    by_voltage: Triple  # what the right-hand side of the voltage equation adds to its product
    rating: Symmetric


def at_root(y: Block, branch: Jacobian) -> Block:
    pv, qv = y.pv - branch.shunt_p, y.qv - branch.shunt_q
    return Block(y.pp, y.pq, y.qq, pv, qv, y.vv + branch.voltage_curvature)


def eliminate(
    y: Block, branch: Jacobian, rating: RatingBlock, min_curvature: Real
) -> tuple[Transfer, Pivot, Block, Real]:
    pv, qv = y.pv + (branch.far_p - branch.shunt_p), y.qv + (branch.far_q - branch.shunt_q)
    y = Block(y.pp, y.pq, y.qq, pv, qv, y.vv + branch.voltage_curvature)
    series, y, det, of_line = blocks.through_series(
        y, branch.curvature, branch.drop_p, branch.drop_q, min_curvature
    )
    far = Triple(branch.far_p, branch.far_q, 0.0)
    by_voltage = minus(blocks.matrix_times(series, far), Triple(y.pv, y.qv, y.vv))

    pp, qp = unrotate(branch, y.pp, y.pq)
    pq, qq = unrotate(branch, y.pq, y.qq)
    (pp, pq), (_, qq) = unrotate(branch, pp, pq), unrotate(branch, qp, qq)
    pv, qv = unrotate(branch, branch.ratio * y.pv, branch.ratio * y.qv)
    vv = branch.ratio * branch.ratio * y.vv
    y = Block(pp, pq, qq, pv - branch.near_p, qv - branch.near_q, vv)

    inverse, y, _, of_disc = blocks.through_curvature(y, det, rating.curvature)  # det is the same
    pivot, upward, of_rating = blocks.eliminate_rating(y, rating, min_curvature)
    return Transfer(series, by_voltage, inverse), pivot, upward, of_line + of_disc + of_rating


def forward(
    transfer: Transfer, pivot: Pivot, branch: Jacobian, rating: RatingBlock, rhs: Step
) -> tuple[Step, Triple]:
    y, m = pivot.block, transfer.rating
    w = blocks.matrix_times(transfer.series, rhs.node)
    w = plus_times(w, rhs.branch.v, transfer.by_voltage)
    p, q = unrotate(branch, w.p, w.q)
    nu = branch.ratio * w.v + rating.curvature * (y.pv * p + y.qv * q)
    w = Triple(m.pp * p + m.pq * q, m.pq * p + m.qq * q, nu)
    w = minus(w, blocks.times(y, Triple(rhs.branch.p, rhs.branch.q, 0.0)))
    return Step(w, rhs.branch, rhs.rating), blocks.solve_rating(pivot, rating, w, rhs.rating)[0]


def back(pivot: Pivot, branch: Jacobian, rating: RatingBlock, kept: Step, above: Triple) -> Step:
    w = minus(kept.node, blocks.times(pivot.block, above))
    w, eta = blocks.solve_rating(pivot, rating, w, kept.rating - rating.normal_v * above.v)
    p, q = blocks.rating_rise(rating, w, eta)
    p, q = above.p + (p + kept.branch.p), above.q + (q + kept.branch.q)

    c_p, c_q = rotate(branch, w.p - branch.near_p * above.v, w.q - branch.near_q * above.v)
    nu = (w.v + rating.normal_v * eta + branch.near_p * p + branch.near_q * q) * (
        1.0 / branch.ratio
    )
    p, q = rotate(branch, p, q)
    node = Triple(
        p + (branch.curvature * c_p + branch.drop_p * nu),
        q + (branch.curvature * c_q + branch.drop_q * nu),
        branch.ratio * above.v + (kept.branch.v - branch.drop_p * c_p - branch.drop_q * c_q),
    )
    return Step(node, Triple(w.p, w.q, nu - branch.far_p * node.p - branch.far_q * node.q), eta)


def voltage_response(
    branch: Jacobian, below_p: Real, below_q: Real
) -> tuple[Real, tuple[Real, Real], tuple[Real, Real]]:
    """The elimination of a power flow, in which only `b` is not zero.

    `below` is the sum of the children's `b`. This gives the pivot, and `b` at the two ends. Every
    pivot is positive at the high-voltage solution. One reaches zero at voltage collapse.
    """
    p, q = below_p + (branch.far_p - branch.shunt_p), below_q + (branch.far_q - branch.shunt_q)
    pivot = 1.0 - (branch.drop_p * p + branch.drop_q * q)
    by_v = branch.ratio * (1.0 / pivot)
    upward = unrotate(branch, p * by_v, q * by_v)
    return pivot, (p, q), (upward[0] - branch.near_p, upward[1] - branch.near_q)


def rotate(branch: Jacobian, p: Real, q: Real) -> tuple[Real, Real]:
    return branch.cos * p - branch.sin * q, branch.sin * p + branch.cos * q


def unrotate(branch: Jacobian, p: Real, q: Real) -> tuple[Real, Real]:
    return branch.cos * p + branch.sin * q, branch.cos * q - branch.sin * p
