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
import optax
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError, InputWarning
from ldfjax.layer import Model, solve, units
from ldfjax.layer.rows import rows_of
from ldfjax.network import Feeder
from ldfjax.network.batches import take
from ldfjax.planning.capacity import add_ratings, region_of_lines, scaled_to_overloads
from ldfjax.planning.descent import Region, descend, differentiate, minibatches
from ldfjax.planning.operation import Investment, Operation, Pass, Study
from ldfjax.planning.scenarios import Vector, dearest_offer

Measure = Callable[[ArrayLike, ArrayLike], Array]  # of each bus's mean price and mean bill

# Per round: the smoothing, in units of the room under the cap over the feeder's scale of prices.
_BLURS = np.geomspace(0.1, 0.003, 8).tolist()
_SHRINK = 0.75  # of the steps, from one round to the next
_PENALTY = 10.0


@dataclass(frozen=True, eq=False, kw_only=True)
class CappedPlan:
    """Upgrades that keep prices under a cap. The problem is not convex, so there is no bound.

    Attributes:
        added_capacity: MVA for each branch.
        investment: what that capacity costs per hour.
        met: whether the cap holds. If not, this is the plan that came nearest.
        value_before, value: what was capped, by exact solves, without and with the plan.
        before, after, failed, model: as in `Plan`.
    """

    added_capacity: Vector
    investment: float
    met: bool
    value_before: float
    value: float
    before: Operation
    after: Operation
    failed: tuple[int, ...]
    model: Model = "linear"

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
    drop_failed: bool = False,
    steps: int = 60,
    batch_size: int = 64,
    seed: int = 0,
    model: Model = "linear",
    on_progress: Callable[[str], None] | None = None,
) -> CappedPlan:
    """Find cheap line upgrades that bring a measure of prices down to `cap` per MWh.

    Args:
        scenarios: a batched feeder.
        upgrade_cost: per MVA and hour, for all branches or for each. `inf` rules a branch out.
        cap: the most that the measure may be, per MWh.
        measure: "spread" is the highest customer's mean real price less the lowest. "bill" is the
            worst customer's bill per MWh drawn. A customer is a bus that draws real power.
        steps: of descent, in each of eight rounds.
        weights, max_capacity, shed_price, drop_failed: as in `upgrade_lines`.
        batch_size, seed, model, on_progress: likewise.

    Returns:
        The cheapest plan found that meets the cap or, with a warning, the one that came nearest.
    """
    if measure not in _MEASURES:
        raise InputError(f"measure must be 'spread' or 'bill', not {measure!r}.")
    if not np.isfinite(cap):
        raise InputError(f"The cap must be a finite number: {cap}.")
    study = Study.of(scenarios, weights, add_ratings, shed_price, model, batch_size, on_progress)
    region = region_of_lines(study.scenarios, upgrade_cost, max_capacity, None)
    study, before = study.begin(len(region.cost), drop_failed)
    drawn = np.maximum(np.asarray(study.scenarios.p_demand), 0)
    drawn = study.weights @ np.broadcast_to(drawn, (len(study.weights), drawn.shape[-1]))
    if not drawn.any():
        raise InputError("No bus draws real power, so there is no customer whose price to cap.")
    search = _Search(study, region, jax.tree_util.Partial(_MEASURES[measure], drawn), float(cap))
    best = unplanned = search.judge(before)
    if unplanned.excess:
        best = search.improve(unplanned, steps, seed)

    if best.excess:
        warnings.warn(
            f"No upgrades were found that bring the {measure} down to {cap:g}. The nearest reach "
            f"{best.value:g}: voltage limits and offers set prices too.",
            InputWarning,
            stacklevel=2,
        )
    return CappedPlan(
        added_capacity=best.run.decision,
        investment=best.investment,
        met=not best.excess,
        value_before=unplanned.value,
        value=best.value,
        before=before.operation,
        after=best.run.operation,
        failed=study.failed,
        model=model,
    )


def _spread(drawn: Array, price: Array, bill: Array) -> Array:
    return _highest(price, drawn > 0) + _highest(-price, drawn > 0)


def _worst_bill(drawn: Array, price: Array, bill: Array) -> Array:
    return _highest(bill / jnp.where(drawn > 0, drawn, 1), drawn > 0)


def _highest(values: Array, among: Array) -> Array:
    return jnp.max(values, where=among, initial=-np.inf)


_MEASURES = {"spread": _spread, "bill": _worst_bill}


