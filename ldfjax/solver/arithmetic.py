"""What the formulas may use besides `+ - * /` and comparisons.

The formulas are plain functions of numbers. JAX traces them on whole arrays through the functions
here, and Numba compiles them for vector registers through the twins in `targets`.
"""

from typing import Any

import jax.numpy as jnp

Real = Any  # one number for each scenario in hand
Flag = Any  # one truth value for each scenario in hand


def where(condition: Flag, yes: Real, no: Real) -> Real:
    return jnp.where(condition, yes, no)


def maximum(first: Real, second: Real) -> Real:
    return jnp.maximum(first, second)


def minimum(first: Real, second: Real) -> Real:
    return jnp.minimum(first, second)


def sqrt(value: Real) -> Real:
    return jnp.sqrt(value)


def zeros_like(value: Real) -> Real:
    return jnp.zeros_like(value)
