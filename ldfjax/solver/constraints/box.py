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
    dual: Sides


class BoxStep(NamedTuple):
    slack: Sides
    dual: Sides


def start(low: Real, high: Real, barrier: Real, most: Real) -> tuple[Real, Box]:
    """A value well inside the bounds and near zero, on the central path at `barrier`.

    It keeps at `most` that distance from a bound.
    """
    margin = minimum(0.5 * (high - low), most)
    value = minimum(maximum(low + margin, 0.0), high - margin)
    slack = Sides(maximum(value - low, margin), maximum(high - value, margin))
    return value, Box(slack, Sides(barrier / slack.low, barrier / slack.high))


def complementarity(box: Box) -> Sides:
    """Slack times multiplier. On the central path both equal the barrier parameter."""
    return Sides(box.slack.low * box.dual.low, box.slack.high * box.dual.high)


def scale(box: Box) -> Sides:
    """The reciprocals of `complementarity`, which every later formula needs."""
    product = complementarity(box)
    both = 1.0 / (product.low * product.high)
    return Sides(both * product.high, both * product.low)


def curvature(box: Box, scaling: Sides) -> Real:
    """Σ multiplier / slack."""
    low, high = box.dual
    return low * low * scaling.low + high * high * scaling.high


def affine_rhs(scaling: Sides, barrier: Real) -> Sides:
    """The right-hand side of complementarity: the factors by which it must change."""
    return Sides(barrier * scaling.low, barrier * scaling.high)


def combined_rhs(scaling: Sides, barrier: Real, affine: BoxStep, weight: Real) -> Sides:
    """Mehrotra's correction: allow for `weight` times the affine step's second-order term."""
    return Sides(
        barrier * scaling.low - weight * affine.slack.low * affine.dual.low,
        barrier * scaling.high - weight * affine.slack.high * affine.dual.high,
    )


def net_dual(box: Box, rhs: Sides) -> Real:
    """The lower multiplier less the upper after the step, were the variable to stay put."""
    return box.dual.low * rhs.low - box.dual.high * rhs.high


def step(box: Box, scaling: Sides, rhs: Sides, change: Real) -> BoxStep:
    """What a `change` of the variable does to the slacks and multipliers."""
    low, high = change * box.dual.low * scaling.low, -change * box.dual.high * scaling.high
    return BoxStep(Sides(low, high), Sides(rhs.low - 1.0 - low, rhs.high - 1.0 - high))


def inverse_max_step(by: BoxStep) -> tuple[Real, Real]:
    """One over the length at which a slack, and at which a multiplier, would hit zero."""
    return -minimum(by.slack.low, by.slack.high), -minimum(by.dual.low, by.dual.high)


def advance(box: Box, by: BoxStep, primal: Real, dual: Real) -> Box:
    return Box(_grow(box.slack, primal, by.slack), _grow(box.dual, dual, by.dual))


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
