"""How far a scenario has come, how it steps, and when it ends or starts again.

- A *warm* attempt that does not soon succeed is followed by a cold one.
- A *cold* one first solves the linear network, with every leg as its rated admittance.
- If it diverges or takes too long, *restoration* minimises the violation of the hard limits. If its
  minimum leaves some, the scenario is locally infeasible.
- Otherwise a *cautious* attempt follows, which stays near the central path.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, where, zeros_like
from ldfjax.solver.models.three_phase.opf import settings
from ldfjax.solver.models.three_phase.opf.limits import Aim
from ldfjax.solver.models.three_phase.opf.problem import Scales
from ldfjax.solver.problem import FAR
from ldfjax.solver.status import RUNNING, Status

WARM, COLD, RESTORATION, CAUTIOUS = 0.0, 1.0, 2.0, 3.0
NEW, LINEAR, FRESH, UNDER_WAY = 0.0, 1.0, 2.0, 3.0  # the stages of an attempt
_OK, _STUCK = float(Status.OK), float(Status.NOT_CONVERGED)
_INFEASIBLE = float(Status.LOCALLY_INFEASIBLE)
_FROZEN = 1e30  # a curvature at which no output moves


class Progress(NamedTuple):
    status: Real
    attempt: Real
    stage: Real
    steps: Real  # of this attempt
    iterations: Real  # of all
    late_steps: Real  # those that aimed at the final gap
    barrier: Real  # the final one
    power: Real
    money: Real
    width: Real  # of the loads' kinks
    convexification: Real


class Errors(NamedTuple):
    """The largest residuals, as shares of their scales."""

    primal: Real
    dual: Real
    total: Real  # unlike a maximum, it keeps a NaN


class Trade(NamedTuple):
    power: Real
    turnover: Real


class Barrier(NamedTuple):
    """What the limits add up to."""

    error: Real
    gap: Real
    degree: Real  # the gap over the barrier parameter, on the central path
    least: Real  # of the barrier parameters that each complementarity stands for
    most: Real
    penalties: Real
    force: Real  # the most that a hard limit's multiplier is worth, over the limit's scale


class Reach(NamedTuple):
    """One over the longest steps, and how the gap follows their lengths."""

    primal: Real
    dual: Real
    gap_by_primal: Real
    gap_by_dual: Real
    gap_by_both: Real


def beginning(given: Scales) -> Progress:
    zero = zeros_like(given.power)
    status = where(given.barrier < FAR, RUNNING, zero + _STUCK)
    return _begun(given, status, where(given.is_warm > 0.0, zero, COLD), zero)


def _begun(given: Scales, status: Real, attempt: Real, iterations: Real) -> Progress:
    zero, money = zeros_like(status), given.power * given.price
    width = where(attempt < COLD, settings.KINK_PER_GAP * given.f, zero + settings.WIDEST_KINK)
    return Progress(
        status, attempt, zero, zero, iterations, zero, zero, given.power, money, width, zero
    )


def is_running(at: Progress) -> Flag:
    return at.status <= RUNNING


def is_at(at: Progress, stage: float) -> Flag:
    return is_running(at) & (abs(at.stage - stage) < 0.5)


def is_restoration(at: Progress) -> Flag:
    return abs(at.attempt - RESTORATION) < 0.5


def with_stage(at: Progress, before: float, after: Real) -> Progress:
    status, attempt, stage, steps, iterations, late, barrier, power, money, width, convex = at
    stage = where(abs(stage - before) < 0.5, after, stage)
    return Progress(
        status, attempt, stage, steps, iterations, late, barrier, power, money, width, convex
    )


def first_barrier(at: Progress, given: Scales) -> Real:
    usual = where(at.attempt < COLD, given.f, given.c) * at.money
    return maximum(usual, where(is_restoration(at), 0.0, given.barrier))


def primal_regularisation(at: Progress, given: Scales) -> Real:
    share = where(at.stage < FRESH, _FROZEN, given.a + at.convexification)
    return share * at.money / (at.power * at.power)


def judged(
    at: Progress, given: Scales, errors: Errors, trade: Trade, sums: Barrier, max_iterations: int
) -> tuple[Progress, Flag]:
    """The scenario at its new scales, or ended. The flag tells whether it must start again."""
    power = maximum(given.power, trade.power)
    worth = settings.LEAST_TURNOVER * maximum(given.price * power, sums.force)
    money = maximum(trade.turnover + sums.penalties, worth)
    restores, exact = is_restoration(at), settings.GAP * money / sums.degree
    other = where(restores, settings.RESTORATION_GAP * sums.penalties / sums.degree, given.barrier)
    barrier = maximum(exact, other)

    lenience = where(
        at.late_steps > settings.LINGERING_STEPS, settings.LENIENCE, zeros_like(power) + 1.0
    )
    tolerance = where(restores, settings.RESTORATION_FEASIBILITY, lenience * settings.FEASIBILITY)
    spread = where(
        given.barrier > exact, lenience * settings.SMOOTHED_CENTRALITY, settings.CENTRALITY
    )
    spread = where(restores, 0.5, spread)
    is_centred = maximum(sums.most - barrier, barrier - sums.least) < spread * barrier
    is_met = maximum(maximum(errors.primal, errors.dual), sums.error) < tolerance
    is_sound = errors.total + sums.gap < 1e100
    is_sharp = restores | (at.width <= settings.KINK)
    is_done = is_sound & is_centred & is_met & is_sharp

    diverges = sums.force > settings.DIVERGED * given.price * power * where(
        at.attempt < CAUTIOUS, 1.0, zeros_like(power) + 1e4
    )
    is_lost = (where(is_sound, 0.0, power) > 0.0) | diverges | (at.steps >= _patience(at.attempt))
    falls_short = sums.penalties > settings.SHORTFALL * sums.gap
    verdict = where(restores, where(falls_short, _INFEASIBLE, zeros_like(power) + RUNNING), _OK)
    is_last = (is_lost & (at.attempt >= CAUTIOUS)) | (at.iterations >= max_iterations)
    status = where(is_done, verdict, where(is_last, _STUCK, zeros_like(power) + RUNNING))

    counts = is_at(at, UNDER_WAY)
    status = where(counts, status, at.status)
    after = Progress(
        status,
        at.attempt,
        at.stage,
        at.steps,
        at.iterations,
        at.late_steps,
        where(counts, barrier, at.barrier),
        where(counts, power, at.power),
        where(counts, money, at.money),
        at.width,
        at.convexification,
    )
    return after, counts & (status <= RUNNING) & (is_done | is_lost)


def _patience(attempt: Real) -> Real:
    steps = where(
        attempt < CAUTIOUS,
        settings.RESTORATION_STEPS,
        zeros_like(attempt) + settings.CAUTIOUS_STEPS,
    )
    return where(
        attempt < COLD,
        settings.WARM_STEPS,
        where(attempt < RESTORATION, settings.COLD_STEPS, steps),
    )


def next_attempt(at: Progress, given: Scales) -> Progress:
    return _begun(given, at.status, at.attempt + 1.0, at.iterations)


def centring(at: Progress, given: Scales, sums: Barrier, affine: Reach) -> Aim:
    """Mehrotra's rule: the more of the gap the affine step could close, the lower the aim."""
    primal, dual = 1.0 / maximum(affine.primal, 1.0), 1.0 / maximum(affine.dual, 1.0)
    change = primal * (affine.gap_by_primal + dual * affine.gap_by_both) + dual * affine.gap_by_dual
    left = minimum(1.0 + change / sums.gap, 1.0)
    is_cautious = at.attempt >= CAUTIOUS
    share = maximum(left * left * left, where(is_cautious, settings.CAUTIOUS_CENTRING, given.d))
    barrier = share * sums.gap / sums.degree
    correction = where((barrier < at.barrier) | is_cautious, 0.0, primal * dual)
    is_linear = at.stage < FRESH
    return Aim(
        where(is_linear, 0.0, maximum(barrier, at.barrier)), where(is_linear, 0.0, correction)
    )


