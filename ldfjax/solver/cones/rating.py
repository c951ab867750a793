"""A rating `‖f‖ ≤ limit` as a second-order cone, with Nesterov–Todd scaling.

The slack is `s = (limit, f)` and the multiplier `z = (flow_price, −θ)`. When a rating binds, both
lie within rounding error of the cone's surface. So their determinants (`limit² − ‖f‖²` and
`flow_price² − ‖θ‖²`) are carried as state, and steps are measured in the scaled space, where `s`
and `z` are one well-centred vector of determinant 1. A cone counts as two bounds, like a box: on
the central path `s·z = 2·barrier`.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, sqrt, where, zeros_like
from ldfjax.solver.cones.box import PARTED
from ldfjax.solver.kkt.blocks import RatingBlock, Step
from ldfjax.solver.triples import Triple


class Cone(NamedTuple):
    theta_p: Real  # the congestion part of the rise in each price along the branch
    theta_q: Real
    slack_det: Real
    price_det: Real


class Vector(NamedTuple):
    """An element of the cone's algebra: `head` along the axis, and `(p, q)` across it."""

    head: Real
    p: Real
    q: Real


class ConeScaling(NamedTuple):
    point: Vector  # what both s and z become
    over_head: Real  # 1 / point.head
    normal_p: Real  # (w₀, normal) is the scaling point
    normal_q: Real
    over_one_plus: Real  # 1 / (1 + w₀)
    over_slack: Real  # 1 / √slack_det
    over_price: Real  # 1 / √price_det
    slack_size: Real  # √slack_det
    price_size: Real  # √price_det


class ConeStep(NamedTuple):
    slack: Vector
    price: Vector


def start(limit: Real, barrier: Real) -> Cone:
    """No flow, on the central path at `barrier`."""
    zero, price = zeros_like(limit), 2.0 * barrier / limit
    return Cone(zero, zero, limit * limit, price * price)


def centred(flow: Triple, slack_det: Real, barrier: Real) -> Cone:
    """On the central path at `barrier`, given `limit² − ‖flow‖²`."""
    curvature = 2.0 * barrier / slack_det
    return Cone(curvature * flow.p, curvature * flow.q, slack_det, 2.0 * barrier * curvature)


def flow_price(cone: Cone) -> Real:
    return sqrt(cone.price_det + cone.theta_p * cone.theta_p + cone.theta_q * cone.theta_q)


def scale(cone: Cone, limit: Real, flow: Triple) -> ConeScaling:
    slack_size, price_size = sqrt(cone.slack_det), sqrt(cone.price_det)
    both = 1.0 / (slack_size * price_size)
    by_s, by_z = both * price_size, both * slack_size
    s = Vector(limit * by_s, flow.p * by_s, flow.q * by_s)
    z = Vector(flow_price(cone) * by_z, cone.theta_p * by_z, cone.theta_q * by_z)

    # head² = (1 + s·z) / 2, written as a sum of squares because s·z itself cancels.
    skew_p, skew_q = z.head * s.p - s.head * z.p, z.head * s.q - s.head * z.q
    heads = s.head + z.head
    head = sqrt((heads * heads + skew_p * skew_p + skew_q * skew_q) / (4.0 * s.head * z.head))
    total = heads + 2.0 * head
    both = 1.0 / (head * total)
    over_head, over_total = both * total, both * head
    return ConeScaling(
        Vector(
            head,
            (head * (s.p - z.p) + skew_p) * over_total,
            (head * (s.q - z.q) + skew_q) * over_total,
        ),
        over_head,
        0.5 * over_head * (s.p + z.p),
        0.5 * over_head * (s.q + z.q),
        2.0 * head * over_total,
        by_s,
        by_z,
        slack_size,
        price_size,
    )


def complementarity(scaling: ConeScaling) -> Real:
    """`s·z / 2`. On the central path it equals the barrier parameter."""
    return scaling.slack_size * scaling.price_size * (scaling.point.head * scaling.point.head - 0.5)


def skew(scaling: ConeScaling) -> Real:
    """How far `s` and `z` are from pointing at each other. On the central path it is zero."""
    return maximum(abs(scaling.point.p), abs(scaling.point.q))


