"""The sensitivity-informed loss, and one step of descent on it."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int

from ldfjax import parallel
from ldfjax.errors import InputError
from ldfjax.network.batches import batched_fields
from ldfjax.surrogate.examples import Examples
from ldfjax.surrogate.model import Surrogate


def _matrices(weights: nnx.State) -> nnx.State:
    def axes(path: tuple, _: Array) -> optax.contrib.MuonDimensionNumbers | None:
        is_kernel = "kernel" in jax.tree_util.keystr(path)
        return optax.contrib.MuonDimensionNumbers() if is_kernel else None

    return jax.tree.map_with_path(axes, weights)


# Muon for the perceptron's matrices and Adam for the rest, with steps of the same size.
_OPTIMISER = optax.contrib.muon(1.0, consistent_rms=0.2, muon_weight_dimension_numbers=_matrices)
_first_moments = jax.jit(_OPTIMISER.init)


def loss(model: Surrogate, examples: Examples) -> Float[Array, ""]:
    """The mean absolute error of the cost and of its derivatives, over the mean price.

    Prices jump, so a squared error would blur every jump to soften the few that are misplaced.

    Args:
        model: the surrogate to judge.
        examples: a batch. Those that have no solution add nothing, even if they hold NaN.

    Returns:
        A scalar with no unit.
    """
    ok, known = examples.ok, model.calibration.get_value()

    def solved(values: Array, otherwise: ArrayLike) -> Array:
        return jnp.where(ok.reshape(ok.shape + (1,) * (values.ndim - ok.ndim)), values, otherwise)

    batched = batched_fields(examples.scenarios)
    inputs = {n: solved(getattr(examples.scenarios, n), getattr(model.feeder, n)) for n in batched}
    predicted = model(examples.scenarios.replace(**inputs))
    error = jax.tree.map(lambda x, y: solved(abs(x - solved(y, 0)), 0), predicted, examples.target)

    # A voltage price counts as much as it moves the prices at its own bus.
    reach = known.drops.max(axis=(1, 2)) / 2
    total = (
        error.cost / known.spread["below"].max()
        + (error.price_p + error.price_q).mean(axis=-1)
        + error.flow_price.sum(axis=-1) / max(1, error.flow_price.shape[-1])
        + error.voltage_price[..., np.array(model.design.buses, int)] @ reach / 10
    )
    return total.sum() / (known.price * jnp.maximum(ok.sum(), 1).astype(total.dtype))


class TrainState(NamedTuple):
    """All that `train_step` changes.

    Attributes:
        model: the surrogate so far.
        optimiser: the state of Optax's Muon.
        steps: the number of steps taken.
    """

    model: Surrogate
    optimiser: optax.OptState
    steps: Int[Array, ""]

    @classmethod
    def create(cls, model: Surrogate) -> "TrainState":
        """Start the optimiser.

        Args:
            model: an untrained surrogate, or one to train further.

        Returns:
            The state before the first step.
        """
        optimiser = _first_moments(nnx.state(model, nnx.Param))
        return cls(model, optimiser, jax.device_put(np.int32(0)))


@partial(jax.jit, static_argnames="mesh")
def train_step(
    state: TrainState, examples: Examples, learning_rate: ArrayLike, *, mesh: Mesh | None = None
) -> tuple[TrainState, Float[Array, ""]]:
    """One step of descent on `loss`, as a pure function.

    Args:
        state: from `TrainState.create`, or from the last step.
        examples: a minibatch.
        learning_rate: a scalar. `train` goes up to 0.015.
        mesh: split the examples over these devices, and keep the state whole on each.

    Returns:
        The next state, and the loss before the step.
    """
    if mesh is not None:
        state, examples = parallel.replicate(state, mesh), _split(examples, mesh)
    graph, weights, *constants = nnx.split(state.model, nnx.Param, ...)
    value, gradient = jax.value_and_grad(
        lambda weights: loss(nnx.merge(graph, weights, *constants), examples)
    )(weights)
    direction, optimiser = _OPTIMISER.update(gradient, state.optimiser, weights)
    weights = optax.apply_updates(weights, optax.tree.scale(learning_rate, direction))
    return TrainState(nnx.merge(graph, weights, *constants), optimiser, state.steps + 1), value


def _split(examples: Examples, mesh: Mesh) -> Examples:
    if examples.ok.ndim != 1 or len(examples.ok) % mesh.size:
        raise InputError(
            f"A batch of shape {examples.ok.shape} does not split over {mesh.size} devices."
        )
    scenarios = examples.scenarios
    fields = {name: getattr(scenarios, name) for name in batched_fields(scenarios)}
    fields, target, ok = parallel.shard((fields, examples.target, examples.ok), mesh)
    return dataclasses.replace(
        examples, scenarios=scenarios.replace(**fields), target=target, ok=ok
    )
