"""A variable between two bounds: its slacks, their multipliers and their Newton step.

Slacks are carried beside the variable, because `x − low` has no digits left at the optimum. Steps
are relative: a slack `s` becomes `s·(1 + length·step)`.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, minimum, where
from ldfjax.solver.problem import Sides

PARTED = 1e-11


class Box(NamedTuple):
    slack: Sides
    price: Sides


class BoxStep(NamedTuple):
    slack: Sides
    price: Sides


def start(low: Real, high: Real, barrier: Real) -> tuple[Real, Box]:
    """A value well inside the bounds and near zero, on the central path at `barrier`."""
    margin = minimum(0.5 * (high - low), 1.0)
    value = minimum(maximum(low + margin, 0.0), high - margin)
    slack = Sides(maximum(value - low, margin), maximum(high - value, margin))
    return value, Box(slack, Sides(barrier / slack.low, barrier / slack.high))


def complementarity(box: Box) -> Sides:
    """Slack times multiplier. On the central path both equal the barrier parameter."""
    return Sides(box.slack.low * box.price.low, box.slack.high * box.price.high)


def scale(box: Box) -> Sides:
    """The reciprocals of `complementarity`, which every later formula needs."""
    product = complementarity(box)
    both = 1.0 / (product.low * product.high)
    return Sides(both * product.high, both * product.low)


def curvature(box: Box, scaling: Sides) -> Real:
    """Σ multiplier / slack."""
    low, high = box.price
    return low * low * scaling.low + high * high * scaling.high


def aim(scaling: Sides, barrier: Real) -> Sides:
    """The factors by which complementarity must change to reach `barrier`."""
    return Sides(barrier * scaling.low, barrier * scaling.high)


def corrected_aim(scaling: Sides, barrier: Real, trial: BoxStep, trust: Real) -> Sides:
    """Mehrotra's correction: allow for the second-order term of a trial step."""
    return Sides(
        barrier * scaling.low - trust * trial.slack.low * trial.price.low,
        barrier * scaling.high - trust * trial.slack.high * trial.price.high,
    )


def rhs(box: Box, goal: Sides) -> Real:
    """The lower multiplier less the upper after the step, were the variable to stay put."""
    return box.price.low * goal.low - box.price.high * goal.high


def step(box: Box, scaling: Sides, goal: Sides, change: Real) -> BoxStep:
    """What a `change` of the variable does to the slacks and multipliers."""
    low, high = change * box.price.low * scaling.low, -change * box.price.high * scaling.high
    return BoxStep(Sides(low, high), Sides(goal.low - 1.0 - low, goal.high - 1.0 - high))


def inverse_max_step(by: BoxStep) -> tuple[Real, Real]:
    """One over the length at which a slack, and at which a multiplier, would hit zero."""
    return -minimum(by.slack.low, by.slack.high), -minimum(by.price.low, by.price.high)


def advance(box: Box, by: BoxStep, primal: Real, dual: Real) -> Box:
    return Box(_grow(box.slack, primal, by.slack), _grow(box.price, dual, by.price))


def realigned(low: Real, high: Real, value: Real, box: Box) -> Real:
    """The value that a near bound's slack stands for, if the two have parted.

    They part when a step overshoots to 1e11 or so and the next ones return, losing their digits.
    """
    slack = box.slack
    meant = where(slack.low < slack.high, low + slack.low, high - slack.high)
    is_near = minimum(slack.low, slack.high) < 1.0
    return where(is_near & (abs(meant - value) > PARTED * (1.0 + abs(value))), meant, value)


def _grow(sides: Sides, length: Real, by: Sides) -> Sides:
    return Sides(sides.low * (1.0 + length * by.low), sides.high * (1.0 + length * by.high))
