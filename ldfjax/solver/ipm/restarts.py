"""A solve is a series of attempts, most often one. These rules are our own.

the attempt                          is followed by
warm, and finds no centred minimum   a cold one
diverges, or takes too long          a cautious one, once, if the model is not affine
finds a profitable ray               one without costs: the ray is a proof if that is feasible
ends at a saddle point               one with perturbed costs, which leads away from it
finds one of many local minima       a few such, of which the cheapest is the answer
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
_NONE = 1e300  # the cost of the best minimum, before there is one


class Attempt(NamedTuple):
    """Each flag is 1 or 0."""

    is_new: Real  # the driver has yet to make its starting point
    is_warm: Real
    is_cautious: Real
    ignores_cost: Real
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
    return Attempt(zero + 1.0, is_warm, zero, zero, zero, zero, zero + _NONE)


def no_outcome(zero: Real) -> Outcome:
    """Its iterations count the iterates after the first."""
    return Outcome(zero + RUNNING, zero - 1.0, zero)


def first_barrier(attempt: Attempt, least_barrier: Real, path: Path) -> Real:
    usual = where(attempt.is_warm > 0.0, path.warm_barrier, path.first_barrier)
    return maximum(least_barrier, usual)


def is_last(attempt: Attempt, before: Outcome, least_barrier: Real, max_iterations: int) -> Flag:
    """An infinite barrier parameter marks a scenario that nobody wants solved."""
    is_late = before.iterations + 1.0 - attempt.first_iteration >= max_iterations
    return is_late | (least_barrier >= _NONE)


def decide(
    attempt: Attempt,
    before: Outcome,
    progress: Progress,
    verdict: Verdict,
    residuals: Residuals,
    out_of_time: Flag,
    extra_starts: Real,
    is_affine: bool,
) -> Decision:
    """Go on, start again, or end with a status."""
    (sums, peaks), zero = residuals, zeros_like(attempt.is_new)
    is_warm, is_cold = attempt.is_warm > 0.0, attempt.is_warm <= 0.0
    is_search, is_plain = attempt.perturbation > 0.0, attempt.perturbation <= 0.0
    iterations = before.iterations + 1.0

    # A warm start may lead to the centred optimum, which a cold one reaches too, and nowhere else.
    found = verdict.is_minimum & (is_cold | verdict.is_centred) & (attempt.ignores_cost <= 0.0)
    is_best = found & (sums.cost < attempt.best_cost - settings.CHEAPER * sums.turnover)
    best_cost = where(is_best, sums.cost, attempt.best_cost)

    may_take_care = is_cold & is_plain & (attempt.is_cautious <= (-1.0 if is_affine else 0.0))
    patience = where(is_search, settings.PERTURBED_STEPS, zero + _NONE)
    patience = where(may_take_care, settings.RESTART_AFTER, patience)
    patience = where(is_warm, settings.WARM_STEPS - 1.0, patience)
    is_lost = _not(verdict.is_sound, zero) | (progress.steps > patience)
    is_unbounded = verdict.is_feasible & (attempt.ignores_cost > 0.0)
    is_proof = verdict.proves_infeasible | verdict.is_ray | is_unbounded
    is_over = verdict.is_minimum | verdict.is_saddle | is_proof | is_lost | out_of_time

    has_many = (peaks.concavity > 0.0) & (peaks.subsidy > 0.0)
    wanted = where(is_search | (found & has_many), zero + extra_starts, zero)
    wanted = where((best_cost >= _NONE) & (is_search | verdict.is_saddle), settings.ESCAPES, wanted)
    is_undecided = is_cold & is_plain & _not(verdict.proves_infeasible | found, zero)
    goes_cold = is_warm & is_over & _not(found, zero)
    drops_cost = is_undecided & verdict.is_ray
    takes_care = is_undecided & may_take_care & is_lost & _not(is_proof | out_of_time, zero)
    searches = is_cold & is_over & (attempt.perturbation < wanted) & (attempt.ignores_cost <= 0.0)
    is_fresh = goes_cold | drops_cost | searches

    status = where(is_unbounded, _UNBOUNDED, zero + _NOT_CONVERGED)
    status = where(verdict.proves_infeasible, _INFEASIBLE, status)
    status = where(best_cost < _NONE, _OK, status)
    ends = is_over & _not(is_fresh | takes_care, zero)
    following = Attempt(
        where(is_fresh | takes_care, 1.0, zero),
        where(goes_cold, 0.0, attempt.is_warm),
        where(is_fresh, 0.0, where(takes_care, 1.0, attempt.is_cautious)),
        where(drops_cost, 1.0, attempt.ignores_cost),
        where(searches, attempt.perturbation + 1.0, attempt.perturbation),
        where(is_fresh, iterations + 1.0, attempt.first_iteration),
        best_cost,
    )
    keeps_point = is_best | (ends & (best_cost >= _NONE))
    barrier = where(keeps_point, progress.barrier, before.barrier)
    return Decision(
        following, Outcome(where(ends, status, RUNNING), iterations, barrier), keeps_point
    )


def unless_refuted(outcome: Outcome, margin: Real) -> Outcome:
    """`margin` is the least that presolve has found at a limit."""
    status = where(margin > 0.0, outcome.status, _INFEASIBLE)
    return Outcome(status, outcome.iterations, outcome.barrier)


def as_attempted(offer: Offer, attempt: Attempt) -> Offer:
    """After a ray, what is left to find out is whether anything is feasible."""
    cost = where(attempt.ignores_cost > 0.0, 0.0, offer.cost)
    return Offer(
        offer.low, offer.high, cost, offer.curvature, offer.span, offer.share, offer.direction
    )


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
