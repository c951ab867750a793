"""Full passes: how the feeder runs in every scenario once some capacity is added.

The scenarios are the subproblems of Benders decomposition, and their duals give its cuts.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.layer import Model, Solution, Status, solve
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.batches import padded, probabilities, take
from ldfjax.network.physics import terminal_flows
from ldfjax.planning.descent import Say, quiet
from ldfjax.planning.master import Evaluation, in_rows, sparse_slopes
from ldfjax.planning.scenarios import Shedding, Vector, as_count, in_a_row
from ldfjax.planning.starts import Starts


class FailedScenarios(InputError):
    """Scenarios cannot be solved. `status` has every one's code, and `problem` names them."""

    def __init__(self, status: NDArray[np.int_], failure: str, advice: str = "") -> None:
        failed = np.flatnonzero(status)
        first = Status(status[failed[0]])
        self.status, self._given = status, (failure, advice)
        self.problem = (
            f"{len(failed)} of {len(status)} scenarios {failure}: {listing(failed)}, counting from "
            f"0. The first is {first.name}. {first.advice}"
        )
        super().__init__(f"{self.problem} {advice}".strip())

    def __reduce__(self) -> Any:
        return type(self), (self.status, *self._given)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Investment:
    """Turns a capacity into a feeder. `add` may only relax limits, and linearly in the capacity."""

    add: Callable[[Feeder, Array], Feeder] = field(metadata={"static": True})
    shedding: Shedding
    model: Model = field(metadata={"static": True})

    def __call__(self, feeder: Feeder, capacity: Array) -> Feeder:
        return self.shedding(self.add(feeder, capacity))


@dataclass(frozen=True, eq=False)
class Operation:
    """How the feeder runs, by exact solves, as weighted means over the scenarios.

    Attributes:
        cost: the cost per hour, with shedding and without the investment.
        price_p: `[bus]`, the real price per MWh.
        bill: `[bus]`, what each bus pays per hour for the real power that it draws.
        shed: the MW that are shed.
        overloaded: the positions of the scenarios, or days, that shed something.
    """

    cost: float
    price_p: Vector
    bill: Vector
    shed: float
    overloaded: NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Pass(Evaluation):
    """The solves under one capacity, which is its `decision`, and how the feeder runs."""

    operation: Operation
    overload: Vector  # per line, the most by which its flow exceeds its present rating
    is_global: bool  # whether every optimum is proven


