"""A circuit's equations in per unit, from what OpenDSS says of each element and nothing of ours.

The *state* is each node's voltage, and then the currents through whatever has little impedance. So
a switch or a regulator needs no huge admittance.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ldfjax import ThreePhaseFeeder

_LINEAR = "line", "transformer", "autotrans", "reactor", "capacitor", "fault", "vsource"
_STIFF = 1.0  # pu: a mode with more admittance than this has a current of its own
_ROUNDING = 1e-15
_SHARES = {"1": (0, 0, 1), "2": (1, 0, 0), "3": (0, 0, 1), "4": (0, 0, 1), "5": (0, 1, 0)}


class Curve(NamedTuple):
    """How a leg follows the voltage, in pu of its rating. Pairs are for P and Q.

    It leaves out what OpenDSS does below `vlowpu`, and near a ZIP load's cutoff.
    """

    shares: tuple[tuple[float, ...], ...]  # of constant impedance, current and power
    exponents: tuple[float, float]  # of the last share, within the band
    v_low: float
    v_min: float
    v_max: float
    outside: float = 1.0  # a factor

    @property
    def jumps(self) -> bool:
        return any(self.exponents) or self.outside != 1

    @property
    def has_band(self) -> bool:
        return any(any(shares[1:]) for shares in self.shares)


class Leg(NamedTuple):
    start: int  # the ground comes after the last node
    end: int
    rated: float  # pu of its bus's voltage
    owner: int  # among the loads and then the generators
    curve: Curve


class Network:
    """The circuit at the engine's present taps, with a feeder's order of nodes and branches.

    Attributes:
        balance, ohm: on the state. The first gives the current that leaves each node, but for the
            legs'. The second is zero, but for the rows `source`, where it is the EMF.
        carried: on the state, each rated conductor's current, in pu of its branch's first bus.
        carried_by_voltage: the same, on the nodes' voltages alone.
        branch, weight: its branch, and what it counts for in a penalty: as if all the phases
            carried as much, and a half at each end of a line.
        service: on the voltages, what `v_min` and `v_max` bound.
    """

    def __init__(
        self, circuit: Any, feeder: ThreePhaseFeeder, plants: dict[str, int], base: float
    ) -> None:
        """`plants` gives the owner of each of OpenDSS's generators, and `base` is in MVA."""
        self.base, self.nodes, self.is_neutral = base, len(feeder.node_ids), feeder.is_neutral
        self._circuit, self._kv = circuit, np.r_[feeder.wiring.node_kv, 0.0]
        self._index = {name: at for at, name in enumerate(feeder.node_ids)}
        self._branches = {name: at for at, name in enumerate(feeder.branch_ids)}
        self._blocks: dict[str, list[Any]] = defaultdict(list)
        self._joined: list[tuple[int, int]] = []
        self._ratings: list[tuple[int, float]] = []
        self.size, self.phases = self.nodes + 1, np.ones(len(feeder.branch_ids))
        for name in circuit.AllElementNames:
            if name.lower().partition(".")[0] in _LINEAR:
                self._add_element(name.lower())
        owners = {f"load.{name}": at for at, name in enumerate(feeder.load_ids)}
        self.loads = len(owners)
        owners |= {name: self.loads + at for name, at in plants.items()}
        self.legs = [leg for name, owner in owners.items() for leg in self._legs(name, owner)]

        state = np.delete(np.arange(self.size), self.nodes)
        self.balance = self._matrix("balance", self.nodes + 1)[: self.nodes][:, state]
        self.ohm = self._matrix("ohm", self.size)[self.nodes + 1 :][:, state]
        self.carried = self._matrix("carried", len(self._ratings))[:, state]
        self.carried_by_voltage = self._matrix("by voltage", len(self._ratings))[:, : self.nodes]
        self.branch, self.weight = (np.array(x) for x in zip(*self._ratings, strict=True))
        self.size -= 1
        self.across = self.between([leg.start for leg in self.legs], [leg.end for leg in self.legs])
        self._island = self._islands()
        reference, scale = self._references(feeder.wiring.nodes.bus)
        self.to_reference = self.between(np.arange(self.nodes), reference)
        self.service = sp.diags_array(scale) @ self.to_reference

    def between(self, start: Any, end: Any) -> Any:
        eye = sp.eye_array(self.nodes + 1, self.nodes, format="csr")
        return eye[np.asarray(start, int)] - eye[np.asarray(end, int)]

    def state_at(self, voltage: Any, v_slack: float) -> Any:
        """With the currents that these voltages drive."""
        drop = -self.ohm[:, : self.nodes] @ voltage
        drop[self.source] += v_slack * self.emf
        return np.r_[voltage, sp.linalg.spsolve(self.ohm[:, self.nodes :].tocsc(), drop)]

    def refined(self, voltage: Any, v_slack: float) -> Any:
        """With each floating island moved as a whole, until its stray currents add up to zero.

        They are a billionth of the others, so a solver that adds both in one matrix rounds them.
        """
        for island in np.unique(self._island[self._island >= 0]):
            own = self._island == island
            leak = self.balance[own].sum(axis=0)
            here, moved = (leak @ self.state_at(voltage + x * own, v_slack) for x in (0, 1))
            voltage = voltage + own * here / (here - moved)
        return voltage

    def no_load(self, v_slack: float) -> Any:
        driven = np.zeros(self.size, complex)
        driven[self.nodes + self.source] = v_slack * self.emf
        return sp.linalg.spsolve(sp.vstack([self.balance, self.ohm], "csc"), driven)

    def _activate(self, name: str) -> tuple[Any, Any]:
        """The element, and its nodes `[terminal, wire]`. A node that is not fed is the ground."""
        self._circuit.SetActiveElement(name)
        element = self._circuit.ActiveCktElement
        if not element.Enabled:
            return element, np.full((1, 1), self.nodes)
        numbers = element.NodeOrder.reshape(element.NumTerminals, -1)
        buses = (bus.partition(".")[0].lower() for bus in element.BusNames)
        names = [[f"{bus}.{k}" for k in own] for bus, own in zip(buses, numbers, strict=True)]
        return element, np.array([[self._index.get(x, self.nodes) for x in own] for own in names])

    def _add_element(self, name: str) -> None:
        (element, terminals), kind = self._activate(name), name.partition(".")[0]
        nodes, wires = terminals.ravel(), terminals.shape[1]
        if (nodes == self.nodes).all():
            return
        first_kv = self._kv[nodes[nodes < self.nodes][0]]
        kv = np.repeat([self._kv[own].max() or first_kv for own in terminals], wires)
        y = element.Yprim.view(complex).reshape(len(nodes), -1) * np.outer(kv, kv) / self.base
        spread, drop, impedance, rest = (_wires if kind in ("line", "vsource") else _modes)(y)
        own = self.size + np.arange(len(impedance))
        self.size += len(own)
        columns, currents = np.r_[nodes, own], np.c_[rest, spread]
        self._blocks["balance"].append((nodes, columns, currents))
        self._blocks["ohm"].append((own, columns, np.c_[drop, -impedance]))
        self._joined += [(nodes[a], nodes[b]) for a, b in np.argwhere(_conducts(kind, y, wires))]
        if kind == "vsource":
            self.source, self.source_kv = own - self.nodes - 1, first_kv
            self.emf = _emf(element) / first_kv
        if name in self._branches:
            ends = 1 if kind in ("transformer", "autotrans") else 2
            ends = 1 if kind == "line" and not rest.any() else ends  # one current at both ends
            rated = (wires * np.arange(ends)[:, None] + np.arange(element.NumPhases)).ravel()
            rows, scale = len(self._ratings) + np.arange(len(rated)), first_kv / kv[rated, None]
            self._blocks["carried"].append((rows, columns, scale * currents[rated]))
            self._blocks["by voltage"].append((rows, nodes, scale * y[rated]))
            self.phases[branch := self._branches[name]] = min(element.NumPhases, 3)
            self._ratings += [(branch, self.phases[branch] / ends)] * len(rated)

    def _legs(self, name: str, owner: int) -> Iterator[Leg]:
        element, (nodes,) = self._activate(name)
        phases, is_delta = element.NumPhases, element.Properties("conn").Val.lower() != "wye"
        kv = float(element.Properties("kv").Val) / (1 if is_delta or phases == 1 else np.sqrt(3))
        curve = _curve(name, element, has_a_third=is_delta and phases == 1)
        for phase in range(phases):
            ends = nodes[phase], nodes[(phase + 1) % len(nodes) if is_delta else phases]
            self._joined.append(ends)
            yield Leg(*ends, kv / self._kv[min(ends)], owner, curve)

    def _matrix(self, name: str, height: int) -> Any:
        entries = [
            (rows[at[0]], columns[at[1]], block[at])
            for rows, columns, block in self._blocks[name]
            for at in [np.nonzero(block)]
        ]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return sp.csr_array((values, (rows, columns)), (height, self.size))

    def _islands(self) -> Any:
        """For each node, a number that it shares with those it floats with, or −1."""
        links = np.transpose(self._joined)
        graph = sp.coo_array((np.ones(links.shape[1]), tuple(links)), (self.nodes + 1,) * 2)
        part = connected_components(graph, directed=False)[1]
        return np.where(part == part[-1], -1, part)[:-1]

    def _references(self, bus: Any) -> tuple[Any, Any]:
        """The ground, or where no path leads there, the bus's neutral or else its next phase."""
        reference, scale = np.full(self.nodes, self.nodes), np.ones(self.nodes)
        for node in np.flatnonzero((self._island >= 0) & ~self.is_neutral):
            beside = np.flatnonzero((bus == bus[node]) & (self._island == self._island[node]))
            if self.is_neutral[beside].any():
                reference[node] = beside[self.is_neutral[beside]][0]
            elif len(beside) > 1:
                reference[node], scale[node] = np.roll(beside, -1)[beside == node][0], 3**-0.5
        return reference, scale


