"""When to stop, and with which status."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, where, zeros_like
from ldfjax.solver.ipm import certificates, settings
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.problem import Certificate, Outcome
from ldfjax.solver.status import Status

RUNNING = -1.0
_OK, _INFEASIBLE = float(Status.OK), float(Status.INFEASIBLE)
_UNBOUNDED, _NOT_CONVERGED = float(Status.UNBOUNDED), float(Status.NOT_CONVERGED)
_FINITE = 1e300


class Progress(NamedTuple):
    status: Real
    iterations: Real
    steps: Real  # since the start or the restart; −1 asks the driver for the starting point
    restarts: Real
    is_warm: Real  # 1 while the solve follows a guess
    has_ray: Real  # 1 once the cost has fallen without end. The driver then leaves the cost out.
    wasted: Real  # the iterations before a dropped guess or a ray, which no limit counts
    barrier: Real  # where on the central path the solve is to end
    late_steps: Real  # how many iterates have been near the final gap
    settled_steps: Real  # how many iterates in a row have been feasible, and at the final gap
    cost: Real


class Path(NamedTuple):
    """What a problem's size says of its central path."""

    degree: Real  # the gap of the core over the barrier parameter
    first_barrier: Real
    warm_barrier: Real
    last_barrier: Real  # per unit of turnover
    idle_turnover: Real  # the least that counts if no money changes hands


def degree(buses: int, voltage_weight: Real, offer_weights: Real) -> Real:
    """The gap over the barrier parameter on the central path. A rating counts twice, like a box."""
    return 2.0 * (buses * (1.0 + voltage_weight) + offer_weights)


def central_path(core: Real, whole: Real, batteries: int, periods: int) -> Path:
    """`core` and `whole` are the degrees after folding and before it."""
    least = settings.HORIZON_DEGREE * periods * (batteries > 0)
    counted = whole + (least - whole) * (least > whole)
    first, warm = settings.FIRST_GAP * periods / core, settings.WARM_GAP * periods / core
    return Path(core, first, warm, settings.GAP / counted, 1.0 * periods * (batteries > 0))


def begin(is_warm: Real) -> Progress:
    zero = zeros_like(is_warm)
    counts = zero - 1.0, zero - 1.0, zero, is_warm, zero, zero
    return Progress(zero + RUNNING, *counts, zero, zero, zero, zero)


def first_barrier(progress: Progress, least_barrier: Real, path: Path) -> Real:
    usual = where(progress.is_warm > 0.0, path.warm_barrier, path.first_barrier)
    return maximum(least_barrier, usual)


def check_termination(
    before: Progress,
    residuals: Residuals,
    certificate: Certificate,
    least_barrier: Real,
    path: Path,
    max_iterations: int,
    linear: bool,
) -> Progress:
    """Decide whether the iterate is an answer, a proof that there is none, or neither."""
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
    patient = before.settled_steps >= (0.0 if linear else settings.CENTRING_STEPS)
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
    iterations = before.iterations + 1.0

    spread = maximum(peaks.complementarity / barrier, peaks.inverse_complementarity * barrier)
    centred = spread - 1.0 <= settings.CENTRALITY
    out_of_time = iterations - before.wasted >= max_iterations
    done_centring = centred | out_of_time | (settled_steps > settings.CENTRING_STEPS)
    ceiling = _FINITE if linear else settings.DIVERGED
    sound = (sums.gap + sums.turnover < _FINITE) & (peaks.price < ceiling)
    patience = _FINITE if linear else settings.RESTART_AFTER
    sound = sound & ((before.steps < patience) | (before.restarts > 0.0))
    restarts = where(sound, before.restarts, before.restarts + 1.0)
    lost = restarts > (0.0 if linear else 1.0)

    status = where(out_of_time | lost, _NOT_CONVERGED, RUNNING)
    status = where(settled & dual_feasible & done_centring, _OK, status)
    status = where(certificates.is_unbounded(residuals), _UNBOUNDED, status)
    status = where(certificates.is_infeasible(residuals, certificate), _INFEASIBLE, status)
    steps, late_steps = where(sound, before.steps + 1.0, -1.0), where(sound, late_steps, 0.0)
    counts = iterations, steps, restarts, before.is_warm, before.has_ray, before.wasted
    now = Progress(status, *counts, barrier, late_steps, settled_steps, sums.cost)
    return _check_ray(_check_guess(now, centred), feasible)


def _check_guess(now: Progress, centred: Flag) -> Progress:
    """A guess may lead to the centred optimum, which is that of a cold start, and nowhere else."""
    is_answer = _has_status(now, _OK) & centred
    is_hopeful = (now.status < _OK) & (now.steps >= 0.0) & (now.steps < settings.WARM_STEPS)
    return _afresh(now, where(is_answer | is_hopeful, 0.0, now.is_warm) > 0.0, now.has_ray)


def _check_ray(now: Progress, feasible: Flag) -> Progress:
    """Beside a vast dispatch any shortfall looks like rounding. So seek an ordinary point too."""
    is_new = _has_status(now, _UNBOUNDED)
    status = where(feasible & (now.has_ray > 0.0), _UNBOUNDED, now.status)
    return _afresh(Progress(status, *now[1:]), is_new, where(is_new, 1.0, now.has_ray))


def _has_status(now: Progress, status: float) -> Flag:
    return (now.status >= status) & (now.status <= status)


def _afresh(now: Progress, chosen: Flag, has_ray: Real) -> Progress:
    """Ask for a cold start."""
    return Progress(
        where(chosen, RUNNING, now.status),
        now.iterations,
        where(chosen, -1.0, now.steps),
        where(chosen, 0.0, now.restarts),
        where(chosen, 0.0, now.is_warm),
        has_ray,
        where(chosen, now.iterations + 1.0, now.wasted),
        now.barrier,
        where(chosen, 0.0, now.late_steps),
        now.settled_steps,
        now.cost,
    )


def outcome(progress: Progress, room: Real) -> Outcome:
    """`room` is the least that the folded buses have."""
    status = where(room > 0.0, progress.status, _INFEASIBLE)
    return Outcome(status, progress.iterations, progress.barrier)
