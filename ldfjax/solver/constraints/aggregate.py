"""Many boxes on one variable, carried as the tightest of them with the sum of their multipliers.

A bound at `offset` beyond the tightest, whose slack is `s`, has the ratio `s / (s + offset)`.
On the central path multipliers go as these ratios, so `s` times their sum is the barrier parameter
times the summed ratios. The path is thus that of all the bounds, at a few operations for each.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.constraints import box
from ldfjax.solver.constraints.box import Box, BoxStep
from ldfjax.solver.problem import Sides


class Aggregate(NamedTuple):
    """Sums over the bounds on each side."""

    ratios: Sides
    squares: Sides  # of the ratios


class AggregateScaling(NamedTuple):
    inverse: Sides  # 1 / complementarity
    over_slack: Sides
    mean_ratio: Sides  # by multiplier: the harmonic sum of the slacks changes this much more slowly


def single(zero: Real) -> Aggregate:
    ones = Sides(zero + 1.0, zero + 1.0)
    return Aggregate(ones, ones)


def term(slack: Sides, offset: Sides) -> Aggregate:
    """One box's term of the sums."""
    low, high = slack.low + offset.low, slack.high + offset.high
    both = 1.0 / (low * high)
    ratio = Sides(slack.low * high * both, slack.high * low * both)
    return Aggregate(ratio, _times(ratio, ratio))


def add(a: Aggregate, b: Aggregate) -> Aggregate:
    return Aggregate(
        Sides(a.ratios.low + b.ratios.low, a.ratios.high + b.ratios.high),
        Sides(a.squares.low + b.squares.low, a.squares.high + b.squares.high),
    )


def centred(alone: Box, total: Aggregate) -> Box:
    """Carry a box from its own central path to that of the aggregate."""
    return Box(alone.slack, _times(alone.dual, total.ratios))


def duals(tightest: Box, total: Aggregate, offset: Sides) -> Sides:
    """One box's share of the summed multipliers."""
    return _times(
        _times(tightest.dual, _inverse(total.ratios)), term(tightest.slack, offset).ratios
    )


def complementarity(tightest: Box, total: Aggregate) -> Sides:
    return _times(box.complementarity(tightest), _inverse(total.ratios))


def scale(tightest: Box, total: Aggregate) -> AggregateScaling:
    plain, mean = box.scale(tightest), _times(total.squares, _inverse(total.ratios))
    return AggregateScaling(_times(plain, total.ratios), _times(plain, tightest.dual), mean)


def curvature(tightest: Box, scaling: AggregateScaling) -> Real:
    low, high = _times(_times(tightest.dual, scaling.over_slack), scaling.mean_ratio)
    return low + high


def combined_rhs(scaling: AggregateScaling, barrier: Real, affine: BoxStep, weight: Real) -> Sides:
    harmonic = BoxStep(_times(affine.slack, scaling.mean_ratio), affine.dual)
    return box.combined_rhs(scaling.inverse, barrier, harmonic, weight)


def step(scaling: AggregateScaling, rhs: Sides, change: Real) -> BoxStep:
    """What a `change` of the variable does to the tightest slacks and the summed multipliers."""
    slack = Sides(change * scaling.over_slack.low, -change * scaling.over_slack.high)
    low, high = _times(slack, scaling.mean_ratio)
    return BoxStep(slack, Sides(rhs.low - 1.0 - low, rhs.high - 1.0 - high))


def _times(a: Sides, b: Sides) -> Sides:
    return Sides(a.low * b.low, a.high * b.high)


def _inverse(a: Sides) -> Sides:
    both = 1.0 / (a.low * a.high)
    return Sides(both * a.high, both * a.low)
