"""Weights that are drawn in NumPy, which compiles nothing."""

import jax
import numpy as np
from flax import nnx
from jaxtyping import Array, Float


class Dense(nnx.Module):
    """An affine map."""

    def __init__(self, inputs: int, outputs: int, gain: float, random: np.random.Generator) -> None:
        self.kernel = parameter(random.normal(0, gain / np.sqrt(inputs), (inputs, outputs)))
        self.bias = parameter(np.zeros(outputs))

    def __call__(self, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        return x @ self.kernel[...] + self.bias[...]


def parameter(values: np.ndarray) -> nnx.Param:
    return nnx.Param(jax.device_put(values.astype("f")))
