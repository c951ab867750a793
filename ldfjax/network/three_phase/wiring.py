"""The static half of a three-phase feeder: its labels, and tables of what is joined to what.

An *element* is a line, a transformer or any other linear device. Each of its *conductors* ends at a
*node*, one wire of a bus. A load or generator is a set of *legs*, each between two nodes or a node
and the ground, so that wye, delta and centre-tap connections need no cases.

The units are kV to ground, kA, ohms and siemens. docs/reference/formats.md describes the columns.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network.three_phase.grounding import islands_of

GROUND = -1
MOST_WIRES = 32  # in one terminal
LABELS = "bus_ids", "element_ids", "load_ids", "gen_ids"

# A column holds floats, truth values, one of a range of whole numbers, or a row of another table.
# With a "?" that row may be GROUND, or none.
_LEG = dict(start="nodes?", end="nodes?", kv=float, curve="curves")
_CONTROL = dict(element="elements", is_free=bool, low=float, high=float, step=float, delay=float)
_PICK = range(-1, 2)  # the lowest phase, the mean, or the highest
COLUMNS: dict[str, dict[str, Any]] = {
    "buses": dict(kv=float, x=float, y=float),
    "nodes": dict(bus="buses", number=range(1, 2**31), is_neutral=bool),
    "elements": dict(is_branch=bool, phases=range(1, 4), km=float),
    "conductors": dict(
        element="elements",
        terminal=range(MOST_WIRES),
        place=range(MOST_WIRES),
        node="nodes?",
        is_rated=bool,
        emf_re=float,
        emf_im=float,
    ),
    # The current into `row` gains (g + jb) × the voltage of `column` × the element's setting^power.
    "terms": dict(row="conductors", column="conductors", g=float, b=float, power=range(-2, 2)),
    # The wires that are closed at both ends, which `r` and `x` couple
    "wires": dict(start="conductors", end="conductors"),
    "load_legs": dict(owner="load_ids", **_LEG),
    "gen_legs": dict(owner="gen_ids", **_LEG),
    "curves": dict.fromkeys(
        [f"{share}_{part}" for part in "pq" for share in ("z", "i", "power", "exponent")]
        + ["v_low", "v_min", "v_max", "v_cutoff", "outside"],
        float,
    ),
    "regulators": _CONTROL
    | dict.fromkeys(["target", "band", "r", "x", "z", "ceiling", "tap_per_kv", "most"], float)
    | dict(pick=_PICK),
    "switches": _CONTROL
    | dict(measure=range(4), voltage_pick=_PICK, current_pick=_PICK)
    | dict.fromkeys(["on", "off", "least_q", "v_min", "v_max"], float),
    # What the control of an element reads: a voltage between two nodes, and a conductor's current
    "probes": dict(
        element="elements", is_flow=bool, start="nodes?", end="nodes?", conductor="conductors?"
    ),
}
_MAY_BE_NAN = "buses", "elements"  # where coordinates or lengths are unknown
MEASURES = "voltage", "current", "kvar", "powerfactor"  # by which a capacitor is switched
CONSTANT_POWER = (0.0, 0.0, 1.0, 0.0) * 2 + (0.0, 0.0, np.inf, 0.0, 1.0)  # a curve with no band

Table = np.recarray


def table(name: str, rows: Iterable[tuple[Any, ...]]) -> Table:
    """One of the wiring's tables, from rows in the order of its `COLUMNS`."""
    kinds = [(key, kind if kind in (float, bool) else "i8") for key, kind in COLUMNS[name].items()]
    return np.array(list(rows), kinds).view(np.recarray)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Wiring:
    """Feeders with equal wirings share compiled programs."""

    bus_ids: tuple[str, ...]
    element_ids: tuple[str, ...]  # such as "line.l1". The branches come first, and the source last.
    load_ids: tuple[str, ...]
    gen_ids: tuple[str, ...]  # the first is the source, which has no legs

    buses: Table
    nodes: Table
    elements: Table
    conductors: Table
    terms: Table
    wires: Table
    load_legs: Table
    gen_legs: Table
    curves: Table
    regulators: Table
    switches: Table
    probes: Table

    @cached_property
    def node_ids(self) -> tuple[str, ...]:
        return tuple(f"{self.bus_ids[bus]}.{number}" for bus, number, _ in self.nodes.tolist())

    @cached_property
    def node_kv(self) -> NDArray[np.float64]:
        return self.buses.kv[self.nodes.bus]

    @cached_property
    def _rows_by_kind(self) -> dict[str, NDArray[np.intp]]:
        kinds = np.array([label.partition(".")[0] for label in self.element_ids])
        rows = {
            kind: np.flatnonzero(kinds == kind) for kind in ("line", "transformer", "capacitor")
        }
        return rows | {"branch": np.flatnonzero(self.elements.is_branch)}

    def rows_of(self, kind: str) -> NDArray[np.intp]:
        """Which elements are a "branch", a "line", a "transformer" or a "capacitor"."""
        return self._rows_by_kind[kind]

    @cached_property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        """The labels of each kind of thing that a field has one entry for."""
        own = {"node": self.node_ids, "load": self.load_ids, "generator": self.gen_ids}
        return own | {
            kind: tuple(self.element_ids[row] for row in rows)
            for kind, rows in self._rows_by_kind.items()
        }

    @cached_property
    def line_wires(self) -> int:
        """The most wires that a line has."""
        return int(self.conductors.place[self.wires.start].max(initial=0)) + 1

    @cached_property
    def branch_buses(self) -> NDArray[np.intp]:
        """`[branch, 2]`, the buses of the first two terminals. A grounded one takes the other's."""
        ends, live = np.full((len(self.elements), 2), GROUND), self.conductors
        live = live[(live.node != GROUND) & (live.terminal < 2)]
        ends[live.element, live.terminal] = self.nodes.bus[live.node]
        return np.where(ends == GROUND, ends[:, ::-1], ends)[self.rows_of("branch")]

    @cached_property
    def source_nodes(self) -> NDArray[np.intp]:
        nodes = self.conductors.node[self.conductors.element == len(self.elements) - 1]
        return np.unique(nodes[nodes != GROUND])

    @cached_property
    def island(self) -> NDArray[np.intp]:
        return islands_of(self)

    @cached_property
    def reference(self) -> NDArray[np.intp]:
        """For each node, what its service voltage is taken to: `GROUND`, unless the node floats.

        Then it is the bus's neutral, or else its next phase. A node with neither has itself.
        """
        found, is_neutral = np.full(len(self.nodes), GROUND), self.nodes.is_neutral
        floating = np.flatnonzero(self.island >= 0)
        for bus in np.unique(self.nodes.bus[floating]):
            own = floating[self.nodes.bus[floating] == bus]
            phases, neutrals = own[~is_neutral[own]], own[is_neutral[own]]
            found[phases] = neutrals[0] if len(neutrals) else np.roll(phases, -1)
        return found

    @cached_property
    def service_kv(self) -> NDArray[np.float64]:
        is_between = (self.reference != GROUND) & ~self.nodes.is_neutral[self.reference]
        return self.node_kv * np.where(is_between, np.sqrt(3), 1.0)

    @cached_property
    def is_watched(self) -> NDArray[np.bool_]:
        """For each node, whether `v_min` and `v_max` apply."""
        return ~self.nodes.is_neutral & (self.reference != np.arange(len(self.nodes)))

    def extended(self, **more: Any) -> "Wiring":
        """A copy with more labels, or more rows in some tables."""
        joined: dict[str, Any] = {
            name: getattr(self, name) + tuple(rows)
            if name in LABELS
            else table(name, getattr(self, name).tolist() + rows)
            for name, rows in more.items()
        }
        return replace(self, **joined)

    def check(self) -> "Wiring":
        """Raise `InputError` unless every row that is referred to exists.

        The kernel trusts the indices that are derived from these.
        """
        for name, columns in COLUMNS.items():
            for key, kind in columns.items():
                if not self._allows(kind, getattr(self, name)[key], may_be_nan=name in _MAY_BE_NAN):
                    raise InputError(f"The column {key} of {name} holds an impossible number.")
        for name in LABELS:
            if len(set(getattr(self, name))) < len(getattr(self, name)):
                raise InputError(f"{name} holds a label twice.")
        for fault, holds in self._rules().items():
            if not holds:
                raise InputError(f"The wiring is inconsistent: {fault}.")
        return self

    def _allows(self, kind: Any, column: NDArray[Any], may_be_nan: bool) -> bool:
        if kind in (float, bool):
            return may_be_nan or not np.isnan(column).any()
        if isinstance(kind, str):
            kind = range(GROUND * kind.endswith("?"), len(getattr(self, kind.rstrip("?"))))
        return bool(np.all((kind.start <= column) & (column < kind.stop)))

    def _rules(self) -> dict[str, Any]:
        element, sizes = self.conductors.element, (len(self.buses), len(self.elements))
        tapped, switched = self.regulators.element, self.switches.element
        controlled = [*tapped, *switched]
        return {
            "labels and rows differ in number": sizes == (len(self.bus_ids), len(self.element_ids)),
            "there is no source": len(self.gen_ids) and len(self.source_nodes),
            "a bus has no voltage level": np.all((self.buses.kv > 0) & (self.buses.kv < np.inf)),
            "a leg has no rated voltage": np.all(np.r_[self.load_legs.kv, self.gen_legs.kv] > 0),
            "a wire is not a line's": np.isin(
                element[self.wires.start], self.rows_of("line")
            ).all(),
            "a control has the wrong kind of element": np.isin(
                tapped, self.rows_of("transformer")
            ).all()
            and np.isin(switched, self.rows_of("capacitor")).all(),
            "an element has two controls": len(set(controlled)) == len(controlled),
            "probes and controls do not pair up": set(controlled)
            == set(self.probes.element)
            == set(self.probes.element[~self.probes.is_flow]),
        }

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(ascii([getattr(self, name) for name in LABELS]).encode())
        for name in COLUMNS:
            digest.update(b"%d" % len(getattr(self, name)) + getattr(self, name).tobytes())
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Wiring) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        sizes = (len(self.labels[per]) for per in ("node", "branch", "load", "generator"))
        return "{} buses, {} nodes, {} branches, {} loads, {} generators".format(
            len(self.buses), *sizes
        )
