"""Whether an attempt has ended, and how. `restarts` decides what follows."""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, where
from ldfjax.solver.ipm import certificates, settings
from ldfjax.solver.ipm.newton import Lengths
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.problem import Farkas

_FINITE = 1e300


class Path(NamedTuple):
    """What a problem's size says of its central path."""

    degree: Real  # the gap of the presolved problem over the barrier parameter
    first_barrier: Real
    warm_barrier: Real
    last_barrier: Real  # per unit of turnover
    idle_turnover: Real  # the least that counts if no money changes hands
    periods: Real
    own_steps: Real  # the iterations in which each bound has a step length of its own


class LastStep(NamedTuple):
    length: Lengths
    inertia: Real  # of its KKT matrix, as in `kkt.blocks`
    min_curvature: Real  # negative if that matrix was the true Hessian


class Progress(NamedTuple):
    """How far one attempt has come."""

    steps: Real
    barrier: Real  # where on the central path it is to end
    late_steps: Real  # how many iterates have been near the final gap
    settled_steps: Real  # how many iterates in a row have been feasible, and at the final gap
    cost: Real
    gap: Real


class Verdict(NamedTuple):
    """What an iterate is."""

    is_feasible: Flag
    is_stationary: Flag  # it meets the first-order conditions
    is_centred: Flag
    is_minimum: Flag  # and the second-order ones
    is_saddle: Flag  # or breaks them. Neither is known until a step has used the true Hessian.
    proves_infeasible: Flag
    is_ray: Flag
    is_sound: Flag  # its numbers are still of use


def degree(buses: int, voltage_weight: Real, offer_weights: Real, far_ends: int = 0) -> Real:
    """The gap over the barrier parameter on the central path. A rating counts twice, like a box."""
    return 2.0 * (buses * (1.0 + voltage_weight) + offer_weights + far_ends)


def central_path(presolved: Real, whole: Real, batteries: int, periods: int, log: Any) -> Path:
    """`presolved` and `whole` are the degrees after presolve and before. `log` must take them."""
    least = settings.HORIZON_DEGREE * periods * (batteries > 0)
    counted = whole + (least - whole) * (least > whole)
    first, warm = settings.FIRST_GAP * periods / presolved, settings.WARM_GAP * periods / presolved
    idle, own_steps = 1.0 * periods * (batteries > 0), settings.OWN_STEPS * log(presolved)
    return Path(presolved, first, warm, settings.GAP / counted, idle, 1.0 * periods, own_steps)


def no_progress(zero: Real) -> Progress:
    return Progress(zero, zero, zero, zero, zero, zero + _FINITE)


def no_step(zero: Real) -> LastStep:
    return LastStep(Lengths(zero + 1.0, zero + 1.0), zero, zero)


def check_termination(
    before: Progress,
    last: LastStep,
    residuals: Residuals,
    farkas: Farkas,
    least_barrier: Real,
    path: Path,
    is_last: Flag,
    is_affine: bool,
) -> tuple[Progress, Verdict]:
    """Judge an iterate. If it `is_last`, it need not be centred."""
    sums, peaks = residuals
    turnover = where(sums.turnover < settings.NO_TURNOVER, path.idle_turnover, sums.turnover)
    turnover = minimum(maximum(turnover, settings.LEAST_TURNOVER), settings.MOST_TURNOVER)
    barrier = maximum(least_barrier, path.last_barrier * turnover)
    final_gap = path.degree * barrier

    # With smoothing, a dual residual well under the barrier is as good as none: where an output has
    # no bound at all, the path's centre lies at infinity and the residual never quite vanishes.
    # But while the cost still falls, it is a slight profit: follow it, and do not damp it.
    idle_gain = settings.SMOOTHED_GAIN * least_barrier + settings.GAP * sums.turnover
    steady = (least_barrier <= 0.0) | (before.cost - sums.cost <= idle_gain)
    # With losses a whole step leaves a residual too, which a few more steps remove.
    patient = before.settled_steps >= (0.0 if is_affine else settings.CENTRING_STEPS)
    slight = where(steady & patient, settings.SMOOTHED_DUAL_RESIDUAL * least_barrier, 0.0)
    dual_feasible = peaks.dual <= settings.FEASIBILITY * (1.0 + peaks.price) + slight
    feasible = (
        (peaks.primal <= settings.FEASIBILITY * (1.0 + peaks.output))
        & (sums.turnover >= 0.0)
        # Where the stand-in for an infinite bound holds the iterate, it solves another problem.
        & (maximum(peaks.output, peaks.extent) <= settings.VAST)
    )
    settled = feasible & (abs(sums.gap - final_gap) <= 0.5 * final_gap)
    late = (sums.gap < settings.LATE_GAP * final_gap) & steady
    late_steps = where(late, before.late_steps + 1.0, before.late_steps)
    settled_steps = where(settled, before.settled_steps + 1.0, 0.0)

    spread = maximum(peaks.complementarity / barrier, peaks.inverse_complementarity * barrier)
    centred = spread - 1.0 <= settings.CENTRALITY
    done_centring = centred | is_last | (settled_steps > settings.CENTRING_STEPS)
    stationary = settled & dual_feasible & done_centring
    is_tested = stationary & (last.min_curvature < 0.0)
    ceiling = _FINITE if is_affine else settings.DIVERGED
    verdict = Verdict(
        feasible,
        stationary,
        centred,
        (stationary & (peaks.concavity <= 0.0)) | (is_tested & (last.inertia <= 0.0)),
        is_tested & (peaks.concavity > 0.0) & (last.inertia > 0.0),
        certificates.is_infeasible(residuals, farkas),
        certificates.is_unbounded(residuals),
        (sums.gap + sums.turnover < _FINITE) & (peaks.price < ceiling),
    )
    return Progress(before.steps, barrier, late_steps, settled_steps, sums.cost, sums.gap), verdict


def after_step(now: Progress) -> Progress:
    return Progress(now.steps + 1.0, *now[1:])
