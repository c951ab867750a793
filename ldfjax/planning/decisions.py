"""Any decision that all scenarios share, chosen before it is known which one comes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike

from ldfjax.errors import InputError, InputWarning
from ldfjax.layer import Model
from ldfjax.network import Feeder
from ldfjax.network.batches import probabilities
from ldfjax.planning.benders import check_tolerance, decompose, seek_feasible, unfinished
from ldfjax.planning.descent import Region, quiet
from ldfjax.planning.master import Evaluation, Risk
from ldfjax.planning.operation import FailedScenarios
from ldfjax.planning.recourse import Apply, Recourse
from ldfjax.planning.scenarios import Vector, as_count, as_numbers, check_scenarios, rounding_of

_MOST_PASSES = 200  # after these, a problem that is not convex is not begun again


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStagePlan:
    """A decision under which every scenario can be solved, and how good it is. Money is per hour.

    Attributes:
        decision: the vector that was chosen.
        cost: the mean cost of the scenarios, or of their dearest `tail`, plus the decision's.
        lower_bound: no decision within the same limits has a lower `cost`. It is −∞ where that
            cannot be proven, and `decision` is then a local optimum.
        why_unproven: what stands in the way of a proof. It is empty if there is one.
        scenario_costs: `[*batch]`, each scenario's cost, without the decision's. It is NaN for a
            scenario that has no weight.
        passes: how many times all the scenarios were solved.
    """

    decision: Vector
    cost: float
    lower_bound: float
    why_unproven: str
    scenario_costs: Vector
    passes: int

    @property
    def bound_proven(self) -> bool:
        """Whether the problem is known to be convex, so that it has a `lower_bound`."""
        return not self.why_unproven

    @property
    def gap(self) -> float:
        """The most that any other decision could save."""
        return self.cost - self.lower_bound

    def __repr__(self) -> str:
        proof = f"gap {self.gap:.3g}" if self.bound_proven else f"no bound: {self.why_unproven}"
        return f"TwoStagePlan(cost {self.cost:.6g}, {proof})"


def two_stage(
    scenarios: Feeder,
    apply: Apply,
    *,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    cost: ArrayLike = 0.0,
    tail: float = 1.0,
    weights: ArrayLike | None = None,
    start: ArrayLike | None = None,
    budget: float = np.inf,
    tolerance: float = 1e-4,
    batch_size: int = 128,
    model: Model = "linear",
    on_progress: Callable[[str], None] | None = None,
) -> TwoStagePlan:
    """Choose one vector for all scenarios, for the least mean cost or CVaR plus its own cost.

    Each scenario is then dispatched by `solve`, and every one must be feasible. The bound is proven
    in the linear model, if the decision moves only demand, shunts, ratings and generators' limits,
    and moves them affinely.

    Args:
        scenarios: a batched feeder.
        apply: a JAX function `apply(scenarios, x)`, which returns all of the scenarios under the
            decision `x`.
        lower, upper: the bounds on `x`. The longest of these, `cost` and `start` gives its length.
        cost: per unit of `x` and hour.
        tail: the share of the dearest scenarios, by weight, whose mean counts.
        weights: `[*batch]`, in any unit, such as hours. By default they are equal.
        start: the first `x` to try. By default it is the one nearest to zero.
        budget: the most that the decision may cost per hour.
        tolerance: stop once the gap is this share of the cost.
        batch_size: how many scenarios to solve at a time.
        model: "linear" or "ac".
        on_progress: called now and then with a few words on how far it has come.

    Returns:
        The decision, its cost, and a lower bound on the cost of every other.

    Raises:
        InputError: if no decision is found under which every scenario can be solved, or if the
            cost falls without end.

    Examples:
        A town draws 2 or 3 MW through a line of 1 MVA, and its own plant asks 50 more per MWh than
        the grid. A third MVA, at 30, pays only for a planner who looks at the dearer half:

        >>> town = Feeder.build(
        ...     bus_ids=[1, 2], slack_bus=1, p_demand=[[0.0, 2.0], [0.0, 3.0]],
        ...     branch_from=[1], branch_to=[2], r=0.001, x=0.001, flow_limit=1.0,
        ...     gen_bus=[1, 2], gen_cost=[20.0, 70.0],
        ... )
        >>> def upgrade(scenarios, x):
        ...     return scenarios.replace(flow_limit=scenarios.flow_limit + x)
        >>> for tail in (1.0, 0.5):
        ...     plan = two_stage(town, upgrade, upper=5.0, cost=30.0, tail=tail)
        ...     print(plan.decision.round(2), round(plan.cost, 1))
        [1.] 105.0
        [2.] 120.0
    """
    check_scenarios(scenarios)
    check_tolerance(tolerance)
    if not 0 < tail <= 1:
        raise InputError(f"tail is a share of the scenarios: above 0 and at most 1, not {tail}.")
    region, first = _region(lower, upper, cost, start, budget)
    recourse = Recourse(scenarios, apply, first, model, as_count("batch_size", batch_size))
    risk, say = (
        Risk(probabilities(weights, recourse.batch_shape), float(tail)),
        on_progress or quiet,
    )
    problem = _Problem(recourse, risk, region, max(tolerance, rounding_of(scenarios)))

    tried, doubt = seek_feasible(problem, region, first, say), recourse.why_not_convex()
    if tried[-1].status.any():
        raise FailedScenarios(
            tried[-1].status,
            "fail under the last decision tried, and none was found that suits them all",
            "Widen the bounds, or give overloads a price with with_soft_limits or "
            "with_load_shedding.",
        )
    best, bound, passes, failure = decompose(problem, region, tried, say)
    while doubt and passes < _MOST_PASSES:
        # A cut from afar may be false, and bar the way. So begin again without the old ones.
        last = best
        best, _, more, failure = decompose(problem, region, [last], say)
        passes += more
        if problem.objective(best) >= problem.objective(last) - problem.close_enough(last):
            break
    objective, margin = problem.objective(best), problem.close_enough(best)
    plan = TwoStagePlan(
        decision=best.decision.astype(scenarios.p_demand.dtype),
        cost=objective,
        lower_bound=-np.inf
        if doubt
        else min(bound, objective) - rounding_of(scenarios) * problem.size(best),
        why_unproven=doubt,
        scenario_costs=np.where(risk.weights, best.costs, np.nan).reshape(recourse.batch_shape),
        passes=len(tried) + passes,
    )
    if failure or (passes >= _MOST_PASSES if doubt else objective - bound > margin):
        warnings.warn(unfinished(plan.passes, plan, failure), InputWarning, stacklevel=2)
    return plan


def _region(
    lower: ArrayLike, upper: ArrayLike, cost: ArrayLike, start: ArrayLike | None, budget: float
) -> tuple[Region, Vector]:
    """The decisions that are allowed, and the first to try."""
    given = {"lower": lower, "upper": upper, "cost": cost, "start": 0.0 if start is None else start}
    vectors = {name: np.atleast_1d(as_numbers(name, value)) for name, value in given.items()}
    shapes = {vector.shape for vector in vectors.values()} - {(1,)}
    if len(shapes) > 1 or any(len(shape) > 1 or not shape[0] for shape in shapes):
        found = ", ".join(f"{name} has {vector.shape}" for name, vector in vectors.items())
        raise InputError(f"The decision is one vector, but of the shapes {found}.")
    low, high, prices, first = np.broadcast_arrays(*vectors.values())
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise InputError("lower and upper must be numbers, and lower cannot exceed upper.")
    if not np.isfinite([prices, first]).all():
        raise InputError("cost and start must be finite.")
    first = np.clip(first, low, high)
    if not prices @ first <= budget:
        raise InputError(f"The start costs {prices @ first:g}, but the budget is {budget}.")
    width = high - low
    scale = np.where(np.isfinite(width) & (width > 0), width, np.maximum(abs(first), 1.0))
    return Region(scale, low, high, prices, float(budget)), first


@dataclass(frozen=True)
class _Problem:
    recourse: Recourse
    risk: Risk
    region: Region
    tolerance: float

    def run(self, decision: Vector) -> Evaluation:
        return self.recourse.evaluate(decision, np.flatnonzero(self.risk.weights))

    def objective(self, trial: Evaluation) -> float:
        own = float(self.region.cost @ trial.decision)
        return np.inf if trial.status.any() else self.risk(trial.costs) + own

    def size(self, trial: Evaluation) -> float:
        """The money that changes hands."""
        own = float(abs(self.region.cost) @ abs(trial.decision))
        return self.risk(abs(trial.costs)) + own or 1.0

    def close_enough(self, trial: Evaluation) -> float:
        return self.tolerance * max(abs(self.objective(trial)), 0.01 * self.size(trial))
