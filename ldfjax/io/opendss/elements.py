"""Lines, transformers, capacitors and the source, from the admittances that OpenDSS gives them.

Each matrix is split into what the feeder's numbers scale, and a fixed rest.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.opendss.engine import Record
from ldfjax.io.opendss.nodes import LINEAR, Nodes, admittance, source_kv
from ldfjax.io.unmodelled import Unmodelled
from ldfjax.network.three_phase.wiring import GROUND

_SEQUENCES = {"positive": -1, "negative": 1, "zero": 0}  # how the angle moves from phase to phase
_KM = dict(km=1, m=1e-3, cm=1e-5, mm=1e-6, mi=1.609344, kft=0.3048, ft=3.048e-4) | {"in": 2.54e-5}
_ROUNDING = 1e-13  # of an element's largest admittance


class Elements:
    """The rows of a wiring's tables, and the feeder's numbers, for all that is linear."""

    def __init__(self, circuit: Record, nodes: Nodes, unmodelled: Unmodelled) -> None:
        self.rows: dict[str, list[Any]] = defaultdict(list)
        self.numbers: dict[str, list[Any]] = defaultdict(list)
        self.records: dict[str, Record] = {}  # each gains its `row` and its `conductors`
        self._nodes = nodes
        self._tapped = {x["transformer"]: int(x["tapwinding"]) - 1 for x in circuit["regcontrol"]}

        live = [(kind, x) for kind in LINEAR for x in circuit[kind] if nodes.of(x).max() != GROUND]
        for kind, record in sorted(live, key=lambda pair: not _is_branch(*pair)):
            self._add(kind, record)
        source, *others = circuit["vsource"]
        for other in others:
            unmodelled.add("vsource", "further voltage sources", f"vsource.{other['name']}")
        if float(source["frequency"]) != circuit["frequency"]:
            raise InputError(
                f"The source runs at {source['frequency']} Hz and the circuit at "
                f"{circuit['frequency']:g}. Set DefaultBaseFrequency before New Circuit."
            )
        self._add("vsource", source)

    def impedances(self) -> np.ndarray:
        """`[line, wire, wire]`, in ohms."""
        wires = (self.rows["conductors"][start][2] for start, _ in self.rows["wires"])
        size = max(wires, default=0) + 1
        padded = np.zeros((len(self.numbers["z"]), size, size), complex)
        for line, z in enumerate(self.numbers["z"]):
            padded[line, : len(z), : len(z)] = z[:size, :size]
        return padded

    def _add(self, kind: str, record: Record) -> None:
        label, nodes, y = f"{kind}.{record['name']}", self._nodes.of(record), admittance(record)
        if not np.isfinite(y).all():
            raise InputError(f"{label} has no finite admittance. Check its impedance and ratings.")
        if abs(y - y.T).max() > 1e-9 * abs(y).max():
            raise InputError(
                f"{label} has different impedances to the positive and the negative sequence, "
                "which is not modelled. Leave its Z2 equal to Z1."
            )
        row, first, phases = len(self.records), len(self.rows["conductors"]), record["phases"]
        conductors = first + np.arange(nodes.size).reshape(nodes.shape)
        self.records[label] = record | {"row": row, "conductors": conductors}
        self.rows["elements"].append((_is_branch(kind, record), min(phases, 3), _km(record)))
        emf = np.zeros(nodes.shape, complex)
        if kind == "vsource":
            emf[0] = _emf(record)
        for (terminal, place), node in np.ndenumerate(nodes):
            # A transformer's rating is a current in its first winding's lines.
            is_rated = place < phases and (terminal == 0 or "windings" not in record)
            own = emf[terminal, place]
            self.rows["conductors"].append(
                (row, terminal, place, node, is_rated, own.real, own.imag)
            )
        if _is_branch(kind, record):
            kv = self._nodes.bus_kv[self._nodes.bus[next(n for n in nodes.flat if n != GROUND)]]
            limit = min(phases, 3) * kv * record["amps"] / 1e3
            self.numbers["flow_limit"].append(limit if limit > 0 else np.inf)

        split = {"line": self._line, "transformer": self._transformer, "capacitor": self._capacitor}
        noise = _ROUNDING * abs(y).max()
        for part, power in split[kind](self.records[label], y) if kind in split else [(y, 0)]:
            # The ground has no voltage, so its columns add nothing.
            is_term = (abs(part) > noise * (kind != "line")) & (nodes.ravel() != GROUND)
            rows, columns = np.nonzero(is_term)
            values, powers = part[rows, columns], np.broadcast_to(power, y.shape)[rows, columns]
            terms = first + rows, first + columns, values.real, values.imag, powers
            self.rows["terms"] += zip(*(column.tolist() for column in terms), strict=True)

    def _line(self, record: Record, y: np.ndarray) -> list[tuple[np.ndarray, Any]]:
        """The closed wires' series impedance is the feeder's. The charging is the rest."""
        size = len(y) // 2
        closed = np.setdiff1d(np.arange(size), [wire for _, wire in record["open"]]).astype(int)
        block, series, z = np.ix_(closed, closed), *np.zeros((2, size, size), complex)
        series[block] = -y[:size, size:][block]
        try:
            z[block] = np.linalg.inv(series[block])
        except np.linalg.LinAlgError:
            raise InputError(f"line.{record['name']} has no finite impedance.") from None
        self.numbers["z"].append((z + z.T) / 2)
        self.rows["wires"] += map(tuple, record["conductors"].T[closed].tolist())
        rest = y - np.block([[series, -series], [-series, series]])
        return [(np.where(abs(rest) > _ROUNDING / 100 * abs(y), rest, 0), 0)]

    def _transformer(self, record: Record, y: np.ndarray) -> list[tuple[np.ndarray, Any]]:
        """A tap divides the rows and columns of its winding, apart from what joins it to ground.

        A winding answers only to differences of voltage, so that is what its rows add up to.
        """
        winding = self._tapped.get(record["name"], 1)
        tap = record["windings"][winding]["tap"]
        self.numbers["tap"].append(tap)
        terminals, wires = record["conductors"].shape
        is_tapped = np.repeat(np.arange(terminals) == winding, wires).astype(int)
        grounding = np.diag(is_tapped * (y @ is_tapped) * (not record["open"]))
        power = -np.add.outer(is_tapped, is_tapped)
        return [((y - grounding) / tap**power, power), (grounding, 0)]

    def _capacitor(self, record: Record, y: np.ndarray) -> list[tuple[np.ndarray, Any]]:
        self.numbers["capacitor_state"].append(record["share"])
        return [(y, 1)]


def _is_branch(kind: str, record: Record) -> bool:
    is_in_series = len(set(record["buses"])) > 1 and any(record["nodes"][-1])
    return kind in ("line", "transformer", "autotrans") or (is_in_series and kind != "vsource")


def _km(record: Record) -> float:
    return float(record["length"]) * _KM.get(record["units"], np.nan) if "length" in record else 0.0


def _emf(record: Record) -> np.ndarray:
    """In kV, at 1 pu."""
    turn = _SEQUENCES[record["sequence"]] * 360 / record["phases"]
    degrees = float(record["angle"]) + turn * np.arange(record["phases"])
    return source_kv(record) * np.exp(1j * np.radians(degrees))
