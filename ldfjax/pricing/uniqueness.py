"""Finding the prices that are not unique."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ldfjax import layer
from ldfjax.layer import Solution
from ldfjax.network import Feeder
from ldfjax.pricing.binding import power_scale, price_scale

_NUDGE = 1e-6  # as a share of demand
_JUMP = 1e-4  # as a share of the dearest offer


@partial(jax.jit, static_argnames="backend")
def unique_prices(
    feeder: Feeder, solution: Solution, *, backend: str = "auto"
) -> Bool[Array, "*batch bus"]:
    """Per bus, whether both of its prices are unique. It takes two more solves.

    At a kink of the cost a whole range of prices is optimal, and the solver returns its middle. So
    every demand is nudged up and down by about a millionth, and a price that jumps by over 1e-4 of
    the dearest offer is flagged. If a nudge is infeasible, some range has no end and all are.
    """
    feeder, solution = jax.lax.stop_gradient((feeder, solution))
    count, dtype = len(feeder.bus_ids), solution.price_p.dtype
    # Irregular weights, so that no direction in which the prices are free escapes the nudge.
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (2, count)).astype(dtype)
    size = jnp.hypot(feeder.p_demand, feeder.q_demand)
    size = jnp.maximum(size, power_scale(feeder, solution)[..., None] / count)
    nudge = max(_NUDGE, 32 * float(jnp.finfo(dtype).eps)) * jnp.stack([size, -size])
    nudged = layer.solve(
        feeder.replace(
            p_demand=feeder.p_demand + nudge * weights[0],
            q_demand=feeder.q_demand + nudge * weights[1],
        ),
        backend=backend,
    )
    jump = jnp.maximum(
        abs(nudged.price_p - solution.price_p), abs(nudged.price_q - solution.price_q)
    )
    return (jump <= _JUMP * price_scale(feeder, solution)[..., None]).all(axis=0)
