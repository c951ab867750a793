"""Branches as files give them, and the removal of the loops that are loops only on paper."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import hypot, inf, isclose, isfinite
from typing import NamedTuple

from ldfjax.errors import InputError, listing
from ldfjax.network.layout import Label


class Branch(NamedTuple):
    label: Label
    start: Label
    end: Label
    r: float = 0.0
    x: float = 0.0
    flow_limit: float = inf
    tap: float = 1.0
    shift: float = 0.0  # in degrees; it matters only between parallel circuits
    is_switch: bool = False  # a closed switch, which makes one node of two buses
    name: str = ""
    # The legs of its π model, which lie behind the tap, as the MW + j MVAr that they draw at 1 pu.
    start_shunt: complex = 0j
    end_shunt: complex = 0j
    rating_kind: str = "power"  # or "current": `flow_limit` is then the MVA that it allows at 1 pu

    @property
    def charging(self) -> complex:
        return self.start_shunt + self.end_shunt


class Groups:
    """Disjoint sets of buses."""

    def __init__(self, pairs: Iterable[tuple[Label, Label]] = ()) -> None:
        self._leader: dict[Label, Label] = {}
        for first, second in pairs:
            self.join(first, second)

    def find(self, bus: Label) -> Label:
        """The bus that stands for the set of `bus`."""
        leader = self._leader
        while (above := leader.get(bus, bus)) != bus:
            leader[bus] = leader.get(above, above)
            bus = leader[bus]
        return bus

    def join(self, first: Label, second: Label) -> bool:
        """Merge two sets, and return whether they were apart."""
        first, second = self.find(first), self.find(second)
        self._leader[second] = first
        return first != second


def simplify(branches: Sequence[Branch], notes: list[str]) -> list[Branch]:
    """Drop redundant switches and merge parallel circuits, keeping the order of the rest."""
    nodes = Groups()
    branches = [b for b in branches if not b.is_switch or nodes.join(b.start, b.end)]
    corridors: dict[object, list[Branch]] = defaultdict(list)
    bypassed = []
    for branch in branches:
        start, end = nodes.find(branch.start), nodes.find(branch.end)
        if branch.is_switch:
            corridors[branch].append(branch)
        elif start == end and branch.start != branch.end and (branch.tap, branch.shift) == (1, 0):
            bypassed.append(branch.label)
        else:
            corridors[frozenset((start, end))].append(branch)
    if bypassed:
        notes.append(f"Left out lines that closed switches bypass: {listing(bypassed)}.")

    merged, unlike = [], []
    for circuits in corridors.values():
        merged.append(_merge(circuits, nodes) if circuits[1:] else circuits[0])
        if circuits[1:] and len({(c.r, c.x, c.flow_limit) for c in circuits}) > 1:
            unlike.append(merged[-1].label)
    if unlike:
        notes.append(
            "Parallel circuits that differ became one line, rated at the flow that fills the "
            f"first of them: {listing(unlike)}."
        )
    return merged


def _merge(circuits: Sequence[Branch], nodes: Groups) -> Branch:
    """The one branch that behaves as the circuits do: flow divides as their admittances."""
    first = circuits[0]
    where = f"The parallel circuits between buses {first.start} and {first.end}"
    for circuit in circuits:
        if not (isfinite(circuit.r) and isfinite(circuit.x) and circuit.flow_limit >= 0):
            return circuit  # for the feeder to refuse
        aligned = nodes.find(circuit.start) == nodes.find(first.start)
        same = isclose(circuit.tap, first.tap) and isclose(circuit.shift, first.shift)
        if not same or not (aligned or (circuit.tap, circuit.shift) == (1, 0)):
            raise InputError(
                f"{where} differ in tap ratio or phase shift, so they form a loop in which power "
                "would circulate. A feeder must be radial: make them agree, or open one."
            )

    if ideal := [circuit for circuit in circuits if circuit.r == circuit.x == 0]:
        impedance, limit = 0j, sum(circuit.flow_limit for circuit in ideal)
    else:
        admittance = sum(1 / complex(circuit.r, circuit.x) for circuit in circuits)
        if not admittance:
            raise InputError(f"{where} have admittances that cancel. Check the signs of r and x.")
        impedance = 1 / admittance
        drop = min(circuit.flow_limit * hypot(circuit.r, circuit.x) for circuit in circuits)
        limit = drop * hypot(admittance.real, admittance.imag)

    # A MATPOWER label is the pair of buses, which needs no repeating.
    labels = dict.fromkeys(c.label for c in circuits if c.label != f"{first.end}-{first.start}")
    return first._replace(
        label=" + ".join(map(str, labels)) if len(labels) > 1 else first.label,
        name=" + ".join(dict.fromkeys(circuit.name for circuit in circuits if circuit.name)),
        r=impedance.real,
        x=impedance.imag,
        flow_limit=limit,
        start_shunt=sum(circuit.charging for circuit in circuits) / 2,
        end_shunt=sum(circuit.charging for circuit in circuits) / 2,
    )
