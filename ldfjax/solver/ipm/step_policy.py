"""How much to centre and how far to step, with the strategies that recover a solve in trouble."""

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, sqrt, where, zeros_like
from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.newton import Centring, Lengths, StepSize
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.ipm.restarts import Attempt
from ldfjax.solver.ipm.termination import Path, Progress
from ldfjax.solver.kkt.blocks import INDEFINITE


def centring(
    residuals: Residuals,
    attempt: Attempt,
    progress: Progress,
    inverse_max_step: Lengths,
    last: Lengths,
    path: Path,
) -> Centring:
    """Mehrotra's rule: the farther the affine step could go, the smaller σ.

    A cautious attempt stays nearer the central path. `last` is the length of the step before.
    """
    primal = 1.0 / maximum(inverse_max_step.primal, 1.0)
    dual = 1.0 / maximum(inverse_max_step.dual, 1.0)
    length, left = minimum(primal, dual), 1.0 - 0.5 * (primal + dual)
    before = minimum(last.primal, last.dual)
    retreat = should_retreat(progress, before, length, path.degree)
    least = where(attempt.is_cautious > 0.0, settings.CAUTIOUS_CENTRING, least_centring(residuals))
    sigma = where(retreat, settings.RETREAT, left * left * left + least)
    distrust = (before < settings.SHORT_STEP) | has_sunk(residuals, progress)
    trusted = where(attempt.is_warm > 0.0, settings.TRUSTED_WARM_STEP, settings.TRUSTED_STEP)
    correction = where(distrust, 0.0, minimum(length / trusted, 1.0))
    gap = maximum(
        sigma * residuals.sums.gap, attempt.is_warm * warm_gap(residuals, progress, length)
    )
    return Centring(maximum(progress.barrier, gap / path.degree), correction)


def warm_gap(residuals: Residuals, progress: Progress, length: Real) -> Real:
    """A short affine step shows that other bounds bind than at the start, so back away."""
    left = residuals.peaks.primal * (1.0 - length) * (1.0 - length)
    gap = minimum(settings.GAP_PER_RESIDUAL * left, settings.WIDEST_WARM_GAP)
    return where(progress.steps < settings.WIDENING_STEPS, gap, 0.0)


def step_size(
    residuals: Residuals,
    attempt: Attempt,
    progress: Progress,
    inverse_max_step: Lengths,
    path: Path,
    is_affine: bool,
) -> StepSize:
    """Take whole steps at first, and later only steps that every bound can follow.

    Among 100,000 bounds a handful would cut nearly every step short, so at first these fall behind
    instead. That can cycle, in about one solve of 600, and a common length cannot. With losses it
    can also reach a point from which no step lessens the violation, so a cautious attempt never
    does it.
    """
    early = (progress.steps < path.own_steps) & (attempt.is_cautious <= 0.0)
    whole = early | should_unjam(progress)
    # Quadratic costs and losses tie the two halves of a step together.
    tied = residuals.peaks.curvature > (0.0 if is_affine else -1.0)
    both = maximum(inverse_max_step.primal, inverse_max_step.dual)
    primal = where(whole, 0.0, where(tied, both, inverse_max_step.primal))
    dual = where(whole, 0.0, where(tied, both, inverse_max_step.dual))
    own = where(attempt.is_warm > 0.0, settings.BLOCKED_WARM_MARGIN, settings.BLOCKED_OWN_MARGIN)
    margin = where(whole, own, settings.BLOCKED_MARGIN)
    fraction = 1.0 - least_centring(residuals) - margin * (1.0 - 1.0 / maximum(both, 1.0))
    length = Lengths(fraction / maximum(primal, fraction), fraction / maximum(dual, fraction))
    return StepSize(length, fraction)


def least_centring(residuals: Residuals) -> Real:
    share = maximum(settings.LATE_CENTRING * sqrt(residuals.sums.gap), settings.LEAST_CENTRING)
    return minimum(share, settings.FIRST_CENTRING)


def should_retreat(progress: Progress, before: Real, length: Real, degree: Real) -> Flag:
    """Go back up the central path after two very short steps.

    They mean that the multipliers must grow by orders of magnitude, as at the edge of feasibility.
    Going back lets them, where pressing on would stall. It can itself become a cycle, so a long
    solve presses on for a while regardless.
    """
    usual = sqrt(minimum(zeros_like(length) + 1.0, settings.STALLED_BOUNDS / degree))
    product = maximum(before, settings.TINY_STEP) * length
    stalled = (before < settings.STALLED_STEP) & (product < settings.STALLED_PRODUCT * usual)
    count = progress.steps
    return stalled & ((count < settings.PRESS_ON_FROM) | (count > settings.PRESS_ON_TO))


def should_unjam(progress: Progress) -> Flag:
    """A long solve that is still far from the end is jammed against a few bounds."""
    count = progress.steps
    return (count > settings.UNJAM_FROM) & (count < settings.UNJAM_TO) & (progress.late_steps < 1.0)


def has_sunk(residuals: Residuals, progress: Progress) -> Flag:
    """Complementarity far under its final value, as smoothing meets within a few steps.

    Its affine step is long, and Mehrotra's correction grows as the square of that: it would push
    the product lower still.
    """
    return residuals.peaks.inverse_complementarity * progress.barrier > settings.SUNK


def primal_regularisation(progress: Progress) -> Real:
    """By how much more than usual to hold back the outputs that no bound is near.

    At the final gap they respond so strongly that rounding errors can keep a solve from settling:
    behind a rating of zero, beside a fixed voltage, or where the path's centre lies at infinity.
    """
    return where(
        progress.late_steps > settings.LINGERING_STEPS, settings.PRIMAL_REGULARISATION, 1.0
    )


def dual_regularisation(residuals: Residuals, attempt: Attempt) -> Real:
    """A proximal term on the prices of a cautious attempt: each bus responds by this much.

    Where many outputs or voltages are fixed, the linearised equations have no solution until the
    losses are right. Without the term, what they lack would set the prices.
    """
    response = settings.DUAL_REGULARISATION * residuals.peaks.primal / (1.0 + residuals.peaks.price)
    return where(attempt.is_cautious > 0.0, response, 0.0)


def convexification(
    residuals: Residuals, progress: Progress, last: Lengths, is_stationary: Flag, is_convex: bool
) -> Real:
    """The least curvature in a step: zero, until the optimum is near.

    Negative curvature leads to saddle points, but without it the last steps would converge only
    linearly. A step that was cut short shows that the optimum is not so near: along a tie that only
    the batteries' wear breaks, it may be far off. A stationary point needs it to be told apart.
    """
    late = residuals.peaks.complementarity < settings.LATE_GAP * progress.barrier
    near = late & (residuals.peaks.primal < settings.NEAR_OPTIMUM)
    is_exact = is_stationary | (near & (last.primal >= settings.FULL_STEP))
    return where(is_exact, 0.0 if is_convex else INDEFINITE, 0.0)
