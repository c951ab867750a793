"""A solve is a series of attempts, most often one. These rules are our own.

- A warm attempt that finds no centred minimum is followed by a cold one.
- If the model is not affine, one that diverges or takes too long is followed by a cautious one.
- If that fails too, *restoration* minimises the demand left unmet, as in IPOPT (Wächter and
  Biegler, 2006). If its minimum leaves some, the problem is locally infeasible.
- One that finds a profitable ray is followed by one without costs. If that finds a feasible point,
  the problem is unbounded.
- One that ends at a saddle point is followed by a *search*, whose costs are perturbed at first.
- So is one that ends at a local minimum under negative costs, and the cheapest is the answer.
"""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, where, zeros_like
from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.ipm.termination import Path, Progress, Verdict
from ldfjax.solver.problem import Offer, Outcome
from ldfjax.solver.status import RUNNING, Status

_OK, _INFEASIBLE = float(Status.OK), float(Status.INFEASIBLE)
_UNBOUNDED, _NOT_CONVERGED = float(Status.UNBOUNDED), float(Status.NOT_CONVERGED)
_COLLAPSED, _LOCALLY_INFEASIBLE = float(Status.COLLAPSED), float(Status.LOCALLY_INFEASIBLE)
_NONE = 1e300  # the cost of the best minimum, before there is one


class Attempt(NamedTuple):
    """Each flag is 1 or 0."""

    is_new: Real  # the driver has yet to make its starting point
    is_warm: Real
    is_cautious: Real
    ignores_cost: Real
    is_restoration: Real
    perturbation: Real  # which one its costs get: 0 for none, and then 1, 2...
    first_iteration: Real  # where the limit on iterations counts from
    best_cost: Real  # of the minima found so far


class Decision(NamedTuple):
    attempt: Attempt
    outcome: Outcome
    keeps_point: Flag  # whether the iterate is the answer, unless a later one is


class Perturbation(NamedTuple):
    common: Real  # of all reactive costs
    own: Real  # the most that each offer adds to that


def first_attempt(is_warm: Real) -> Attempt:
    zero = zeros_like(is_warm)
    return Attempt(zero + 1.0, is_warm, zero, zero, zero, zero, zero, zero + _NONE)


def no_outcome(zero: Real) -> Outcome:
    """Its iterations count the iterates after the first."""
    return Outcome(zero + RUNNING, zero - 1.0, zero)


def first_barrier(attempt: Attempt, least_barrier: Real, path: Path) -> Real:
    usual = where(attempt.is_warm > 0.0, path.warm_barrier, path.first_barrier)
    return maximum(least_barrier, usual)


def smoothing(attempt: Attempt, least_barrier: Real) -> Real:
    """Restoration must tell a little from nothing, and so has none."""
    return where(attempt.is_restoration > 0.0, 0.0, least_barrier)


def restoration_response(attempt: Attempt, is_affine: bool) -> Real:
    return attempt.is_restoration * (0.0 if is_affine else settings.RESTORATION_RESPONSE)


def is_last(attempt: Attempt, before: Outcome, least_barrier: Real, max_iterations: int) -> Flag:
    """An infinite barrier parameter marks a scenario that nobody wants solved."""
    is_late = before.iterations + 1.0 - attempt.first_iteration >= max_iterations
    return is_late | (least_barrier >= _NONE)


