"""Theorem 1 and the path bound, from given flow prices and with no solve.

These are the formulas alone. `congestion_bounds` also checks their hypotheses.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ldfjax.network import Feeder
from ldfjax.network.tree import Tree
from ldfjax.pricing.arrays import load_buses, per
from ldfjax.pricing.binding import NEGLIGIBLE, price_scale


@jax.jit
def theorem1_constant(feeder: Feeder, binding: ArrayLike) -> Float[Array, "*batch"]:
    """The paper's K: √2 times the most load buses below any one of the `binding` lines."""
    tree = feeder.tree
    is_load = np.zeros(len(feeder.bus_ids), feeder.p_demand.dtype)
    is_load[load_buses(feeder)] = 1
    below = tree.subtree_sum(is_load)[tree.downstream]
    binds = per("branch", feeder, "binding", binding) != 0
    return math.sqrt(2) * jnp.where(binds, below, 0).max(axis=-1, initial=0)


@jax.jit
def theorem1_bound(
    feeder: Feeder, flow_price: ArrayLike, *, binding: ArrayLike | None = None
) -> Float[Array, "*batch"]:
    """The right-hand side of Theorem 1: K times the sum of the binding lines' flow prices.

    `flow_price` may have either sign, so C_flow will do. Unless `binding` says otherwise, a line
    binds where its price is over a millionth of the dearest offer.
    """
    size = abs(per("branch", feeder, "flow_price", flow_price))
    if binding is None:
        binding = size > NEGLIGIBLE * price_scale(feeder)[..., None]
    binds = per("branch", feeder, "binding", binding) != 0
    total = jnp.where(binds | jnp.isnan(size), size, 0).sum(axis=-1)
    return theorem1_constant(feeder, binds) * total


@jax.jit
def path_bound(
    feeder: Feeder, flow_price: ArrayLike, *, voltage_change: ArrayLike = 0.0
) -> Float[Array, "*batch bus"]:
    """Per bus i, the largest over the generators g of its tree of

        Σ |flow_price| over the lines between i and g  +  |ΔV(i) − ΔV(g)|.

    ΔV is `voltage_change`: the voltage part of the price, congested minus uncongested. Leave it
    out where no voltage limit binds in either solve. One bound then serves both prices.
    """
    tree = feeder.tree
    distance = tree.path_sum(tree.to_buses(abs(per("branch", feeder, "flow_price", flow_price))))
    change = per("bus", feeder, "voltage_change", voltage_change)
    distance, signed = jnp.broadcast_arrays(
        distance[..., None, :], jnp.stack([change, -change], axis=-2)
    )
    longest = (signed + _farthest_generator(tree, distance, -signed)).max(axis=-2)
    unknown = jnp.isnan(distance + signed).any(axis=(-2, -1))
    return jnp.where(unknown[..., None], jnp.nan, jnp.maximum(longest, 0))


def _farthest_generator(tree: Tree, distance: Array, bonus: Array) -> Array:
    """Per bus, the largest path length to a generator plus that generator's `bonus`.

    `distance` is measured from the root, so a path from i to g that turns at bus k has the length
    distance(i) + distance(g) − 2 distance(k). Each k offers the best g that it can reach without
    going back down the line that the path came up.
    """
    has_generator = np.isin(np.arange(len(tree.parent)), tree.gen_bus)
    here = jnp.where(has_generator, distance + bonus, -jnp.inf)
    below = here
    for buses, above in reversed(tree.rounds):
        below = below.at[..., above].max(below[..., buses])

    child, parent = tree.downstream, tree.upstream
    beside = _best_of_the_others(here, parent, below[..., child]) - 2 * distance[..., parent]
    outside = jnp.full_like(here, -jnp.inf).at[..., child].set(beside)
    for buses, above in tree.rounds:
        outside = outside.at[..., buses].max(outside[..., above])
    return distance + jnp.maximum(below - 2 * distance, outside)


def _best_of_the_others(own: Array, parent: np.ndarray, offers: Array) -> Array:
    """For each child's offer, the best of its parent's `own` value and its siblings' offers."""
    best = own.at[..., parent].max(offers)[..., parent]
    leads = offers == best
    leaders = jnp.zeros(own.shape, jnp.int32).at[..., parent].add(leads)[..., parent]
    runner_up = own.at[..., parent].max(jnp.where(leads, -jnp.inf, offers))[..., parent]
    return jnp.where(leads & (leaders == 1), runner_up, best)
