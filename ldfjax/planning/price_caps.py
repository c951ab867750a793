"""The least investment in lines that keeps prices under a cap.

Prices are the duals of the operator's problem, so no single convex program can constrain them.
They are also flat between jumps, so the descent follows smoothed prices, and exact solves judge
whatever it finds.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError, InputWarning
from ldfjax.layer import solve
from ldfjax.network import Feeder
from ldfjax.network.labels import shedding_offers
from ldfjax.planning.capacity import add_ratings, region_of_lines, scaled_to_overloads
from ldfjax.planning.descent import descend, differentiate, minibatches
from ldfjax.planning.operation import Investment, Operation, Pass, Study
from ldfjax.planning.scenarios import Vector, dearest_offer

_ROUNDS = 6
_SHRINK = 0.6
_BLUR = (0.1, 0.003)  # in the first round and in the last
_PENALTY = 40.0


@dataclass(frozen=True, eq=False, kw_only=True)
class CappedPlan:
    """Upgrades that keep prices under a cap. The problem is not convex, so there is no bound.

    Attributes:
        added_capacity: MVA for each branch.
        investment: what that capacity costs per hour.
        met: whether the cap holds. If not, this is the plan that came nearest.
        value_before, value: what was capped, by exact solves, without and with the plan.
        before, after, failed: as in `Plan`.
    """

    added_capacity: Vector
    investment: float
    met: bool
    value_before: float
    value: float
    before: Operation
    after: Operation
    failed: tuple[int, ...]

    def __repr__(self) -> str:
        return (
            f"CappedPlan({np.count_nonzero(self.added_capacity)} lines, investment "
            f"{self.investment:.6g}, value {self.value:.6g}, {'met' if self.met else 'NOT met'})"
        )


def cap_prices(
    scenarios: Feeder,
    upgrade_cost: ArrayLike,
    cap: float,
    *,
    measure: Literal["spread", "bill"] = "spread",
    weights: ArrayLike | None = None,
    max_capacity: ArrayLike = np.inf,
    shed_price: float | None = None,
    steps: int = 80,
    batch_size: int = 64,
    seed: int = 0,
) -> CappedPlan:
    """Find cheap line upgrades that bring a measure of prices down to `cap` per MWh.

    The measure "spread" is the highest customer's mean real price less the lowest. "bill" is the
    worst customer's bill per MWh drawn. A customer is a bus that draws real power. `steps` counts
    for each of six rounds, and the other arguments are those of `upgrade_lines`.
    """
    if measure not in _MEASURES:
        raise InputError(f"measure must be 'spread' or 'bill', not {measure!r}.")
    if not np.isfinite(cap):
        raise InputError(f"The cap must be a finite number: {cap}.")
    study = Study.of(scenarios, weights, add_ratings, shed_price, batch_size)
    region = region_of_lines(study.scenarios, upgrade_cost, max_capacity, None)
    study, before = study.begin(len(region.cost))
    drawn = np.maximum(np.asarray(study.scenarios.p_demand), 0)
    drawn = study.weights @ np.broadcast_to(drawn, (len(study.weights), drawn.shape[-1]))
    if not drawn.any():
        raise InputError("No bus draws real power, so there is no customer whose price to cap.")
    measured = jax.tree_util.Partial(_MEASURES[measure], drawn > 0)

    def judge(trial: Pass) -> _Trial:
        means = trial.operation
        value = float(measured(means.price_p, means.bill / np.where(drawn > 0, drawn, 1)))
        excess = np.inf if trial.status.any() else max(0.0, value - cap)
        return _Trial(excess, float(region.cost @ trial.capacity), value, trial)

    def attempt(capacity: Vector) -> _Trial:
        return judge(study.run(np.minimum(capacity, region.upper)))

    best = unplanned = judge(before)
    if unplanned.excess:
        unlimited = study.run(region.upper)
        region = scaled_to_overloads(region, study, unlimited)
        best = min(best, _least_multiple(attempt, unlimited.overload), key=_Trial.rank)
        room = max(cap - judge(unlimited).value, 0.01 * dearest_offer(study.scenarios))
        capacity, target = best.run.capacity, cap
        for number, blur in enumerate(np.geomspace(*_BLUR, _ROUNDS)):
            money = best.investment or float(region.cost @ region.scale) or 1.0
            smoothing = blur * room / study.investment.shedding.price
            goal = _Goal(region.cost / money, target, room, smoothing)
            loss = jax.tree_util.Partial(_penalised, study.investment, measured, goal)
            batches = minibatches(study.weights, steps, batch_size, seed + number)
            nearby = region._replace(scale=region.scale * _SHRINK**number)
            capacity, _ = descend(differentiate(loss, study.scenarios), capacity, nearby, batches)
            # Moving the target by the exact miss corrects for smoothing and for a finite penalty.
            target -= np.clip(attempt(capacity).value - cap, -room / 4, room / 4)
            best = min(best, _least_multiple(attempt, capacity), key=_Trial.rank)

    if best.excess:
        warnings.warn(
            f"No upgrades were found that bring the {measure} down to {cap:g}. The nearest reach "
            f"{best.value:g}: voltage limits and offers set prices too.",
            InputWarning,
            stacklevel=2,
        )
    return CappedPlan(
        added_capacity=best.run.capacity,
        investment=best.investment,
        met=not best.excess,
        value_before=unplanned.value,
        value=best.value,
        before=before.operation,
        after=best.run.operation,
        failed=study.failed,
    )


def _spread(customers: Array, price: Array, bill: Array) -> Array:
    return _highest(price, customers) + _highest(-price, customers)


def _worst_bill(customers: Array, price: Array, bill: Array) -> Array:
    return _highest(bill, customers)


def _highest(values: Array, among: Array) -> Array:
    return jnp.max(values, where=among, initial=-np.inf)


_MEASURES = {"spread": _spread, "bill": _worst_bill}


class _Trial(NamedTuple):
    excess: float  # over the cap
    investment: float
    value: float
    run: Pass

    def rank(self) -> tuple[float, float]:
        return self.excess, self.investment


def _least_multiple(attempt: Callable[[Vector], _Trial], capacity: Vector) -> _Trial:
    """Bisect for the least multiple of a plan, up to double, that meets the cap."""
    low, high = 0.0, 2.0
    best = attempt(high * capacity)
    for _ in range(9):
        middle = (low + high) / 2
        trial = attempt(middle * capacity)
        low, high = (middle, high) if trial.excess else (low, middle)
        best = min(best, trial, key=_Trial.rank)
    return best


class _Goal(NamedTuple):
    cost: Vector  # per MVA, as a share of a plan that meets the cap
    target: float
    room: float  # between the cap and the measure with no congestion
    smoothing: float


def _penalised(
    investment: Investment,
    measured: Callable[[Array, Array], Array],
    goal: _Goal,
    capacity: Array,
    batch: Feeder,
    weights: Array,
) -> Array:
    upgraded = investment(batch, capacity)
    solution = solve(upgraded, smoothing=goal.smoothing)
    price = solution.price_p
    drawn = weights[:, None] * jnp.maximum(batch.p_demand, 0)
    bill = (drawn * price).sum(axis=0) / jnp.where(drawn.any(axis=0), drawn.sum(axis=0), 1)
    miss = (measured(weights @ price, bill) - goal.target) / goal.room
    # Once a line sheds load its price is flat again, so only the shedding shows the way back.
    shed = (abs(solution.p_gen) + abs(solution.q_gen)) @ shedding_offers(upgraded).astype(
        price.dtype
    )
    lost = weights @ shed * goal.cost.max() * investment.shedding.price / (goal.room / 4)
    return goal.cost @ capacity + lost + _PENALTY / 2 * jax.nn.relu(miss) ** 2
