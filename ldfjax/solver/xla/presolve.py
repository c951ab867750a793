"""Presolve on whole arrays. A removed bus keeps its row, which the sweeps and sums leave out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import sums
from ldfjax.solver.constraints import aggregate
from ldfjax.solver.constraints.aggregate import Aggregate
from ldfjax.solver.constraints.box import Box
from ldfjax.solver.ipm import newton
from ldfjax.solver.ipm import presolve as rules
from ldfjax.solver.ipm.newton import BusPoint
from ldfjax.solver.models import Model
from ldfjax.solver.problem import Bus, BusUnknowns, Sides, Topology
from ldfjax.solver.triples import Triple
from ldfjax.solver.xla.sweeps import add_at, rows


class Removed(NamedTuple):
    flow: Triple
    offset: Sides
    margin: Array  # for each scenario, the least at a removed bus's limits


def presolve(model: Model, topology: Topology, bus: Bus) -> tuple[Bus, Removed | None]:
    """The kept buses' data, and what `postsolve` needs."""
    if not model.HAS_PRESOLVE:
        return bus, None
    demand, into = jnp.stack([bus.demand_p, bus.demand_q], axis=1), topology.representative
    p, q = jnp.unstack(_over_removed(sums.subtree_sum, topology, demand), axis=1)
    flow = Triple(p, q, jnp.zeros_like(p))
    fall = _over_removed(sums.path_sum, topology, rules.fall(model, bus, flow))
    low, high = bounds = rules.shifted_bounds(bus, fall)
    tightest = rows(Sides(low.at[into].max(low), high.at[into].min(high)), into)
    margin = where_kept(topology, 1.0, rules.margin(bus, flow, tightest)).min(axis=0)
    p, q = at_representatives(topology, (bus.demand_p, bus.demand_q))
    kept = rules.presolved(bus, Triple(p, q, flow.v), tightest)
    return kept, Removed(flow, rules.offset(bounds, tightest), margin)


def aggregate_bounds(topology: Topology, removed: Removed | None, voltage: Box) -> Aggregate:
    """Sum over the bounds on each kept bus's `v`."""
    if removed is None:
        return aggregate.single(jnp.zeros_like(voltage.slack.low))
    slack = rows(voltage.slack, topology.representative)
    return at_representatives(topology, aggregate.term(slack, removed.offset))


def postsolve(
    model: Model,
    topology: Topology,
    bus: Bus,
    removed: Removed | None,
    point: BusPoint,
    barrier: Array,
) -> BusUnknowns:
    """The unknowns of every bus, given the kept buses' point."""
    kept, into = newton.bus_unknowns(bus, point), topology.representative
    if removed is None:
        return kept
    tightest, bounds = rows(
        (point.voltage, aggregate_bounds(topology, removed, point.voltage)), into
    )
    dual = aggregate.duals(tightest, bounds, removed.offset)
    branch = removed.flow._replace(
        v=_over_removed(sums.subtree_sum, topology, dual.low - dual.high)
    )
    found = rules.postsolve(model, bus, branch, dual, Triple(0.0, 0.0, 0.0), barrier)
    rise = _over_removed(sums.path_sum, topology, jnp.stack(found.node, axis=1))
    node = jax.tree.map(jnp.add, rows(kept.node, into), Triple(*jnp.unstack(rise, axis=1)))
    return where_kept(topology, kept._replace(voltage_dual=dual), found._replace(node=node))


def where_kept(topology: Topology, yes: Any, no: Any = None) -> Any:
    """One record's rows for the kept buses, and another's, or zero, for the removed ones."""
    is_kept = (jnp.arange(len(topology.parent)) < topology.kept)[:, None]
    if no is None:
        return jax.tree.map(lambda array: jnp.where(is_kept, array, 0.0), yes)
    return jax.tree.map(lambda a, b: jnp.where(is_kept, a, b), yes, no)


def at_representatives(topology: Topology, record: Any) -> Any:
    """Sum each array over every kept bus and those that it represents."""
    return jax.tree.map(lambda x: add_at(jnp.zeros_like(x), topology.representative, x), record)


def _over_removed(sum_of: Any, topology: Topology, values: Array) -> Array:
    """One of `sums`, on the forest whose roots are the kept buses."""
    row = jnp.arange(len(topology.parent), dtype=topology.parent.dtype)
    parent = jnp.where(row < topology.kept, row, topology.parent)
    return sum_of(parent, jnp.where(row < topology.kept, 0.0, values.T)).T
