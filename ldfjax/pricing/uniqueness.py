"""Finding the prices that are not unique."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ldfjax import layer
from ldfjax.layer import Model
from ldfjax.layer.kinds import model_for, node_prices
from ldfjax.network import Feeder, ThreePhaseFeeder, physics
from ldfjax.network.arrays import pair
from ldfjax.network.batches import AnyFeeder
from ldfjax.network.programs import compiled
from ldfjax.pricing.binding import price_scale

_NUDGE = 1e-6  # as a share of demand
_JUMP = 1e-4  # as a share of the dearest offer
_LIMITS = ("v_min", "v_max"), ("p_min", "p_max"), ("q_min", "q_max"), ("s_max",), ("flow_limit",)


def unique_prices(
    feeder: Feeder | ThreePhaseFeeder, *, model: Model | None = None
) -> Bool[Array, "*batch node"]:
    """Per bus or node, whether both of its prices are unique. It takes three solves.

    At a kink of the cost a whole range of prices is optimal, and the solver returns one of them. So
    every demand is nudged up and down by about a millionth, and a price that jumps by over 1e-4 of
    the dearest offer is flagged. If neither nudge is feasible, every bus is. Of three phases the
    limits are nudged instead, since most nodes have no load.

    Args:
        feeder: one scenario, or a batch.
        model: as for `solve`.

    Returns:
        True where the prices are unique. It is false throughout a scenario that failed.
    """
    return solve_with_nudges(feeder, model_for(feeder, model))[1]


def solve_with_nudges(feeder: AnyFeeder, model: Model) -> tuple[Any, Bool[Array, "*batch node"]]:
    """The feeder's solution, and where its prices are unique."""
    return read_nudges(feeder, layer.solve(with_nudges(feeder), model=model))


@compiled
def with_nudges(feeder: AnyFeeder) -> Any:
    """Add a leading axis: the feeder itself, then nudged one way, and the other."""
    return _nudge_limits(feeder) if isinstance(feeder, ThreePhaseFeeder) else _nudge_demand(feeder)


def _nudge_demand(feeder: Feeder) -> Feeder:
    """The nudge is a shunt, so that it is firm: shedding would follow the demand itself."""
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


def _nudge_limits(feeder: ThreePhaseFeeder) -> ThreePhaseFeeder:
    """Prices follow from the limits' multipliers, so they are unique where those are."""
    dtype, rng, changed = feeder.p_demand.dtype, np.random.default_rng(0), dict[str, Any]()
    signs = np.array([0, 1, -1]).reshape(3, *[1] * len(feeder.batch_shape), 1)
    for names in _LIMITS:  # two that are equal must stay so
        weights = rng.uniform(-1, 1, getattr(feeder, names[0]).shape[-1])
        factor = 1 + max(_NUDGE, 32 * float(jnp.finfo(dtype).eps)) * signs * weights
        changed |= {name: getattr(feeder, name) * factor.astype(dtype) for name in names}
    return feeder.replace(**changed)


@compiled
def read_nudges(feeder: AnyFeeder, solutions: Any) -> tuple[Any, Bool[Array, "*batch node"]]:
    """From the solutions of `with_nudges(feeder)`, the feeder's own and where it is unique."""
    solution = jax.tree.map(lambda field: field[0], solutions)
    prices = pair(*node_prices(solutions))
    # Where a range has no end one nudge is infeasible, and the other shows the jump.
    jump = jnp.nanmax(abs(prices[1:] - prices[0]), axis=(0, -2))
    return solution, jump <= _JUMP * price_scale(feeder, solution)[..., None]
