"""What a network must do to be a surrogate, and how its answer is completed."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from ldfjax.errors import InputError, listing
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS, core_shape


class Constant(nnx.Variable):
    """State that optimisers leave alone."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A network's answer for one scenario.

    Attributes:
        cost: the optimal cost per hour.
        slopes: its derivatives by fields of the feeder, each with that field's shape. Those by
            "p_demand" and "gen_cost" are the real price and the dispatch. Any that are left out
            come from differentiating `cost`.
    """

    cost: Float[Array, "*batch"]
    slopes: dict[str, Array] = dataclasses.field(default_factory=dict)


class Network(Protocol):
    """Any Flax NNX module with this call. Its `nnx.Param`s are trained, and all its state saved."""

    def __call__(self, feeder: Feeder) -> Estimate:
        """Estimate the optimum of one scenario, with no randomness and no change of state.

        Args:
            feeder: it has no batch axes. Any limit may be infinite.

        Returns:
            The cost, and whichever of its derivatives the network predicts directly.
        """
        ...


def consult(network: Network, feeder: Feeder, wanted: Sequence[str]) -> Estimate:
    """The network's answer, with exactly the `wanted` slopes."""

    def cost(fields: dict[str, Any]) -> tuple[Array, Estimate]:
        estimate = _checked(network(dataclasses.replace(feeder, **fields)), feeder)
        return estimate.cost, estimate

    _, estimate = cost({})
    slopes = estimate.slopes
    if missing := {name: getattr(feeder, name) for name in wanted if name not in slopes}:
        found, estimate = jax.grad(cost, has_aux=True)(missing)
        slopes = estimate.slopes | found
    return dataclasses.replace(estimate, slopes={name: slopes[name] for name in wanted})


def _checked(estimate: Any, feeder: Feeder) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise InputError(
            f"A network must return surrogate.Estimate(cost=...), not {type(estimate).__name__}."
        )
    if unknown := [repr(name) for name in estimate.slopes if name not in FIELDS]:
        raise InputError(f"The network gave a slope by {listing(unknown)}, which a feeder lacks.")
    parts: list[tuple[str, Any, tuple]] = [("cost", estimate.cost, ())]
    parts += [
        (f"slope by {n}", x, core_shape(feeder.layout, n)) for n, x in estimate.slopes.items()
    ]
    for name, value, shape in parts:
        if value is not None and jnp.shape(value) != shape:
            raise InputError(
                f"The network's {name} has shape {jnp.shape(value)}, but must have {shape}: "
                "it is called on one scenario at a time."
            )
    return estimate