def lengths(at: Progress, given: Scales, reach: Reach) -> tuple[Real, Real]:
    both = where((at.attempt >= CAUTIOUS) | (given.e < 0.0), maximum(reach.primal, reach.dual), 0.0)
    most, is_linear = abs(given.e), at.stage < FRESH
    return (
        where(is_linear, 1.0, most / maximum(maximum(reach.primal, both), most)),
        where(is_linear, 1.0, most / maximum(maximum(reach.dual, both), most)),
    )


def may_step(at: Progress, excess: Real) -> Flag:
    """A step with the wrong inertia leads to no minimum. It is tried again with more curvature."""
    return is_at(at, LINEAR) | (is_at(at, UNDER_WAY) & (abs(excess) < 0.5))


def stepped(at: Progress, aim: Aim, has_moved: Flag) -> Progress:
    count = where(is_at(at, UNDER_WAY), 1.0, zeros_like(at.steps))
    has_moved = has_moved & (count > 0.0)
    is_late = has_moved & (aim.barrier <= at.barrier)
    width = minimum(at.width, settings.KINK_PER_GAP * aim.barrier / at.money)
    width = maximum(
        where(is_late, minimum(width, settings.NARROWING * at.width), width), settings.KINK
    )
    more = maximum(settings.MORE_CONVEX * at.convexification, settings.FIRST_CONVEXIFICATION)
    return Progress(
        at.status,
        at.attempt,
        where(is_at(at, LINEAR), FRESH, at.stage),
        at.steps + count,
        at.iterations + count,
        where(is_late, at.late_steps + 1.0, at.late_steps),
        at.barrier,
        at.power,
        at.money,
        where(has_moved, width, at.width),
        count * where(has_moved, settings.LESS_CONVEX * at.convexification, more),
    )
