"""The Newton system as an electrical circuit, solved in one sweep up the tree and one down.

Each bus has a potential `u = (π_p, π_q, v)`, and its branch a current `w = (P, Q, ν)`:

    bus       w = Σ children's w − D u + source
    branch    u − parent's u = Z w + normal·tension + emf,    normal·w − give·tension = offset

`D` is diagonal and `Z = [[stiffness·I, drop], [−dropᵀ, 0]]`. From the leaves up, each subtree
reduces to its Norton equivalent `w = y − Y u`.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, where, zeros_like


class Triple(NamedTuple):
    p: Real
    q: Real
    v: Real


class Admittance(NamedTuple):
    """`Y = [[A, b], [−bᵀ, vv]]`, with `A = [[pp, pq], [pq, qq]]` and `b = (pv, qv)`."""

    pp: Real
    pq: Real
    qq: Real
    pv: Real
    qv: Real
    vv: Real


class Impedance(NamedTuple):
    """A branch. Its rating resists every change of flow by `stiffness`, and a change along
    `normal` by `1 / give` more, which grows without bound as the rating comes to bind."""

    drop_p: Real
    drop_q: Real
    stiffness: Real
    normal_p: Real
    normal_q: Real
    give: Real


class Matrix(NamedTuple):
    """Three rows."""

    p: Triple
    q: Triple
    v: Triple


class Factor(NamedTuple):
    """A subtree seen through `Z`, with the tension still to be found."""

    transfer: Matrix  # (I + Y Z)⁻¹
    admittance: Admittance  # (I + Y Z)⁻¹ Y
    gain: Real  # tension per unit of current along the normal


class Drive(NamedTuple):
    """The right-hand side at one bus and its branch."""

    source: Triple
    emf: Triple
    offset: Real


class Move(NamedTuple):
    """The solution at one bus and its branch."""

    potential: Triple
    current: Triple
    tension: Real


def plus(a: Triple, b: Triple) -> Triple:
    return Triple(a.p + b.p, a.q + b.q, a.v + b.v)


def minus(a: Triple, b: Triple) -> Triple:
    return Triple(a.p - b.p, a.q - b.q, a.v - b.v)


def plus_times(a: Triple, weight: Real, b: Triple) -> Triple:
    return Triple(a.p + weight * b.p, a.q + weight * b.q, a.v + weight * b.v)


def dot(a: Triple, b: Triple) -> Real:
    return a.p * b.p + a.q * b.q + a.v * b.v


def in_parallel(a: Admittance, b: Admittance) -> Admittance:
    return Admittance(a.pp + b.pp, a.pq + b.pq, a.qq + b.qq, a.pv + b.pv, a.qv + b.qv, a.vv + b.vv)


def shunt(diagonal: Triple) -> Admittance:
    zero = zeros_like(diagonal.p)
    return Admittance(diagonal.p, zero, diagonal.q, zero, zero, diagonal.v)


def as_power(is_real: Flag, value: Real) -> Triple:
    """Put an offer's value in the real or the reactive slot."""
    zero = zeros_like(value)
    return Triple(where(is_real, value, zero), where(is_real, zero, value), zero)


def price_of(is_real: Flag, potential: Triple) -> Real:
    return where(is_real, potential.p, potential.q)


def eliminate(y: Admittance, z: Impedance) -> tuple[Factor, Admittance]:
    """Factorise a branch, and give the admittance that its subtree shows to the parent.

    Entries span some 25 orders of magnitude near the optimum. The stiffness and the drop are taken
    in turn, since each then has a closed form whose denominator adds only terms of one sign.
    """
    k = z.stiffness
    det = maximum(y.pp * y.qq - y.pq * y.pq, 0.0)
    scale = 1.0 / (1.0 + k * (y.pp + y.qq + k * det))
    m_pp, m_pq, m_qq = (1.0 + k * y.qq) * scale, -k * y.pq * scale, (1.0 + k * y.pp) * scale
    pp, pq, qq = (y.pp + k * det) * scale, y.pq * scale, (y.qq + k * det) * scale
    pv, qv = m_pp * y.pv + m_pq * y.qv, m_pq * y.pv + m_qq * y.qv
    stiffened = Admittance(pp, pq, qq, pv, qv, y.vv + k * (y.pv * pv + y.qv * qv))

    rows, seen = _through_drop(stiffened, det * scale, z.drop_p, z.drop_q)
    by_p, by_q = Triple(m_pp, m_pq, k * pv), Triple(m_pq, m_qq, k * qv)
    transfer = Matrix(
        Triple(dot(rows.p, by_p), dot(rows.p, by_q), rows.p.v),
        Triple(dot(rows.q, by_p), dot(rows.q, by_q), rows.q.v),
        Triple(dot(rows.v, by_p), dot(rows.v, by_q), rows.v.v),
    )

    g = _lever(seen, z)
    gain = 1.0 / (z.give + maximum(z.normal_p * g.p + z.normal_q * g.q, 0.0))
    p, q = gain * g.p, gain * g.q
    upward = Admittance(
        seen.pp - p * g.p,
        seen.pq - p * g.q,
        seen.qq - q * g.q,
        seen.pv + p * g.v,
        seen.qv + q * g.v,
        seen.vv + gain * g.v * g.v,
    )
    return Factor(transfer, seen, gain), upward


