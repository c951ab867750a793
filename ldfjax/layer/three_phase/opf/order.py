"""Which equation determines each unknown, and the order in which they are eliminated.

Buses go from the leaves to the source. A node that a wire feeds gives its voltage to that wire's
voltage law, and the wire's current to its own current law. So no pivot is an impedance or an
admittance, and a switch costs no digits. What else is attached to the node then counts as attached
to the wire's far end. A wire that closes a loop keeps its own law, and so does a node with no wire.
"""

from collections import defaultdict

import numpy as np

from ldfjax.layer.three_phase.opf.wires import Wires
from ldfjax.layer.three_phase.rows import Indices
from ldfjax.solver.models.three_phase.ordering import fewest_first


class Order:
    """The index of each unknown and of each equation's multiplier. What has none has `size`.

    A *meter* is the current in a rated conductor of anything but a line. As an unknown of its own,
    it keeps its limit's curvature from being multiplied by the element's admittance squared.

    On a floating island, the voltages are taken from one of its nodes. That node's own is the
    *common* voltage, and the sum of the island's current laws determines it. Only stray admittances
    enter that sum. Left to cancel in the elimination, the others would drown them.

    Attributes:
        voltage, current_law, common: for each node, and the ground.
        current, voltage_law: for each wire, and for none.
        offer: for each generator, and `meter` for each meter. Their equations follow them.
    """

    def __init__(self, wires: Wires, offer_bus: Indices, meter_buses: list[set[int]]) -> None:
        self.voltage, self.current_law = np.full((2, wires.ground + 1), -1)
        self.current, self.voltage_law = np.full((2, wires.count + 1), -1)
        self.offer, self.meter = np.zeros(len(offer_bus), int), np.zeros(len(meter_buses), int)
        self.size = 0
        island, kept = wires.island, np.flatnonzero(wires.top[:-1] == np.arange(wires.ground))
        floating = kept[island[kept] >= 0]
        datums = floating[np.unique(island[floating], return_index=True)[1]]
        commons = np.zeros(len(datums), int)
        top = np.where(np.isin(wires.top, datums), wires.ground, wires.top)
        ends = top[np.c_[wires.start, wires.end][wires.kept]].tolist()
        self._ends = dict(zip(wires.kept.tolist(), ends, strict=True))
        self._attached: dict[int, list[int]] = defaultdict(list)
        for wire, (start, end) in list(self._ends.items()):
            self._attached[start].append(wire)
            self._attached[end].append(wire)
            if start == end:
                self._close(wire)

        nodes_of: dict[int, list[int]] = defaultdict(list)
        for node in kept.tolist():
            nodes_of[wires.bus[node]] += [node] * (top[node] == node).item()
        near: dict[int, set[int]] = {bus: set() for bus in nodes_of}
        for a, b in wires.bus_links(wires.kept).T.tolist():
            near[a].add(b)
            near[b].add(a)
        buses = [*fewest_first(near, {wires.source_bus}, len(near)), wires.source_bus]
        turn = {bus: at for at, bus in enumerate(buses)}
        before: dict[int, list[tuple[Indices, int]]] = defaultdict(list)
        for at, own in enumerate(meter_buses):
            before[max(own, key=turn.__getitem__, default=wires.source_bus)].append(
                (self.meter, at)
            )
        for at, bus in enumerate(offer_bus[1:].tolist(), 1):
            before[bus].append((self.offer, at))
        after: dict[int, list[int]] = defaultdict(list)
        for at in range(len(datums)):
            after[max(wires.bus[kept[island[kept] == at]], key=turn.__getitem__)].append(at)

        for bus in buses:
            for indices, at in before[bus]:
                indices[at], _ = self._next()
            self._eliminate(nodes_of[bus])
            for at in after[bus]:
                commons[at], _ = self._next()
        self.offer[0], _ = self._next()
        for indices in (self.voltage, self.current_law, self.current, self.voltage_law):
            indices[indices < 0] = self.size
        self.common = np.r_[commons, self.size][island]

    def _next(self) -> tuple[int, int]:
        self.size += 2
        return self.size - 2, self.size - 1

    def _close(self, wire: int) -> None:
        del self._ends[wire]
        self.current[wire], self.voltage_law[wire] = self._next()

    def _eliminate(self, nodes: list[int]) -> None:
        fed: dict[int, int] = {}
        for node in nodes:
            wires = [w for w in dict.fromkeys(self._attached[node]) if w in self._ends]
            feed = next((w for w in wires if len(set(self._ends[w])) > 1), None)
            if feed is None:
                continue
            fed[node], (far,) = feed, set(self._ends.pop(feed)) - {node}
            self.voltage[node], self.voltage_law[feed] = self._next()
            for wire in set(wires) - {feed}:
                self._ends[wire] = [far if end == node else end for end in self._ends[wire]]
                self._attached[far].append(wire)
        for node, wire in fed.items():
            self.current[wire], self.current_law[node] = self._next()
        for wire in (wire for node in nodes for wire in self._attached[node]):
            if len(set(self._ends.get(wire, ()))) == 1:
                self._close(wire)
        for node in (node for node in nodes if node not in fed):
            self.voltage[node], self.current_law[node] = self._next()
