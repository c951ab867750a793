"""Multi-cut Benders decomposition in a trust region: the method of every two-stage problem.

Each pass solves all scenarios, where the cutting planes promise most near the best decision. Either
it finds a better one, or its own cuts take that promise back, which raises the lower bound.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ldfjax.errors import InputError
from ldfjax.planning.descent import Region, Say
from ldfjax.planning.master import Evaluation, Master, Risk
from ldfjax.planning.scenarios import Vector

E = TypeVar("E", bound=Evaluation)

_MOST_PASSES = 100
_FIRST_RADIUS = 0.02  # of the box in which cuts are trusted, as a share of `Region.scale`
_LEAST_RADIUS = 1e-9
_ABSURD = 1e6  # a box that grows to this many scales means that profit has no end


class Problem(Protocol[E]):
    """A decision that all scenarios share, and what it costs."""

    @property
    def risk(self) -> Risk: ...

    def run(self, decision: Vector) -> E:
        """Make a pass: solve every scenario."""

    def objective(self, trial: E) -> float:
        """With the decision's own cost. It is infinite for a decision that cannot be taken."""

    def close_enough(self, trial: E) -> float:
        """The gap at which to stop."""


class Result(NamedTuple, Generic[E]):
    best: E
    bound: float
    passes: int
    failure: str  # of HiGHS, if any


def check_tolerance(tolerance: float) -> None:
    if not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance must be finite, and cannot be negative: {tolerance}.")


def unfinished(passes: int, plan: object, failure: str) -> str:
    """The warning for a plan whose gap was not closed."""
    highs = f" HiGHS ended the master problem with the status {failure!r}." if failure else ""
    return f"After {passes} full passes the gap is still above the tolerance: {plan}.{highs}"


def decompose(
    problem: Problem[E],
    region: Region,
    tried: Sequence[E],
    say: Say,
    unlimited: E | None = None,
) -> Result[E]:
    """Improve on the decisions `tried`, of which at least one can be taken.

    `unlimited` is a pass that lies outside the region, but that none inside runs more cheaply than.
    """
    objective = problem.objective
    best, floor = min(tried, key=objective), -np.inf
    master = Master(region, problem.risk, best.costs, money=1e3 * problem.close_enough(best))
    for trial in tried:
        master.add_cuts(trial)
    if unlimited is not None and not unlimited.status.any():
        master.add_cuts(unlimited)
        floor = problem.risk(unlimited.costs)
    master.drop_false_cuts(best, problem.close_enough(best) / 2)

    radius, passes, is_cornered = _FIRST_RADIUS, 0, False
    while passes < _MOST_PASSES and _LEAST_RADIUS < radius < _ABSURD and not master.exhausted:
        good = objective(best) - problem.close_enough(best)
        decision, promise = master.propose(*_near(best, region, radius))
        if decision is None:
            break
        if promise >= good:
            if is_cornered or max(floor, master.bound()) >= good:
                break
            radius *= 2
            continue
        say(f"Benders pass {passes + 1}, objective {objective(best):.7g}")
        trial, passes = problem.run(decision), passes + 1
        master.add_cuts(trial)
        kept = (objective(best) - objective(trial)) / (objective(best) - promise)
        best = min(best, trial, key=objective)
        # A worse trial whose cuts are false or missing teaches nothing, so only a shorter step can.
        is_false = master.drop_false_cuts(best, problem.close_enough(best) / 2)
        is_silent = np.isinf(kept) and not trial.shortfalls.any()
        is_cornered = best is not trial and (is_false or is_silent)
        if is_cornered or not trial.shortfalls.any():
            radius *= 0.5 if is_cornered or kept <= -1 else 2 if kept > 0.5 else 1
    if (abs(best.decision - tried[0].decision) > _ABSURD / 10 * region.scale).any():
        raise InputError(
            "Every further unit pays for itself, so there is no best plan. Set a budget or a "
            "limit on what may be chosen, or limit what the substation can export."
        )
    say("finding the lower bound")
    return Result(best, max(floor, master.bound()), passes, master.failure)


def seek_feasible(problem: Problem[E], region: Region, start: Vector, say: Say) -> list[E]:
    """Follow feasibility cuts from `start`. The last pass solves every scenario, if any does."""
    tried, radius = [problem.run(start)], _FIRST_RADIUS
    nothing = np.zeros(len(tried[0].costs))
    money = float(abs(region.cost) @ region.scale) or 1.0
    master = Master(region, Risk(nothing), nothing, money)
    while tried[-1].shortfalls.any() and len(tried) < _MOST_PASSES:
        say(f"seeking a feasible decision, {np.count_nonzero(tried[-1].status)} scenarios fail")
        master.add_cuts(tried[-1])
        while (decision := master.propose(*_near(tried[0], region, radius))[0]) is None:
            if not master.is_infeasible or radius > _ABSURD:
                return tried
            radius *= 2
        tried.append(problem.run(decision))
    return tried


def _near(centre: Evaluation, region: Region, radius: float) -> tuple[Vector, Vector]:
    low, high = (centre.decision + sign * radius * region.scale for sign in (-1, 1))
    return np.clip(low, region.lower, region.upper), np.clip(high, region.lower, region.upper)
