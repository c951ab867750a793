"""Finding the prices that are not unique."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ldfjax import layer
from ldfjax.layer import Model, Solution
from ldfjax.network import Feeder, physics
from ldfjax.network.arrays import pair
from ldfjax.network.programs import compiled
from ldfjax.pricing.binding import price_scale

_NUDGE = 1e-6  # as a share of demand
_JUMP = 1e-4  # as a share of the dearest offer


def unique_prices(feeder: Feeder, *, model: Model = "linear") -> Bool[Array, "*batch bus"]:
    """Per bus, whether both of its prices are unique. It takes three solves.

    At a kink of the cost a whole range of prices is optimal, and the solver returns one of them. So
    every demand is nudged up and down by about a millionth, and a price that jumps by over 1e-4 of
    the dearest offer is flagged. If neither nudge is feasible, every bus is.

    Args:
        feeder: one scenario, or a batch.
        model: "linear" or "ac".

    Returns:
        True where the prices are unique. It is false throughout a scenario that failed.
    """
    return solve_with_nudges(feeder, model)[1]


def solve_with_nudges(feeder: Feeder, model: Model) -> tuple[Solution, Bool[Array, "*batch bus"]]:
    """The feeder's solution, and where its prices are unique."""
    return read_nudges(feeder, layer.solve(with_nudges(feeder), model=model))


@compiled
def with_nudges(feeder: Feeder) -> Feeder:
    """Add a leading axis: the feeder itself, then with a little more demand, and a little less.

    The nudge is a shunt, so that it is firm: shedding would follow a change in the demand itself.
    """
    count, dtype = len(feeder.bus_ids), feeder.p_demand.dtype
    size = jnp.hypot(*jax.lax.stop_gradient(physics.nominal_demand(feeder)))
    mean = size.mean(axis=-1, keepdims=True)
    size = jnp.maximum(size, jnp.where(mean > 0, mean, 1))
    size = jnp.broadcast_to(size, (*feeder.batch_shape, count))
    nudge = max(_NUDGE, 32 * float(jnp.finfo(dtype).eps)) * jnp.stack([0 * size, size, -size])
    # Irregular weights, so that no direction in which the prices are free escapes the nudge.
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (2, count)).astype(dtype)
    return feeder.replace(
        shunt_p=feeder.shunt_p + nudge * weights[0], shunt_q=feeder.shunt_q + nudge * weights[1]
    )


@compiled
def read_nudges(feeder: Feeder, solutions: Solution) -> tuple[Solution, Bool[Array, "*batch bus"]]:
    """From the solutions of `with_nudges(feeder)`, the feeder's own and where it is unique."""
    solution = jax.tree.map(lambda field: field[0], solutions)
    prices = pair(solutions.price_p, solutions.price_q)
    # Where a range has no end one nudge is infeasible, and the other shows the jump.
    jump = jnp.nanmax(abs(prices[1:] - prices[0]), axis=(0, -2))
    return solution, jump <= _JUMP * price_scale(feeder, solution)[..., None]
