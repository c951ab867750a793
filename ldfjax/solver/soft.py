"""Gauges and elastic offers on whole arrays, whose rows lie along `axis`: 0 or −1.

Where no limit is soft, these add nothing to a program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.problem import Topology
from ldfjax.solver.triples import Triple, voltage_only


def gauges(topology: Topology, axis: int = 0) -> Array | None:
    """Which buses are gauges, if any may be."""
    return _along(topology.is_gauge > 0, axis) if len(topology.is_gauge) else None


def at_gauges(is_gauge: Array | None, change: Callable[[Any], Any], record: Any) -> Any:
    if is_gauge is None:
        return record
    return jax.tree.map(lambda yes, no: jnp.where(is_gauge, yes, no), change(record), record)


def passed(topology: Topology, between: Triple, axis: int = 0) -> Triple:
    """As much as each bus's branch passes on, to its parent or from it."""
    return at_gauges(gauges(topology, axis), voltage_only, between)


def of_elastic(topology: Topology, per_offer: Array, axis: int = 0) -> Any:
    """For each bus, the entry of the offer that loosens its rating, or zero."""
    if not len(topology.elastic):
        return 0.0
    found = jnp.take(per_offer, jnp.maximum(topology.elastic, 0), axis, mode="clip")
    return jnp.where(_along(topology.elastic >= 0, axis), found, 0.0)


def for_offers(topology: Topology, usual: Array, per_bus: Array, axis: int = 0) -> Array:
    """Give each elastic offer the entry of its rating's bus, and any other its `usual` one."""
    if not len(topology.elastic):
        return usual
    is_elastic = topology.elastic[topology.offer_bus] == jnp.arange(len(topology.offer_bus))
    own = jnp.take(per_bus, topology.offer_bus, axis, mode="clip")
    return jnp.where(_along(is_elastic, axis), own, usual)


def _along(flags: Array, axis: int) -> Array:
    return flags[:, None] if axis == 0 else flags