@dataclass(frozen=True, eq=False)
class Study:
    """Weighted scenarios in a row, and what can be built in them."""

    scenarios: Feeder
    weights: Vector
    investment: Investment
    batch_size: int  # passes go a minibatch at a time too, so one compiled program serves both
    say: Say
    failed: tuple[int, ...] = field(default=(), kw_only=True)

    @classmethod
    def of(
        cls,
        scenarios: Feeder,
        weights: ArrayLike | None,
        add: Callable[[Feeder, Array], Feeder],
        shed_price: float | None,
        model: Model,
        batch_size: int,
        say: Say | None,
    ) -> "Study":
        row = in_a_row(scenarios)
        investment = Investment(add, Shedding.of(row, shed_price, model), model)
        shares = probabilities(weights, scenarios.batch_shape)
        return cls(row, shares, investment, as_count("batch_size", batch_size), say or quiet)

    @cached_property
    def starts(self) -> Starts:
        return Starts(len(self.weights))

    def begin(self, size: int, drop_failed: bool) -> tuple["Study", Pass]:
        """Run with nothing built. Scenarios that fail are refused, or else lose their weight."""
        self.say("solving with nothing built")
        before = self.run(np.zeros(size))
        failed, weights = np.flatnonzero(before.status), np.where(before.status, 0, self.weights)
        if not len(failed):
            return self, before
        if not (drop_failed and weights.any()):
            advice = "Mend them, or leave them out with drop_failed=True." if weights.any() else ""
            raise FailedScenarios(before.status, "cannot be solved even with load shedding", advice)
        study = replace(self, weights=weights / weights.sum(), failed=tuple(failed.tolist()))
        return study, study.run(np.zeros(size))

    def operate(self, capacity: Vector, index: NDArray[np.intp]) -> "Outcomes":
        """Solve up to a minibatch of scenarios. Those that fail give zeros."""
        whole = padded(index, min(self.batch_size, len(self.weights)))
        chunk = self.solve(capacity.astype(self.scenarios.p_demand.dtype), whole)
        return jax.tree.map(lambda array: np.asarray(array)[: len(index)], chunk)

    def solve(self, capacity: Vector, index: NDArray[np.intp]) -> "Outcomes":
        given = self.investment, capacity, take(self.scenarios, index)
        return self.starts.solve(_operate, *given, index=index, afresh=not capacity.any())

    def run(self, capacity: Vector) -> Pass:
        """Solve every scenario that has weight, a chunk at a time."""
        used, buses = np.flatnonzero(self.weights), len(self.scenarios.bus_ids)
        status, costs, shed = (np.zeros(len(self.weights), kind) for kind in (int, float, float))
        price, bill, is_global = np.zeros(buses), np.zeros(buses), True
        overload, overloaded, slopes = np.zeros(len(self.scenarios.branch_ids)), [], []
        for first in range(0, len(used), self.batch_size):
            index = used[first : first + self.batch_size]
            chunk, weights = self.operate(capacity, index), self.weights[index]
            status[index], costs[index], shed[index] = chunk.status, chunk.cost, chunk.shed
            slopes.append(sparse_slopes(chunk.slope))
            price += weights @ chunk.price_p
            bill += weights @ chunk.bill
            overload = np.maximum(overload, chunk.overload.max(axis=0))
            overloaded.append(index[chunk.sheds])
            is_global &= bool(chunk.is_global[chunk.status == 0].all())

        means = float(self.weights @ costs), price, bill, float(self.weights @ shed)
        operation = Operation(*means, np.concatenate(overloaded))
        tangents = np.zeros(len(costs)), in_rows(slopes, used, len(costs))
        return Pass(capacity, status, costs, *tangents, operation, overload, is_global)


class Outcomes(NamedTuple):
    """What a pass keeps of each scenario's solution."""

    status: Array
    cost: Array
    slope: Array
    price_p: Array
    bill: Array
    sheds: Array
    shed: Array
    overload: Array
    is_global: Array


@jax.jit
def _operate(
    investment: Investment, capacity: Array, present: Feeder, start: Solution | None
) -> tuple[Outcomes, Solution]:
    def run(capacities: Array) -> Any:
        return solve(investment(present, capacities), model=investment.model, start=start)

    return outcomes(run, capacity, present, investment)


def outcomes(
    run: Callable[[Float[Array, "scenario item"]], Any],
    capacity: Float[Array, " item"],
    present: Feeder,
    investment: Investment,
) -> tuple[Outcomes, Any]:
    """Measure the `Solution` or `Schedule` that `run` gives, and the slope of its cost."""

    def total_cost(capacities: Array) -> tuple[Array, Any]:
        solution = run(capacities)
        return solution.cost.sum(), solution

    # Each scenario has its own copy of the capacity, so one gradient holds every scenario's slope.
    copies = jnp.tile(capacity, (present.batch_shape[0], 1))
    slope, solution = jax.grad(total_cost, has_aux=True)(copies)
    result = solution

    flow = jnp.hypot(solution.p_flow, solution.q_flow)
    if has_losses(investment.model):
        ends = terminal_flows(present, solution.p_flow, solution.q_flow, solution.voltage)
        flow = jnp.maximum(*ends)
    flow, solution = jax.tree.map(jnp.nan_to_num, (flow, solution))
    is_cut = investment.shedding.is_cut(present)
    p_shed, q_shed = (abs(x[..., is_cut]).sum(-1) for x in (solution.p_gen, solution.q_gen))
    size = (abs(present.p_demand) + abs(present.q_demand)).sum(-1) + abs(solution.p_gen).sum(-1)
    sheds = p_shed + q_shed > 1e-6 * size  # an interior point never quite reaches zero
    measured = Outcomes(
        status=solution.status,
        cost=solution.cost,
        slope=slope,
        price_p=solution.price_p,
        bill=solution.price_p * jnp.maximum(present.p_demand, 0),
        sheds=sheds,
        shed=jnp.where(sheds, p_shed, 0),
        overload=flow - present.flow_limit,
        is_global=result.is_global,
    )
    return measured, result
