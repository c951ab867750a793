"""Branches as files give them, and the removal of the loops that are loops only on paper.

A feeder holds both ends of a branch to one `flow_limit`, and puts half of the branch's own shunt at
each. A file may rate the ends apart, share the shunt unevenly, or have parallel circuits. The limit
that stands for all these is exact where there is no shunt. Elsewhere it may give up part of the
shunt's current, so that no rating in the file is broken.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import inf, isclose, isfinite
from typing import NamedTuple

from ldfjax.errors import InputError, listing
from ldfjax.io.unmodelled import Unmodelled
from ldfjax.network.layout import Label

_HIGH_VOLTAGE = 1.1  # pu, at which the current of a shunt is reckoned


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


def limit_of_ends(branch: Branch, at_start: float, at_end: float) -> float:
    """The highest current limit that keeps each end within its own, all in MVA at 1 pu.

    The current at the start, times the tap, is that at the end but for what the shunt draws. So
    either end may be the one whose limit protects the other.
    """
    if not (at_start >= 0 and at_end >= 0 and branch.tap > 0):
        return min(at_start, at_end)  # for the feeder to refuse
    own = (abs(branch.start_shunt) + abs(branch.end_shunt)) * _HIGH_VOLTAGE
    return min(max(at_start, at_start * branch.tap - own), max(at_end, (at_end - own) / branch.tap))


def simplify(branches: Sequence[Branch], notes: list[str], unmodelled: Unmodelled) -> list[Branch]:
    """Drop redundant switches and merge parallel circuits, keeping the order of the rest."""
    nodes, kept = Groups(), []
    rerouted: list[Label] = []  # buses whose switches no longer carry what they do in the file
    for branch in branches:
        if not branch.is_switch or nodes.join(branch.start, branch.end):
            kept.append(branch)
        else:
            rerouted.append(branch.start)
    corridors: dict[object, list[Branch]] = defaultdict(list)
    bypassed = []
    for branch in kept:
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
    for first, *others in corridors.values():
        merged.append(_merge([first, *others], nodes) if others else _evened(first))
        rerouted += {bus for c in others for bus in (c.start, c.end)} - {first.start, first.end}
        if any((c.r, c.x, c.flow_limit) != (first.r, first.x, first.flow_limit) for c in others):
            unlike.append(merged[-1].label)
    if unlike:
        notes.append(
            "Parallel circuits that differ became one line, rated at the flow that fills the "
            f"first of them: {listing(unlike)}."
        )

    shared = set(map(nodes.find, rerouted))
    rated = [b for b in branches if b.is_switch and b.flow_limit < inf]
    if doubtful := dict.fromkeys(b.label for b in rated if nodes.find(b.start) in shared):
        unmodelled.add("switch_rating", "the ratings of switches on parallel paths", *doubtful)
    return [b._replace(flow_limit=inf) if b.label in doubtful else b for b in merged]


def _evened(branch: Branch) -> Branch:
    if branch.start_shunt == branch.end_shunt or not branch.flow_limit >= 0:
        return branch
    return branch._replace(flow_limit=_limit_of_circuits([branch], [1])[0])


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
        impedance, limit, kind = 0j, sum(c.flow_limit for c in ideal), ideal[0].rating_kind
    else:
        admittances = [1 / complex(circuit.r, circuit.x) for circuit in circuits]
        if not sum(admittances):
            raise InputError(f"{where} have admittances that cancel. Check the signs of r and x.")
        impedance = 1 / sum(admittances)
        limit, kind = _limit_of_circuits(circuits, [y * impedance for y in admittances])

    # A MATPOWER label is the pair of buses, which needs no repeating.
    labels = dict.fromkeys(c.label for c in circuits if c.label != f"{first.end}-{first.start}")
    half = sum(circuit.charging for circuit in circuits) / 2
    return first._replace(
        label=" + ".join(map(str, labels)) if len(labels) > 1 else first.label,
        name=" + ".join(dict.fromkeys(circuit.name for circuit in circuits if circuit.name)),
        r=impedance.real,
        x=impedance.imag,
        flow_limit=limit,
        rating_kind=kind,
        start_shunt=half,
        end_shunt=half,
    )


def _limit_of_circuits(circuits: Sequence[Branch], shares: Sequence[complex]) -> tuple[float, str]:
    """The flow that fills the first of some parallel circuits, and the kind of that rating.

    `shares` are the parts of the series current that they carry.
    """
    rated = [circuit for circuit in circuits if circuit.flow_limit < inf] or circuits
    kind = "current" if any(circuit.rating_kind == "current" for circuit in rated) else "power"
    half, limit = sum(circuit.charging for circuit in circuits) / 2, inf
    for circuit, share in zip(circuits, shares, strict=True):
        if not share:
            continue
        # What its own shunt draws at an end, beyond its share of that of all
        legs = circuit.start_shunt, circuit.end_shunt
        extra = max(abs(leg - share.conjugate() * half) for leg in legs)
        extra *= (_HIGH_VOLTAGE / min(abs(circuit.tap), 1)) ** 2
        own = circuit.flow_limit / (1 if circuit.rating_kind == kind else _HIGH_VOLTAGE)
        limit = min(limit, max(own - extra, 0) / abs(share))
    return limit, kind
