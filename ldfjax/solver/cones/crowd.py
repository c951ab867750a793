"""Many boxes on one variable, carried as the tightest of them with the sum of their multipliers.

A bound that lies `behind` the tightest, whose slack is `s`, has the nearness `s / (s + behind)`. On
the central path multipliers go as nearness, so `s` times their sum is the barrier parameter times
the summed nearness. The path is thus that of all the bounds, at a few operations for each.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.cones import box
from ldfjax.solver.cones.box import Box, BoxStep
from ldfjax.solver.problem import Sides


class Crowd(NamedTuple):
    """Sums over the bounds on each side."""

    nearness: Sides
    squares: Sides  # of nearness


class CrowdScaling(NamedTuple):
    inverse: Sides  # 1 / complementarity
    over_slack: Sides
    pace: Sides  # how fast the harmonic sum of the slacks changes, relative to the tightest


def alone(zero: Real) -> Crowd:
    ones = Sides(zero + 1.0, zero + 1.0)
    return Crowd(ones, ones)


def member(slack: Sides, behind: Sides) -> Crowd:
    """One box's term of the sums."""
    low, high = slack.low + behind.low, slack.high + behind.high
    both = 1.0 / (low * high)
    near = Sides(slack.low * high * both, slack.high * low * both)
    return Crowd(near, Sides(near.low * near.low, near.high * near.high))


def join(a: Crowd, b: Crowd) -> Crowd:
    return Crowd(
        Sides(a.nearness.low + b.nearness.low, a.nearness.high + b.nearness.high),
        Sides(a.squares.low + b.squares.low, a.squares.high + b.squares.high),
    )


def centred(alone: Box, crowd: Crowd) -> Box:
    """Carry a box from its own central path to that of its crowd."""
    return Box(alone.slack, _times(alone.price, crowd.nearness))


def multipliers(tightest: Box, crowd: Crowd, behind: Sides) -> Sides:
    """One box's share of the summed multipliers."""
    return _times(
        _times(tightest.price, _inverse(crowd.nearness)), member(tightest.slack, behind).nearness
    )


def complementarity(tightest: Box, crowd: Crowd) -> Sides:
    return _times(box.complementarity(tightest), _inverse(crowd.nearness))


def scale(tightest: Box, crowd: Crowd) -> CrowdScaling:
    plain, pace = box.scale(tightest), _times(crowd.squares, _inverse(crowd.nearness))
    return CrowdScaling(_times(plain, crowd.nearness), _times(plain, tightest.price), pace)


def curvature(tightest: Box, scaling: CrowdScaling) -> Real:
    low, high = _times(_times(tightest.price, scaling.over_slack), scaling.pace)
    return low + high


def corrected_aim(scaling: CrowdScaling, barrier: Real, trial: BoxStep, trust: Real) -> Sides:
    paced = BoxStep(_times(trial.slack, scaling.pace), trial.price)
    return box.corrected_aim(scaling.inverse, barrier, paced, trust)


def step(scaling: CrowdScaling, goal: Sides, change: Real) -> BoxStep:
    """What a `change` of the variable does to the tightest slacks and the summed multipliers."""
    slack = Sides(change * scaling.over_slack.low, -change * scaling.over_slack.high)
    low, high = _times(slack, scaling.pace)
    return BoxStep(slack, Sides(goal.low - 1.0 - low, goal.high - 1.0 - high))


def _times(a: Sides, b: Sides) -> Sides:
    return Sides(a.low * b.low, a.high * b.high)


def _inverse(a: Sides) -> Sides:
    both = 1.0 / (a.low * a.high)
    return Sides(both * a.high, both * a.low)
