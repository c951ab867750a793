"""Least mean cost plus investment: descend on minibatches, then certify with full passes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, InputWarning, listing
from ldfjax.planning.cuts import Cuts
from ldfjax.planning.descent import Minibatches, Region, descend
from ldfjax.planning.operation import Operation, Pass, Study
from ldfjax.planning.scenarios import Vector, peak_demand

_MOST_PASSES = 100
_FIRST_RADIUS = 0.02  # of the box in which cuts are trusted, as a share of `Region.scale`
_ABSURD = 1e6  # a capacity this many times its scale means that profit has no end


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
    dtype = study.scenarios.p_demand.dtype
    noise = max(1e-7, 4 * float(np.finfo(dtype).eps)) * (study.weights @ abs(before.costs))
    noise += 1e-10 * study.investment.shedding.price * peak_demand(study.scenarios)

    def estimate(
        capacity: Vector, index: NDArray[np.intp], weights: Vector
    ) -> tuple[float, Vector]:
        batch = study.operate(capacity, index)
        slope = weights @ batch.slope
        slope[abs(slope) * region.scale < noise] = 0  # Adam would make a full step of any noise
        return weights @ batch.cost + region.cost @ capacity, slope + region.cost

    def objective(trial: Pass) -> float:
        # Capacity only relaxes limits, so a solve that stalls costs no more than it did before.
        costs = np.where(trial.status, before.costs, trial.costs)
        return float(study.weights @ costs + region.cost @ trial.capacity)

    def close_enough(trial: Pass) -> float:
        # Avoided shedding can make the saving huge, and would then hide a wasteful investment.
        saving = objective(before) - objective(trial)
        return noise + tolerance / 2 * max(0, min(saving, region.cost @ trial.capacity or saving))

    start, _ = descend(estimate, before.capacity, region, batches)
    best, bound, passes = _certify(study, region, before, start, objective, close_enough)
    if best.capacity.any():
        # An optimum sits where some scenario's prices jump. The tolerance's other half steps past.
        margin = min(1e-3, close_enough(best) / (region.cost @ best.capacity or noise))
        roomier = np.minimum(best.capacity * (1 + margin), region.upper)
        best, passes = study.run(_within_budget(roomier, region)), passes + 1
    if len(stalled := np.flatnonzero(best.status)):
        warnings.warn(
            f"With the plan built, the solver stalled on scenarios {listing(stalled)}. They count "
            "at their cost before it, and are missing from the mean prices.",
            InputWarning,
            stacklevel=3,
        )
    investment = float(region.cost @ best.capacity)
    return Plan(
        added_capacity=best.capacity.astype(dtype),
        investment=investment,
        lower_bound=float(min(bound, objective(best)) - noise / 2),
        before=before.operation,
        after=Operation(**vars(best.operation) | {"cost": objective(best) - investment}),
        shed_price=study.investment.shedding.price,
        failed=study.failed,
        passes=passes,
    )


def _certify(
    study: Study,
    region: Region,
    before: Pass,
    start: Vector,
    objective: Callable[[Pass], float],
    close_enough: Callable[[Pass], float],
) -> tuple[Pass, float, int]:
    """Cutting planes in a trust region. Return the best pass, a lower bound and the passes made.

    Each pass is made where the cuts promise most near the best plan. Either it finds a better
    plan, or its own cuts take that promise back, which raises the bound.
    """
    first = study.run(_within_budget(start, region))
    best = min(before, first, key=objective)
    cuts = Cuts(region, before, money=1e3 * close_enough(best))
    cuts.add(first)
    radius, passes = _FIRST_RADIUS, 1
    while passes < _MOST_PASSES:
        near = (best.capacity + sign * radius * region.scale for sign in (-1, 1))
        capacity, promise = cuts.minimise(*(np.clip(x, region.lower, region.upper) for x in near))
        if capacity is None or radius > _ABSURD:
            break
        if objective(best) - promise <= close_enough(best):
            if objective(best) - cuts.minimise(region.lower, region.upper)[1] <= close_enough(best):
                break
            radius *= 2
            continue
        trial, passes = study.run(_within_budget(capacity, region)), passes + 1
        cuts.add(trial)
        kept = (objective(best) - objective(trial)) / (objective(best) - promise)
        radius *= 2 if kept > 0.5 else 1 if kept > -1 else 0.5
        best = min(best, trial, key=objective)
        if (best.capacity > _ABSURD * region.scale).any():
            raise InputError(
                "Every further unit built pays for itself, so there is no best plan. Set "
                "max_capacity or a budget, or limit what the substation can export."
            )
    return best, cuts.minimise(region.lower, region.upper)[1], passes


def _within_budget(capacity: Vector, region: Region) -> Vector:
    """Undo any overspending by rounding."""
    spent = region.cost @ capacity
    return capacity * (region.budget / spent) if spent > region.budget else capacity
