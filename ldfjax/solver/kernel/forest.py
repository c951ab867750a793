"""A `Topology` as the kernels read it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.solver.ipm.termination import Path, central_path, degree
from ldfjax.solver.problem import Topology

Indices = NDArray[np.intp]


class Forest(NamedTuple):
    roots: int
    parent: Indices  # of the buses that the kernel iterates on
    whole_parent: Indices  # of those and the ones that presolve removes
    representative: Indices
    aggregated: Indices  # the buses that represent others
    free_root: NDArray[np.bool_]
    offer_bus: Indices
    offer_weight: NDArray[np.float64]
    voltage_weight: float
    path: Path
    periods: int
    battery_bus: Indices  # in the first period. A bus's copies for the others follow it.
    spine: Indices  # the buses of the first period that lie between a battery and its root
    extra_starts: float


def from_topology(topology: Topology, kept: int, idle: int = 0) -> Forest:
    """Remove the buses from `kept` on. The first `idle` are leaves, whose offers move up."""
    parent, weight = topology.parent.astype(np.intp), float(topology.voltage_weight)
    representative = np.where(topology.representative < kept, topology.representative, parent)
    offer_bus = np.where(topology.offer_bus < kept, topology.offer_bus, parent[topology.offer_bus])
    batteries, spine = topology.battery_bus[:, 0].astype(np.intp), set()
    for bus in batteries.tolist():
        while bus not in spine:
            spine.add(bus)
            bus = int(parent[bus])
    offers = float(topology.offer_weight.sum())
    degrees = degree(kept, weight, offers), degree(len(parent) - idle, weight, offers)
    return Forest(
        len(topology.free_root),
        parent[:kept],
        parent,
        representative.astype(np.intp),
        np.unique(representative[kept:]).astype(np.intp),
        topology.free_root.copy(),
        offer_bus.astype(np.intp),
        topology.offer_weight.copy(),
        weight,
        central_path(*degrees, *topology.battery_bus.shape, math.log),
        topology.battery_bus.shape[1],
        batteries,
        np.array(sorted(spine), np.intp),
        float(topology.extra_starts),
    )
