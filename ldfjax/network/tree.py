"""The rooted trees of a feeder, as index arrays, and sums along them."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

# JAX remembers how it converted a NumPy array, whether or not float64 was enabled at the time.
# Only 32-bit indices convert the same way inside the solver and in a float32 program around it.
Indices = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Tree:
    """Who feeds whom. Every entry is a position in the feeder's arrays, never a label.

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

    def to_buses(self, values: Float[ArrayLike, "*batch branch"]) -> Float[Array, "*batch bus"]:
        """Give each branch's value to the bus that it feeds, and zero to the roots."""
        values = jnp.asarray(values)
        zero = jnp.zeros((*values.shape[:-1], 1), values.dtype)
        return jnp.concatenate([values, zero], axis=-1)[..., self.feeding_branch]

    def path_sum(self, values: Float[ArrayLike, "*batch bus"]) -> Float[Array, "*batch bus"]:
        """For each bus, the sum over itself and every bus between it and its root."""
        return _accumulate(jnp.asarray(values), self.rounds)

    def subtree_sum(self, values: Float[ArrayLike, "*batch bus"]) -> Float[Array, "*batch bus"]:
        """For each bus, the sum over itself and every bus below it."""
        upwards = [(above, buses) for buses, above in reversed(self.rounds)]
        return _accumulate(jnp.asarray(values), upwards)

    @cached_property
    def rounds(self) -> list[tuple[Indices, Indices]]:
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


@jax.jit  # so that a program with many sums traces the rounds once
def _accumulate(total: Array, rounds: list[tuple[Indices, Indices]]) -> Array:
    for target, source in rounds:
        total = total.at[..., target].add(total[..., source])
    return total