def _through_drop(y: Admittance, det: Real, r: Real, x: Real) -> tuple[Matrix, Admittance]:
    """`T = (I + Y Z)⁻¹` and `T Y` for `Z = [[0, (r, x)], [−(r, x), 0]]`, given `det A`."""
    g_p, g_q = y.pp * r + y.pq * x, y.pq * r + y.qq * x
    alpha = maximum(r * g_p + x * g_q, 0.0)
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
    seen = Admittance(
        (na_pp * n_pp + na_pq * n_pq) * scale + det * dx * x,
        (na_pp * n_qp + na_pq * n_qq) * scale - det * dx * r,
        (na_qp * n_qp + na_qq * n_qq) * scale + det * dr * r,
        b * y.pv - d * g_p,
        b * y.qv - d * g_q,
        d,
    )
    return transfer, seen


def _draw(y: Admittance, u: Triple) -> Triple:
    """`Y u`."""
    return Triple(
        y.pp * u.p + y.pq * u.q + y.pv * u.v,
        y.pq * u.p + y.qq * u.q + y.qv * u.v,
        y.vv * u.v - y.pv * u.p - y.qv * u.q,
    )


def _lever(y: Admittance, z: Impedance) -> Triple:
    """`Y normal`: the current that a unit of tension takes away."""
    p, q = z.normal_p, z.normal_q
    return Triple(y.pp * p + y.pq * q, y.pq * p + y.qq * q, -y.pv * p - y.qv * q)


def _tighten(factor: Factor, z: Impedance, current: Triple, offset: Real) -> tuple[Triple, Real]:
    """The current once the tension acts on it, and that tension."""
    tension = factor.gain * (z.normal_p * current.p + z.normal_q * current.q - offset)
    return plus_times(current, -tension, _lever(factor.admittance, z)), tension


def across(z: Impedance, current: Triple, tension: Real) -> Triple:
    """`Z w + normal·tension`: the rise in potential along a branch."""
    return Triple(
        z.stiffness * current.p + z.drop_p * current.v + z.normal_p * tension,
        z.stiffness * current.q + z.drop_q * current.v + z.normal_q * tension,
        -z.drop_p * current.p - z.drop_q * current.q,
    )


def pass_up(factor: Factor, z: Impedance, drive: Drive) -> tuple[Drive, Triple]:
    """Carry a subtree's source through its branch: what to keep, and what the parent receives."""
    rows, y = factor.transfer, drive.source
    carried = Triple(dot(rows.p, y), dot(rows.q, y), dot(rows.v, y))
    carried = minus(carried, _draw(factor.admittance, drive.emf))
    return Drive(carried, drive.emf, drive.offset), _tighten(factor, z, carried, drive.offset)[0]


def settle_root(y: Admittance, source: Triple) -> Move:
    """The prices at which a whole tree draws no power, with the root's voltage held."""
    zero = zeros_like(source.p)
    ratio = y.pq / y.pp
    # The floor matters only where rounding has cancelled the whole pivot.
    price_q = (source.q - ratio * source.p) / maximum(y.qq - ratio * y.pq, 1e-16 * y.qq)
    price_p = source.p / y.pp - ratio * price_q
    nu = source.v + y.pv * price_p + y.qv * price_q
    return Move(Triple(price_p, price_q, zero), Triple(zero, zero, nu), zero)


def pass_down(factor: Factor, z: Impedance, kept: Drive, above: Triple) -> Move:
    """Solve a branch, given what `pass_up` kept and the parent's potential."""
    loose = minus(kept.source, _draw(factor.admittance, above))
    # Keep the tension as an unknown: recomputed from the flows, it cancels to noise.
    current, tension = _tighten(factor, z, loose, kept.offset)
    return Move(plus(above, plus(across(z, current, tension), kept.emf)), current, tension)
