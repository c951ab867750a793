"""The series impedances of a wiring, with its passive buses taken out.

A bus is passive if nothing but lines without charging touches it. At the end of a line it is a
*stub*, which carries no current. Between two lines it is a link of a *chain*, whose lines all carry
the current of the last. Either way its voltages follow from those above, so it needs no unknowns.
"""

from collections import defaultdict

import numpy as np

from ldfjax.errors import InputError
from ldfjax.layer.three_phase.rows import Indices, Rows


class Wires:
    """A *wire* is an entry of `[line, width]`, flattened. The source counts as the last line.

    An index that stands for nothing is one past the end. So is the ground among the nodes, and the
    arrays for nodes have an entry for it.

    Attributes:
        start, end: each wire's nodes. Its current flows from the first to the second.
        carrier, sense: the kept wire whose current it carries, and the sign of that.
        up, feed, lean: for a node that is taken out, the node above it, the wire between the two,
            and 1 if that starts above or else −1. Any other node is its own `up`.
        top: the nearest kept node above each node, or the node itself.
        anchor: the nearest that is no stub's, which has the same voltage.
    """

    def __init__(self, rows: Rows) -> None:
        wiring, self.ground = rows.wiring, len(rows.wiring.nodes)
        source, self.source_impedance = _source(rows)
        self.width, lines = max(wiring.line_wires, source.shape[1]), rows.line_ends.shape[1]
        conductors = np.full((2, lines + 1, self.width), len(rows.node))
        conductors[:, :-1, : wiring.line_wires] = rows.line_ends
        conductors[:, -1, : source.shape[1]] = source
        self.conductors, self.count = conductors.reshape(2, -1), conductors[0].size
        self.is_closed = self.conductors[0] < len(rows.node)
        self.start, self.end = np.r_[rows.node, self.ground][self.conductors]
        self.bus = np.r_[wiring.nodes.bus, -1]
        self.island = np.r_[wiring.island, -1]
        self.source_bus = int(self.bus[wiring.source_nodes[0]])

        self.carrier = np.where(self.is_closed, np.arange(self.count), self.count)
        self.sense = 1.0 * self.is_closed
        self.up, self.top, self.anchor = np.tile(np.arange(self.ground + 1), (3, 1))
        self.feed, self.lean = np.full(self.ground + 1, self.count), np.zeros(self.ground + 1)
        self.term_ends = rows.node[np.stack([wiring.terms.row, wiring.terms.column])]
        self._take_out(set(self.bus[np.r_[self.term_ends.ravel(), rows.leg_ends.ravel()]].tolist()))
        self.kept = np.flatnonzero(self.carrier == np.arange(self.count))

    def bus_links(self, wires: Indices) -> Indices:
        """`[2, link]`, the buses that these wires join, or any other element."""
        ends = np.c_[self.top[[self.start[wires], self.end[wires]]], self.term_ends]
        links = self.bus[ends[:, (ends < self.ground).all(axis=0)]]
        return np.unique(links[:, links[0] != links[1]], axis=1)

    def _take_out(self, busy: set[int]) -> None:
        from scipy.sparse import coo_array, csgraph  # slow to import

        closed, size = np.flatnonzero(self.is_closed), self.bus.max() + 1
        links = self.bus_links(closed)
        graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(size, size))
        order, parent = csgraph.breadth_first_order(graph.tocsr(), self.source_bus, directed=False)
        nodes_of: dict[int, list[int]] = defaultdict(list)
        for node, bus in enumerate(self.bus.tolist()):
            nodes_of[bus].append(node)
        # For each bus and line, the wires that touch the bus, each with its near and far node
        ends: dict[int, dict[int, list[tuple[int, int, int]]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for wire, start, end in np.c_[closed, self.start[closed], self.end[closed]].tolist():
            for near, far in ((start, end), (end, start)):
                ends[self.bus[near]][wire // self.width].append((near, wire, far))
        wires_in = np.bincount(closed // self.width)

        def is_whole(bus: int, line: int) -> bool:
            near = sorted(node for node, _, _ in ends[bus][line])
            return near == nodes_of[bus] and len(near) == wires_in[line]

        feeds: set[int] = set()  # the lines that are all that joins a bus to its parent
        taken: list[int] = []
        for bus in order[:0:-1].tolist():
            lines = ends[bus]
            above = [x for x in lines if any(self.bus[far] == parent[bus] for *_, far in lines[x])]
            if len(above) != 1 or not is_whole(bus, above[0]):
                continue
            feeds.add(line := above[0])
            below = [x for x in lines if x != line and self.sense[lines[x][0][1]]]
            if (
                bus in busy
                or len(below) > 1
                or not all(x in feeds and is_whole(bus, x) for x in below)
            ):
                continue
            onward = {node: wire for x in below for node, wire, _ in lines[x]}
            for node, wire, far in lines[line]:
                self._link(node, wire, far, onward.get(node))
                taken.append(node)
        for node in reversed(taken):
            above_it = self.up[node]
            self.top[node] = self.top[above_it]
            self.anchor[node] = node if self.sense[self.feed[node]] else self.anchor[above_it]

    def _link(self, node: int, wire: int, above: int, onward: int | None) -> None:
        lean = 1.0 if self.end[wire] == node else -1.0
        self.up[node], self.feed[node], self.lean[node] = above, wire, lean
        self.carrier[wire], self.sense[wire] = self.count, 0.0
        if onward is not None:
            leaves = 1.0 if self.start[onward] == node else -1.0
            self.carrier[wire] = self.carrier[onward]
            self.sense[wire] = lean * leaves * self.sense[onward]


def _source(rows: Rows) -> tuple[Indices, Indices]:
    """The conductors at the two ends of its wires, which run towards the feeder, and their ohms."""
    conductors, terms = rows.wiring.conductors, rows.wiring.terms
    own = conductors.element == len(rows.wiring.elements) - 1
    near, far = (np.flatnonzero(own & (conductors.terminal == side)) for side in (0, 1))
    if len(near) != len(far) or (rows.node[near] == len(rows.wiring.nodes)).any():
        raise InputError("The optimal power flow needs a source with every phase on a node.")
    terms = terms[np.isin(terms.row, near) & np.isin(terms.column, near)].view(np.recarray)
    admittance = np.zeros((len(near), len(near)), complex)
    admittance[terms.row - near[0], terms.column - near[0]] = terms.g + 1j * terms.b
    return np.stack([far, near]), np.linalg.inv(admittance)