def decide(
    attempt: Attempt,
    before: Outcome,
    progress: Progress,
    verdict: Verdict,
    is_stable: Flag,
    residuals: Residuals,
    out_of_time: Flag,
    extra_starts: Real,
    is_affine: bool,
) -> Decision:
    """Go on, start again, or end with a status. A minimum counts only if it `is_stable`."""
    (sums, peaks), zero = residuals, zeros_like(attempt.is_new)
    is_warm, is_cold = attempt.is_warm > 0.0, attempt.is_warm <= 0.0
    is_search, is_restoration = attempt.perturbation > 0.0, attempt.is_restoration > 0.0
    has_cost = attempt.ignores_cost <= 0.0

    # A warm start may lead to the centred optimum, which a cold one reaches too, and nowhere else.
    is_optimum = verdict.is_minimum & has_cost & (is_cold | verdict.is_centred)
    found = is_optimum & is_stable
    is_best = found & (sums.cost < attempt.best_cost - settings.CHEAPER * sums.turnover)
    best_cost = where(is_best, sums.cost, attempt.best_cost)
    has_none = best_cost >= _NONE

    is_unbounded = verdict.is_feasible & (attempt.ignores_cost > attempt.is_restoration)
    is_decided = verdict.is_minimum | verdict.is_saddle | verdict.proves_infeasible | is_unbounded
    is_lost = _not(verdict.is_sound, zero) | (progress.steps > _patience(attempt, is_affine))
    is_over = is_decided | verdict.is_ray | is_lost | out_of_time

    has_many = is_optimum & (peaks.concavity > 0.0) & (peaks.subsidy > 0.0)
    wanted = where(is_search | has_many, zero + extra_starts, zero)
    wanted = where(has_cost, where(has_none & is_search, settings.ESCAPES, wanted), 0.0)
    wanted = where(has_none & verdict.is_saddle, settings.ESCAPES, wanted)
    searches = is_over & is_cold & (attempt.perturbation < wanted) & _not(is_unbounded, zero)
    goes_cold = is_over & is_warm & _not(found, zero)
    is_open = is_over & is_cold & _not(is_decided | is_search | is_restoration, zero)
    drops_cost = is_open & verdict.is_ray
    has_failed = is_open & _not(verdict.is_ray, zero) & (zero < (0.0 if is_affine else 1.0))
    takes_care = has_failed & (attempt.is_cautious <= 0.0) & _not(out_of_time, zero)
    restores = has_failed & (attempt.is_cautious > 0.0) & has_cost
    is_fresh = goes_cold | drops_cost | searches | restores
    ends = is_over & _not(is_fresh | takes_care, zero)

    falls_short = is_restoration & verdict.is_minimum & (sums.cost > settings.SHORTFALL * sums.gap)
    status = where(is_optimum, _COLLAPSED, zero + _NOT_CONVERGED)
    status = where(falls_short, _LOCALLY_INFEASIBLE, where(is_unbounded, _UNBOUNDED, status))
    status = where(has_none, where(verdict.proves_infeasible, _INFEASIBLE, status), _OK)
    iterations, keeps_point = before.iterations + 1.0, is_best | (ends & has_none)
    following = Attempt(
        where(is_fresh | takes_care, 1.0, zero),
        where(goes_cold, 0.0, attempt.is_warm),
        where(is_fresh, 0.0, where(takes_care, 1.0, attempt.is_cautious)),
        where(drops_cost | restores, 1.0, attempt.ignores_cost),
        where(restores, 1.0, attempt.is_restoration),
        where(searches, attempt.perturbation + 1.0, attempt.perturbation),
        where(is_fresh, iterations + 1.0, attempt.first_iteration),
        best_cost,
    )
    barrier = where(keeps_point, progress.barrier, before.barrier)
    return Decision(
        following, Outcome(where(ends, status, RUNNING), iterations, barrier), keeps_point
    )


def _patience(attempt: Attempt, is_affine: bool) -> Real:
    """How many steps an attempt may take."""
    steps = where(attempt.is_cautious > (-1.0 if is_affine else 0.0), _NONE, settings.RESTART_AFTER)
    steps = where(attempt.perturbation > 0.0, settings.PERTURBED_STEPS, steps)
    steps = where(attempt.is_restoration > 0.0, settings.RESTORATION_STEPS, steps)
    return where(attempt.is_warm > 0.0, settings.WARM_STEPS - 1.0, steps)


def unless_refuted(outcome: Outcome, margin: Real) -> Outcome:
    """`margin` is the least that presolve has found at a limit."""
    status = where(margin > 0.0, outcome.status, _INFEASIBLE)
    return Outcome(status, outcome.iterations, outcome.barrier)


def as_attempted(offer: Offer, attempt: Attempt) -> Offer:
    """Without its cost, where what is left to find out is whether anything is feasible."""
    cost = where(attempt.ignores_cost > 0.0, 0.0, offer.cost)
    curvature = where(attempt.is_restoration > 0.0, 0.0, offer.curvature)
    return Offer(offer.low, offer.high, cost, curvature, offer.span, offer.share, offer.direction)


def perturbation(attempt: Attempt, progress: Progress, path: Path) -> Perturbation:
    """It outweighs the barrier at first, and is gone before the end, so the minimum is a true one.

    Losses are concave most of all in reactive power. The first two searches push it all down and
    all up, and later ones push each offer its own way.
    """
    number, gap = attempt.perturbation, progress.gap / path.periods
    is_early = progress.gap > settings.LATE_GAP * path.degree * progress.barrier
    counts = (number > 0.0) & is_early & (gap > settings.PERTURBED_GAP)
    size = where(counts, settings.PERTURBATION * minimum(gap, 1.0), 0.0)
    size = where((number > 1.0) & (number < 4.0), size, -size)
    return Perturbation(where(number < 3.0, size, 0.0), where(number < 3.0, 0.25 * size, size))


def premium(by: Perturbation, offer: Offer, index: Any) -> Real:
    """What to add to an offer's price. Neighbours get different ones, to break any symmetry."""
    own = by.own * ((index * 37 % 64 - 31.5) / 32.0)
    return (by.common + own) * offer.direction.q + 0.1 * own * offer.direction.p


def _not(flag: Flag, zero: Real) -> Flag:
    return where(flag, 1.0, zero) <= 0.0
