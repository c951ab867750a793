"""A `Topology` as the kernels read it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.solver.ipm.termination import Path, central_path, degree
from ldfjax.solver.problem import Topology

Indices = NDArray[np.intp]


class Forest(NamedTuple):
    roots: int
    parent: Indices  # of the buses that the kernel iterates on
    whole_parent: Indices  # of those and the folded ones
    anchor: Indices
    crowded: Indices  # the buses that some are folded into
    free_root: NDArray[np.bool_]
    offer_bus: Indices
    offer_slot: Indices
    offer_weight: NDArray[np.float64]
    voltage_weight: float
    path: Path
    periods: int
    battery_bus: Indices  # in the first period. A bus's copies for the others follow it.
    spine: Indices  # the buses of the first period that lie between a battery and its root


def from_topology(tree: Topology, core: int, idle: int = 0) -> Forest:
    """Fold the buses from `core` on. The first `idle` of them are leaves, whose offers move up."""
    parent, weight = tree.parent.astype(np.intp), float(tree.voltage_weight)
    anchor = np.where(tree.anchor < core, tree.anchor, parent)
    offer_bus = np.where(tree.offer_bus < core, tree.offer_bus, parent[tree.offer_bus])
    batteries, spine = tree.battery_bus[:, 0].astype(np.intp), set()
    for bus in batteries.tolist():
        while bus not in spine:
            spine.add(bus)
            bus = int(parent[bus])
    offers = float(tree.offer_weight.sum())
    degrees = degree(core, weight, offers), degree(len(parent) - idle, weight, offers)
    return Forest(
        len(tree.free_root),
        parent[:core],
        parent,
        anchor.astype(np.intp),
        np.unique(anchor[core:]).astype(np.intp),
        tree.free_root.copy(),
        offer_bus.astype(np.intp),
        tree.offer_slot.astype(np.intp),
        tree.offer_weight.copy(),
        weight,
        central_path(*degrees, *tree.battery_bus.shape),
        tree.battery_bus.shape[1],
        batteries,
        np.array(sorted(spine), np.intp),
    )
