"""Least mean cost plus investment: stochastic descent, and then Benders decomposition.

The descent comes near the best plan cheaply. Multi-cut Benders, in a trust region around that plan,
finishes the job and proves a lower bound.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, InputWarning, listing
from ldfjax.layer import Model
from ldfjax.planning.descent import Minibatches, Region, descend
from ldfjax.planning.master import Master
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
        lower_bound: no plan within the same limits has a lower `objective`, if `bound_proven`.
        before, after: how the feeder runs without and with the plan.
        shed_price: the price per MWh and per MVArh at which overloads were counted.
        failed: the positions of scenarios that fail even with shedding, and count in no figure.
        passes: how many times all the scenarios were solved after the descent.
        model: "linear" or "ac".
    """

    added_capacity: NDArray[np.floating]
    investment: float
    lower_bound: float
    before: Operation
    after: Operation
    shed_price: float
    failed: tuple[int, ...]
    passes: int
    model: Model = "linear"

    @property
    def bound_proven(self) -> bool:
        """Whether `lower_bound` and `gap` are proven. In AC they are estimates.

        The proof needs a cost that is convex in the capacity, as it is in the linear model.
        """
        return self.model == "linear"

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
        """The most that any other plan could save beyond this one, if `bound_proven`."""
        return self.objective - self.lower_bound

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self._built()} built, objective {self.objective:.6g}, saving "
            f"{self.saving:.6g}, {'gap' if self.bound_proven else 'unproven gap'} {self.gap:.3g})"
        )

    def _built(self) -> str:
        return f"{np.count_nonzero(self.added_capacity)} of {len(self.added_capacity)}"


def best_plan(
    study: Study,
    before: Pass,
    region: Region,
    batches: Minibatches,
    tolerance: float,
    *,
    unlimited: Pass | None = None,
    useful: Vector | float = np.inf,
) -> Plan:
    """Minimise the mean cost plus `region.cost @ capacity` over the region.

    Two things tighten the bound, if they are known: the pass with all that may be built, and the
    capacity beyond which more lowers no cost.
    """
    if not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance must be finite, and cannot be negative: {tolerance}.")
    problem = _Problem(study, before, region, tolerance)
    region = region._replace(upper=np.minimum(region.upper, useful))
    start, _ = descend(problem.estimate, before.capacity, region, batches, study.say)
    best, bound, passes, failure = _benders(problem, region, start, unlimited)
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
        model=study.investment.model,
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
        if failure:
            message += f" HiGHS ended the master problem with the status {failure!r}."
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


def _benders(
    problem: _Problem, region: Region, start: Vector, unlimited: Pass | None
) -> tuple[Pass, float, int, str]:
    """Return the best pass, a lower bound, the number of passes, and any failure of HiGHS.

    Each pass is made where the cutting planes promise most near the best plan. Either it finds a
    better plan, or its own cuts take that promise back, which raises the bound.
    """
    objective, first, say = problem.objective, problem.run(start), problem.study.say
    best, bound = min(problem.before, first, key=objective), -np.inf
    master = Master(region, problem.before, money=1e3 * problem.close_enough(best))
    master.add_cuts(first)
    if unlimited is not None and not unlimited.status.any():
        master.add_cuts(unlimited)
        bound = unlimited.operation.cost
    radius, passes = _FIRST_RADIUS, 1
    while passes < _MOST_PASSES and radius < _ABSURD and not master.exhausted:
        good = objective(best) - problem.close_enough(best)
        near = (best.capacity + sign * radius * region.scale for sign in (-1, 1))
        capacity, promise = master.minimise(*(np.clip(x, region.lower, region.upper) for x in near))
        if capacity is None:
            break
        if promise >= good:
            if (bound := max(bound, master.minimise(region.lower, region.upper)[1])) >= good:
                break
            radius *= 2
            continue
        say(f"Benders pass {passes + 1}, objective {objective(best):.7g}")
        trial, passes = problem.run(capacity), passes + 1
        master.add_cuts(trial)
        kept = (objective(best) - objective(trial)) / (objective(best) - promise)
        radius *= 2 if kept > 0.5 else 1 if kept > -1 else 0.5
        best = min(best, trial, key=objective)
    if (best.capacity > _ABSURD / 10 * region.scale).any():
        raise InputError(
            "Every further unit built pays for itself, so there is no best plan. Set a budget or "
            "a most to build, or limit what the substation can export."
        )
    say("finding the lower bound")
    bound = max(bound, master.minimise(region.lower, region.upper)[1])
    return best, bound, passes, master.failure