def block(scaling: ConeScaling) -> RatingBlock:
    """What the cone adds to the Hessian of the flow."""
    epsilon = 0.5 * scaling.slack_size * scaling.over_price
    curvature = scaling.price_size * scaling.over_slack
    return RatingBlock(curvature, scaling.normal_p, scaling.normal_q, epsilon)


def aim(scaling: ConeScaling, barrier: Real) -> Vector:
    """The sum of the scaled steps of `s` and `z` that would reach `barrier`."""
    ratio, at = 2.0 * barrier * scaling.over_slack * scaling.over_price, scaling.point
    return Vector((ratio - 1.0) * at.head, -(ratio + 1.0) * at.p, -(ratio + 1.0) * at.q)


def corrected_aim(scaling: ConeScaling, barrier: Real, trial: ConeStep, trust: Real) -> Vector:
    """Mehrotra's correction: allow for the Jordan product of a trial step's two halves."""
    s, z, at = trial.slack, trial.price, scaling.point
    p, q = s.head * z.p + z.head * s.p, s.head * z.q + z.head * s.q
    head = at.head * (s.head * z.head + s.p * z.p + s.q * z.q) - at.p * p - at.q * q
    plain, across = aim(scaling, barrier), trust * scaling.over_head
    return Vector(
        plain.head - trust * head,
        plain.p - across * (p - head * at.p),
        plain.q - across * (q - head * at.q),
    )


def rhs(scaling: ConeScaling, goal: Vector) -> tuple[Real, Real]:
    """The change in `θ`, were the flow to stay where it is."""
    p, q, size = scaling.normal_p, scaling.normal_q, scaling.price_size
    along = goal.head - scaling.over_one_plus * (p * goal.p + q * goal.q)
    return size * (p * along - goal.p), size * (q * along - goal.q)


def step(scaling: ConeScaling, goal: Vector, newton: Step) -> ConeStep:
    """What a Newton step does to `s` and `z`, in the scaled space."""
    along = 0.5 * scaling.over_price * newton.rating
    across_normal = scaling.over_one_plus * along
    slack = Vector(
        -along,
        scaling.over_slack * newton.branch.p + across_normal * scaling.normal_p,
        scaling.over_slack * newton.branch.q + across_normal * scaling.normal_q,
    )
    return ConeStep(slack, Vector(goal.head - slack.head, goal.p - slack.p, goal.q - slack.q))


def inverse_max_step(scaling: ConeScaling, by: ConeStep) -> tuple[Real, Real]:
    """One over the length at which `s`, and at which `z`, would leave the cone."""
    return _exit_rate(scaling.point, by.slack), _exit_rate(scaling.point, by.price)


def advance(
    cone: Cone, scaling: ConeScaling, goal: Vector, newton: Step, primal: Real, dual: Real
) -> Cone:
    scaled, k = step(scaling, goal, newton), block(scaling).curvature
    p, q = rhs(scaling, goal)
    return Cone(
        cone.theta_p + dual * (p + k * newton.branch.p + scaling.normal_p * newton.rating),
        cone.theta_q + dual * (q + k * newton.branch.q + scaling.normal_q * newton.rating),
        cone.slack_det * _det_after(scaling.point, primal, scaled.slack),
        cone.price_det * _det_after(scaling.point, dual, scaled.price),
    )


def realigned(limit: Real, p: Real, q: Real, cone: Cone) -> tuple[Real, Real]:
    """A flow near its rating, brought towards the size that `slack_det` says, if they have parted.

    They part by the rounding error of a step from a nearly singular system.
    """
    square, meant = p * p + q * q, maximum(limit * limit - cone.slack_det, 0.0)
    is_near = maximum(square, meant) > 0.5 * limit * limit
    has_parted = abs(meant - square) > PARTED * limit * (1.0 + limit)
    share = where(is_near & has_parted, 2.0 * meant / (meant + square), 1.0)
    return share * p, share * q


def _lorentz(a: Vector, b: Vector) -> Real:
    return a.head * b.head - a.p * b.p - a.q * b.q


def _det_after(at: Vector, length: Real, by: Vector) -> Real:
    return 1.0 + length * (2.0 * _lorentz(at, by) + length * _lorentz(by, by))


def _exit_rate(at: Vector, by: Vector) -> Real:
    inward = _lorentz(at, by)
    return sqrt(maximum(inward * inward - _lorentz(by, by), 0.0)) - inward
