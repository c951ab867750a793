"""The process in which OpenDSS runs: commands come in as JSON, and the circuit goes out as JSON.

It is started by its path and imports nothing of ldfjax, so that it starts quickly. A crash or a
hang of OpenDSS ends here.
"""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from typing import Any

_MEMORY = 8 << 30
_SOLVE = "solve"
_LINEAR = "line", "transformer", "autotrans", "reactor", "capacitor", "fault", "vsource"
_PLANT = "conn kv model vminpu vmaxpu balanced daily yearly duty"
_PROPERTIES = {
    "vsource": "basekv pu angle sequence frequency daily yearly duty",
    "line": "length units",
    "transformer": "leadlag",
    "capacitor": "conn kvar",
    "load": "conn kv kw kvar pf model status vminpu vmaxpu vlowpu cvrwatts cvrvars zipv "
    "cvrcurve daily yearly duty",
    "generator": f"{_PLANT} kw kvar status dispmode dispvalue",
    "pvsystem": f"{_PLANT} kva irradiance temperature limitcurrent controlmode "
    "tdaily tyearly tduty",
    "regcontrol": "transformer winding tapwinding vreg band ptratio ctprim r x bus delay "
    "reversible cogen maxtapchange vlimit ptphase remoteptratio ldc_z",
    "capcontrol": "element terminal capacitor type ptratio ctratio onsetting offsetting delay "
    "voltoverride vmax vmin ctphase ptphase vbus pctminkvar",
}
_SHAPE_PROPERTIES = {
    "loadshape": "interval hour mult qmult useactual",
    "tshape": "interval hour temp",
}


