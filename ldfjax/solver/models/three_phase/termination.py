"""When the fixed point of the power flow has been reached, or will not be.

An iteration solves the linear network for the currents that the legs drew at the last voltages. At
first the matrix leaves the legs out, so that scenarios share its factors. A scenario that does not
settle so starts again, with its own loads in the matrix. That also holds a neutral that only loads
are joined to. A solution of low voltage repels the iteration, and so is never the answer.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, where
from ldfjax.solver.status import RUNNING, Status

MAX_ITERATIONS = 1_000  # at one setting of the controls. Within 0.1% of collapse it takes some 300.
_TOLERANCE = 1e-10  # of a leg's voltage, in pu of its rating
_CALM = 1e-5  # the step below which the controls read their instruments
_PATIENCE = 40.0  # iterations with the shared matrix
_WILD = 1e3  # a step that no converging scenario takes
_SMALL_CIRCLE = 1e-2
_MOST_ROUNDS = 200.0  # of the controls
_OK, _COLLAPSED, _STUCK = float(Status.OK), float(Status.COLLAPSED), float(Status.NOT_CONVERGED)


class Progress(NamedTuple):
    status: Real
    step: Real  # the last, or zero if the matrix has changed since
    age: Real  # iterations since it did
    swing: Real  # the largest step, once it should have settled
    rounds: Real
    has_own_matrix: Real


def beginning(zero: Real) -> Progress:
    return Progress(zero + RUNNING, zero, zero, zero, zero, zero)


def is_running(at: Progress) -> Flag:
    return at.status <= RUNNING


def is_calm(at: Progress, step: Real) -> Flag:
    return is_running(at) & (step <= _CALM)


def must_restart(at: Progress, step: Real) -> Flag:
    is_slow = (step > _WILD) | ((at.age >= _PATIENCE) & (step > _CALM))
    return is_running(at) & (at.has_own_matrix < 1.0) & (is_slow | (at.age >= 2.0 * _PATIENCE))


def advance(at: Progress, step: Real, has_moved: Real, max_iterations: int) -> Progress:
    """`step` is infinite for NaN, and `has_moved` is 1 if a control has."""
    # What is left of a geometric series
    is_near = (step <= 100.0 * _TOLERANCE) & (step * step <= _TOLERANCE * (at.step - step))
    is_lost = (at.has_own_matrix > 0.0) & ((step > _WILD) | (at.age >= max_iterations))
    # A load whose curve jumps may leave the iteration going round in small circles.
    swing = where(at.age > _PATIENCE, maximum(at.swing, step), step)
    failure = where(is_lost, where(swing > _SMALL_CIRCLE, _COLLAPSED, _STUCK), RUNNING)
    status = where(is_near | (step <= _TOLERANCE), _OK, failure)
    status = where(has_moved > 0.0, where(at.rounds < _MOST_ROUNDS, RUNNING, _STUCK), status)
    restarts = must_restart(at, step) & (status <= RUNNING)
    is_new = restarts | (has_moved > 0.0)
    return Progress(
        where(is_running(at), status, at.status),
        where(is_new, 0.0, step),
        where(is_new, 0.0, at.age + 1.0),
        swing,
        at.rounds + has_moved,
        where(restarts, 1.0, at.has_own_matrix),
    )
