"""A perceptron for functions with corners."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float


class Dense(nnx.Module):
    """An affine map. Its weights are drawn in NumPy, which compiles nothing."""

    def __init__(self, inputs: int, outputs: int, gain: float, random: np.random.Generator) -> None:
        self.kernel = parameter(random.normal(0, gain / np.sqrt(inputs), (inputs, outputs)))
        self.bias = parameter(np.zeros(outputs))

    def __call__(self, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        return x @ self.kernel[...] + self.bias[...]


class Perceptron(nnx.Module):
    """Each unit is a rounded max(x, 0) that learns how round to be. The outputs start at zero."""

    def __init__(self, sizes: Sequence[int], *, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.layers = nnx.List([Dense(*n, 1.4, random) for n in itertools.pairwise(sizes[:-1])])
        self.log_roundness = nnx.List([parameter(np.zeros(size)) for size in sizes[1:-1]])
        self.head = Dense(sizes[-2], sizes[-1], 0.0, random)

    def __call__(self, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        for layer, log_roundness in zip(self.layers, self.log_roundness, strict=True):
            x, roundness = layer(x), 1e-4 + jnp.exp(log_roundness[...])
            x = (x + jnp.sqrt(x**2 + roundness**2) - roundness) / 2
        return self.head(x)


def parameter(values: np.ndarray) -> nnx.Param:
    return nnx.Param(jax.device_put(values.astype("f")))
