"""Folding on whole arrays. A folded bus keeps its row, which the sweeps and the sums leave out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import folding, sums
from ldfjax.solver.cones import crowd
from ldfjax.solver.cones.box import Box
from ldfjax.solver.cones.crowd import Crowd
from ldfjax.solver.ipm import newton
from ldfjax.solver.ipm.newton import BusPoint
from ldfjax.solver.placeholders import Bus, Model
from ldfjax.solver.problem import BusUnknowns, Sides, Topology
from ldfjax.solver.triples import Triple
from ldfjax.solver.xla.sweeps import add_at, rows


class Folds(NamedTuple):
    flow: Triple
    behind: Sides
    room: Array  # for each scenario, the least of `folding.room`


def fold(model: Model, tree: Topology, bus: Bus) -> tuple[Bus, Folds | None]:
    """The core's data, and what `unfold` needs. A model with losses folds nothing."""
    if not model.IS_LINEAR:
        return bus, None
    demand = jnp.stack([bus.demand_p, bus.demand_q], axis=1)
    p, q = jnp.unstack(_along_folds(sums.subtree_sum, tree, demand), axis=1)
    flow = Triple(p, q, jnp.zeros_like(p))
    bounds = folding.anchor_bounds(bus, _along_folds(sums.path_sum, tree, folding.fall(bus, flow)))
    low, high = bounds.low.at[tree.anchor].max(bounds.low), bounds.high.at[tree.anchor]
    tightest = rows(Sides(low, high.min(bounds.high)), tree.anchor)
    room = in_core(tree, 1.0, folding.room(bus, flow, tightest)).min(axis=0)
    p, q = at_anchors(tree, (bus.demand_p, bus.demand_q))
    core = model.with_folded(bus, Triple(p, q, flow.v), tightest)
    return core, Folds(flow, folding.behind(bounds, tightest), room)


def count(tree: Topology, folds: Folds | None, voltage: Box) -> Crowd:
    """The crowd of bounds on each `v` of the core."""
    if folds is None:
        one = Sides(*[jnp.ones_like(voltage.slack.low)] * 2)
        return Crowd(one, one)
    return at_anchors(tree, crowd.member(rows(voltage.slack, tree.anchor), folds.behind))


def unfold(
    tree: Topology, bus: Bus, folds: Folds | None, point: BusPoint, barrier: Array
) -> BusUnknowns:
    """The unknowns of every bus, given the core's point."""
    core = newton.bus_unknowns(bus, point)
    if folds is None:
        return core
    tightest, bounds = rows((point.voltage, count(tree, folds, point.voltage)), tree.anchor)
    price = crowd.multipliers(tightest, bounds, folds.behind)
    branch = folds.flow._replace(v=_along_folds(sums.subtree_sum, tree, price.low - price.high))
    found = folding.unfold(bus, branch, price, Triple(0.0, 0.0, 0.0), barrier)
    rise = _along_folds(sums.path_sum, tree, jnp.stack(found.node, axis=1))
    node = jax.tree.map(jnp.add, rows(core.node, tree.anchor), Triple(*jnp.unstack(rise, axis=1)))
    return in_core(tree, core._replace(voltage_price=price), found._replace(node=node))


def in_core(tree: Topology, yes: Any, no: Any = None) -> Any:
    """One record's rows in the core, and another's, or zero, in the folds."""
    is_core = (jnp.arange(len(tree.parent)) < tree.core)[:, None]
    if no is None:
        return jax.tree.map(lambda array: jnp.where(is_core, array, 0.0), yes)
    return jax.tree.map(lambda a, b: jnp.where(is_core, a, b), yes, no)


def at_anchors(tree: Topology, record: Any) -> Any:
    """Sum each array over every anchor and the buses that are folded into it."""
    return jax.tree.map(lambda array: add_at(jnp.zeros_like(array), tree.anchor, array), record)


def _along_folds(sum_of: Any, tree: Topology, values: Array) -> Array:
    """One of `sums`, on the forest whose roots are the buses of the core."""
    row = jnp.arange(len(tree.parent), dtype=tree.parent.dtype)
    parent = jnp.where(row < tree.core, row, tree.parent)
    return sum_of(parent, jnp.where(row < tree.core, 0.0, values.T)).T
