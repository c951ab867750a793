"""The order in which nodes are eliminated, and where that leaves entries in the factors.

A tree of buses is taken from its leaves, with no entries between buses that had none. A loop costs
a few. Buses that nothing is attached to go first, where they are a stub or a link in a chain. They
are eliminated once, and the iteration runs on the rest.
"""

import heapq
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError

Indices = Any
_MOST_UPDATES = 20_000_000  # in one factorisation, beyond those of a tree
_UPDATES_PER_NODE = 100


class Pattern(NamedTuple):
    """The columns of a symmetric factor, from the last to be eliminated to the first.

    A column's first entry is its diagonal. The others lie in the rows of earlier columns.
    """

    start: Indices  # of each column's entries, and their end
    row: Indices  # each entry's node
    update_start: Indices
    update: Indices  # for each pair of a column's other entries, the entry that their product hits
    parent: Indices  # of each kept column, in the tree of the elimination

    def entries(self, first: Indices, second: Indices) -> Indices:
        """The entry between each of two lists of nodes."""
        nodes = len(self.start) - 1
        column = np.argsort(self.row[self.start[:-1]])
        keys = np.repeat(np.arange(nodes), np.diff(self.start)) * nodes + column[self.row]
        ends, order = (column[first], column[second]), np.argsort(keys)
        return order[np.searchsorted(keys[order], np.maximum(*ends) * nodes + np.minimum(*ends))]


def analyse(bus: Indices, first: Indices, second: Indices, needed: Indices) -> Pattern:
    """Given each node's bus, the pairs of nodes with an entry, and the nodes that must be kept."""
    passive, kept = _bus_order(bus.max() + 1, bus[first], bus[second], set(bus[needed].tolist()))
    order = np.argsort(np.argsort([*passive, *kept][::-1])[bus], kind="stable")
    column = np.argsort(order)

    above: list[set[int]] = [set() for _ in order]
    for a, b in zip(column[first].tolist(), column[second].tolist(), strict=True):
        if a != b:
            above[max(a, b)].add(min(a, b))
    parent, room = np.arange(len(order)), _MOST_UPDATES + _UPDATES_PER_NODE * len(order)
    for at in reversed(range(len(order))):
        if above[at]:
            parent[at] = nearest = max(above[at])
            above[nearest] |= above[at] - {nearest}
        if (room := room - len(above[at]) ** 2 // 2) < 0:
            raise too_meshed()

    sizes = np.array([len(rows) for rows in above])
    start, update_start = (np.r_[0, np.cumsum(x)] for x in (sizes + 1, sizes * (sizes + 1) // 2))
    row = order[[other for at, rows in enumerate(above) for other in (at, *sorted(rows))]]
    pattern = Pattern(start, row, update_start, None, parent[: np.isin(bus, kept).sum()])
    pairs = np.zeros((2, update_start[-1]), int)
    for size in np.unique(sizes):
        alike, within = np.flatnonzero(sizes == size)[:, None], np.array(np.tril_indices(size))
        places = update_start[alike] + np.arange(within.shape[1])
        pairs[:, places] = row[start[alike] + 1 + within[:, None]]
    return pattern._replace(update=pattern.entries(*pairs))


def _bus_order(count: int, first: Indices, second: Indices, needed: set[int]) -> list[list[int]]:
    near: dict[int, set[int]] = {bus: set() for bus in range(count)}
    for a, b in np.unique([first, second], axis=1).T.tolist():
        if a != b:
            near[a].add(b)
            near[b].add(a)
    return [list(fewest_first(near, *rule)) for rule in ((needed, 2), (set(), count))]


def fewest_first(near: dict[int, set[int]], spared: set[int], most: int) -> Iterator[int]:
    """Take buses out of the graph by the rule of minimum degree, up to a degree of `most`."""
    waiting = [(len(others), -bus) for bus, others in near.items()]
    heapq.heapify(waiting)
    room = _MOST_UPDATES
    while waiting and waiting[0][0] <= most:
        degree, key = heapq.heappop(waiting)
        if (bus := -key) in spared or bus not in near or degree != len(near[bus]):
            continue
        others = near.pop(bus)
        if (room := room - degree * (degree - 1)) < 0:
            raise too_meshed()
        for other in others:
            near[other].discard(bus)
            near[other] |= others - {other}
            heapq.heappush(waiting, (len(near[other]), -other))
        yield bus


def too_meshed() -> InputError:
    return InputError("This network has too many loops to solve. Open some of its ties.")
