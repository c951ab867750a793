"""Sweeps up and down a forest, as loops over windows of adjacent buses.

Arrays are `[bus, scenario]`. A step computes a whole window, and moves on by as many buses as were
ready. The rest are computed again later. With the mean level of the tree as the window there are at
most twice as many steps as levels, whatever its shape. The tree is data: only that width is static.

A step ends by reading what the next one needs. Were it to read and write the same array side by
side, XLA would copy all of it each time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.problem import Topology


class Sweeps(NamedTuple):
    topology: Topology
    roots: int
    width: int
    end: Array  # the buses from here on are left out
    last_parent: Array  # for each bus, the last parent of any bus up to it, roots aside


def plan(topology: Topology, level_size: int, only_kept: bool = False) -> Sweeps:
    roots, count = len(topology.free_root), len(topology.parent)
    end = jnp.int32(topology.kept if only_kept else count)
    parents = jnp.where(jnp.arange(count) < roots, -1, topology.parent)
    return Sweeps(topology, roots, min(level_size, count - roots), end, jax.lax.cummax(parents))


def rows(record: Any, index: Any) -> Any:
    """Index every array of a record."""
    return jax.tree.map(lambda array: array[index], record)


def add_at(total: Array, index: Array, values: Array) -> Array:
    return total.at[index].add(values, mode="promise_in_bounds")


def upward(sweeps: Sweeps, visit: Callable[..., Any], totals: Any, inputs: Any) -> tuple[Any, Any]:
    """`visit(total, inputs)` gives a bus's result, and what to add to its parent's total.

    Returns the totals, and the results, which mean nothing at the roots.
    """
    topology, roots, width, _, last_parent = sweeps

    def below(end: Array, totals: Any) -> Any:
        return _window(totals, jnp.maximum(end - width, roots), width)

    def step(state: Any) -> Any:
        end, total, totals, results = state
        first, ready = jnp.maximum(end - width, roots), last_parent[end - 1] + 1
        given, parent = _window((inputs, topology.parent), first, width)
        result, sent = visit(total, given)
        bus, onward = first + jnp.arange(width), jnp.maximum(first, ready)
        is_done = ((bus >= ready) & (bus < end))[:, None]
        totals = jax.tree.map(
            lambda array, part: add_at(array, parent, jnp.where(is_done, part, 0.0)), totals, sent
        )
        return onward, below(onward, totals), totals, _put(results, result, first)

    totals = _filled(totals)
    blank = jnp.zeros_like(jax.tree.leaves(totals)[0])
    results = jax.tree.map(lambda _: blank, jax.eval_shape(visit, totals, inputs)[0])
    if width:
        state = sweeps.end, below(sweeps.end, totals), totals, results
        *_, totals, results = jax.lax.while_loop(lambda state: state[0] > roots, step, state)
    return totals, results


def downward(sweeps: Sweeps, visit: Callable[..., Any], at_roots: Any, inputs: Any) -> Any:
    """`visit(parent's result, inputs)` gives a bus's result. Returns every bus's."""
    topology, roots, width, end, _ = sweeps
    count = len(topology.parent)

    def above(start: Array, results: Any) -> Any:
        return rows(results, _window(topology.parent, jnp.minimum(start, count - width), width))

    def step(state: Any) -> Any:
        start, parents, results = state
        first = jnp.minimum(start, count - width)
        given, last_parent = _window((inputs, sweeps.last_parent), first, width)
        results = _put(results, visit(parents, given), first)
        onward = first + jnp.sum(last_parent < start, dtype=jnp.int32)
        return onward, above(onward, results), results

    results = jax.tree.map(lambda x: jnp.pad(x, ((0, count - roots), (0, 0))), _filled(at_roots))
    if width:
        state = jnp.int32(roots), above(jnp.int32(roots), results), results
        *_, results = jax.lax.while_loop(lambda state: state[0] < end, step, state)
    return results


def _filled(record: Any) -> Any:
    leaves, kind = jax.tree.flatten(record)
    return jax.tree.unflatten(kind, jnp.broadcast_arrays(*leaves))


def _window(record: Any, first: Array, width: int) -> Any:
    return jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, first, width), record)


def _put(record: Any, window: Any, first: Array) -> Any:
    def put(array: Array, part: Array) -> Array:
        part = jnp.broadcast_to(part, (len(part), *array.shape[1:]))
        return jax.lax.dynamic_update_slice_in_dim(array, part, first, 0)

    return jax.tree.map(put, record, window)
