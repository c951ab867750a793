"""What a surrogate predicts, and the solver's labels for it."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from ldfjax import parallel
from ldfjax.errors import InputError
from ldfjax.layer import Solution, solve
from ldfjax.network import Feeder

ALWAYS_INPUTS = ("p_demand", "q_demand", "flow_limit")

Tree = TypeVar("Tree")


class NothingFeasible(InputError):
    """No scenario has a solution, so there is nothing to learn from or to compare with."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """The cost and its derivatives, with the names, units and signs of `ldfjax.Solution`."""

    cost: Float[Array, "*batch"]
    price_p: Float[Array, "*batch bus"]
    price_q: Float[Array, "*batch bus"]
    flow_price: Float[Array, "*batch branch"]
    voltage_price: Float[Array, "*batch bus"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Examples:
    """Scenarios with their labels. Where `ok` is false the solve failed, and `target` is NaN."""

    scenarios: Feeder
    target: Prediction
    ok: Bool[Array, "*batch"]
    shed_price: float | None = dataclasses.field(default=None, metadata={"static": True})

    def select(self, index: Any) -> "Examples":
        """Index the first batch axis. NumPy arrays stay in NumPy, where that compiles nothing."""
        batched = parallel.batched_fields(self.scenarios)
        whole = {name: getattr(self.scenarios, name) for name in batched}, self.target, self.ok
        fields, target, ok = jax.tree.map(lambda values: values[index], whole)
        scenarios = dataclasses.replace(self.scenarios, **fields)
        return dataclasses.replace(self, scenarios=scenarios, target=target, ok=ok)


@partial(jax.jit, static_argnames=("shed_price", "mesh"))
def label(
    scenarios: Feeder, *, shed_price: float | None = None, mesh: Mesh | None = None
) -> Examples:
    """Solve every scenario, and differentiate its cost through the layer.

    With `shed_price`, demand may go unserved at that price. The labels are then the derivatives of
    the cost with shedding, so no price exceeds `shed_price`. With a `mesh` the solves are split
    over its devices, and every device gets all the labels.
    """
    batch = scenarios.batch_shape

    def total(fields: dict[str, Array]) -> tuple[Array, Solution]:
        feeder = scenarios.replace(**fields)
        if shed_price is not None:
            feeder = feeder.with_load_shedding(shed_price)
        solution = solve(feeder) if mesh is None else parallel.solve_sharded(feeder, mesh)
        return jnp.where(solution.ok, solution.cost, 0).sum(), solution

    given = {name: getattr(scenarios, name) for name in (*ALWAYS_INPUTS, "v_min", "v_max")}
    own = {name: jnp.broadcast_to(x, batch + x.shape[-1:]) for name, x in given.items()}
    slope, solution = jax.grad(total, has_aux=True)(own)
    slope = jax.tree.map(lambda x: jnp.where(solution.ok[..., None], x, jnp.nan), slope)
    target = Prediction(
        cost=solution.cost,
        price_p=slope["p_demand"],
        price_q=slope["q_demand"],
        flow_price=jnp.maximum(-slope["flow_limit"], 0),
        voltage_price=slope["v_min"] + slope["v_max"],
    )
    examples = Examples(scenarios=scenarios, target=target, ok=solution.ok, shed_price=shed_price)
    return examples if mesh is None else parallel.replicate(examples, mesh)


def price_errors(predicted: Any, exact: Any, p_demand: Any) -> NDArray[np.float64]:
    """Per scenario, the mean absolute error of a price at the buses with demand."""
    loaded = np.any(np.asarray(p_demand).reshape(-1, np.shape(p_demand)[-1]) != 0, axis=0)
    errors = np.abs(np.asarray(predicted, float) - np.asarray(exact))
    return errors[..., loaded if loaded.any() else ~loaded].mean(axis=-1)


def price_error(prediction: Prediction, examples: Examples) -> float:
    """The mean absolute error of the real price at buses with demand, over their mean price.

    Examples with no solution are left out, and with none left it is NaN.
    """
    ok, exact, demand = (
        np.asarray(examples.ok),
        examples.target.price_p,
        examples.scenarios.p_demand,
    )
    if not ok.any():
        return np.nan
    usual = price_errors(0, exact, demand)[ok].mean() or 1.0
    return float(price_errors(prediction.price_p, exact, demand)[ok].mean() / usual)


def single_precision(tree: Tree) -> Tree:
    """Round the floats of a pytree to float32, in which surrogates are trained and stored."""

    def rounded(leaf: Any) -> Any:
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return array.astype("f") if array.dtype.kind == "f" else array

    return jax.device_put(jax.tree.map(rounded, tree))
