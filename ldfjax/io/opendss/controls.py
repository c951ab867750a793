"""The controls of regulators and capacitors, in the units of the circuit that they measure."""

from collections import defaultdict
from math import inf, sqrt
from typing import Any

from ldfjax.errors import InputError
from ldfjax.io.opendss.elements import Elements
from ldfjax.io.opendss.engine import Record, numbers
from ldfjax.io.opendss.nodes import Nodes
from ldfjax.io.unmodelled import Unmodelled
from ldfjax.network.three_phase.wiring import GROUND, MEASURES

_PICKS = {"min": -1, "avg": 0, "max": 1}


class Controls:
    """The rows of a wiring's tables `regulators`, `switches` and `probes`."""

    def __init__(
        self, circuit: Record, nodes: Nodes, elements: Elements, unmodelled: Unmodelled
    ) -> None:
        self.rows: dict[str, list[Any]] = defaultdict(list)
        self._nodes, self._records, self._unmodelled = nodes, elements.records, unmodelled
        self._is_free, self._taken = circuit["controlmode"].lower() != "off", set[str]()
        automatic = {record["name"] for record in circuit["autotrans"]}
        for control in circuit["regcontrol"]:
            label, name = f"regcontrol.{control['name']}", control["transformer"]
            if name in automatic and f"transformer.{name}" not in self._records:
                self._refuse(label, "of autotransformers")
            elif self._claim(label, f"transformer.{name}"):
                self._regulator(label, control, self._records[f"transformer.{name}"])
        for control in circuit["capcontrol"]:
            label, bank = f"capcontrol.{control['name']}", f"capacitor.{control['capacitor']}"
            if self._claim(label, bank):
                self._switch(label, control, self._records[bank])

    def _claim(self, label: str, element: str) -> bool:
        """Whether the element is in service, and has no control yet."""
        if element in self._taken:
            return self._refuse(label, "beside another on one element")
        self._taken.add(element)
        return element in self._records

    def _refuse(self, label: str, what: str) -> bool:
        if self._is_free:
            what = f"controls {what}, whose elements would stay where OpenDSS left them"
            self._unmodelled.add(label.partition(".")[0], what, label)
        return False

    def _regulator(self, label: str, control: Record, transformer: Record) -> None:
        if "yes" in (control["reversible"], control["cogen"]) and self._is_free:
            what = "regulators' settings for reverse power, so that the forward ones would hold"
            self._unmodelled.add("reversible", what, label)
        if control["bus"] and float(control["vlimit"]):
            self._refuse(label, "with both a remote bus and a local limit")
            return
        sensed, tapped = int(control["winding"]) - 1, int(control["tapwinding"]) - 1
        winding, tap = transformer["windings"][sensed], transformer["windings"][tapped]
        row, phases = transformer["row"], transformer["phases"]
        pick, chosen = _phases(label, control["ptphase"], phases)
        ratio = local_ratio = float(control["ptratio"])
        if control["bus"]:
            nodes, ratio = self._nodes.of(control)[0], float(control["remoteptratio"])
            end = nodes[-1] if winding["is_delta"] else GROUND
            self.rows["probes"].append((row, False, nodes[0], end, GROUND))
        for phase in () if control["bus"] else chosen:
            nodes = self._nodes.of(transformer)[sensed]
            is_ring = winding["is_delta"] and phases > 2
            end = nodes[(phase + _turn(transformer)) % phases if is_ring else -1]
            conductor = transformer["conductors"][sensed, phase]
            self.rows["probes"].append((row, False, nodes[phase], end, conductor))

        kv = winding["kv"] / (sqrt(3) if phases in (2, 3) and not winding["is_delta"] else 1)
        target, band, ceiling = (
            float(control[x]) * ratio / 1e3 for x in ("vreg", "band", "vlimit")
        )
        ohms = ratio / (float(control["ctprim"]) or inf)
        r, x, z = (float(control[key]) * ohms for key in ("r", "x", "ldc_z"))
        step, most = (
            (tap["high"] - tap["low"]) / (tap["steps"] or inf),
            int(control["maxtapchange"]),
        )
        self.rows["regulators"].append(
            (
                row,
                self._is_free,
                tap["low"],
                tap["high"],
                step,
                float(control["delay"]),
                target,
                band,
            )
            + ((0, 0, z) if z else (r, x, 0))
            + (
                ceiling or inf,
                (1 if sensed == tapped else -1) * local_ratio / ratio / kv,
                most,
                pick,
            )
        )

    def _switch(self, label: str, control: Record, bank: Record) -> None:
        steps, measure = numbers(bank["kvar"]), control["type"]
        watched = self._records.get(control["element"])
        oddities = {
            f"of the type {measure}": measure not in MEASURES,
            "that watch neither a line nor a transformer in service": watched is None,
            "with a bus of their own for the voltage": control["vbus"],
            "of unequal steps, or of several in delta": not bank["is_even"],
        }
        for oddity in (oddity for oddity, is_so in oddities.items() if is_so):
            self._refuse(label, oddity)
        if watched is None or any(oddities.values()):
            return
        row, terminal = bank["row"], int(control["terminal"]) - 1
        nodes, conductors = self._nodes.of(watched)[terminal], watched["conductors"][terminal]
        voltage_pick, chosen = _phases(label, control["ptphase"], watched["phases"])
        is_across = bank["conn"] != "wye" and control["ptphase"].isdecimal() and len(nodes) > 1
        for phase in chosen:
            end = nodes[(phase + 1) % watched["phases"]] if is_across else GROUND
            self.rows["probes"].append((row, False, nodes[phase], end, GROUND))
        current_pick, chosen = _phases(label, control["ctphase"], watched["phases"])
        for wire in {"voltage": (), "current": chosen}.get(measure, range(len(nodes))):
            self.rows["probes"].append((row, True, nodes[wire], GROUND, conductors[wire]))

        kv, ka = float(control["ptratio"]) / 1e3, float(control["ctratio"]) / 1e3
        unit = {"voltage": kv, "current": ka, "kvar": 1e-3, "powerfactor": 1.0}[measure]
        on, off = (float(control[key]) * unit for key in ("onsetting", "offsetting"))
        least_q = -inf
        if measure == "powerfactor":  # from 1 to 2 where it leads
            on, off = (2 + value if value < 0 else value for value in (on, off))
            least_q = sum(steps) * float(control["pctminkvar"]) / 1e5
        overrides = control["voltoverride"] == "yes" and measure != "voltage"
        band = (float(control["vmin"]) * kv, float(control["vmax"]) * kv) if overrides else (0, inf)
        self.rows["switches"].append(
            (row, self._is_free, 0, 1, 1 / len(steps), float(control["delay"]))  # noqa: RUF005
            + (MEASURES.index(measure), voltage_pick, current_pick, on, off, least_q, *band)
        )


def _phases(label: str, choice: str, phases: int) -> tuple[int, range]:
    """How a control picks among phases, and which it reads."""
    if choice in _PICKS:
        return _PICKS[choice], range(phases)
    if not (choice.isdecimal() and 1 <= int(choice) <= phases):
        raise InputError(f"{label} reads phase {choice}, but its element has {phases}.")
    return _PICKS["max"], range(int(choice) - 1, int(choice))


def _turn(transformer: Record) -> int:
    """Whether a delta's windings run from each phase to the next, or to the one before."""
    first, second = transformer["windings"][:2]
    if first["is_delta"] == second["is_delta"]:
        return 1
    high = first if first["kv"] >= second["kv"] else second
    return 1 if high["is_delta"] == (transformer["leadlag"] in ("lead", "euro")) else -1
