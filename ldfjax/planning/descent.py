"""Projected Adam on minibatches of scenarios, with steps that do not depend on units."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from ldfjax.errors import InputError, InputWarning
from ldfjax.network import Feeder
from ldfjax.network.batches import probabilities, take
from ldfjax.planning.scenarios import Vector, as_count, as_numbers, in_a_row

Loss = Callable[[Array, Feeder, Float[Array, " scenario"]], Float[Array, ""]]
# From a point, and a minibatch's positions and weights, to the loss and its gradient.
Evaluate = Callable[[Vector, NDArray[np.intp], Vector], tuple[ArrayLike, ArrayLike]]
Say = Callable[[str], None]  # reports progress

_FIRST_STEP = 0.05  # as a share of `scale`; it falls to zero along a cosine
# Overloads give huge gradients at first, so forget them quickly. An `eps` would carry units.
_ADAM = optax.scale_by_adam(b1=0.8, b2=0.98, eps=1e-30)


def quiet(_: str) -> None:
    """Report no progress."""


class Region(NamedTuple):
    """The set `lower ≤ x ≤ upper`, `cost @ x ≤ budget`, and how far each entry may have to move."""

    scale: Vector
    lower: Vector
    upper: Vector
    cost: Vector
    budget: float = np.inf


def minimise(
    loss: Loss,
    start: ArrayLike,
    scenarios: Feeder,
    *,
    scale: ArrayLike,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    weights: ArrayLike | None = None,
    steps: int = 200,
    batch_size: int = 64,
    seed: int = 0,
) -> Vector:
    """Minimise an objective of your own over an array `x`, by projected Adam on minibatches.

    Args:
        loss: a JAX function `loss(x, minibatch, weights)` of a few of the scenarios and their
            weights, which sum to 1. Its size does not matter.
        start: the first `x`, of any shape.
        scenarios: a batched feeder.
        scale: roughly how far each entry of `x` may have to move from `start`. It takes the place
            of a learning rate.
        lower, upper: the bounds on `x`.
        weights: `[*batch]`, in any unit, such as hours. By default they are equal.
        steps: how many to take.
        batch_size: the number of scenarios in a step.
        seed: of the minibatches.

    Returns:
        The last `x`.

    Raises:
        InputError: if the loss or its gradient is never finite. Where that is so only in some
            steps, they are skipped with a warning.
    """
    row = in_a_row(scenarios)
    shares = probabilities(weights, scenarios.batch_shape)
    start = as_numbers("start", start)
    given = {"scale": scale, "lower": lower, "upper": upper}
    sizes = {name: as_numbers(name, value) for name, value in given.items()}
    try:
        sizes = {name: np.broadcast_to(value, start.shape) for name, value in sizes.items()}
    except ValueError:
        raise InputError(f"scale, lower and upper must fit start's shape, {start.shape}.") from None
    region = Region(sizes["scale"], sizes["lower"], sizes["upper"], cost=np.zeros(start.shape))
    if not (np.isfinite([start, region.scale]).all() and (region.scale >= 0).all()):
        raise InputError("start and scale must be finite, and scale cannot be negative.")
    if not (region.lower <= region.upper).all():
        raise InputError("lower and upper must be numbers, and lower cannot exceed upper.")

    evaluate = differentiate(jax.tree_util.Partial(loss), row)
    x, skipped = descend(evaluate, start, region, minibatches(shares, steps, batch_size, seed))
    if skipped:
        problem = (
            f"The loss or its gradient was not finite in {skipped} of {steps} steps. A scenario "
            "that fails gives NaN: price overloads with with_soft_limits or with_load_shedding."
        )
        if skipped == steps:
            raise InputError(problem)
        warnings.warn(f"{problem} Those steps were skipped.", InputWarning, stacklevel=2)
    return x


class Minibatches(NamedTuple):
    """The scenarios of each step, and the weights that make their sum an unbiased mean."""

    indices: NDArray[np.intp]
    weights: Vector


def minibatches(weights: Vector, steps: int, size: int, seed: int) -> Minibatches:
    """Take every scenario if there are few; else one from each of `size` equally likely strata."""
    steps, size = as_count("steps", steps), as_count("batch_size", size)
    random = np.random.default_rng(as_count("seed", seed, least=0))
    used = np.flatnonzero(weights)
    if len(used) <= size:
        return Minibatches(np.tile(used, (steps, 1)), weights[used])
    quantiles = (np.arange(size) + random.random((steps, size))) / size
    drawn = np.searchsorted(np.cumsum(weights[used])[:-1], quantiles)
    return Minibatches(used[drawn], np.full(size, 1 / size))


def descend(
    evaluate: Evaluate, start: Vector, region: Region, batches: Minibatches, say: Say = quiet
) -> tuple[Vector, int]:
    """Return the last point, and how many steps were skipped because the loss was not finite."""
    x = jnp.asarray(np.clip(start, region.lower, region.upper))
    rates = _FIRST_STEP * np.cos(np.linspace(0, np.pi / 2, len(batches.indices), False)) ** 2
    state, skipped = _ADAM.init(x), 0
    for step, (rate, index) in enumerate(zip(rates.tolist(), batches.indices, strict=True)):
        if step % -(-len(rates) // 10) == 0:
            say(f"descent, step {step} of {len(rates)}")
        value, gradient = evaluate(np.asarray(x), index, batches.weights)
        if np.isfinite(value) and np.isfinite(gradient).all():
            x, state = _step(x, gradient, state, region, rate)
        else:
            skipped += 1
    return np.clip(np.array(x, np.float64), region.lower, region.upper), skipped


def differentiate(loss: jax.tree_util.Partial, scenarios: Feeder) -> Evaluate:
    """Evaluate a loss in the scenarios' precision. Equal functions share a compiled program."""
    dtype = scenarios.p_demand.dtype
    return lambda x, index, weights: _value_and_gradient(
        loss, x.astype(dtype), take(scenarios, index), weights.astype(dtype)
    )


@jax.jit
def _value_and_gradient(loss: Loss, x: Array, batch: Feeder, weights: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(loss)(x, batch, weights)


@jax.jit
def _step(
    x: Array, gradient: Array, state: optax.OptState, region: Region, rate: float
) -> tuple[Array, optax.OptState]:
    direction, state = _ADAM.update(gradient.astype(x.dtype), state)
    spread = jnp.sqrt(optax.tree.get(state, "nu"))
    mobility = jnp.where(spread > 0, region.scale / spread, 0)
    return _project(x - rate * region.scale * direction, region, mobility), state


def _project(x: Array, region: Region, mobility: Array) -> Array:
    """The nearest point of the region in Adam's own metric, found by bisection.

    Adam's steps all have about one size, so a Euclidean projection would spread a budget evenly
    and forget where it earns most.
    """
    push = mobility * region.cost

    def pushed(multiplier: Array | float) -> Array:
        return jnp.clip(x - multiplier * push, region.lower, region.upper)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        too_dear = jnp.vdot(region.cost, pushed(middle)) > region.budget
        return jnp.where(too_dear, middle, low), jnp.where(too_dear, high, middle)

    enough = jnp.max(jnp.where(push > 0, (x - region.lower) / push, 0), initial=0)
    _, multiplier = jax.lax.fori_loop(0, 50, halve, (jnp.zeros_like(enough), enough))
    return pushed(jnp.where(jnp.vdot(region.cost, pushed(0.0)) > region.budget, multiplier, 0))
