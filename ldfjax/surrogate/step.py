"""The sensitivity-informed loss, and one step of descent on it."""

import dataclasses
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int

from ldfjax import parallel
from ldfjax.errors import InputError
from ldfjax.network.arrays import any_rank
from ldfjax.network.batches import batched_fields, fill_failed
from ldfjax.surrogate.calibration import uncalibrated
from ldfjax.surrogate.examples import Examples, slopes_of
from ldfjax.surrogate.model import Surrogate, estimate, scope_of, with_calibration
from ldfjax.surrogate.network.primal_dual import PrimalDual
from ldfjax.surrogate.scope import NOISE

_NEGLIGIBLE = 1e-4
_DECAY = 0.02
_LONGEST_GRADIENT = 0.1


def _matrices(weights: nnx.State) -> nnx.State:
    def axes(path: tuple, weight: Array) -> optax.contrib.MuonDimensionNumbers | None:
        is_kernel = "kernel" in jax.tree_util.keystr(path) and weight.ndim > 1
        last = weight.ndim - 1
        return optax.contrib.MuonDimensionNumbers(last - 1, last) if is_kernel else None

    return jax.tree.map_with_path(axes, weights)


# Muon for the matrices that are called kernels and Adam for the rest, with steps of the same size.
_OPTIMISER = optax.contrib.muon(
    1.0,
    weight_decay=_DECAY,
    adam_weight_decay=_DECAY,
    adam_b2=0.99,
    consistent_rms=0.2,
    muon_weight_dimension_numbers=_matrices,
)
_first_moments = jax.jit(_OPTIMISER.init)


@any_rank
def loss(model: Surrogate, examples: Examples) -> Float[Array, ""]:
    """The mean absolute error of the cost and of its derivatives, each over its usual size.

    It holds the derivative by every input, by the voltage limits, and by the offers: the dispatch.
    Prices jump, so a squared error would blur every jump to soften the few that are misplaced.

    Args:
        model: the surrogate to judge.
        examples: a batch. Those that have no solution add nothing, even if they hold NaN.

    Returns:
        A scalar with no unit.
    """
    if examples.model != model.model:
        raise InputError(
            f"This surrogate learns the {model.model} model, but the examples are of the "
            f'{examples.model} one. Label them with model="{model.model}".'
        )
    ok, scope, scenarios = examples.ok, scope_of(model), examples.scenarios
    model.require_same(scenarios)

    def harmless(name: str) -> Array:
        value = getattr(scenarios, name)
        solved = ok.reshape(ok.shape + (1,) * (value.ndim - ok.ndim))
        return jnp.where(solved, value, getattr(model.feeder, name))

    fields = {name: harmless(name) for name in batched_fields(scenarios)}
    if type(model.network) is PrimalDual:  # it answers without ratings where none has a price
        rents = examples.target.flow_price.max(axis=-1, initial=0)
        unrated = (rents < NOISE * scope.price) & (np.arange(ok.size) % 2 == 1).reshape(ok.shape)
        ratings = fields.get("flow_limit", scenarios.flow_limit)
        fields["flow_limit"] = jnp.where(unrated[..., None], jnp.inf, ratings)
    found = estimate(model, scenarios.replace(**fields), training=True)
    labels = examples.target.cost, slopes_of(examples.target) | examples.slopes
    cost, slopes = fill_failed(ok, labels, 0)
    errors = [w * (found.slopes[n] - slopes[n]) for n, w in scope.weights.items() if n in slopes]
    errors.append((found.cost - cost) / (scope.price * scope.power))
    total = reduce(jnp.add, (_size(error.reshape(*ok.shape, -1)) for error in errors))
    return jnp.where(ok, total, 0).sum() / jnp.maximum(ok.sum(), 1).astype(total.dtype)


def _size(errors: Float[Array, "*batch entry"]) -> Float[Array, "*batch"]:
    """The sum of the absolute errors, each with a round corner.

    So a number that is all but right pulls no further. At a sharp corner it would pull at full
    strength, whichever way the rounding on this device happened to sign its error.
    """
    corner = _NEGLIGIBLE / max(1, errors.shape[-1])
    return (jnp.sqrt(errors**2 + corner**2) - corner).sum(axis=-1)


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
            model: an untrained surrogate, or one to train further, which loses its calibration.

        Returns:
            The state before the first step.
        """
        optimiser = _first_moments(nnx.state(model, nnx.Param))
        return cls(with_calibration(model, uncalibrated()), optimiser, jax.device_put(np.int32(0)))


@partial(jax.jit, static_argnames="mesh")
def train_step(
    state: TrainState, examples: Examples, learning_rate: ArrayLike, *, mesh: Mesh | None = None
) -> tuple[TrainState, Float[Array, ""]]:
    """One step of descent on `loss`, as a pure function.

    Args:
        state: from `TrainState.create`, or from the last step.
        examples: a minibatch.
        learning_rate: a scalar. `train` goes up to 0.008.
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
    # One example on a sharp jump can outweigh thousands of others, and undo a long run.
    gradient, _ = optax.clip_by_global_norm(_LONGEST_GRADIENT).update(gradient, optax.EmptyState())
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
    labels: dict[str, Any] = {
        "target": examples.target,
        "ok": examples.ok,
        "slopes": examples.slopes,
    }
    fields, split = parallel.shard((fields, labels), mesh)
    return dataclasses.replace(examples, scenarios=scenarios.replace(**fields), **split)
