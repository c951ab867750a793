"""Array helpers that the pricing modules share."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network import Feeder
from ldfjax.network.layout import Label
from ldfjax.network.tree import Indices, Tree

Result = TypeVar("Result")


def pair(real: ArrayLike, reactive: ArrayLike) -> Float[Array, "*batch 2 item"]:
    """Stack a real and a reactive quantity on the last axis but one."""
    return jnp.stack(jnp.broadcast_arrays(real, reactive), axis=-2)


def fill_failed(ok: Bool[Array, "*batch"], values: Result, fill: float) -> Result:
    """Overwrite the floats of failed scenarios. Every leaf must have all the batch axes.

    Filling with zero on the way in and NaN on the way out keeps NaN out of the gradients.
    """

    def mask(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return jnp.where(ok.reshape(ok.shape + (1,) * (leaf.ndim - ok.ndim)), leaf, fill)

    return jax.tree.map(mask, values)


def per(kind: str, feeder: Feeder, name: str, values: ArrayLike) -> Array:
    """Check that `values` has one entry per "bus", "branch" or "generator". A scalar spreads."""
    rows = {"bus": feeder.bus_ids, "branch": feeder.branch_ids, "generator": feeder.gen_bus}
    count = len(rows[kind])
    values = jnp.asarray(values)
    if not jnp.issubdtype(values.dtype, jnp.floating) or values.ndim == 0:
        values = values.astype(feeder.p_demand.dtype)
    if values.ndim == 0:
        return jnp.broadcast_to(values, (count,))
    if values.shape[-1] != count:
        raise InputError(
            f"{name} has shape {values.shape}, but its last axis needs one entry per {kind}: "
            f"{count}."
        )
    return values


def bus_position(feeder: Feeder, bus: Label) -> int:
    if bus not in feeder.layout.bus_index:
        raise InputError(f"The feeder has no bus {bus!r}.")
    return feeder.layout.bus_index[bus]


def substation_of(tree: Tree) -> Indices:
    """Per bus, the position in `slack_bus` of the substation that feeds it."""
    position = np.zeros_like(tree.root)
    position[tree.roots] = np.arange(len(tree.roots))
    return position[tree.root]


def substation_generators(tree: Tree) -> Indices:
    """Per substation, the position of the first generator at its bus, or -1 if there is none."""
    first = np.full_like(tree.root, -1)
    buses, positions = np.unique(tree.gen_bus, return_index=True)
    first[buses] = positions
    return first[tree.roots]


def sum_by(group: Indices, count: int, values: Array) -> Array:
    """Add up the last axis by group."""
    return jnp.zeros((*values.shape[:-1], count), values.dtype).at[..., group].add(values)


def count_below(tree: Tree, buses: NDArray[np.integer]) -> NDArray[np.intp]:
    """Per branch, how many of `buses` it feeds. The tree is static, so nothing is compiled."""
    count = np.bincount(buses, minlength=len(tree.parent))
    for below, above in reversed(tree.rounds):
        np.add.at(count, above, count[below])
    return count[tree.downstream]


def load_buses(feeder: Feeder) -> NDArray[np.intp]:
    """The positions of the paper's load buses: those with neither a substation nor a generator."""
    tree = feeder.tree
    return np.setdiff1d(np.flatnonzero(tree.parent >= 0), tree.gen_bus)


def probabilities(name: str, weights: object, count: int) -> NDArray[np.float64]:
    """Check one weight per sample, equal by default, and scale them to add up to 1."""
    given = np.ones(count) if weights is None else np.asarray(weights, float)
    if given.shape != (count,):
        raise InputError(f"{name} has shape {given.shape}, but there are {count} samples.")
    if not (np.isfinite(given).all() and (given >= 0).all() and given.any()):
        raise InputError(f"{name} must be finite and not negative, with at least one above zero.")
    return given / given.sum()
