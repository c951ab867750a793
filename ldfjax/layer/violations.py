"""By how much a power flow breaks the limits that every kind of feeder has."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.network.physics import magnitude


def of_branches(feeder: Any, flow: Array) -> tuple[Array, Array]:
    """The loading and the violation, given the MVA that `flow_limit` bounds."""
    limit = feeder.flow_limit
    rated = (limit > 0) & (limit < jnp.inf)
    unrated = jnp.where((limit == 0) & (flow > 0), jnp.inf, 0.0)
    return jnp.where(rated, flow / jnp.where(rated, limit, 1.0), unrated), worst(flow - limit)


def of_generators(feeder: Any, p: Array, q: Array) -> Array:
    free = q - feeder.q_per_p * p
    beyond = feeder.p_min - p, p - feeder.p_max, feeder.q_min - free, free - feeder.q_max
    return worst(*beyond, magnitude(p**2 + q**2) - feeder.s_max)


def worst(*excesses: Array) -> Array:
    """The largest, or zero. A limit that is just met has no slope."""
    largest: Any = 0.0
    for excess in excesses:
        largest = jnp.where(excess > largest, excess, largest)
    return largest
