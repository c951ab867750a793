"""Least mean cost plus investment: descend on minibatches, then certify with full passes."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, InputWarning, listing
from ldfjax.planning.cuts import Cuts
from ldfjax.planning.descent import Minibatches, Region, descend
from ldfjax.planning.operation import Operation, Pass, Study
from ldfjax.planning.scenarios import Vector, peak_demand

_MOST_PASSES = 100
_FIRST_RADIUS = 0.02  # of the box in which cuts are trusted, as a share of `Region.scale`
_ABSURD = 1e6  # a box that grows to this many scales means that profit has no end


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """What to build, and how far from the best plan that can be. Money is per hour.

    Attributes:
        added_capacity: MVA for each branch, or MW for each candidate generator.
        investment: what that capacity costs.
        lower_bound: no plan within the same limits has a lower `objective`.
        before, after: how the feeder runs without and with the plan.
        shed_price: the price per MWh and per MVArh at which overloads were counted.
        failed: the positions of scenarios that fail even with shedding, and count in no figure.
        passes: how many times all the scenarios were solved after the descent.
    """

    added_capacity: NDArray[np.floating]
    investment: float
    lower_bound: float
    before: Operation
    after: Operation
    shed_price: float
    failed: tuple[int, ...]
    passes: int

    @property
    def objective(self) -> float:
        """The mean cost plus the investment."""
        return self.after.cost + self.investment

    @property
    def saving(self) -> float:
        """How much lower the objective is than with nothing built."""
        return self.before.cost - self.objective

    @property
    def gap(self) -> float:
        """The most that any other plan could save beyond this one."""
        return self.objective - self.lower_bound

    def __repr__(self) -> str:
        return (
            f"Plan({np.count_nonzero(self.added_capacity)} of {len(self.added_capacity)} built, "
            f"objective {self.objective:.6g}, saving {self.saving:.6g}, gap {self.gap:.2g})"
        )


def best_plan(
    study: Study, before: Pass, region: Region, batches: Minibatches, tolerance: float
) -> Plan:
    """Minimise the mean cost plus `region.cost @ capacity` over the region."""
    if not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance must be finite, and cannot be negative: {tolerance}.")
    problem = _Problem(study, before, region, tolerance)
    start, _ = descend(problem.estimate, before.capacity, region, batches)
    best, bound, passes = _certify(problem, start)
    certified = problem.objective(best) - bound <= problem.close_enough(best)
    if best.capacity.any():
        # An optimum sits where some scenario's prices jump. The tolerance's other half steps past.
        margin = problem.close_enough(best) / (problem.investment(best) or problem.noise)
        best, passes = problem.run(best.capacity * (1 + min(margin, 1e-3))), passes + 1

    objective, investment = problem.objective(best), problem.investment(best)
    plan = Plan(
        added_capacity=best.capacity.astype(study.scenarios.p_demand.dtype),
        investment=investment,
        lower_bound=float(min(bound, objective)) - problem.noise / 2,
        before=before.operation,
        after=replace(best.operation, cost=objective - investment),
        shed_price=study.investment.shedding.price,
        failed=study.failed,
        passes=passes,
    )
    if stalled := np.flatnonzero(best.status).tolist():
        warnings.warn(
            f"With the plan built, the solver stalled on scenarios {listing(stalled)}. "
            "They count at their cost before it, and are missing from the mean prices.",
            InputWarning,
            stacklevel=3,
        )
    elif not certified:
        message = f"After {passes} full passes the gap is still above the tolerance: {plan}."
        warnings.warn(message, InputWarning, stacklevel=3)
    return plan


@dataclass(frozen=True)
class _Problem:
    study: Study
    before: Pass
    region: Region
    tolerance: float

    @cached_property
    def noise(self) -> float:
        """A difference in cost that the solver's tolerance or rounding could explain."""
        study = self.study
        rounding = max(1e-7, 4 * float(np.finfo(study.scenarios.p_demand.dtype).eps))
        blackout = study.investment.shedding.price * peak_demand(study.scenarios)
        return rounding * float(study.weights @ abs(self.before.costs)) + 1e-10 * blackout

    def estimate(
        self, capacity: Vector, index: NDArray[np.intp], weights: Vector
    ) -> tuple[Vector, Vector]:
        """The objective and its gradient, on a minibatch."""
        batch, cost = self.study.operate(capacity, index), self.region.cost
        slope = weights @ batch.slope
        # Adam would make a full step out of mere noise.
        slope[abs(slope) * self.region.scale < self.noise] = 0
        return weights @ batch.cost + cost @ capacity, slope + cost

    def run(self, capacity: Vector) -> Pass:
        """Make a full pass, first undoing any step beyond the limits."""
        capacity, budget = np.minimum(capacity, self.region.upper), self.region.budget
        spent = self.region.cost @ capacity
        return self.study.run(capacity * (budget / spent) if spent > budget else capacity)

    def investment(self, trial: Pass) -> float:
        return float(self.region.cost @ trial.capacity)

    def objective(self, trial: Pass) -> float:
        # Capacity only relaxes limits, so a solve that stalls costs no more than it did before.
        costs = np.where(trial.status, self.before.costs, trial.costs)
        return float(self.study.weights @ costs) + self.investment(trial)

    def close_enough(self, trial: Pass) -> float:
        """The gap at which to stop."""
        # Avoided shedding can make the saving huge, and would then hide a wasteful investment.
        saving = max(0.0, self.objective(self.before) - self.objective(trial))
        return self.noise + self.tolerance / 2 * min(saving, self.investment(trial) or saving)


def _certify(problem: _Problem, start: Vector) -> tuple[Pass, float, int]:
    """Cutting planes in a trust region. Return the best pass, a lower bound and the passes made.

    Each pass is made where the cuts promise most near the best plan. Either it finds a better
    plan, or its own cuts take that promise back, which raises the bound.
    """
    region, objective, first = problem.region, problem.objective, problem.run(start)
    best = min(problem.before, first, key=objective)
    cuts = Cuts(region, problem.before, money=1e3 * problem.close_enough(best))
    cuts.add(first)
    radius, passes = _FIRST_RADIUS, 1
    while passes < _MOST_PASSES and radius < _ABSURD:
        good = objective(best) - problem.close_enough(best)
        near = (best.capacity + sign * radius * region.scale for sign in (-1, 1))
        capacity, promise = cuts.minimise(*(np.clip(x, region.lower, region.upper) for x in near))
        if capacity is None:
            break
        if promise >= good:
            if cuts.minimise(region.lower, region.upper)[1] >= good:
                break
            radius *= 2
            continue
        trial, passes = problem.run(capacity), passes + 1
        cuts.add(trial)
        kept = (objective(best) - objective(trial)) / (objective(best) - promise)
        radius *= 2 if kept > 0.5 else 1 if kept > -1 else 0.5
        best = min(best, trial, key=objective)
    if (best.capacity > _ABSURD / 10 * region.scale).any():
        raise InputError(
            "Every further unit built pays for itself, so there is no best plan. Set max_capacity "
            "or a budget, or limit what the substation can export."
        )
    return best, cuts.minimise(region.lower, region.upper)[1], passes
