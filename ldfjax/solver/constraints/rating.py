"""A rating `‖f‖ ≤ limit` as one bound on the squared flow: its slack, multiplier and Newton step.

The slack is `(limit² − ‖f‖²) / 2`. It is carried beside the flow, because that difference has no
digits left once the rating binds. The multiplier `k` raises the two prices along the branch by
`θ = k·f`. As in a box, steps are relative, and on the central path `slack·k` is the barrier
parameter. In the duality gap a rating counts twice.

A rating in current has a squared limit that grows with the parent's `v`, by `slope` times itself.
A soft rating's grows with the output of its `elastic` offer.

A straight step along the circle leaves it, so `advance` bends the step back inside.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, anywhere, maximum, minimum, sqrt, where, zeros_like
from ldfjax.solver.constraints.box import PARTED
from ldfjax.solver.kkt.blocks import RatingBlock, Step
from ldfjax.solver.models import Model
from ldfjax.solver.problem import FAR, Bus
from ldfjax.solver.triples import Triple

_TINY = 1e-100
_LEAST_SHARE = 1e-8  # of a squared limit, where an early iterate has no voltage left
_NEAR = 0.1  # of limit²: with a slack under this, a flow is near its rating
_LEAST_KEPT = 0.3  # of the slack, however far a step bends
_MOST_GAINED = 0.25  # of limit²: a step that turns a flow around does not leave it at zero


class Disc(NamedTuple):
    slack: Real
    dual: Real  # k


class DiscScaling(NamedTuple):
    over_slack: Real
    over_dual: Real


class DiscRhs(NamedTuple):
    product: Real  # the factor by which complementarity must change
    p: Real  # what to add to the change in θ, over k
    q: Real


class DiscStep(NamedTuple):
    slack: Real
    dual: Real
    bend: Real  # the slack falls by this too, times the square of the step's length


def centred(slack: Real, barrier: Real) -> Disc:
    return Disc(slack, barrier / slack)


def complementarity(disc: Disc) -> Real:
    return disc.slack * disc.dual


def scale(disc: Disc) -> DiscScaling:
    both = 1.0 / complementarity(disc)
    return DiscScaling(both * disc.dual, both * disc.slack)


def slope_of(model: Model, bus: Bus) -> Real:
    """A rating that does not exist does not follow the voltage either."""
    return where(bus.limit < FAR, model.rating_slope(bus.parameters), 0.0)


def squared_limit(limit: Real, slope: Real, v_above: Real, elastic: Real) -> Real:
    return limit * (
        limit * maximum(1.0 + slope * v_above, _LEAST_SHARE) + 2.0 * maximum(elastic, 0.0)
    )


def voltage_normal(limit: Real, slope: Real) -> Real:
    """The derivative of the negative slack by the parent's `v`."""
    return -0.5 * limit * limit * slope


def block(disc: Disc, scaling: DiscScaling, flow: Triple, normal_v: Real) -> RatingBlock:
    """What the rating adds to the Hessian of the flow."""
    return RatingBlock(disc.dual, flow.p, flow.q, normal_v, disc.slack * scaling.over_dual)


def affine_rhs(scaling: DiscScaling, barrier: Real) -> DiscRhs:
    zero = zeros_like(scaling.over_slack)
    return DiscRhs(barrier * scaling.over_slack * scaling.over_dual, zero, zero)


def combined_rhs(
    scaling: DiscScaling, barrier: Real, rhs: DiscRhs, affine: Step, weight: Real
) -> DiscRhs:
    """Mehrotra's correction: allow for the second-order terms of the affine step."""
    slack, dual, bend = step(scaling, rhs, affine)
    # A multiplier's growth counts only so far: after a poor affine step it can be a thousandfold.
    missed = slack * dual - bend * minimum(maximum(1.0 + dual, 0.0), 1.0)
    turn = weight * minimum(dual, 1.0)
    product = affine_rhs(scaling, barrier).product - weight * missed
    return DiscRhs(product, turn * affine.branch.p, turn * affine.branch.q)


def price_rise(disc: Disc, flow: Triple, rhs: DiscRhs) -> tuple[Real, Real]:
    """The change in `θ`, were the flow and the voltage to stay where they are."""
    growth = rhs.product - 1.0
    return disc.dual * (growth * flow.p + rhs.p), disc.dual * (growth * flow.q + rhs.q)


def step(scaling: DiscScaling, rhs: DiscRhs, newton: Step) -> DiscStep:
    """What a Newton step does to the slack and the multiplier."""
    slack, change = -newton.rating * scaling.over_dual, newton.branch
    bend = 0.5 * scaling.over_slack * (change.p * change.p + change.q * change.q)
    return DiscStep(slack, rhs.product - 1.0 - slack, bend)


def inverse_max_step(by: DiscStep) -> tuple[Real, Real]:
    """One over the length at which the slack, and at which the multiplier, would hit zero."""
    return -by.slack, -by.dual


def advance(
    whole: Real, moves: Flag, disc: Disc, flow: Triple, by: DiscStep, primal: Real, dual: Real
) -> tuple[Triple, Disc]:
    """Step the slack and the multiplier, and pull in the `flow` that a straight step has reached.

    `whole` is the squared limit. The multiplier grows as the flow shrinks, so that `θ` stays what
    the step made it.
    """
    slack, excess = _bent(whole, disc.slack, primal * by.slack, primal * primal * by.bend)
    square = flow.p * flow.p + flow.q * flow.q
    size = maximum(square - excess, 0.0)
    if anywhere(moves):
        # The limit may have taken a shorter step than the flow, which follows only if it is near.
        size = where(moves, maximum(size, minimum(square, 0.5 * whole)), size)
        left, near = 0.5 * (whole - size), _NEAR * whole
        slack = where(moves, where(left > near, left, minimum(slack, near)), slack)
    size, slack = realigned(whole, size, slack)
    size, square = size + _TINY, square + _TINY
    both = 1.0 / sqrt(size * square)
    share, k = size * both, disc.dual * (1.0 + dual * by.dual)
    return Triple(share * flow.p, share * flow.q, flow.v), Disc(slack, k * (square * both))


def realigned(whole: Real, square: Real, slack: Real) -> tuple[Real, Real]:
    """A squared flow and its slack, which rounding can part, as after a step that overshoots.

    The one with more digits wins: the slack near the rating, and the flow far from it.
    """
    meant = maximum(whole - 2.0 * slack, 0.0)
    has_parted = abs(meant - square) > PARTED * whole
    if anywhere(has_parted):
        square = where(has_parted, meant, square)
    return square, where(square < 0.5 * whole, 0.5 * (whole - square), slack)


def _bent(whole: Real, slack: Real, change: Real, bend: Real) -> tuple[Real, Real]:
    """The new slack, and by how much `‖f‖²` must be less than after a straight step.

    What the bend would subtract from the slack divides it instead. That is the same to second
    order, and always leaves some.
    """
    gain = slack * change
    counted = minimum(gain, maximum(_MOST_GAINED * whole - slack, 0.0))
    straight, loss = slack + counted, slack * bend - (gain - counted)
    lost = maximum(loss, 0.0)
    taken = straight * minimum(lost / (straight + lost), 1.0 - _LEAST_KEPT)
    return (straight - taken) + (lost - loss), 2.0 * (lost - taken)
