"""What to build, for the least mean cost plus investment.

This is a two-stage problem in which capacity only relaxes limits. Stochastic descent comes near the
best plan cheaply, and Benders decomposition finishes the job and proves a lower bound.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputWarning, listing
from ldfjax.layer import Model
from ldfjax.layer.options import MODELS
from ldfjax.planning.benders import check_tolerance, decompose, unfinished
from ldfjax.planning.descent import Minibatches, Region, descend
from ldfjax.planning.master import Risk
from ldfjax.planning.operation import Operation, Pass, Study
from ldfjax.planning.scenarios import Vector, peak_demand, rounding_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """What to build, and how far from the best plan that can be. Money is per hour.

    Attributes:
        added_capacity: MVA for each branch, or MW for each candidate generator.
        investment: what that capacity costs.
        lower_bound: no plan within the same limits has a lower `objective`, if `bound_proven`.
        before, after: how the feeder runs without and with the plan.
        shed_price: the price per MWh at which overloads were counted.
        failed: the positions of the scenarios that `drop_failed` left out. They count in no figure.
        passes: how many times all the scenarios were solved after the descent.
        model: "linear" or "ac".
        bound_proven: whether `lower_bound` and `gap` are proven. They are estimates where the cost
            is not convex in the capacity: in AC, and where a battery's direction had to be closed.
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
    bound_proven: bool = False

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
    check_tolerance(tolerance)
    problem = _Problem(study, before, region, tolerance)
    region = region._replace(upper=np.minimum(region.upper, useful))
    start, _ = descend(problem.estimate, before.decision, region, batches, study.say)
    tried = before, problem.run(start)
    best, bound, passes, failure = decompose(problem, region, tried, study.say, unlimited)
    passes += 1
    certified = problem.objective(best) - bound <= problem.close_enough(best)
    if best.decision.any():
        # An optimum sits where some scenario's prices jump. The tolerance's other half steps past.
        margin = problem.close_enough(best) / (problem.investment(best) or problem.noise)
        best, passes = problem.run(best.decision * (1 + min(margin, 1e-3))), passes + 1

    objective, investment = problem.objective(best), problem.investment(best)
    plan = Plan(
        added_capacity=best.decision.astype(study.scenarios.p_demand.dtype),
        investment=investment,
        lower_bound=float(min(bound, objective)) - problem.noise / 2,
        before=before.operation,
        after=replace(best.operation, cost=objective - investment),
        shed_price=study.investment.shedding.price,
        failed=study.failed,
        passes=passes,
        model=study.investment.model,
        bound_proven=problem.is_convex,
    )
    if stalled := np.flatnonzero(best.status).tolist():
        warnings.warn(
            f"With the plan built, the solver stalled on scenarios {listing(stalled)}. "
            "They count at their cost before it, and are missing from the mean prices.",
            InputWarning,
            stacklevel=3,
        )
    elif not certified and (problem.is_convex or failure):
        warnings.warn(unfinished(passes, plan, failure), InputWarning, stacklevel=3)
    return plan


@dataclass
class _Problem:
    study: Study
    before: Pass
    region: Region
    tolerance: float

    def __post_init__(self) -> None:
        # A battery's cost is convex in its size for as long as no solve closes a direction.
        self.is_convex = MODELS[self.study.investment.model].IS_CONVEX and self.before.is_global

    @property
    def risk(self) -> Risk:
        return Risk(self.study.weights)

    @cached_property
    def noise(self) -> float:
        """A difference in cost that the solver's tolerance or rounding could explain."""
        study = self.study
        rounding = rounding_of(study.scenarios)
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

    def run(self, decision: Vector) -> Pass:
        """Make a full pass, first undoing any step beyond the limits."""
        capacity, budget = np.minimum(decision, self.region.upper), self.region.budget
        spent = self.region.cost @ capacity
        trial = self.study.run(capacity * (budget / spent) if spent > budget else capacity)
        self.is_convex &= trial.is_global
        return trial

    def investment(self, trial: Pass) -> float:
        return float(self.region.cost @ trial.decision)

    def objective(self, trial: Pass) -> float:
        # Capacity only relaxes limits, so a solve that stalls costs no more than it did before.
        costs = np.where(trial.status, self.before.costs, trial.costs)
        return float(self.study.weights @ costs) + self.investment(trial)

    def close_enough(self, trial: Pass) -> float:
        """The gap at which to stop."""
        # Avoided shedding can make the saving huge, and would then hide a wasteful investment.
        saving = max(0.0, self.objective(self.before) - self.objective(trial))
        return self.noise + self.tolerance / 2 * min(saving, self.investment(trial) or saving)