class _Trial(NamedTuple):
    """A plan, judged by exact solves."""

    excess: float  # over the cap
    investment: float
    value: float
    run: Pass

    def rank(self) -> tuple[float, float]:
        return self.excess, self.investment


class _Round(NamedTuple):
    """What a round of descent holds fixed."""

    cost: Vector  # per MVA, as a share of the best investment so far
    target: float
    room: float  # between the cap and the measure with no congestion
    smoothing: float
    anchor: Vector  # the capacity that the round starts from, and its exact means
    price: Vector
    bill: Vector


class _Search(NamedTuple):
    study: Study
    region: Region
    measure: Measure
    cap: float

    def judge(self, run: Pass) -> _Trial:
        value = float(self.measure(run.operation.price_p, run.operation.bill))
        excess = np.inf if run.status.any() else max(0.0, value - self.cap)
        return _Trial(excess, float(self.region.cost @ run.decision), value, run)

    def attempt(self, capacity: Vector) -> _Trial:
        return self.judge(self.study.run(np.minimum(capacity, self.region.upper)))

    def least_multiple(self, capacity: Vector) -> _Trial:
        """Bisect for the least multiple of a plan, up to double, that meets the cap."""
        low, high = 0.0, 2.0
        best = self.attempt(high * capacity)
        for _ in range(9):
            middle = (low + high) / 2
            trial = self.attempt(middle * capacity)
            low, high = (middle, high) if trial.excess else (low, middle)
            best = min(best, trial, key=_Trial.rank)
        return best

    def improve(self, best: _Trial, steps: int, seed: int) -> _Trial:
        """Start from a plan that ends all congestion, and cheapen it in ever sharper rounds."""
        study, unlimited = self.study, self.attempt(self.region.upper)
        region = scaled_to_overloads(self.region, study, unlimited.run)
        room = max(self.cap - unlimited.value, 0.01 * dearest_offer(study.scenarios))
        last = best = min(best, self.least_multiple(unlimited.run.overload), key=_Trial.rank)
        target = self.cap
        for number, blur in enumerate(_BLURS):
            study.say(f"round {number + 1} of {len(_BLURS)}, investment {best.investment:.6g}")
            fixed = _Round(
                cost=region.cost / (best.investment or region.cost @ region.scale or 1.0),
                target=target,
                room=room,
                smoothing=blur * room / _price_scale(study),
                anchor=last.run.decision,
                price=last.run.operation.price_p,
                bill=last.run.operation.bill,
            )
            loss = jax.tree_util.Partial(_penalised, study.investment, self.measure, fixed)
            batches = minibatches(study.weights, steps, study.batch_size, seed + number)
            nearby = region._replace(scale=region.scale * _SHRINK**number)
            found, _ = descend(differentiate(loss, study.scenarios), fixed.anchor, nearby, batches)
            last = self.attempt(found)
            # Moving the target by the exact miss corrects for smoothing and for a finite penalty.
            target -= float(np.clip(last.value - self.cap, -room / 4, room / 4))
            best = min(best, last, self.least_multiple(found), key=_Trial.rank)
        return best


def _price_scale(study: Study) -> float:
    """What `smoothing` is a share of, in the first scenario. Spilling counts, but not shedding."""
    feeder = study.investment.shedding(take(study.scenarios, np.arange(1)))
    return float(units.power_and_price(feeder, rows_of(feeder, None))[1].mean())


def _penalised(
    investment: Investment,
    measure: Measure,
    fixed: _Round,
    capacity: Array,
    batch: Feeder,
    weights: Array,
) -> Array:
    upgraded = investment(batch, capacity)
    solution = solve(upgraded, model=investment.model, smoothing=fixed.smoothing)
    # A minibatch knows how prices change from the anchor far better than it knows their level.
    anchored = solve(investment(batch, jnp.asarray(fixed.anchor)), model=investment.model)
    change = solution.price_p - anchored.price_p
    price = fixed.price + weights @ change
    bill = fixed.bill + weights @ (change * jnp.maximum(batch.p_demand, 0))
    miss = jax.nn.relu(measure(price, bill) - fixed.target) / fixed.room

    # Once a line sheds load its price is flat again, so only the shedding shows the way back.
    # This weight removes any overload that adds over a quarter of the room to a mean price.
    shed = (abs(solution.p_gen) + abs(solution.q_gen))[:, investment.shedding.is_cut(batch)].sum(
        axis=1
    )
    lost = weights @ shed * fixed.cost.max() * investment.shedding.price / (fixed.room / 4)
    return fixed.cost @ capacity + lost + _PENALTY * optax.huber_loss(miss, delta=0.3)
