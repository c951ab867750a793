"""What a balanced and a three-phase feeder have in common, for reports and figures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.network.feeder import Feeder
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.network.three_phase.wiring import GROUND, Wiring

Indices = NDArray[np.intp]
_MEASURED = 0.8  # the share of the branches with a length, from which distances are in km


class Spanning(NamedTuple):
    """A breadth-first tree from the sources. It leaves out a branch of each loop."""

    order: Indices
    parent: Indices
    depth: Indices
    roots: Indices
    distance: NDArray[np.float64]


@dataclass(frozen=True)
class Outline:
    """A balanced feeder has one node at each bus, with the number 0."""

    bus_ids: tuple[Any, ...]
    node_ids: tuple[Any, ...]
    node_bus: Indices
    node_number: Indices
    stepped_down: dict[int, int]  # the phase of each bus that a single-phase transformer feeds
    is_neutral: NDArray[np.bool_]
    branch_buses: Indices  # [branch, 2]
    branch_phases: Indices
    km: NDArray[np.float64]  # per branch, or NaN
    places: NDArray[np.float64]  # [bus, 2], or NaN
    roots: Indices
    marked: dict[str, Indices]  # the buses that have each kind of equipment

    @classmethod
    def of(cls, feeder: Feeder | ThreePhaseFeeder) -> "Outline":
        return _of_three_phases(feeder) if isinstance(feeder, ThreePhaseFeeder) else _of(feeder)

    @property
    def has_lengths(self) -> bool:
        return bool(np.any(self.km > 0) and np.isfinite(self.km).mean() >= _MEASURED)

    @cached_property
    def tree(self) -> Spanning:
        """Its distances are in km, or else count the branches."""
        count = len(self.bus_ids)
        lengths = np.nan_to_num(self.km) if self.has_lengths else np.ones(len(self.km))
        near: list[list[tuple[int, float]]] = [[] for _ in range(count)]
        for (a, b), length in zip(self.branch_buses.tolist(), lengths.tolist(), strict=True):
            near[a].append((b, length))
            near[b].append((a, length))
        order, roots = self.roots.tolist(), self.roots.tolist()
        parent, depth, distance = np.full(count, -1), np.full(count, -1), np.zeros(count)
        depth[roots] = 0
        for bus in order:  # the list grows as it is read
            for other, length in near[bus]:
                if depth[other] < 0:
                    parent[other], depth[other] = bus, depth[bus] + 1
                    distance[other] = distance[bus] + length
                    order.append(other)
        # What hangs on a third winding has no branch here, and is put beside the source.
        rest = np.flatnonzero(depth < 0)
        parent[rest], depth[rest] = roots[0], 1
        return Spanning(np.r_[order, rest], parent, depth, np.array(roots), distance)

    @cached_property
    def node_phase(self) -> Indices:
        """A node's number, but behind a centre-tapped transformer the phase that feeds that."""
        tree, fed = self.tree, np.zeros(len(self.bus_ids), int)
        for bus in tree.order[len(tree.roots) :].tolist():
            fed[bus] = fed[tree.parent[bus]] or self.stepped_down.get(bus, 0)
        return np.where(fed[self.node_bus] > 0, fed[self.node_bus], self.node_number)

    @cached_property
    def nodes_by_phase(self) -> dict[int, Indices]:
        """It leaves out the neutrals."""
        phase = np.where(self.is_neutral, -1, self.node_phase)
        return {k: np.flatnonzero(phase == k) for k in np.unique(phase).tolist() if k >= 0}


def _of(feeder: Feeder) -> Outline:
    index, count, tree = feeder.layout.bus_index, len(feeder.bus_ids), feeder.tree
    ends = [[index[bus] for bus in buses] for buses in (feeder.branch_from, feeder.branch_to)]
    is_plant = ~feeder.is_shedding
    is_plant[[first for first in tree.balancing_generators if first >= 0]] = False
    return Outline(
        feeder.bus_ids,
        feeder.bus_ids,
        node_bus=np.arange(count),
        node_number=np.zeros(count, int),
        stepped_down={},
        is_neutral=np.zeros(count, bool),
        branch_buses=np.array(ends, int).T,
        branch_phases=np.full(len(feeder.branch_ids), 3),
        km=np.full(len(feeder.branch_ids), np.nan),
        places=np.full((count, 2), np.nan),
        roots=tree.roots.astype(int),
        marked={"Generator": tree.gen_bus[is_plant].astype(int)},
    )


def _of_three_phases(feeder: ThreePhaseFeeder) -> Outline:
    wiring = feeder.wiring
    nodes, conductors, branches = wiring.nodes, wiring.conductors, wiring.rows_of("branch")

    def buses_of(chosen: Indices) -> Indices:
        return np.unique(nodes.bus[chosen[chosen >= 0]])

    def at(elements: Indices) -> Indices:
        return buses_of(
            conductors.node[np.isin(conductors.element, elements) & (conductors.terminal == 0)]
        )

    return Outline(
        wiring.bus_ids,
        wiring.node_ids,
        node_bus=nodes.bus,
        node_number=nodes.number,
        stepped_down=_stepped_down(wiring),
        is_neutral=nodes.is_neutral,
        branch_buses=wiring.branch_buses,
        branch_phases=wiring.elements.phases[branches],
        km=wiring.elements.km[branches],
        places=np.column_stack([wiring.buses.x, wiring.buses.y]),
        roots=buses_of(wiring.source_nodes),
        marked={
            "Generator": buses_of(wiring.gen_legs.start),
            "Regulator": at(wiring.regulators.element),
            "Capacitor": at(wiring.rows_of("capacitor")),
        },
    )


def _stepped_down(wiring: Wiring) -> dict[int, int]:
    live = wiring.conductors[wiring.conductors.node != GROUND]
    live = live[~wiring.nodes.is_neutral[live.node]]
    is_small = np.isin(live.element, wiring.rows_of("transformer")) & (
        wiring.elements.phases[live.element] == 1
    )
    primaries: dict[int, list[int]] = {}
    phases: dict[int, set[int]] = {}
    for element, terminal, node in live[is_small][["element", "terminal", "node"]].tolist():
        bus, number, _ = wiring.nodes[node].tolist()
        if terminal == 0:
            primaries.setdefault(element, []).append(number)
        else:
            phases.setdefault(bus, set()).update(primaries.get(element, ()))
    return {bus: found.pop() for bus, found in phases.items() if len(found) == 1}
