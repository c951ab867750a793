"""How much to centre and to regularise a step, and how far to take it."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, where, zeros_like
from ldfjax.solver.models.three_phase.opf import attempts, settings
from ldfjax.solver.models.three_phase.opf.attempts import Barrier, Errors, Pace, Progress
from ldfjax.solver.models.three_phase.opf.limits import Aim

_FROZEN = 1e30  # a curvature at which no output moves


class Reach(NamedTuple):
    """One over the longest steps, and how the gap follows their lengths."""

    primal: Real
    dual: Real
    gap_by_primal: Real
    gap_by_dual: Real
    gap_by_both: Real


def primal_regularisation(at: Progress) -> Real:
    share = settings.PRIMAL_REGULARISATION * at.pace.damping + at.pace.convexification
    share = where(at.stage < attempts.FRESH, _FROZEN, share)
    return share * at.aims.money / (at.aims.power * at.aims.power)


def dual_regularisation(at: Progress) -> Real:
    """It is to be multiplied by the square of a limit's scale."""
    return settings.DUAL_REGULARISATION * at.pace.damping / at.aims.money


def centring(at: Progress, sums: Barrier, errors: Errors, affine: Reach) -> Aim:
    """Mehrotra's rule: the more of the gap the affine step could close, the lower the aim.

    A convexified step has a long way still to go along the limits, so the gap then waits for the
    dual residual. Otherwise the iterate would creep along them.
    """
    primal, dual = 1.0 / maximum(affine.primal, 1.0), 1.0 / maximum(affine.dual, 1.0)
    change = primal * (affine.gap_by_primal + dual * affine.gap_by_both) + dual * affine.gap_by_dual
    left, is_cautious = minimum(1.0 + change / sums.gap, 1.0), at.attempt >= attempts.CAUTIOUS
    share = maximum(left * left * left, where(is_cautious, settings.CAUTIOUS_CENTRING, 0.0))
    waiting = settings.GAP_PER_RESIDUAL * errors.dual * at.aims.money
    waiting = where(
        at.pace.convexification > 0.0, minimum(settings.WAITING * sums.gap, waiting), 0.0
    )
    barrier = maximum(share * sums.gap, waiting) / sums.degree
    is_linear = at.stage < attempts.FRESH
    correction = where((barrier < at.aims.barrier) | is_cautious | is_linear, 0.0, primal * dual)
    return Aim(where(is_linear, 0.0, maximum(barrier, at.aims.barrier)), correction)


def lengths(at: Progress, reach: Reach) -> tuple[Real, Real]:
    """The primal and the dual one. A cautious attempt has one for both."""
    most, is_linear = settings.TO_BOUNDARY, at.stage < attempts.FRESH
    both = where(at.attempt >= attempts.CAUTIOUS, maximum(reach.primal, reach.dual), 0.0)
    return (
        where(is_linear, 1.0, most / maximum(maximum(reach.primal, both), most)),
        where(is_linear, 1.0, most / maximum(maximum(reach.dual, both), most)),
    )


def may_step(at: Progress, excess: Real) -> Flag:
    """A step with the wrong inertia leads to no minimum. It is tried again with more curvature."""
    is_convex = attempts.is_at(at, attempts.UNDER_WAY) & (abs(excess) < 0.5)
    return attempts.is_at(at, attempts.LINEAR) | is_convex


def stepped(at: Progress, aim: Aim, has_moved: Flag) -> Progress:
    pace, gap = at.pace, aim.barrier / at.aims.money
    count = where(attempts.is_at(at, attempts.UNDER_WAY), 1.0, zeros_like(gap))
    has_moved, has_failed = has_moved & (count > 0.0), where(has_moved, 0.0, count) > 0.0
    is_late = has_moved & (aim.barrier <= at.aims.barrier)
    width = minimum(
        where(is_late, settings.NARROWING, 1.0) * pace.width, settings.KINK_PER_GAP * gap
    )

    first = maximum(settings.CONVEXIFICATION_PER_GAP * gap, settings.LEAST_CONVEXIFICATION)
    first = minimum(first, settings.FIRST_CONVEXIFICATION)
    more = maximum(settings.MORE_CONVEX * pace.convexification, first)
    less = settings.LESS_CONVEX * pace.convexification
    less = where(less < settings.DROPPED * first, 0.0, less)
    # Near the end, a wrong inertia or a residual that will not fall may be only rounding.
    is_noisy = (has_failed & (gap < settings.NOISY_GAP)) | (
        is_late & (pace.late_steps >= settings.LINGERING_STEPS)
    )
    after = Pace(
        pace.iterations + count,
        pace.steps + count,
        where(is_late, pace.late_steps + 1.0, pace.late_steps),
        where(has_moved, maximum(width, settings.KINK), pace.width),
        count * where(has_moved, less, more),
        where(
            is_noisy, minimum(settings.DAMPING * pace.damping, settings.MOST_DAMPING), pace.damping
        ),
    )
    stage = where(attempts.is_at(at, attempts.LINEAR), attempts.FRESH, at.stage)
    return Progress(at.status, at.attempt, stage, at.aims, after)
