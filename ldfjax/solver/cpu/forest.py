"""A `Topology` as the kernels read it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.solver.ipm.termination import Path, central_path, degree
from ldfjax.solver.problem import Topology

Indices = NDArray[np.intp]


class Forest(NamedTuple):
    roots: int
    parent: Indices
    free_root: NDArray[np.bool_]
    offer_bus: Indices
    offer_slot: Indices
    offer_weight: NDArray[np.float64]
    voltage_weight: float
    path: Path
    periods: int
    battery_bus: Indices  # in the first period. A bus's copies for the others follow it.
    spine: Indices  # the buses of the first period that lie between a battery and its root


def from_topology(tree: Topology, buses: int) -> Forest:
    """Keep only the first `buses`. The others must be leaves, whose offers go to their parents."""
    parent, weight = tree.parent[:buses].astype(np.intp), float(tree.voltage_weight)
    offer_bus = tree.offer_bus
    if buses < len(tree.parent):
        offer_bus = np.where(offer_bus < buses, offer_bus, tree.parent[offer_bus])
    batteries, spine = tree.battery_bus[:, 0].astype(np.intp), set()
    for bus in batteries.tolist():
        while bus not in spine:
            spine.add(bus)
            bus = int(parent[bus])
    bounds = degree(len(parent), weight, float(tree.offer_weight.sum()))
    return Forest(
        len(tree.free_root),
        parent,
        tree.free_root.copy(),
        offer_bus.astype(np.intp),
        tree.offer_slot.astype(np.intp),
        tree.offer_weight.copy(),
        weight,
        central_path(bounds, *tree.battery_bus.shape),
        tree.battery_bus.shape[1],
        batteries,
        np.array(sorted(spine), np.intp),
    )
