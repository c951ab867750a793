"""The standard distributions of scenarios."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ldfjax.errors import InputError
from ldfjax.network.arrays import any_rank, is_concrete
from ldfjax.network.batches import AnyFeeder, Kind
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder

Recipe = Literal["demand", "solar"]
Uniform = Callable[[PRNGKeyArray, int, float, float], Array]

VARIED_BY = {
    "demand": ("p_demand", "q_demand", "flow_limit"),
    "solar": ("p_demand", "q_demand", "gen_cost", "p_max"),
}


@any_rank
def sample_scenarios(
    feeder: Kind, count: int, *, seed: int | PRNGKeyArray = 0, recipe: Recipe = "demand"
) -> Kind:
    """Draw scenarios around a feeder. Some may be infeasible.

    Each bus's real and reactive demand is multiplied by a level, drawn per scenario, and by
    U(0.85, 1.15), drawn per bus. In a `ThreePhaseFeeder` each load stands for a bus.

    - "demand": the level is U(0.6, 1.15), and each rating is multiplied by U(0.9, 1.1).
    - "solar": the level is U(0.3, 1.2), and the substations' price is U(20, 100). Each solar
      plant's `p_max` is multiplied by max(U(−0.4, 1), 0), drawn per scenario, and by U(0.8, 1),
      drawn per plant, but stays above `p_min`. A solar plant is any generator with no cost and a
      finite, positive `p_max`, other than a substation's.

    Args:
        feeder: one scenario.
        count: how many to draw.
        seed: an integer or a JAX key. It gives the same draws in float32 and float64 programs.
        recipe: "demand" or "solar".

    Returns:
        One feeder with a batch of `(count,)`.
    """
    if feeder.batch_shape:
        raise InputError(f"Sampling needs one scenario, not a batch of {feeder.batch_shape}.")
    if recipe not in VARIED_BY:
        raise InputError(f'recipe must be "demand" or "solar", not {recipe!r}.')
    is_integer = jnp.issubdtype(jnp.result_type(seed), jnp.integer)
    key = jax.random.key(seed) if is_integer and jnp.ndim(seed) == 0 else seed
    level_key, bus_key, other_key = jax.random.split(key, 3)

    def uniform(key: PRNGKeyArray, width: int, low: float, high: float) -> Array:
        draw = jax.random.uniform(key, (count, width), "float32", low, high)
        return draw.astype(feeder.p_demand.dtype)

    if recipe == "solar":
        level, others = uniform(level_key, 1, 0.3, 1.2), _sun_and_price(feeder, other_key, uniform)
    else:
        ratings = feeder.flow_limit * uniform(other_key, len(feeder.branch_ids), 0.9, 1.1)
        level, others = uniform(level_key, 1, 0.6, 1.15), {"flow_limit": ratings}
    demand = level * uniform(bus_key, feeder.p_demand.shape[-1], 0.85, 1.15)
    drawn: Any = feeder.replace(
        p_demand=feeder.p_demand * demand, q_demand=feeder.q_demand * demand, **others
    )
    return drawn


def _sun_and_price(feeder: AnyFeeder, key: PRNGKeyArray, uniform: Uniform) -> dict[str, Any]:
    sun_key, plant_key, price_key = jax.random.split(key, 3)
    count = len(feeder.gen_ids)
    grid = [0] if isinstance(feeder, ThreePhaseFeeder) else feeder.tree.balancing_generators
    is_grid = np.isin(np.arange(count), grid)
    is_free = (feeder.gen_cost == 0) & (feeder.gen_cost_quadratic == 0)
    is_solar = is_free & ~is_grid & (feeder.p_max > 0) & jnp.isfinite(feeder.p_max)
    if is_concrete(is_solar) and not is_solar.any():
        raise InputError(
            'recipe="solar" needs a solar plant: a generator with no cost and a finite p_max. '
            'Add one, or use recipe="demand".'
        )
    sun = jnp.maximum(uniform(sun_key, 1, -0.4, 1), 0) * uniform(plant_key, count, 0.8, 1)
    return {
        "p_max": jnp.maximum(feeder.p_max * jnp.where(is_solar, sun, 1), feeder.p_min),
        "gen_cost": jnp.where(is_grid, uniform(price_key, 1, 20, 100), feeder.gen_cost),
    }