class Engine:
    def __init__(self) -> None:
        from dss import DSS, DSSException

        DSS.AllowEditor = DSS.AllowDOScmd = DSS.AllowChangeDir = DSS.AllowForms = False
        self.dss, self.circuit, self.Error = DSS, DSS.ActiveCircuit, DSSException
        self.element = self.circuit.ActiveCktElement

    def run(self, command: str) -> str:
        self.dss.Text.Command = command
        return self.dss.Text.Result

    def each(self, kind: str) -> Iterator[str]:
        """Make each enabled element of a class the active one in turn."""
        self.circuit.SetActiveClass(kind)
        for name in self.dss.ActiveClass.AllNames if self.dss.ActiveClass.Count else ():
            self.circuit.SetActiveElement(f"{kind}.{name}")
            if self.element.Enabled:
                yield name

    def settle(self) -> None:
        """Let the controls act as in a snapshot. Protection keeps the state that it was given."""
        for kind in ("fuse", "relay", "recloser"):
            self.run(f"batchedit {kind}..* enabled=no")
        if any(any(self.each(kind)) for kind in ("regcontrol", "capcontrol", "swtcontrol")):
            self.run("set maxiterations=100 maxcontroliter=100")
            with contextlib.suppress(self.Error):  # ldfjax's own controls go on from there
                self.run(_SOLVE)

    def describe(self, with_shapes: bool) -> dict[str, Any]:
        self.settle()
        circuit, solution = self.circuit, self.circuit.Solution
        states = {name: self._close_capacitor(name) for name in self.each("capacitor")}
        solution.BuildYMatrix(2, True)  # the whole matrix, at the taps that were reached
        found: dict[str, Any] = {
            kind: [self._record(kind, name) for name in self.each(kind)]
            for kind in dict.fromkeys([*_LINEAR, *_PROPERTIES])
        }
        for record in found["capacitor"]:
            record |= states[record["name"]]
        for record in found["transformer"]:
            record["windings"] = list(self._windings(record))
        for record in found["pvsystem"]:
            record["output"] = self.solar(record["name"], [(record["irradiance"], None)])[0]
            record["trials"] = self.solar(record["name"], [(0.5, None), (0.6, None)])
        for record in found["load"] if with_shapes else ():
            circuit.SetActiveElement(f"load.{record['name']}")
            given = circuit.ActiveDSSElement.ToJSON(0)  # in the order in which they were set
            record["follows_pf"] = given.rfind('"PF"') > given.rfind('"kvar"')
        for option in ("loadmult", "genmult", "controlmode", "normvminpu", "normvmaxpu"):
            found[option] = self.run(f"get {option}")
        found["frequency"] = solution.Frequency
        found["nodes"] = list(circuit.AllNodeNames)
        found["bus_kv"] = {bus.Name: bus.kVBase for bus in circuit.Buses}
        self.run("calcvoltagebases")  # which leaves the voltages at no load
        found["no_load_kv"] = (circuit.AllBusVmag / 1e3).tolist()
        for kind in _SHAPE_PROPERTIES if with_shapes else ():
            found[kind] = dict(self._shapes(kind))
        return found

    def _record(self, kind: str, name: str) -> dict[str, Any]:
        element, wanted = self.element, _PROPERTIES.get(kind, "").split()
        record = {key: element.Properties(key).Val.lower() for key in wanted} | {"name": name}
        if kind == "capcontrol" or (kind == "regcontrol" and not record["bus"]):
            return record
        buses, wires = element.BusNames, element.NumConductors
        record |= {
            "buses": [bus.partition(".")[0].lower() for bus in buses],
            "nodes": element.NodeOrder.reshape(len(buses), wires).tolist(),
            "phases": element.NumPhases,
            "open": [
                [terminal, wire]
                for terminal in range(len(buses))
                if element.IsOpen(terminal + 1, 0)
                for wire in range(wires)
                if element.IsOpen(terminal + 1, wire + 1)
            ],
        }
        if kind == "autotrans":  # its series winding ends at the other terminal's bus
            names = ["", *map(str.lower, self.circuit.YNodeOrder)]
            own = element.NodeRef.reshape(len(buses), wires)
            record["names"] = [[names[node] for node in terminal] for terminal in own]
        if kind in _LINEAR:
            record |= {"y": element.Yprim.tolist(), "amps": element.NormalAmps}
        return record

    def _close_capacitor(self, name: str) -> dict[str, Any]:
        """Put every step in service, to learn its admittance, and tell what share of it was.

        Uneven steps do not add up in proportion, and in OpenDSS nor do a delta's. Such a bank
        counts as the steps that are on.
        """
        own, values = self.circuit.Capacitors, self.element.Properties
        own.Name = name
        states = own.States.tolist()
        sizes = (set(values(key).Val.strip("[] ").split()) for key in ("kvar", "r", "xl"))
        is_even = len(states) == 1 or (not own.IsDelta and all(len(x) == 1 for x in sizes))
        if all(self.element.IsOpen(1, wire + 1) for wire in range(self.element.NumPhases)):
            self.element.Close(1, 0)
            states = [0] * len(states)
        if is_even or not any(states):
            self.run(f'edit "capacitor.{name}" states=[{" 1" * len(states)}]')
        share = sum(states) / len(states) if is_even else float(any(states))
        return {"share": share, "is_even": is_even}

    def _windings(self, record: dict[str, Any]) -> Iterator[dict[str, Any]]:
        own = self.circuit.Transformers
        own.Name = record["name"]
        for number in range(len(record["buses"])):
            own.Wdg = number + 1
            limits = {"low": own.MinTap, "high": own.MaxTap, "steps": own.NumTaps}
            yield {"kv": own.kV, "is_delta": own.IsDelta, "tap": own.Tap, **limits}

    def solar(self, name: str, weather: list[Any]) -> list[tuple[float, float]]:
        """A plant's kW and kvar under each irradiance and temperature in turn."""
        outputs, plants = [], self.circuit.PVSystems
        plants.Name = name
        for irradiance, temperature in weather:
            warmth = "" if temperature is None else f"temperature={float(temperature)}"
            self.run(f'edit "pvsystem.{name}" irradiance={float(irradiance)} {warmth}')
            outputs.append((plants.kW, plants.kvar))
        return outputs

    def _shapes(self, kind: str) -> Iterator[tuple[str, dict[str, str]]]:
        self.circuit.SetActiveClass(kind)
        for name in self.dss.ActiveClass.AllNames if self.dss.ActiveClass.Count else ():
            self.dss.ActiveClass.Name = name
            values = self.circuit.ActiveDSSElement.Properties
            yield name, {key: values(key).Val.lower() for key in _SHAPE_PROPERTIES[kind].split()}


def answer(request: dict[str, Any]) -> dict[str, Any]:
    engine, at = Engine(), None
    try:
        for at, command in enumerate(request["commands"]):  # noqa: B007
            if command == _SOLVE:
                engine.settle()
            else:
                engine.run(command)
        at = None
        if "weather" in request:
            return {name: engine.solar(name, x) for name, x in request["weather"].items()}
        return engine.describe(request["with_shapes"])
    except engine.Error as error:
        return {"error": str(error.args[-1]), "at": at}


def _confine() -> None:
    """Where the system can, let this process write no file, and not take all the memory."""
    if sys.platform != "win32":
        import resource

        limits = {resource.RLIMIT_FSIZE: 0, resource.RLIMIT_CORE: 0, resource.RLIMIT_AS: _MEMORY}
        for limit, most in limits.items():
            with contextlib.suppress(OSError, ValueError):  # it is lower already
                resource.setrlimit(limit, (most, most))


if __name__ == "__main__":
    _confine()
    with os.fdopen(os.dup(1), "w") as reply:
        os.dup2(2, 1)  # OpenDSS prints too
        reply.write(json.dumps(answer(json.load(sys.stdin))))
