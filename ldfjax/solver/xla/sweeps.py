"""Sweeps up and down a forest, as loops over windows of adjacent buses.

Arrays are `[bus, scenario]`. A step computes a whole window, and moves on by as many buses as were
ready. The rest are computed again later. With the mean level of the tree as the window there are at
most twice as many steps as levels, whatever its shape. The tree is data: only that width is static.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.packing import pack
from ldfjax.solver.problem import Topology


class Sweeps(NamedTuple):
    tree: Topology
    roots: int
    width: int
    end: Array  # the buses from here on are left out
    last_parent: Array  # for each bus, the last parent of any bus up to it, roots aside


def plan(tree: Topology, level_size: int, only_core: bool = False) -> Sweeps:
    roots, count = len(tree.free_root), len(tree.parent)
    end = jnp.int32(tree.core if only_core else count)
    parents = jnp.where(jnp.arange(count) < roots, -1, tree.parent)
    return Sweeps(tree, roots, min(level_size, count - roots), end, jax.lax.cummax(parents))


def rows(record: Any, index: Any) -> Any:
    """Index every array of a record."""
    return jax.tree.map(lambda array: array[index], record)


def add_at(total: Array, index: Array, values: Array) -> Array:
    return total.at[index].add(values, mode="promise_in_bounds")


def upward(sweeps: Sweeps, visit: Callable[..., Any], totals: Any, inputs: Any) -> tuple[Any, Any]:
    """`visit(total, inputs)` gives a bus's result, and what to add to its parent's total.

    Returns the totals, and the results, which mean nothing at the roots.
    """
    tree, roots, width, _, last_parent = sweeps
    table, like = pack(totals), jax.eval_shape(visit, totals, inputs)[0]

    def step(state: Any) -> Any:
        end, table, results = state
        first, ready = jnp.maximum(end - width, roots), last_parent[end - 1] + 1
        total, given, parent = _window((table, inputs, tree.parent), first, width)
        result, sent = visit(_unpack(totals, total), given)
        bus = first + jnp.arange(width)
        sent = jnp.where(((bus >= ready) & (bus < end))[:, None, None], pack(sent), 0.0)
        results = jax.lax.dynamic_update_slice_in_dim(results, pack(result), first, 0)
        return jnp.maximum(first, ready), add_at(table, parent, sent), results

    results = jnp.repeat(jnp.zeros_like(table[:, :1]), len(jax.tree.leaves(like)), axis=1)
    if width:
        state = sweeps.end, table, results
        _, table, results = jax.lax.while_loop(lambda state: state[0] > roots, step, state)
    return _unpack(totals, table), _unpack(like, results)


def downward(sweeps: Sweeps, visit: Callable[..., Any], at_roots: Any, inputs: Any) -> Any:
    """`visit(parent's result, inputs)` gives a bus's result. Returns every bus's."""
    tree, roots, width, end, _ = sweeps
    count = len(tree.parent)

    def step(state: Any) -> Any:
        start, table = state
        first = jnp.minimum(start, count - width)
        given, parent, last_parent = _window(
            (inputs, tree.parent, sweeps.last_parent), first, width
        )
        result = visit(_unpack(at_roots, table[parent]), given)
        table = jax.lax.dynamic_update_slice_in_dim(table, pack(result), first, 0)
        return first + jnp.sum(last_parent < start, dtype=jnp.int32), table

    table = jnp.pad(pack(at_roots), ((0, count - roots), (0, 0), (0, 0)))
    if width:
        state = jnp.int32(roots), table
        _, table = jax.lax.while_loop(lambda state: state[0] < end, step, state)
    return _unpack(at_roots, table)


def _window(record: Any, first: Array, width: int) -> Any:
    return jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, first, width), record)


def _unpack(like: Any, table: Array) -> Any:
    return jax.tree.unflatten(jax.tree.structure(like), jnp.unstack(table, axis=1))
