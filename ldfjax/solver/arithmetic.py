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


def anywhere(condition: Flag) -> bool:
    """Whether it may hold in a scenario in hand. What an `if` skips by this must change no number.

    A kernel looks, and so saves the work that few feeders need. A traced program cannot.
    """
    return True


def maximum(first: Real, second: Real) -> Real:
    return jnp.maximum(first, second)


def minimum(first: Real, second: Real) -> Real:
    return jnp.minimum(first, second)


def sqrt(value: Real) -> Real:
    return jnp.sqrt(value)


def zeros_like(value: Real) -> Real:
    return jnp.zeros_like(value)
