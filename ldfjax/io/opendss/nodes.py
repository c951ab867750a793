"""The nodes that the source reaches, and the voltage level of their buses."""

from collections.abc import Iterator
from math import sqrt

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ldfjax.errors import InputError, listing
from ldfjax.io.opendss.engine import Record
from ldfjax.network.three_phase.wiring import GROUND, MOST_WIRES

LINEAR = "line", "transformer", "autotrans", "reactor", "capacitor", "fault"
PLANTS = "generator", "pvsystem"
_NEUTRAL = 0.3  # pu at no load. A centre-tapped delta's phases are at 0.87.


def admittance(record: Record) -> np.ndarray:
    """An element's matrix between its conductors, in siemens."""
    size = np.size(record["nodes"])
    return np.array(record["y"], float).view(complex).reshape(size, size)


class Nodes:
    """Numbers the nodes in OpenDSS's order, without those that are switched off."""

    def __init__(self, circuit: Record, notes: list[str]) -> None:
        names = circuit["nodes"]
        self._index = {name: at for at, name in enumerate(names)}
        is_live = self._reached(circuit)
        if dead := [name for name, live in zip(names, is_live, strict=True) if not live]:
            notes.append(f"No closed path feeds {listing(dead, most=6)}, so these are left out.")
        names = [name for name, live in zip(names, is_live, strict=True) if live]
        self._index = {name: at for at, name in enumerate(names)}

        places = [name.rpartition(".") for name in names]
        self.bus_ids = tuple(dict.fromkeys(bus for bus, _, _ in places))
        position = {bus: at for at, bus in enumerate(self.bus_ids)}
        self.bus = np.array([position[bus] for bus, _, _ in places])
        self.number = [int(number) for _, _, number in places]
        no_load = np.nan_to_num(np.array(circuit["no_load_kv"])[is_live])
        self.bus_kv = self._levels(circuit, no_load, notes)
        self.is_neutral = no_load < _NEUTRAL * self.bus_kv[self.bus]

    def of(self, record: Record) -> np.ndarray:
        """`[terminal, wire]`, the node of each conductor. A dead one counts as the ground."""
        pairs = zip(record["buses"], record["nodes"], strict=True)
        names = record.get("names") or [[f"{bus}.{node}" for node in own] for bus, own in pairs]
        return np.array([[self._index.get(name, GROUND) for name in own] for own in names])

    def _reached(self, circuit: Record) -> np.ndarray:
        source = self.of(circuit["vsource"][0]).ravel()
        links = [(source, np.full_like(source, source.max()))]
        for record in (record for kind in LINEAR for record in circuit[kind]):
            if max(np.shape(record["nodes"])) > MOST_WIRES:
                raise InputError(f"{record['name']} has more than the limit of {MOST_WIRES} wires.")
            nodes, (rows, columns) = self.of(record).ravel(), np.nonzero(admittance(record))
            links.append((nodes[rows], nodes[columns]))
        for record in (record for kind in ("load", *PLANTS) for record in circuit[kind]):
            nodes = self.of(record).ravel()
            links.append((nodes, np.full_like(nodes, nodes.max())))
        ends = np.concatenate(links, axis=1)
        ends = ends[:, (ends != GROUND).all(axis=0)]
        graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(self._index),) * 2)
        _, part = connected_components(graph, directed=False)
        if source.max() == GROUND:
            raise InputError("The circuit's source is joined to no node.")
        return part == part[source.max()]

    def _levels(self, circuit: Record, no_load: np.ndarray, notes: list[str]) -> np.ndarray:
        """A bus with no base takes the known level that is nearest to its voltage at no load."""
        kv = np.array([circuit["bus_kv"][bus] for bus in self.bus_ids])
        if not (kv > 0).all():
            levels = sorted(set(kv[kv > 0]))
            for level in _rated_levels(circuit):
                levels += [level] * all(abs(level / known - 1) > 0.05 for known in levels)
            highest = np.zeros(len(kv))
            np.maximum.at(highest, self.bus, no_load)
            nearest = np.array(levels)[np.argmin(abs(highest[:, None] / levels - 1), axis=1)]
            notes.append(
                f"The script gives {np.sum(kv <= 0)} buses no voltage base, so they take the "
                "nearest rated voltage of the source or a transformer."
            )
            kv = np.where(kv > 0, kv, nearest)
        return kv


def source_kv(record: Record) -> float:
    """The source's rated voltage to ground."""
    phases = record["phases"]
    return float(record["basekv"]) / (2 * np.sin(np.pi / phases) if phases > 1 else 1)


def _rated_levels(circuit: Record) -> Iterator[float]:
    yield source_kv(circuit["vsource"][0])
    for record in sorted(circuit["transformer"], key=lambda record: -record["phases"]):
        for winding, nodes in zip(record["windings"], record["nodes"], strict=True):
            is_to_ground = record["phases"] == 1 and not set(nodes) <= {1, 2, 3}
            yield winding["kv"] / (1 if is_to_ground else sqrt(3))
