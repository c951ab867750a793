"""GMRES (Saad and Schultz, 1986), for a matrix whose every product is a solve on the tree.

JAX's own states the product three times and does not say whether it converged. This one states it
once, which about halves the time that a closed loop takes to compile.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

_MOST_PRODUCTS = 200


def gmres(matrix_times: Callable[[Array], Array], right: Array) -> tuple[Array, Array]:
    """The solution, in the shape of `right`, and whether its residual is near to rounding."""
    size, eps = min(right.size, _MOST_PRODUCTS), float(jnp.finfo(right.dtype).eps)
    largest = abs(right).max()
    first, length = _normalised(right.ravel() / jnp.where(largest > 0, largest, 1))

    # `rotation` is the product of the Givens rotations that make the Hessenberg matrix `triangle`.
    # Its first column is the rotated right side, whose last entry so far is the residual.
    def extend(state: Any) -> Any:
        k, basis, triangle, rotation = state
        vector, column = matrix_times(basis[k].reshape(right.shape)).ravel(), 0
        for _ in range(2):  # the second pass takes out what rounding left
            overlap = basis @ vector
            vector, column = vector - overlap @ basis, column + overlap
        vector, rest = _normalised(vector)
        column = rotation @ column
        (cos, sin), pivot = _normalised(jnp.stack([column[k], rest]))
        upper, lower = rotation[k], rotation[k + 1]
        rotation = rotation.at[k].set(cos * upper + sin * lower)
        rotation = rotation.at[k + 1].set(cos * lower - sin * upper)
        triangle = triangle.at[:, k].set(column[:size].at[k].set(pivot))
        return k + 1, basis.at[k + 1].set(vector), triangle, rotation

    def unfinished(state: Any) -> Array:
        k, _, _, rotation = state
        return (k < size) & (length * abs(rotation[k, 0]) > eps**0.8)

    basis = jnp.zeros((size + 1, right.size), right.dtype).at[0].set(first)
    empty = 0, basis, jnp.eye(size, dtype=right.dtype), jnp.eye(size + 1, dtype=right.dtype)
    with jax.default_matmul_precision("highest"):
        k, basis, triangle, rotation = jax.lax.while_loop(unfinished, extend, empty)
        weights = solve_triangular(triangle, jnp.where(jnp.arange(size) < k, rotation[:size, 0], 0))
        found = (weights @ basis[:size] * length * largest).reshape(right.shape)
    return found, (length * abs(rotation[k, 0]) <= eps**0.5) & jnp.isfinite(found).all()


def _normalised(vector: Array) -> tuple[Array, Array]:
    length = jnp.linalg.norm(vector)
    return vector / jnp.where(length > 0, length, 1), length
