"""The rooted trees of a feeder, as index arrays, and sums along them."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Shaped
from numpy.typing import NDArray

# JAX remembers how it converted a NumPy array, whether or not float64 was enabled at the time.
# Only 32-bit indices convert the same way inside the solver and in a float32 program around it.
Indices = NDArray[np.int32]
Rounds = list[tuple[Indices, Indices]]


@dataclass(frozen=True, eq=False)
class Tree:
    """Who feeds whom: `feeder.tree`. Every entry is a position in its arrays, never a label.

    The arrays are NumPy's, of int32, so they index traced arrays as constants. For a graph
    network, `upstream` and `downstream` are the senders and receivers of the edges. The sums take
    linear time, and keep a NumPy array in NumPy.

    Attributes:
        order: the buses breadth first, so roots come first and parents before their children.
        parent: per bus, the bus that feeds it, or -1 at a root.
        feeding_branch: per bus, the branch from its parent, or -1 at a root.
        depth: per bus, the number of branches between it and its root.
        root: per bus, its substation's bus.
        roots: the substations' buses, in the order of `slack_bus`.
        downstream: per branch, its end that is farther from the root.
        direction: per branch, 1 if `branch_from` is the end nearer to the root, else -1.
        gen_bus: per generator, its bus.
    """

    order: Indices
    parent: Indices
    feeding_branch: Indices
    depth: Indices
    root: Indices
    roots: Indices
    downstream: Indices
    direction: Indices
    gen_bus: Indices

    @property
    def upstream(self) -> Indices:
        """Per branch, its end that is nearer to the root."""
        return self.parent[self.downstream]

    @property
    def start(self) -> Indices:
        """Per branch, its `from` bus."""
        return np.where(self.direction > 0, self.upstream, self.downstream)

    @property
    def end(self) -> Indices:
        """Per branch, its `to` bus."""
        return np.where(self.direction > 0, self.downstream, self.upstream)

    @property
    def substation(self) -> Indices:
        """Per bus, the position in `slack_bus` of the substation that feeds it."""
        position = np.zeros_like(self.root)
        position[self.roots] = np.arange(len(self.roots))
        return position[self.root]

    @property
    def balancing_generators(self) -> Indices:
        """Per substation, the first generator at its bus, or -1 if there is none."""
        first = np.full_like(self.root, -1)
        buses, positions = np.unique(self.gen_bus, return_index=True)
        first[buses] = positions
        return first[self.roots]

    def to_buses(self, values: Shaped[ArrayLike, "*batch branch"]) -> Any:
        """Give each branch's value to the bus that it feeds, and zero to the roots.

        Args:
            values: `[*batch, branch]`.

        Returns:
            `[*batch, bus]`.
        """
        xp: Any = np if isinstance(values, np.ndarray) else jnp
        array = xp.asarray(values)
        zero = xp.zeros((*array.shape[:-1], 1), array.dtype)
        return xp.concatenate([array, zero], axis=-1)[..., self.feeding_branch]

    def path_sum(self, values: Shaped[ArrayLike, "*batch bus"]) -> Any:
        """For each bus, the sum over itself and every bus between it and its root.

        Args:
            values: `[*batch, bus]`.

        Returns:
            `[*batch, bus]`.
        """
        return _accumulate(values, self.rounds, "add")

    def path_max(self, values: Shaped[ArrayLike, "*batch bus"]) -> Any:
        """For each bus, the largest value at it or at a bus between it and its root.

        Args:
            values: `[*batch, bus]`.

        Returns:
            `[*batch, bus]`.
        """
        return _accumulate(values, self.rounds, "max")

    def subtree_sum(self, values: Shaped[ArrayLike, "*batch bus"]) -> Any:
        """For each bus, the sum over itself and every bus below it.

        Args:
            values: `[*batch, bus]`.

        Returns:
            `[*batch, bus]`.
        """
        return _accumulate(values, [step[::-1] for step in reversed(self.rounds)], "add")

    def subtree_max(self, values: Shaped[ArrayLike, "*batch bus"]) -> Any:
        """For each bus, the largest value at it or at a bus below it.

        Args:
            values: `[*batch, bus]`.

        Returns:
            `[*batch, bus]`.
        """
        return _accumulate(values, [step[::-1] for step in reversed(self.rounds)], "max")

    @cached_property
    def rounds(self) -> Rounds:
        """A schedule for any associative sweep: pairs of buses and ancestors to combine.

        Each contraction drops every other level, and keeps the half with fewer buses. So the work
        is linear, the rounds number about 2 log2(depth), and nothing is ever subtracted.
        """
        pointer, level = self.parent.copy(), self.depth.copy()
        active = np.arange(len(pointer), dtype=np.int32)
        contract, expand = [], []
        while (pointer[active] >= 0).any():
            odd = level[active] % 2 == 1
            keep = odd if 2 * odd.sum() <= len(odd) else ~odd
            linked = pointer[active] >= 0
            kept, dropped = active[keep & linked], active[~keep & linked]
            contract.append((kept, pointer[kept]))
            expand.append((dropped, pointer[dropped]))
            pointer[kept] = pointer[pointer[kept]]
            active = active[keep]
            level[active] //= 2
        return [step for step in contract + expand[::-1] if len(step[0])]


def _accumulate(values: Any, rounds: Rounds, operation: Literal["add", "max"]) -> Any:
    if not isinstance(values, np.ndarray):
        return _accumulate_in_jax(jnp.asarray(values), rounds, operation)
    total, combine = values.T.copy(), np.add if operation == "add" else np.maximum
    for target, source in rounds:
        combine.at(total, target, total[source])
    return total.T


@partial(jax.jit, static_argnums=2)  # so that a program with many sums traces the rounds once
def _accumulate_in_jax(total: Array, rounds: Rounds, operation: str) -> Array:
    for target, source in rounds:
        total = getattr(total.at[..., target], operation)(total[..., source])
    return total
