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
from ldfjax.network.batches import batched_fields
from ldfjax.network.fields import FIELDS

ALWAYS_INPUTS = ("p_demand", "q_demand", "flow_limit")
# A surrogate learns the linear model, to which a shunt is demand like any other.
LINEAR_FIELDS = tuple(name for name in FIELDS if name not in ("shunt_p", "shunt_q"))

Tree = TypeVar("Tree")


class NothingFeasible(InputError):
    """No scenario has a solution, so there is nothing to learn from or to compare with."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """The cost and its derivatives, with the names, units and signs of `ldfjax.Solution`.

    Attributes:
        cost: `[*batch]`, per hour.
        price_p, price_q: `[*batch, bus]`, per MWh and per MVArh.
        flow_price: `[*batch, branch]`, the value of one more MVA of rating. It is never negative.
        voltage_price: `[*batch, bus]`, the cost of raising a bus's voltage limits, per pu.
    """

    cost: Float[Array, "*batch"]
    price_p: Float[Array, "*batch bus"]
    price_q: Float[Array, "*batch bus"]
    flow_price: Float[Array, "*batch branch"]
    voltage_price: Float[Array, "*batch bus"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Examples:
    """Scenarios with their labels, from `label`.

    Attributes:
        scenarios: a batched feeder.
        target: the solver's cost and its derivatives.
        ok: `[*batch]`, false where the solve failed. `target` is NaN there.
        shed_price: the price per MWh at which the labels let demand go unserved, if they did.
    """

    scenarios: Feeder
    target: Prediction
    ok: Bool[Array, "*batch"]
    shed_price: float | None = dataclasses.field(default=None, metadata={"static": True})

    def select(self, index: Any) -> "Examples":
        """Index the first batch axis. NumPy arrays stay in NumPy, where that compiles nothing.

        Args:
            index: a slice, positions or a mask.

        Returns:
            The chosen examples.
        """
        batched = batched_fields(self.scenarios)
        whole = {name: getattr(self.scenarios, name) for name in batched}, self.target, self.ok
        fields, target, ok = jax.tree.map(lambda values: values[index], whole)
        scenarios = dataclasses.replace(self.scenarios, **fields)
        return dataclasses.replace(self, scenarios=scenarios, target=target, ok=ok)


@partial(jax.jit, static_argnames=("shed_price", "mesh"))
def label(
    scenarios: Feeder, *, shed_price: float | None = None, mesh: Mesh | None = None
) -> Examples:
    """Solve every scenario in the linear model, and differentiate its cost through the layer.

    Args:
        scenarios: a batched feeder.
        shed_price: let demand go unserved at this price per MWh. The labels are then the
            derivatives of the cost with shedding, so no price exceeds it.
        mesh: split the solves over these devices. Every device gets all the labels.

    Returns:
        The scenarios with their labels.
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

    Args:
        prediction: of `examples.scenarios`.
        examples: those with no solution are left out.

    Returns:
        A share, or NaN if no example has a solution.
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
