"""The feeder as a small tree of zones, cut at the lines that congest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ldfjax.network.layout import Layout
from ldfjax.network.tree import Indices, Tree

# These bound the size of the network. Past them, the lines with the lowest prices go unwatched.
MOST_LINES, MOST_GENERATIONS = 256, 32


@dataclass(frozen=True)
class Zones:
    """The parts into which some lines cut a feeder. Each zone has one price, but for voltage.

    Zones are numbered by generation: first one per substation, then one below each of `lines`.
    """

    layout: Layout
    lines: tuple[int, ...]

    @classmethod
    def cut(cls, layout: Layout, importance: NDArray[np.floating]) -> "Zones":
        """Cut at the lines of positive importance, the most important first."""
        tree, chosen = layout.tree, []
        generation = np.zeros(len(layout.bus_ids), int)
        for line in np.argsort(-importance, kind="stable")[:MOST_LINES]:
            if importance[line] <= 0:
                break
            below = buses_below(tree, tree.downstream[[line]])[0]
            if generation[below].max() < MOST_GENERATIONS:
                generation += below
                chosen.append(int(line))
        return cls(layout, tuple(sorted(chosen, key=lambda j: generation[tree.downstream[j]])))

    @cached_property
    def heads(self) -> Indices:
        """Per zone, the bus at which power enters it."""
        tree = self.layout.tree
        return np.concatenate([tree.roots, tree.downstream[list(self.lines)]])

    @cached_property
    def below(self) -> NDArray[np.bool_]:
        """Whether the bus of a column lies in or below the zone of a row."""
        return buses_below(self.layout.tree, self.heads)

    @cached_property
    def of_bus(self) -> Indices:
        """Per bus, its zone."""
        return len(self.heads) - 1 - np.argmax(self.below[::-1], axis=0)

    @cached_property
    def descendants(self) -> NDArray[np.bool_]:
        """Whether the zone of a column is, or lies below, the zone of a row."""
        return self.below[:, self.heads]

    @cached_property
    def parent(self) -> Indices:
        """Per zone, the zone that feeds it, or -1 at a substation."""
        above = self.layout.tree.parent[self.heads]
        return np.where(above < 0, -1, self.of_bus[above])

    @cached_property
    def generations(self) -> list[slice]:
        """The zones at each distance from the substations."""
        ends = np.cumsum(np.bincount(self.descendants.sum(axis=0) - 1)).tolist()
        return [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]


def buses_below(tree: Tree, heads: Indices) -> NDArray[np.bool_]:
    """Whether the bus of a column is, or lies below, the head of a row."""
    return tree.path_max(heads[:, None] == np.arange(len(tree.parent)))
