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
from ldfjax.layer import Model, Solution, solve
from ldfjax.network import Feeder
from ldfjax.network.arrays import any_rank
from ldfjax.network.batches import batched_fields, fill_failed
from ldfjax.network.three_phase.feeder import refuse_three_phases

ALWAYS_INPUTS = ("p_demand", "q_demand", "flow_limit")
# The fields by which a `Prediction` holds the derivative of the cost.
PREDICTED = (*ALWAYS_INPUTS, "v_min", "v_max", "gen_cost")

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
        p_gen, q_gen: `[*batch, generator]`, the dispatch in MW and MVAr. `p_gen` is the derivative
            by `gen_cost`. A model of ldfjax 0.1.0 never learned them, and gives NaN.
        outside: `[*batch]`, whether an input lies outside the range that the model was trained
            on, so that the rest may be far off. It is None in the solver's labels.
    """

    cost: Float[Array, "*batch"]
    price_p: Float[Array, "*batch bus"]
    price_q: Float[Array, "*batch bus"]
    flow_price: Float[Array, "*batch branch"]
    voltage_price: Float[Array, "*batch bus"]
    p_gen: Float[Array, "*batch generator"]
    q_gen: Float[Array, "*batch generator"]
    outside: Bool[Array, "*batch"] | None = None


@any_rank
def to_prediction(feeder: Feeder, cost: Array, slopes: dict[str, Array]) -> Prediction:
    return Prediction(
        cost=cost,
        price_p=slopes["p_demand"],
        price_q=slopes["q_demand"],
        flow_price=jnp.maximum(-slopes["flow_limit"], 0),
        voltage_price=slopes["v_min"] + slopes["v_max"],
        p_gen=slopes["gen_cost"],
        q_gen=slopes["reactive_cost"] + feeder.q_per_p.astype(cost.dtype) * slopes["gen_cost"],
    )


def slopes_of(prediction: Prediction) -> dict[str, Any]:
    """The inverse of `to_prediction`, in NumPy or in JAX."""
    return {
        "p_demand": prediction.price_p,
        "q_demand": prediction.price_q,
        "flow_limit": -prediction.flow_price,
        "v_min": prediction.voltage_price.clip(min=0),
        "v_max": prediction.voltage_price.clip(max=0),
        "gen_cost": prediction.p_gen,
    }


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Examples:
    """Scenarios with their labels, from `label`.

    Attributes:
        scenarios: a batched feeder.
        target: the solver's cost and its derivatives.
        ok: `[*batch]`, false where the solve failed. `target` is NaN there.
        shed_price: the price per MWh at which the labels let demand go unserved, if they did.
        slopes: the derivatives of the cost that `target` does not hold: by `reactive_cost`, which
            is the reactive dispatch beyond `q_per_p`, and by every other field that has batch axes.
        model: "linear" or "ac".
    """

    scenarios: Feeder
    target: Prediction
    ok: Bool[Array, "*batch"]
    shed_price: float | None = dataclasses.field(default=None, metadata={"static": True})
    slopes: dict[str, Array] = dataclasses.field(default_factory=dict)
    model: Model = dataclasses.field(default="linear", metadata={"static": True})

    def select(self, index: Any) -> "Examples":
        """Index the first batch axis. NumPy arrays stay in NumPy, where that compiles nothing.

        Args:
            index: a slice, positions or a mask.

        Returns:
            The chosen examples.
        """
        batched = batched_fields(self.scenarios)
        fields = {name: getattr(self.scenarios, name) for name in batched}
        labels: dict[str, Any] = {"target": self.target, "ok": self.ok, "slopes": self.slopes}
        fields, chosen = jax.tree.map(lambda values: values[index], (fields, labels))
        scenarios = dataclasses.replace(self.scenarios, **fields)
        return dataclasses.replace(self, scenarios=scenarios, **chosen)


@partial(jax.jit, static_argnames=("model", "shed_price", "mesh"))
def label(
    scenarios: Feeder,
    *,
    model: Model = "linear",
    shed_price: float | None = None,
    mesh: Mesh | None = None,
) -> Examples:
    """Solve every scenario, and differentiate its cost through the layer by all that varies.

    Args:
        scenarios: a batched feeder.
        model: "linear" or "ac", as in `solve`.
        shed_price: let demand go unserved at this price per MWh. The labels are then the
            derivatives of the cost with shedding: the price of more demand that may be shed too.
        mesh: split the solves over these devices. Every device gets all the labels.

    Returns:
        The scenarios with their labels.
    """
    refuse_three_phases("surrogate.label", scenarios)
    solver: Any = solve if mesh is None else partial(parallel.solve_sharded, mesh=mesh)

    def total(fields: dict[str, Array]) -> tuple[Array, Solution]:
        feeder = scenarios.replace(**fields)
        if shed_price is not None:
            feeder = feeder.with_load_shedding(shed_price)
        solution = solver(feeder, model=model)
        return jnp.where(solution.ok, solution.cost, 0).sum(), solution

    every = scenarios.broadcast()
    own = {n: getattr(every, n) for n in (*PREDICTED, "reactive_cost", *batched_fields(scenarios))}
    slopes, solution = jax.grad(total, has_aux=True)(own)
    if scenarios.is_shedding.any():  # its offers follow the demand, but a price holds them fixed
        slopes |= {"p_demand": solution.price_p, "q_demand": solution.price_q}
        slopes |= {"gen_cost": solution.p_gen}
    slopes = fill_failed(solution.ok, slopes, jnp.nan)
    examples = Examples(
        scenarios=scenarios,
        target=to_prediction(scenarios, solution.cost, slopes),
        ok=solution.ok,
        shed_price=shed_price,
        slopes={name: slope for name, slope in slopes.items() if name not in PREDICTED},
        model=model,
    )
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
