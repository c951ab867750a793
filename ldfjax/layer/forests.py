"""A horizon as the solver's forest: a copy of the tree for each period, a row's copies adjacent."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.problem import Topology


def forest(tree: Topology, battery_row: Array, periods: int) -> Topology:
    """Each battery adds its three offers, after those of the generators."""

    def copies(row: Array) -> Array:
        return row[:, None] * periods + jnp.arange(periods, dtype=row.dtype)

    count = len(battery_row)
    return Topology(
        parent=copies(tree.parent).ravel(),
        kept=tree.kept * periods,
        representative=copies(tree.representative).ravel(),
        free_root=jnp.repeat(tree.free_root, periods),
        offer_bus=copies(jnp.append(tree.offer_bus, jnp.tile(battery_row, 3))).ravel(),
        offer_weight=jnp.repeat(jnp.pad(tree.offer_weight, (0, 3 * count), "maximum"), periods),
        voltage_weight=tree.voltage_weight,
        battery_bus=copies(battery_row),
        extra_starts=tree.extra_starts,
        is_gauge=jnp.repeat(tree.is_gauge, periods),
        elastic=jnp.maximum(copies(tree.elastic).ravel(), -1),
        other_end=copies(tree.other_end).ravel(),
    )


def to_forest(record: Any, batch: tuple[int, ...]) -> Any:
    """From `[*horizon, period, row]` to `[horizon, row of the forest]`."""

    def convert(array: Array) -> Array:
        array = jnp.broadcast_to(array, (*batch, array.shape[-1]))
        return array.mT.reshape(math.prod(batch[:-1]), batch[-1] * array.shape[-1])

    return jax.tree.map(convert, record)


def by_period(record: Any, batch: tuple[int, ...]) -> Any:
    """Undo `to_forest`."""
    *horizons, periods = batch
    return jax.tree.map(lambda x: x.reshape(*horizons, x.shape[1] // periods, periods).mT, record)
