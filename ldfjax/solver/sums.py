"""Indexing and summing along the last axis, for a forest that is data in a traced program."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def gather(record: Any, index: Array) -> Any:
    """Index the last axis of every array of a record."""
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda array: array.at[..., index].get(**options), record)


def path_sum(parent: Array, values: Array) -> Array:
    """Sum from each row up to its root, whose value must be zero, by doubling the reach."""

    def double(state: Any, _: None) -> Any:
        total, ancestor = state
        return (total + gather(total, ancestor), gather(ancestor, ancestor)), None

    rounds = len(parent).bit_length()
    return jax.lax.scan(double, (values, jnp.asarray(parent)), length=rounds)[0][0]


def subtree_sum(parent: Array, values: Array) -> Array:
    """Sum over each row and all below it: the transpose of `path_sum`. It is not for roots."""
    return jax.vjp(lambda values: path_sum(parent, values), values)[1](values)[0]
