"""The default distribution of scenarios."""

import jax
from jaxtyping import Array, PRNGKeyArray

from ldfjax.errors import InputError
from ldfjax.network.feeder import Feeder


def sample_scenarios(feeder: Feeder, count: int, *, seed: int | PRNGKeyArray = 0) -> Feeder:
    """Draw `count` scenarios around a feeder, as one batched feeder. Some may be infeasible.

    Each bus's real and reactive demand is multiplied by U(0.6, 1.15), drawn once per scenario,
    times U(0.85, 1.15), drawn per bus. Each rating is multiplied by U(0.9, 1.1). `seed` is an
    integer or a JAX key, and gives the same scenarios in float32 and float64 programs.
    """
    if feeder.batch_shape:
        raise InputError(f"Sampling needs one scenario, not a batch of {feeder.batch_shape}.")
    is_integer = jax.numpy.issubdtype(jax.numpy.result_type(seed), jax.numpy.integer)
    key = jax.random.key(seed) if is_integer and jax.numpy.ndim(seed) == 0 else seed
    level_key, bus_key, rating_key = jax.random.split(key, 3)

    def uniform(key: PRNGKeyArray, width: int, low: float, high: float) -> Array:
        draw = jax.random.uniform(key, (count, width), "float32", low, high)
        return draw.astype(feeder.p_demand.dtype)

    demand = uniform(level_key, 1, 0.6, 1.15) * uniform(bus_key, len(feeder.bus_ids), 0.85, 1.15)
    return feeder.replace(
        p_demand=feeder.p_demand * demand,
        q_demand=feeder.q_demand * demand,
        flow_limit=feeder.flow_limit * uniform(rating_key, len(feeder.branch_ids), 0.9, 1.1),
    )
