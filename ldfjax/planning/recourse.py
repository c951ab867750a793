"""The second stage of `two_stage`: each scenario's cost under a decision, and its slope.

The user's function always sees all the scenarios, since it may close over arrays with a row for
each. So the slopes come in two steps: the solver gives them by the fields that the decision moves,
in a program that every study shares, and the chain rule carries them back to the decision.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy import sparse

from ldfjax.errors import InputError
from ldfjax.layer import Model, Solution, Status, solve
from ldfjax.layer.options import MODELS
from ldfjax.network import Feeder, editing
from ldfjax.network.batches import batched_fields, on_host, padded, take
from ldfjax.network.fields import core_shape
from ldfjax.planning.affine import Dependence, dependence
from ldfjax.planning.master import Evaluation, in_rows, sparse_slopes
from ldfjax.planning.scenarios import Vector, check_scenarios, peak_demand
from ldfjax.planning.starts import Starts

Apply = Callable[[Feeder, Array], Feeder]
Fields = dict[str, Array]

# The linear model's cost is convex in these, since each only shifts a constraint or the cost.
_DEMAND = frozenset(("p_demand", "q_demand"))
_LIMITS = frozenset(("p_min", "p_max", "q_min", "q_max", "s_max", "flow_limit"))
_CONVEX = _DEMAND | _LIMITS | {"shunt_p", "shunt_q", "fixed_cost"}
_COSTS = "gen_cost", "gen_cost_quadratic", "reactive_cost", "reactive_cost_quadratic", "fixed_cost"
_NO_SHORTFALL = 1e-9  # of the peak demand


class Recourse:
    """Solves the scenarios under any decision, `size` of them at a time."""

    def __init__(
        self, scenarios: Feeder, apply: Apply, start: Vector, model: Model, size: int
    ) -> None:
        self._dtype, self._model = scenarios.p_demand.dtype, model
        first = jnp.asarray(start, self._dtype)
        applied = apply(scenarios, first)
        if not isinstance(applied, Feeder):
            raise InputError(f"apply must return a Feeder, not a {type(applied).__name__}.")
        self.batch_shape = check_scenarios(applied)
        self._base, count = on_host(applied), math.prod(self.batch_shape)
        self._size, self._starts = min(size, count), Starts(count)
        self._demand = peak_demand(self._base)

        found = dependence(lambda x: apply(scenarios, x).numbers(), first)
        self._moved = {name: kind for name, kind in found.items() if kind}
        if not self._moved:
            raise InputError("The feeder that apply returns does not depend on the decision.")

        def fields(x: Array) -> Fields:
            numbers = apply(scenarios, x).numbers()
            return {name: numbers[name] for name in self._moved}

        self._fields = jax.jit(fields)
        self._pull_back = jax.jit(partial(_pull_back, fields, self._base))

    def why_not_convex(self) -> str:
        """What stands in the way of a proof that costs are convex in the decision, if anything."""
        if not MODELS[self._model].IS_CONVEX:
            return "the AC model is not convex"
        for name, kind in self._moved.items():
            if name not in _CONVEX:
                return f"the decision changes {name}, in which the cost need not be convex"
            if kind != Dependence.AFFINE:
                return f"{name} is not an affine function of the decision"
            if name in _DEMAND and self._base.is_shedding.any():
                return f"the decision changes {name}, and so the power factor at which load is shed"
        return ""

    def evaluate(self, decision: Vector, used: NDArray[np.intp]) -> Evaluation:
        """Solve the scenarios at the positions `used`. Any that fail get a shortfall."""
        x, count = decision.astype(self._dtype), math.prod(self.batch_shape)
        feeder = dataclasses.replace(self._base, **jax.device_get(self._fields(x))).validate()
        status, costs, slopes = self._solve(feeder, x, used, elastic=False)
        if (status == Status.UNBOUNDED).any():
            raise InputError(
                f"Scenario {np.argmax(status == Status.UNBOUNDED)}, counting from 0, is UNBOUNDED. "
                f"{Status.UNBOUNDED.advice}"
            )
        shortfalls = np.zeros(count)
        if status.any():
            _, missing, by_missing = self._solve(feeder, x, np.flatnonzero(status), elastic=True)
            shortfalls = np.where(missing > _NO_SHORTFALL * self._demand, missing / self._demand, 0)
            slopes = slopes + by_missing / self._demand
        return Evaluation(x.astype(float), status, costs, shortfalls, slopes)

    def _solve(
        self, feeder: Feeder, x: Vector, used: NDArray[np.intp], elastic: bool
    ) -> tuple[NDArray[np.int_], Vector, sparse.csr_array]:
        """The status, cost and slope of every scenario: zero for those that are not solved."""
        count = math.prod(self.batch_shape)
        status, costs, slopes = np.zeros(count, int), np.zeros(count), []
        for first in range(0, len(used), self._size):
            index = used[first : first + self._size]
            whole = padded(index, self._size)
            some = take(feeder, whole)
            moved = {
                name: np.broadcast_to(
                    getattr(some, name), (self._size, *core_shape(some.layout, name))
                )
                for name in self._moved
            }
            run = partial(_slopes, moved, some, model=self._model, elastic=elastic)
            if elastic:
                (ended, cost, by_field), _ = run(None)
            else:
                ended, cost, by_field = self._starts.solve(run, index=whole, afresh=False)
            found = jax.device_get((ended, cost, self._pull_back(x, whole, by_field)))
            status[index], costs[index], slope = (part[: len(index)] for part in found)
            slopes.append(sparse_slopes(slope))
        return status, costs, in_rows(slopes, used, count)


@partial(jax.jit, static_argnames=("model", "elastic"))
def _slopes(
    moved: Fields, feeder: Feeder, start: Solution | None, *, model: Model, elastic: bool
) -> tuple[tuple[Array, Array, Fields], Solution]:
    def total(moved: Fields) -> tuple[Array, Solution]:
        changed = feeder.replace(**moved)
        solution = solve(_elastic(changed) if elastic else changed, model=model, start=start)
        return solution.cost.sum(), solution

    by_field, solution = jax.grad(total, has_aux=True)(moved)
    return (solution.status, jnp.where(solution.ok, solution.cost, 0), by_field), solution


def _elastic(feeder: Feeder) -> Feeder:
    """A feeder whose cost is the least MW and MVAr that its buses would have to gain or lose."""
    hard_voltage = jnp.isinf(feeder.voltage_penalty)
    hard_rating = jnp.isinf(feeder.flow_penalty) | (feeder.flow_limit == 0)
    feeder = feeder.replace(
        **dict.fromkeys(_COSTS, 0.0),
        v_min=jnp.where(hard_voltage, feeder.v_min, 0.0),  # a soft limit makes nothing infeasible
        v_max=jnp.where(hard_voltage, feeder.v_max, np.inf),
        flow_limit=jnp.where(hard_rating, feeder.flow_limit, np.inf),
    )
    for sign, low, high in (1.0, 0.0, np.inf), (-1.0, -np.inf, 0.0):
        offer = {"gen_cost": sign, "reactive_cost": sign}
        offer |= {"p_min": low, "q_min": low, "p_max": high, "q_max": high}
        added = editing.append_generators(
            feeder.layout, feeder.numbers(), feeder.bus_ids, None, offer
        )
        feeder = dataclasses.replace(feeder, **added)
    return feeder


def _pull_back(
    fields: Callable[[Array], Fields], like: Feeder, x: Array, index: Array, by_field: Fields
) -> Array:
    """`[scenario, item]`, the slopes by the decision of the scenarios at `index`."""
    batch, own = like.batch_shape, by_field.keys() & set(batched_fields(like))

    def shared(x: Array) -> Fields:
        return {name: value for name, value in fields(x).items() if name not in own}

    def change(x: Array) -> Array:
        """In reverse mode, each scenario's slope would take a sweep over all the others."""
        total = jnp.zeros(len(index), x.dtype)
        for name, value in fields(x).items():
            if name in own:
                whole = jnp.broadcast_to(value, batch + by_field[name].shape[1:])
                picked = whole[jnp.unravel_index(index, batch)]
                total += (picked * by_field[name]).reshape(len(index), -1).sum(axis=1)
        return total

    values, back = jax.vjp(shared, x)
    slopes = jax.vmap(back, axis_size=len(index))({name: by_field[name] for name in values})[0]
    return slopes + jax.jacfwd(change)(x) if own else slopes
