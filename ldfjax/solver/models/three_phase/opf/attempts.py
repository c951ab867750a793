"""How far a scenario has come, and when it ends or starts again.

- A *warm* attempt that does not soon succeed is followed by a cold one.
- A *cold* one first solves the linear network, with every leg as its rated admittance.
- If it diverges or takes too long, *restoration* minimises the violation of the hard limits, as in
  IPOPT (Wächter and Biegler, 2006). If its minimum leaves some, the scenario is locally infeasible.
- Otherwise a *cautious* attempt follows, which stays near the central path.
- Where a load's curve jumps, the optimum of each side may lie on the other. An attempt in which a
  leg so *hunts* is repeated, with limits that hold the leg on one side.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, where, zeros_like
from ldfjax.solver.models.three_phase.opf import settings
from ldfjax.solver.models.three_phase.opf.problem import Scales
from ldfjax.solver.problem import FAR
from ldfjax.solver.status import RUNNING, Status

WARM, COLD, RESTORATION, CAUTIOUS = 0.0, 1.0, 2.0, 3.0
NEW, LINEAR, FRESH, UNDER_WAY = 0.0, 1.0, 2.0, 3.0  # the stages of an attempt
_OK, _STUCK = float(Status.OK), float(Status.NOT_CONVERGED)
_INFEASIBLE = float(Status.LOCALLY_INFEASIBLE)


class Aims(NamedTuple):
    barrier: Real  # the final one
    power: Real  # what is traded,
    money: Real  # and for how much


class Pace(NamedTuple):
    """What each step changes."""

    iterations: Real  # of all attempts
    steps: Real  # of this one
    late_steps: Real  # those that aimed at the final barrier parameter
    width: Real  # of the loads' kinks
    convexification: Real
    damping: Real  # a factor on the regularisation


class Progress(NamedTuple):
    status: Real
    attempt: Real
    stage: Real
    aims: Aims
    pace: Pace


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


def beginning(given: Scales) -> Progress:
    zero = zeros_like(given.power)
    status = where(given.barrier < FAR, RUNNING, zero + _STUCK)
    return _begun(given, status, where(given.is_warm > 0.0, WARM, zero + COLD), zero)


def next_attempt(at: Progress, given: Scales, is_repeated: Flag) -> Progress:
    attempt = where(is_repeated, maximum(at.attempt, COLD), at.attempt + 1.0)
    return _begun(given, at.status, attempt, at.pace.iterations)


def _begun(given: Scales, status: Real, attempt: Real, iterations: Real) -> Progress:
    zero = zeros_like(status)
    width = where(attempt < COLD, settings.KINK_PER_GAP * settings.WARM_GAP, settings.WIDEST_KINK)
    aims = Aims(zero, given.power, given.power * given.price)
    return Progress(
        status, attempt, zero, aims, Pace(iterations, zero, zero, width, zero, zero + 1.0)
    )


def is_running(at: Progress) -> Flag:
    return at.status <= RUNNING


def is_at(at: Progress, stage: float) -> Flag:
    return is_running(at) & (abs(at.stage - stage) < 0.5)


def is_restoration(at: Progress) -> Flag:
    return abs(at.attempt - RESTORATION) < 0.5


def with_stage(at: Progress, before: float, after: Real) -> Progress:
    stage = where(abs(at.stage - before) < 0.5, after, at.stage)
    return Progress(at.status, at.attempt, stage, at.aims, at.pace)


def first_barrier(at: Progress, given: Scales) -> Real:
    usual = where(at.attempt < COLD, settings.WARM_GAP, settings.FIRST_GAP) * at.aims.money
    return maximum(usual, where(is_restoration(at), 0.0, given.barrier))


def aims_of(at: Progress, given: Scales, trade: Trade, sums: Barrier) -> Aims:
    power = maximum(given.power, trade.power)
    least = settings.LEAST_TURNOVER * maximum(given.price * power, sums.force)
    money = maximum(trade.turnover + sums.penalties, least)
    asked = settings.RESTORATION_GAP * sums.penalties / sums.degree
    asked = where(is_restoration(at), asked, given.barrier)
    return Aims(maximum(settings.GAP * money / sums.degree, asked), power, money)


def judged(
    at: Progress, given: Scales, aims: Aims, errors: Errors, sums: Barrier, max_iterations: int
) -> tuple[Progress, Flag]:
    """The scenario with new aims, and perhaps ended. The flag tells whether it must start again."""
    zero, restores = zeros_like(at.status), is_restoration(at)
    is_wild = (errors.total > 0.0) | (at.pace.convexification > settings.MOST_CONVEXIFICATION)
    is_done = (errors.total <= 0.0) & _has_converged(at, given, aims, errors, sums)
    most = where(at.attempt < CAUTIOUS, settings.DIVERGED, zero + settings.CAUTIOUS_DIVERGED)
    diverges = sums.force > most * given.price * aims.power
    is_lost = is_wild | diverges | (at.pace.steps >= _patience(at.attempt))

    falls_short = sums.penalties > settings.SHORTFALL * sums.gap
    verdict = where(restores, where(falls_short, _INFEASIBLE, zero + RUNNING), _OK)
    is_last = (is_lost & (at.attempt >= CAUTIOUS)) | (at.pace.iterations >= max_iterations)
    status = where(is_done, verdict, where(is_last, _STUCK, zero + RUNNING))
    after = Progress(status, at.attempt, at.stage, aims, at.pace)
    return after, (status <= RUNNING) & (is_done | is_lost)


def _has_converged(at: Progress, given: Scales, aims: Aims, errors: Errors, sums: Barrier) -> Flag:
    one, restores = zeros_like(at.status) + 1.0, is_restoration(at)
    lenience = where(at.pace.late_steps > settings.LINGERING_STEPS, settings.LENIENCE, one)
    tolerance = where(restores, settings.RESTORATION_FEASIBILITY, lenience * settings.FEASIBILITY)
    spread = lenience * settings.SMOOTHED_CENTRALITY
    spread = where(restores | (aims.barrier > given.barrier), settings.CENTRALITY, spread)
    return (
        (maximum(maximum(errors.primal, errors.dual), sums.error) < tolerance)
        & (maximum(sums.most - aims.barrier, aims.barrier - sums.least) < spread * aims.barrier)
        & (restores | (at.pace.width <= settings.KINK))
    )


def _patience(attempt: Real) -> Real:
    steps = where(
        attempt < CAUTIOUS, settings.COLD_STEPS, zeros_like(attempt) + settings.CAUTIOUS_STEPS
    )
    return where(attempt < COLD, settings.WARM_STEPS, steps)


def counts_crossings(at: Progress) -> Flag:
    is_sharp = at.pace.width < settings.HUNTING_WIDTH
    return is_at(at, UNDER_WAY) & is_sharp & (abs(at.attempt - RESTORATION) > 0.5)


def holds(at: Progress, crossings: Real, saving: Real) -> Flag:
    """Whether to hold a leg on the side that it has just reached, with this saving.

    The cheaper side has the minimum, if it has any feasible point. So a cautious attempt, which
    follows a failure, tries the other.
    """
    return (crossings >= settings.HUNTING) & (where(at.attempt < CAUTIOUS, saving, -saving) >= 0.0)
