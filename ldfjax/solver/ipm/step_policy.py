"""Where to aim and how far to step, with the strategies that recover a solve in trouble."""

from ldfjax.solver.arithmetic import Flag, Real, log, maximum, minimum, sqrt, where, zeros_like
from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.newton import Lengths, StepSize, Target
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.ipm.termination import Progress
from ldfjax.solver.kkt.blocks import INDEFINITE


def mehrotra_target(
    residuals: Residuals, progress: Progress, inverse_max_step: Lengths, last: Lengths, degree: Real
) -> Target:
    """Aim lower the farther the predictor could go. `last` is the length of the step before."""
    primal = 1.0 / maximum(inverse_max_step.primal, 1.0)
    dual = 1.0 / maximum(inverse_max_step.dual, 1.0)
    length, left = minimum(primal, dual), 1.0 - 0.5 * (primal + dual)
    before = minimum(last.primal, last.dual)
    retreat = should_retreat(progress, before, length, degree)
    least = where(is_cautious(progress), settings.CAUTIOUS_CENTRING, least_centring(residuals))
    centring = where(retreat, settings.RETREAT, left * left * left + least)
    distrust = (before < settings.SHORT_STEP) | has_sunk(residuals, progress)
    trusted = where(progress.is_warm > 0.0, settings.TRUSTED_WARM_STEP, settings.TRUSTED_STEP)
    trust = where(distrust, 0.0, minimum(length / trusted, 1.0))
    gap = maximum(centring * residuals.sums.gap, room_for_guess(residuals, progress, length))
    return Target(maximum(progress.barrier, gap / degree), trust)


def room_for_guess(residuals: Residuals, progress: Progress, length: Real) -> Real:
    """A short predictor shows that other bounds bind than in the guess, so back away from them."""
    left = residuals.peaks.primal * (1.0 - length) * (1.0 - length)
    room = minimum(settings.ROOM_PER_RESIDUAL * left, settings.MOST_ROOM)
    return where(progress.steps < settings.ROOMY_STEPS, progress.is_warm * room, 0.0)


def step_size(
    residuals: Residuals, progress: Progress, inverse_max_step: Lengths, degree: Real, linear: bool
) -> StepSize:
    """Take whole steps at first, and later only steps that every bound can follow.

    Among 100,000 bounds a handful would cut nearly every step short, so at first these fall behind
    instead. That can cycle, in about one solve of 600, and a common length cannot.
    """
    early = (progress.steps < settings.OWN_STEPS * log(degree)) & (progress.restarts < 1.0)
    whole = early | should_unjam(progress)
    # Quadratic costs and losses tie the two halves of a step together.
    tied = residuals.peaks.curvature > (0.0 if linear else -1.0)
    both = maximum(inverse_max_step.primal, inverse_max_step.dual)
    primal = where(whole, 0.0, where(tied, both, inverse_max_step.primal))
    dual = where(whole, 0.0, where(tied, both, inverse_max_step.dual))
    own = where(progress.is_warm > 0.0, settings.BLOCKED_WARM_MARGIN, settings.BLOCKED_OWN_MARGIN)
    margin = where(whole, own, settings.BLOCKED_MARGIN)
    fraction = 1.0 - least_centring(residuals) - margin * (1.0 - 1.0 / maximum(both, 1.0))
    length = Lengths(fraction / maximum(primal, fraction), fraction / maximum(dual, fraction))
    return StepSize(length, fraction)


def least_centring(residuals: Residuals) -> Real:
    share = maximum(settings.LATE_CENTRING * sqrt(residuals.sums.gap), settings.LEAST_CENTRING)
    return minimum(share, settings.FIRST_CENTRING)


def is_cautious(progress: Progress) -> Flag:
    """After a restart, stay near the central path, and take only steps that every bound can follow.

    Whole steps can throw a solve with losses to a point from which no step lessens the violation.
    """
    return progress.restarts > 0.0


def leak(residuals: Residuals, progress: Progress) -> Real:
    """A proximal term on the prices of a cautious solve: each bus responds by this much.

    Where many outputs or voltages are fixed, the linearised equations have no solution until the
    losses are right. Without the term, what they lack would set the prices.
    """
    peaks = residuals.peaks
    return where(is_cautious(progress), settings.LEAK * peaks.primal / (1.0 + peaks.price), 0.0)


def should_retreat(progress: Progress, before: Real, length: Real, degree: Real) -> Flag:
    """Go back up the central path after two very short steps.

    They mean that the multipliers must grow by orders of magnitude, as at the edge of feasibility.
    Going back lets them, where pressing on would stall. It can itself become a cycle, so a long
    solve presses on for a while regardless.
    """
    crowding = sqrt(minimum(zeros_like(length) + 1.0, settings.STALLED_BOUNDS / degree))
    product = maximum(before, settings.TINY_STEP) * length
    stalled = (before < settings.STALLED_STEP) & (product < settings.STALLED_PRODUCT * crowding)
    count = progress.steps
    return stalled & ((count < settings.PRESS_ON_FROM) | (count > settings.PRESS_ON_TO))


def should_unjam(progress: Progress) -> Flag:
    """A long solve that is still far from the end is jammed against a few bounds."""
    count = progress.steps
    return (count > settings.UNJAM_FROM) & (count < settings.UNJAM_TO) & (progress.late_steps < 1.0)


def has_sunk(residuals: Residuals, progress: Progress) -> Flag:
    """Complementarity far under its final value, as smoothing meets within a few steps.

    Its trial step is long, and Mehrotra's correction grows as the square of that: it would push the
    product lower still.
    """
    return residuals.peaks.inverse_complementarity * progress.barrier > settings.SUNK


def damping(progress: Progress) -> Real:
    """By how much more than usual to hold back the outputs that no bound is near.

    At the final gap they respond so strongly that rounding errors can keep a solve from settling:
    behind a rating of zero, beside a fixed voltage, or where the path's centre lies at infinity.
    """
    return where(progress.late_steps > settings.LINGERING_STEPS, settings.DAMPING, 1.0)


def curvature_floor(residuals: Residuals, progress: Progress, last: Lengths, linear: bool) -> Real:
    """Leave out negative curvature, which leads to saddle points, until the optimum is near.

    Without it the last steps would converge only linearly. A step that was cut short shows that the
    optimum is not so near: along a tie that only the batteries' wear breaks, it may be far off.
    """
    late = residuals.peaks.complementarity < settings.LATE_GAP * progress.barrier
    near = late & (residuals.peaks.primal < settings.NEAR_OPTIMUM)
    return where(near & (last.primal >= settings.FULL_STEP), 0.0 if linear else INDEFINITE, 0.0)
