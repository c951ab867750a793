"""A feeder's tree as the solver's rows: index arrays that a program takes as data.

A problem has one rating to a row. So in the AC model a rated line takes two rows: the first has
its impedance and the rating at its upstream end, and the second the rating at its downstream end.
A generator with an inverter's limit has a row of its own too, rated at that limit.

Those follow the buses that the solver keeps. Last come the buses that its presolve removes.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.layer.options import MODELS, Model
from ldfjax.network import Feeder
from ldfjax.network.arrays import is_concrete, to_device
from ldfjax.network.fields import PENALTIES
from ldfjax.network.layout import Layout
from ldfjax.network.tree import Indices, Tree
from ldfjax.solver.problem import Topology
from ldfjax.solver.sums import gather

_SHALLOW = 50  # lines from a substation to its farthest bus
_EXTRA_STARTS = 2


class Rows(NamedTuple):
    """An index one past the end stands for none."""

    # For each row
    parent: Any
    representative: Any  # as in `Topology`
    bus: Any  # whose demand and voltage limits it has
    line: Any  # whose impedance it has
    rating: Any  # among the lines' ratings and then the inverters'
    substation: Any
    # For each bus, line and generator
    bus_row: Any
    line_row: Any
    direction: Any  # as in `Tree`
    downstream_row: Any  # it is `line_row` unless the line has two
    is_current_rated: Any
    gen_row: Any
    gen_bus: Any
    is_shedding: Any
    # The rows whose voltage limits are soft, and those whose ratings are
    gauged: Any
    elastic: Any
    far_ends: Any  # the second rows of the lines that have two
    # For each substation, each inverter, and the feeder
    is_free: Any
    inverter_row: Any
    depth: Any
    kept: Any  # how many rows presolve keeps


def rows_of(feeder: Feeder, model: Model | None, batteries: Sequence[int] = ()) -> Rows:
    """Without a model there are no limits, and so a row for each bus and no more.

    `batteries` are the positions of their buses.
    """
    if model is None:
        return _rows(feeder.layout, b"", b"", None)
    lines = _may_be_finite(feeder.flow_limit) if MODELS[model].HAS_LOSSES else b""
    soft = [
        _may_be_finite(getattr(feeder, name)) if kind in feeder.layout.soft_limits else b""
        for kind, name in PENALTIES.items()
    ]
    if soft[1]:
        soft[1] = bytes(map(min, soft[1], _may_be_finite(feeder.flow_limit)))
    supplied = tuple(batteries) if MODELS[model].HAS_PRESOLVE and not any(soft) else None
    return _rows(feeder.layout, lines, _may_be_finite(feeder.s_max), supplied, *soft)


def _may_be_finite(limit: Array) -> bytes:
    if not is_concrete(limit):
        return bytes([True]) * limit.shape[-1]
    return (np.asarray(limit) != np.inf).any(axis=tuple(range(limit.ndim - 1))).tobytes()


@lru_cache(maxsize=16)
def _rows(
    layout: Layout,
    rated: bytes,
    limited: bytes,
    batteries: tuple[int, ...] | None,
    soft_buses: bytes = b"",
    soft_lines: bytes = b"",
) -> Rows:
    """With `batteries` of `None`, presolve removes nothing."""
    tree = layout.tree
    buses, lines, generators = len(tree.order), len(tree.downstream), len(tree.gen_bus)
    masks = rated, limited, soft_buses, soft_lines
    split, inverters, gauged, stretched = (np.flatnonzero(np.frombuffer(x, bool)) for x in masks)
    far, hosts = tree.downstream[split], tree.gen_bus[inverters]
    first_rows = buses + np.arange(len(split))

    # The buses come first here, then the first rows of split lines, then the inverters.
    parent = np.where(tree.parent < 0, np.arange(buses), tree.parent)
    parent = np.concatenate([parent, parent[far], hosts])
    feeding = np.where(tree.parent < 0, lines, tree.feeding_branch)
    line = np.concatenate([feeding, split, np.full(len(hosts), lines)])
    parent[far], line[far] = first_rows, lines
    rating = np.where(tree.parent < 0, lines + generators, tree.feeding_branch)
    rating = np.concatenate([rating, split, lines + inverters])
    line_row, gen_row = tree.downstream.copy(), tree.gen_bus.copy()
    line_row[split], gen_row[inverters] = first_rows, buses + len(split) + np.arange(len(hosts))

    host = np.concatenate([np.arange(buses), far, hosts])
    representative = np.arange(len(host))
    if batteries is not None:
        representative[:buses] = _representatives(tree, [*tree.gen_bus, *batteries])
    level = 2 * tree.depth[host] + np.repeat([0, -1, 2 * buses], [buses, len(far), len(hosts)])
    below_kept = tree.depth[host] - tree.depth[host[representative]]
    order = np.lexsort((np.argsort(tree.order)[host], level, below_kept))
    rank = np.argsort(order)
    found = Rows(
        parent=rank[parent[order]],
        representative=rank[representative[order]],
        bus=np.minimum(order, buses),
        line=line[order],
        rating=rating[order],
        substation=tree.substation[host[order]],
        bus_row=rank[:buses],
        line_row=rank[line_row],
        direction=tree.direction,
        downstream_row=rank[tree.downstream],
        is_current_rated=layout.is_current_rated,
        gen_row=rank[gen_row],
        gen_bus=tree.gen_bus,
        is_shedding=layout.is_shedding,
        gauged=np.sort(rank[gauged[~layout.has_fixed_voltage[gauged]]]),
        elastic=np.union1d(rank[line_row[stretched]], rank[tree.downstream[stretched]]),
        far_ends=np.sort(rank[far]),
        is_free=~layout.has_fixed_voltage[tree.roots],
        inverter_row=rank[buses + len(split) :],
        depth=tree.depth.max(),
        kept=np.sum(below_kept == 0),
    )
    return Rows(*(to_device(np.asarray(array, np.int32)) for array in found))


def _representatives(tree: Tree, supplied: Sequence[int]) -> Indices:
    """For each bus, the nearest on its way to the root that has one of `supplied` at or below it.

    A root's `v` may be held, and so can take no bounds. Its children are kept in its place.
    """
    is_kept = (tree.depth <= 1).tolist()
    parent, representative = tree.parent.tolist(), list(range(len(is_kept)))
    for bus in supplied:
        while not is_kept[bus]:
            is_kept[bus], bus = True, parent[bus]
    for bus in tree.order.tolist():
        if not is_kept[bus]:
            representative[bus] = representative[parent[bus]]
    return np.array(representative)


def take(values: Array, index: Array, none: float = 0.0) -> Array:
    """Index the last axis, with `none` one past its end."""
    spare = jnp.full((*values.shape[:-1], 1), none, values.dtype)
    return gather(jnp.concatenate([values, spare], axis=-1), index)


def is_held(rows: Rows) -> Array:
    """For each row, whether it is a substation that holds its voltage."""
    return jnp.pad(rows.is_free == 0, (0, len(rows.parent) - len(rows.is_free)))


def topology(rows: Rows, extra_starts: int = _EXTRA_STARTS) -> Topology:
    """Each generator makes a real offer and, after all of those, a reactive one."""
    is_real, none = np.arange(2 * len(rows.gen_row)) < len(rows.gen_row), jnp.zeros(0, "int32")
    # On a deep tree thousands of nearly parallel limits bend the central path, and every generator
    # then crosses its range in an iteration of its own. Weights straighten it.
    tilt = jnp.sqrt(jnp.maximum(1.0, jnp.asarray(rows.depth, float) / _SHALLOW))
    hard = Topology(
        parent=rows.parent,
        kept=rows.kept,
        representative=rows.representative,
        free_root=rows.is_free > 0,
        offer_bus=jnp.tile(rows.gen_row, 2),
        offer_weight=jnp.where(is_real, tilt, 1.0),
        voltage_weight=tilt**-2,
        battery_bus=jnp.zeros((0, 1), "int32"),
        extra_starts=jnp.asarray(extra_starts, float),
        is_gauge=none,
        elastic=none,
        other_end=none,
    )
    if len(rows.gauged) or len(rows.elastic):
        return _softened(hard, rows)
    return hard._replace(far_ends=rows.far_ends)


def _softened(hard: Topology, rows: Rows) -> Topology:
    """Append the gauges, and the offers of `elastic`."""
    count, stretched = len(rows.parent), len(rows.elastic)
    every = jnp.arange(count + len(rows.gauged), dtype="int32")
    offer_bus = jnp.concatenate([hard.offer_bus, every[count:], every[count:], rows.elastic])
    own = jnp.arange(len(offer_bus) - stretched, len(offer_bus), dtype="int32")
    near, far = rows.line_row, rows.downstream_row
    has_two_ends = stretched and count > len(rows.bus_row) + len(rows.inverter_row)
    return hard._replace(
        parent=jnp.append(rows.parent, rows.gauged),
        kept=rows.kept + len(rows.gauged),
        representative=every,
        offer_bus=offer_bus,
        offer_weight=jnp.pad(
            hard.offer_weight, (0, len(offer_bus) - len(hard.offer_bus)), constant_values=1
        ),
        is_gauge=(every >= count).astype("int32") if len(rows.gauged) else hard.is_gauge,
        elastic=jnp.full_like(every, -1).at[rows.elastic].set(own) if stretched else hard.elastic,
        other_end=every.at[near].set(far).at[far].set(near) if has_two_ends else hard.other_end,
    )
