"""The kernel's index arrays, made by the program that calls it, since its tree is data."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.ipm.termination import central_path, degree
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.packing import Job, Method, unpack
from ldfjax.solver.problem import FAR, Bus, Topology
from ldfjax.solver.sums import gather
from ldfjax.solver.targets.orders import elimination_order
from ldfjax.solver.targets.words import Prefix


def forest_for(job: Job, method: Method, topology: Topology, tables: Sequence[Array]) -> Any:
    """A `Forest` of traced arrays. Presolve removes buses only on the way to an optimum."""
    if not isinstance(topology, Topology):  # the job's own loops read it as it is
        return topology
    idle = _idle_leaves(method, topology, tables[0]) if job is Job.OPTIMISE else 0
    topology, folding = _folded(topology, job)
    parent, representative, offer_bus = topology.parent, topology.representative, topology.offer_bus
    whole: Any = len(parent)
    kept = topology.kept if job is Job.OPTIMISE else whole
    if job is Job.OPTIMISE and method.rating_leaves:
        kept, whole = kept - idle, whole - idle
        representative = jnp.where(representative < kept, representative, parent)
        offer_bus = jnp.where(offer_bus < kept, offer_bus, gather(parent, offer_bus))
    weights = topology.voltage_weight, topology.offer_weight.sum()
    ends = len(folding["near_row"])
    degrees = degree(kept, *weights, ends), degree(whole + ends, *weights)
    batteries, periods = topology.battery_bus.shape
    fields: dict[str, Any] = (
        topology._asdict()
        | folding
        | elimination_order(topology)
        | dict(
            roots=len(topology.free_root),
            parent=Prefix(parent, kept),
            whole_parent=parent,
            representative=representative,
            offer_bus=offer_bus,
            path=central_path(*degrees, batteries, periods, jnp.log),
            periods=periods,
            battery_bus=topology.battery_bus[:, 0],
            block=1,
        )
    )
    return Forest._make(fields[name] for name in Forest._fields)


def _folded(topology: Topology, job: Job) -> tuple[Topology, dict[str, Any]]:
    """The tree without the buses that come before its far ends, and where its rows came from."""
    parent, far = topology.parent, topology.far_ends
    if job is not Job.OPTIMISE or not len(far):
        return topology, dict.fromkeys(("far_end", "given_row", "near_row"), parent[:0])
    near = gather(parent, far)
    remains = jnp.ones(len(parent), "int32").at[near].set(0)
    place = jnp.cumsum(remains, dtype="int32") - 1
    rows = jnp.flatnonzero(remains, size=len(parent) - len(far)).astype("int32")
    far_end = jnp.full_like(parent, -1).at[far].set(jnp.arange(len(far), dtype="int32"))
    folded = topology._replace(
        parent=gather(place, gather(parent.at[far].set(gather(parent, near)), rows)),
        kept=topology.kept - len(far),
        representative=gather(place, gather(topology.representative, rows)),
        offer_bus=gather(place, topology.offer_bus),
    )
    return folded, {"far_end": gather(far_end, rows), "given_row": rows, "near_row": near}


def _idle_leaves(method: Method, topology: Topology, buses: Array) -> Any:
    """A traced limit has its leaf in case it is finite. Most never are, and can be removed too."""
    if not method.rating_leaves:
        return 0
    count, limit = method.rating_leaves, unpack(Bus, buses, method.model).limit
    of_leaves = jax.lax.dynamic_slice_in_dim(limit, topology.kept - count, count, axis=1)
    return jnp.where(of_leaves.min() >= FAR, count, 0)
