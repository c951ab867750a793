"""Finding the scenarios that hold an impossible number, while tracing."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS, core_shape
from ldfjax.network.validation import LIMIT_PAIRS, crossed, faults


def screen(feeder: Feeder) -> tuple[Feeder, Array]:
    """Put harmless numbers in place of impossible ones, and tell which scenarios had none.

    A NaN left in would reach the gradient of every field that the batch shares.
    """
    clean: dict[str, Any] = {}
    wrongs = []
    for name, value in feeder.numbers().items():
        wrong = jnp.zeros((), bool)
        for fault, _ in faults(name, value):
            wrong |= fault
        clean[name] = jnp.where(wrong, FIELDS[name].default or 0.0, value)
        wrongs.append(wrong.any(axis=-1) if core_shape(feeder.layout, name) else wrong)
    for lower, upper in LIMIT_PAIRS.items():
        wrongs.append(crossed(feeder.layout, lower, clean[lower], clean[upper]).any(axis=-1))
    valid = jnp.ones(feeder.batch_shape, bool)
    for wrong in wrongs:
        valid &= ~wrong
    return dataclasses.replace(feeder, **clean), valid
