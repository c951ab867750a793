"""Theorem 1 and the path bound, from given flow prices and with no solve.

These are the formulas alone. They are proven for the linear model, where no inverter limit binds
and no generator with `q_per_p` responds to prices. `congestion_bounds` checks the hypotheses.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from ldfjax.network import Feeder
from ldfjax.network.arrays import sum_by
from ldfjax.network.programs import compiled
from ldfjax.network.tree import Tree
from ldfjax.pricing.binding import NEGLIGIBLE, price_scale
from ldfjax.pricing.multipliers import per


def load_buses(feeder: Feeder) -> NDArray[np.intp]:
    """The paper's load buses: those with neither a substation nor a generator but shedding.

    Args:
        feeder: only its tree is read.

    Returns:
        Their positions in `bus_ids`, in order.
    """
    tree = feeder.tree
    return np.setdiff1d(np.flatnonzero(tree.parent >= 0), tree.gen_bus[~feeder.is_shedding])


def count_below(tree: Tree, buses: NDArray[np.integer]) -> NDArray[np.intp]:
    """Per branch, how many of `buses` it feeds."""
    return tree.subtree_sum(np.bincount(buses, minlength=len(tree.parent)))[tree.downstream]


@compiled
def theorem1_constant(feeder: Feeder, binding: ArrayLike) -> Float[Array, "*batch"]:
    """The paper's K: √2 times the most load buses below any one of the binding lines.

    Args:
        feeder: only its tree is read.
        binding: `[*batch, branch]`, whether each line binds.

    Returns:
        K, which is 0 if no load bus lies below one.
    """
    below = count_below(feeder.tree, load_buses(feeder)).astype(feeder.p_demand.dtype)
    binds = per("branch", feeder, "binding", binding) != 0
    return math.sqrt(2) * jnp.where(binds, below, 0).max(axis=-1, initial=0)


@compiled
def theorem1_bound(
    feeder: Feeder, flow_price: ArrayLike, *, binding: ArrayLike | None = None
) -> Float[Array, "*batch"]:
    """The right-hand side of Theorem 1: K times the sum of the binding lines' flow prices.

    Args:
        feeder: its tree and its offers are read.
        flow_price: `[*batch, branch]`, per MVAh. Either sign will do, and so will C_flow.
        binding: `[*batch, branch]`. By default a line binds where its price is over a millionth of
            the dearest offer.

    Returns:
        One bound for every bus and both prices, per MWh.
    """
    size = abs(per("branch", feeder, "flow_price", flow_price))
    if binding is None:
        binding = size > NEGLIGIBLE * price_scale(feeder)[..., None]
    binds = per("branch", feeder, "binding", binding) != 0
    total = jnp.where(binds | jnp.isnan(size), size, 0).sum(axis=-1)
    return theorem1_constant(feeder, binds) * total


@compiled
def path_bound(
    feeder: Feeder,
    flow_price: ArrayLike,
    *,
    voltage_change: ArrayLike = 0.0,
    redispatch: ArrayLike | None = None,
) -> Float[Array, "*batch bus"]:
    """Per bus i, how far congestion can have moved its price.

    The change there differs from the change at a generator g by at most

        Σ |flow_price| over the lines between i and g  +  |ΔV(i) − ΔV(g)|.

    The price has not risen at some generator, and has not fallen at another. With nothing known of
    them the bound takes the farthest generator, and given `redispatch` the nearest that will do.

    Args:
        feeder: only its tree is read.
        flow_price: `[*batch, branch]`, per MVAh, of either sign.
        voltage_change: ΔV, the voltage part of the price, congested minus uncongested. Leave it
            out where no voltage limit binds in either solve.
        redispatch: each generator's output, congested minus uncongested: real for the real price,
            and reactive for the reactive. Only its sign counts, so set rounding errors to zero.

    Returns:
        The bound on the size of the change, per MWh.
    """
    everyone = np.ones(len(feeder.gen_ids), bool)
    return path_bound_among(everyone, feeder, flow_price, voltage_change, redispatch)


def path_bound_among(
    generators: ArrayLike,
    feeder: Feeder,
    flow_price: ArrayLike,
    voltage_change: ArrayLike,
    redispatch: ArrayLike | None,
) -> Array:
    """`path_bound`, where only the generators of a mask may respond to prices."""
    tree = feeder.tree
    distance, change = _both_signs(feeder, flow_price, voltage_change)
    counted = jnp.asarray(generators, distance.dtype)[..., None, :]
    has_generator = sum_by(tree.gen_bus, len(tree.parent), counted) > 0
    cap = change + _longest_path(tree, distance, jnp.where(has_generator, -change, -jnp.inf))
    if redispatch is not None:
        moves = per("generator", feeder, "redispatch", redispatch)
        cap = jnp.minimum(cap, _cap_by_nearest(tree, distance, change, moves))
    unknown = jnp.isnan(distance + change).any(axis=(-2, -1))
    return jnp.where(unknown[..., None], jnp.nan, jnp.maximum(cap.max(axis=-2), 0))


def _cap_by_nearest(tree: Tree, distance: Array, change: Array, redispatch: Array) -> Array:
    """Caps on the rise and the fall at each bus, which are inf if no generator moved that way.

    The price cannot have risen at a generator that was turned down, nor fallen at one turned up.
    """
    moved = jnp.stack([redispatch < 0, redispatch > 0], axis=-2).astype(distance.dtype)
    is_anchor = sum_by(tree.gen_bus, len(tree.parent), moved) > 0
    return change - _longest_path(tree, -distance, jnp.where(is_anchor, change, -jnp.inf))


def _both_signs(feeder: Feeder, flow_price: ArrayLike, voltage_change: ArrayLike) -> list[Array]:
    """The flow prices summed from the root, and ΔV, with a row for a rise and one for a fall."""
    tree = feeder.tree
    distance = tree.path_sum(tree.to_buses(abs(per("branch", feeder, "flow_price", flow_price))))
    change = per("bus", feeder, "voltage_change", voltage_change)
    return jnp.broadcast_arrays(distance[..., None, :], jnp.stack([change, -change], axis=-2))


def _longest_path(tree: Tree, distance: Array, bonus: Array) -> Array:
    """Per bus i, the largest over the buses g of the length from i to g plus g's `bonus`.

    `distance` is measured from the root, so a path from i to g that turns at bus k has the length
    distance(i) + distance(g) − 2 distance(k). Each k offers the best g that it can reach without
    going back down the line that the path came up. Lengths may be negative.
    """
    here = distance + bonus
    below = tree.subtree_max(here)
    child, parent = tree.downstream, tree.upstream
    beside = _best_of_the_others(here, parent, below[..., child]) - 2 * distance[..., parent]
    outside = tree.path_max(jnp.full_like(here, -jnp.inf).at[..., child].set(beside))
    return distance + jnp.maximum(below - 2 * distance, outside)


def _best_of_the_others(own: Array, parent: np.ndarray, offers: Array) -> Array:
    """For each child's offer, the best of its parent's `own` value and its siblings' offers."""
    best = own.at[..., parent].max(offers)[..., parent]
    leads = offers == best
    leaders = jnp.zeros(own.shape, jnp.int32).at[..., parent].add(leads)[..., parent]
    runner_up = own.at[..., parent].max(jnp.where(leads, -jnp.inf, offers))[..., parent]
    return jnp.where(leads & (leaders == 1), runner_up, best)