def _wires(y: Any) -> tuple[Any, Any, Any, Any]:
    """A line as `y = spread @ inverse(impedance) @ drop + rest`, with a current in each wire."""
    count = len(y) // 2
    closed = np.flatnonzero(np.diag(y[:count, count:]))
    spread = np.r_[np.eye(count), -np.eye(count)][:, closed]
    series = -y[np.ix_(closed, count + closed)]
    rest = y - spread @ series @ spread.T
    return spread, spread.T, np.linalg.inv(series), rest * (abs(rest) > _ROUNDING * abs(y).max())


def _modes(y: Any) -> tuple[Any, Any, Any, Any]:
    """The same for any element, with a current in each of its stiff modes."""
    left, sizes, right = np.linalg.svd(y)
    stiff = sizes > _STIFF
    rest = left[:, ~stiff] * sizes[~stiff] @ right[~stiff] if stiff.any() else y
    return left[:, stiff], right[stiff], np.diag(1 / sizes[stiff]), rest


def _conducts(kind: str, y: Any, wires: int) -> Any:
    """Which pairs of an element's conductors are joined by metal."""
    terminal, wire = np.divmod(np.arange(len(y)), wires)
    same = {"line": wire, "transformer": terminal}.get(kind, 0 * wire)
    return (y != 0) & (same[:, None] == same)


