"""Batches of scenarios: picking, padding and chunking them in NumPy, and their weights."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network.feeder import Feeder
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder

Result = TypeVar("Result")
AnyFeeder = Feeder | ThreePhaseFeeder
Kind = TypeVar("Kind", bound=AnyFeeder)


class Chunk(NamedTuple):
    """Scenarios `start` to `start + length`, in a batch that may be padded beyond them."""

    start: int
    length: int
    scenarios: Any  # of the kind that was given


def batched_fields(scenarios: AnyFeeder) -> list[str]:
    """The names of the fields that have batch axes."""
    return list(scenarios._batches())


def on_host(tree: Result, dtype: Any = None) -> Result:
    """A feeder or storage with NumPy arrays for leaves, on which arithmetic compiles nothing."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def take(scenarios: Kind, index: Any) -> Kind:
    """Pick scenarios by their position in the flattened batch. Shared fields stay shared.

    Unlike `select` it compiles nothing, and the picked fields are NumPy arrays.
    """
    batch, picked = scenarios.batch_shape, {}
    for name in batched_fields(scenarios):
        whole = np.broadcast_to(getattr(scenarios, name), batch + scenarios._core_shape(name))
        picked[name] = np.asarray(whole[np.unravel_index(index, batch)])
    return dataclasses.replace(scenarios, **picked)  # type: ignore[arg-type]


def padded(index: Any, size: int) -> NDArray[np.intp]:
    """Repeat the last position until there are `size`, so that one program serves every chunk."""
    return np.pad(np.asarray(index, np.intp), (0, size - len(index)), "edge")


def chunks(scenarios: AnyFeeder, size: int) -> Iterator[Chunk]:
    """The flattened batch in chunks of one shape, with at most `size` scenarios each.

    A feeder without batch axes is one chunk, without them.
    """
    count = math.prod(scenarios.batch_shape)
    for start in range(0, count, size):
        index = range(count)[start : start + size]
        yield Chunk(start, len(index), take(scenarios, padded(index, min(size, count))))


def map_chunks(function: Callable[[Kind], Result], scenarios: Kind, size: int) -> Result:
    """Apply a function of a batch a chunk at a time, and join its results in NumPy."""
    batch = scenarios.batch_shape
    if math.prod(batch) <= size and len(batch) < 2:
        return jax.device_get(function(scenarios))

    def join(*parts: Any) -> Any:
        return np.concatenate(parts)[: math.prod(batch)].reshape(batch + parts[0].shape[1:])

    results = [jax.device_get(function(chunk.scenarios)) for chunk in chunks(scenarios, size)]
    return jax.tree.map(join, *results) if results else jax.device_get(function(scenarios))


def probabilities(weights: Any, shape: tuple[int, ...], name: str = "weights") -> NDArray[Any]:
    """Check a weight for each scenario, equal by default. They return in a row that sums to 1."""
    try:
        given = np.ones(shape) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if given.shape != shape:
        raise InputError(f"{name} has shape {given.shape}, but the scenarios have {shape}.")
    if not (np.isfinite(given).all() and (given >= 0).all() and given.any()):
        raise InputError(f"{name} must be finite, not negative, and not all zero.")
    return given.ravel() / given.sum()


def fill_failed(ok: Bool[ArrayLike, "*batch"], values: Result, fill: float) -> Result:
    """Overwrite the floats of failed scenarios. Every leaf must have all the batch axes.

    Filling with zero on the way in and NaN on the way out keeps NaN out of the gradients.
    """

    def mask(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        extra = range(jnp.ndim(ok), leaf.ndim)
        return jnp.where(jnp.expand_dims(ok, tuple(extra)), leaf, fill)

    return jax.tree.map(mask, values)
