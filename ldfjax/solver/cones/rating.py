"""A rating `‖f‖ ≤ limit` as one bound on the squared flow: its slack, multiplier and Newton step.

The slack is `(limit² − ‖f‖²) / 2`. It is carried beside the flow, because that difference has no
digits left once the rating binds. The multiplier `k` raises the two prices along the branch by
`θ = k·f`. As in a box, steps are relative, and on the central path `slack·k` is the barrier
parameter. In the duality gap a rating counts twice.

A straight step along the circle leaves it, so `advance` bends the step back inside.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, minimum, sqrt, where, zeros_like
from ldfjax.solver.cones.box import PARTED
from ldfjax.solver.kkt.blocks import RatingBlock, Step
from ldfjax.solver.triples import Triple

_TINY = 1e-100
_LEAST_KEPT = 0.3  # of the slack, however far a step bends
_MOST_GAINED = 0.25  # of limit²: a step that turns a flow around does not leave it at zero


class Disc(NamedTuple):
    slack: Real
    price: Real  # k


class DiscScaling(NamedTuple):
    over_slack: Real
    over_price: Real


class DiscAim(NamedTuple):
    product: Real  # the factor by which complementarity must change
    p: Real  # what to add to the change in θ, over k
    q: Real


class DiscStep(NamedTuple):
    slack: Real
    price: Real
    bend: Real  # the slack falls by this too, times the square of the step's length


def centred(slack: Real, barrier: Real) -> Disc:
    return Disc(slack, barrier / slack)


def complementarity(disc: Disc) -> Real:
    return disc.slack * disc.price


def scale(disc: Disc) -> DiscScaling:
    both = 1.0 / complementarity(disc)
    return DiscScaling(both * disc.price, both * disc.slack)


def block(disc: Disc, scaling: DiscScaling, flow: Triple) -> RatingBlock:
    """What the rating adds to the Hessian of the flow."""
    return RatingBlock(disc.price, flow.p, flow.q, disc.slack * scaling.over_price)


def aim(scaling: DiscScaling, barrier: Real) -> DiscAim:
    zero = zeros_like(scaling.over_slack)
    return DiscAim(barrier * scaling.over_slack * scaling.over_price, zero, zero)


def corrected_aim(
    scaling: DiscScaling, barrier: Real, goal: DiscAim, trial: Step, trust: Real
) -> DiscAim:
    """Mehrotra's correction: allow for the second-order terms of a trial step towards `goal`."""
    slack, price, bend = step(scaling, goal, trial)
    # A multiplier's growth counts only so far: after a poor trial step it can be a thousandfold.
    missed = slack * price - bend * minimum(maximum(1.0 + price, 0.0), 1.0)
    turn = trust * minimum(price, 1.0)
    product = aim(scaling, barrier).product - trust * missed
    return DiscAim(product, turn * trial.branch.p, turn * trial.branch.q)


def rhs(disc: Disc, flow: Triple, goal: DiscAim) -> tuple[Real, Real]:
    """The change in `θ`, were the flow to stay where it is."""
    growth = goal.product - 1.0
    return disc.price * (growth * flow.p + goal.p), disc.price * (growth * flow.q + goal.q)


def step(scaling: DiscScaling, goal: DiscAim, newton: Step) -> DiscStep:
    """What a Newton step does to the slack and the multiplier."""
    slack, change = -newton.rating * scaling.over_price, newton.branch
    bend = 0.5 * scaling.over_slack * (change.p * change.p + change.q * change.q)
    return DiscStep(slack, goal.product - 1.0 - slack, bend)


def inverse_max_step(by: DiscStep) -> tuple[Real, Real]:
    """One over the length at which the slack, and at which the multiplier, would hit zero."""
    return -by.slack, -by.price


def advance(
    limit: Real, disc: Disc, flow: Triple, by: DiscStep, primal: Real, dual: Real
) -> tuple[Triple, Disc]:
    """Step the slack and the multiplier, and pull in the `flow` that a straight step has reached.

    The multiplier grows as the flow shrinks, so that `θ` stays what the step made it.
    """
    slack, excess = _bent(limit, disc.slack, primal * by.slack, primal * primal * by.bend)
    square = flow.p * flow.p + flow.q * flow.q
    size, slack = realigned(limit, maximum(square - excess, 0.0), slack)
    size, square = size + _TINY, square + _TINY
    both = 1.0 / sqrt(size * square)
    share, price = size * both, disc.price * (1.0 + dual * by.price)
    return Triple(share * flow.p, share * flow.q, flow.v), Disc(slack, price * (square * both))


def realigned(limit: Real, square: Real, slack: Real) -> tuple[Real, Real]:
    """A squared flow and its slack, which rounding can part, as after a step that overshoots.

    The one with more digits wins: the slack near the rating, and the flow far from it.
    """
    whole = limit * limit
    meant = maximum(whole - 2.0 * slack, 0.0)
    square = where(abs(meant - square) > PARTED * whole, meant, square)
    return square, where(square < 0.5 * whole, 0.5 * (whole - square), slack)


def _bent(limit: Real, slack: Real, change: Real, bend: Real) -> tuple[Real, Real]:
    """The new slack, and by how much `‖f‖²` must be less than after a straight step.

    What the bend would subtract from the slack divides it instead. That is the same to second
    order, and always leaves some.
    """
    gain = slack * change
    counted = minimum(gain, maximum(_MOST_GAINED * limit * limit - slack, 0.0))
    straight, loss = slack + counted, slack * bend - (gain - counted)
    lost = maximum(loss, 0.0)
    taken = straight * minimum(lost / (straight + lost), 1.0 - _LEAST_KEPT)
    return (straight - taken) + (lost - loss), 2.0 * (lost - taken)