def _emf(element: Any) -> Any:
    """In kV at 1 pu, for a source of the positive sequence."""
    kv, angle = (float(element.Properties(name).Val) for name in ("basekv", "angle"))
    phases = element.NumPhases
    size = kv / (2 * np.sin(np.pi / phases)) if phases > 1 else kv
    return size * np.exp(1j * np.radians(angle - 360 / phases * np.arange(phases)))


def _curve(name: str, element: Any, has_a_third: bool) -> Curve:
    """OpenDSS takes a third of the admittance of a generator between two phases in delta."""

    def number(key: str) -> float:
        return float(element.Properties(key).Val)

    model, band = element.Properties("model").Val, (number("vminpu"), number("vmaxpu"))
    if name.startswith("generator."):
        factor, (z, *others) = 1 / 3 if has_a_third else 1.0, _SHARES[model]
        return Curve(((z * factor, *others),) * 2, (0, 0), 0.0, *band, factor)
    if model == "8":
        zipv = [float(x) for x in element.Properties("zipv").Val.strip("[ ]").split()]
        return Curve((tuple(zipv[:3]), tuple(zipv[3:6])), (0, 0), number("vlowpu"), *band)
    exponents = {"3": (0, 2), "4": (number("cvrwatts"), number("cvrvars"))}.get(model, (0, 0))
    return Curve((_SHARES[model],) * 2, exponents, number("vlowpu"), *band)
