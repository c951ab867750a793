"""OpenDSS as the judge. It runs a script as it stands, so give it only scripts that you trust."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from dss import DSS, DSSException

from ldfjax import ThreePhaseFeeder


class OpenDSS:
    """One script in an engine of its own, with results in the order and units of a feeder's."""

    def __init__(self, script: Path, feeder: ThreePhaseFeeder, tolerance: float = 1e-10) -> None:
        DSS.AllowEditor = DSS.AllowDOScmd = DSS.AllowChangeDir = DSS.AllowForms = False
        self.engine, self.feeder = DSS.NewContext(), feeder
        self.circuit = self.engine.ActiveCircuit
        self.run(f'redirect "{script.resolve()}"', "set maxiterations=1000 maxcontroliter=200")
        self.solve()
        self.run(f"set tolerance={tolerance}")
        self.solve()
        position = {name: at for at, name in enumerate(self.circuit.AllNodeNames)}
        self._nodes = [position[node] for node in feeder.node_ids]

    def run(self, *commands: str) -> None:
        for command in commands:
            self.engine.Text.Command = command

    def solve(self) -> float:
        """The seconds that the solve alone takes."""
        start = time.perf_counter()
        try:
            self.circuit.Solution.Solve()
            self.is_solved = self.circuit.Solution.Converged
        except DSSException:  # its controls hunt
            self.is_solved = False
        return time.perf_counter() - start

    def set_demand(self, p: Any, q: Any) -> None:
        loads = self.circuit.Loads
        self.run("set loadmult=1")
        for name, mw, mvar in zip(self.feeder.load_ids, p.tolist(), q.tolist(), strict=True):
            loads.Name = name
            loads.kW = 1e3 * mw
            loads.kvar = 1e3 * mvar

    def set_controls(self, tap: Any, capacitor_state: Any, mode: str = "off") -> None:
        """Put the regulators and switched capacitors at a feeder's or a state's settings."""
        self.run(f"set controlmode={mode}")
        for control in self.circuit.RegControls:
            own = self.circuit.Transformers
            own.Name = control.Transformer
            own.Wdg = control.TapWinding
            own.Tap = float(tap[self.feeder.transformer_ids.index(f"transformer.{own.Name}")])
        for name in [control.Capacitor for control in self.circuit.CapControls]:
            own = self.circuit.Capacitors
            own.Name = name
            share = capacitor_state[self.feeder.capacitor_ids.index(f"capacitor.{name}")]
            closed = round(float(share) * own.NumSteps)
            states = [1] * closed + [0] * (own.NumSteps - closed)
            self.run(f"capacitor.{name}.states={states}")
            self.run(f"{'close' if closed else 'open'} capacitor.{name} 1")

    def voltages(self) -> Any:
        """Complex, in pu."""
        return (
            self.circuit.AllBusVolts.view(complex)[self._nodes] / 1e3 / self.feeder.wiring.node_kv
        )

    def taps(self) -> dict[str, float]:
        found = {}
        for control in self.circuit.RegControls:
            own = self.circuit.Transformers
            own.Name = control.Transformer
            own.Wdg = control.TapWinding
            found[f"transformer.{own.Name}"] = own.Tap
        return found

    def would_act(self) -> bool:
        """Whether any control wants to move, at the present voltages."""
        self.run("set controlmode=static")
        self.circuit.CtrlQueue.ClearQueue()
        self.circuit.Solution.SampleControlDevices()
        return self.circuit.CtrlQueue.QueueSize > 0

    def can_solve(self, scenario: ThreePhaseFeeder) -> bool:
        self.set_demand(np.asarray(scenario.p_demand), np.asarray(scenario.q_demand))
        self.set_controls(scenario.tap, scenario.capacitor_state, "static")
        self.run("init")
        self.solve()
        return self.is_solved

    def replay(self, scenario: ThreePhaseFeeder, state: Any, from_ours: bool = False) -> float:
        """How far a state's voltages are from OpenDSS's, at the same demand and taps, in pu.

        Where a load's curve jumps there can be several solutions. Started `from_ours`, OpenDSS
        stays only if that is one of them.
        """
        self.set_demand(np.asarray(scenario.p_demand), np.asarray(scenario.q_demand))
        self.set_controls(state.tap, state.capacitor_state)
        self.run("init")
        self.solve()
        if from_ours:
            volts = dict(
                zip(
                    self.feeder.node_ids,
                    1e3 * phasors(state) * self.feeder.wiring.node_kv,
                    strict=True,
                )
            )
            own = self.engine.YMatrix.GetVPointer()  # the ground's, and then pairs of floats
            for at, node in enumerate(self.circuit.YNodeOrder, 1):
                value = volts.get(node.lower(), 0j)
                own[2 * at], own[2 * at + 1] = value.real, value.imag
            self.solve()
        return float(abs(phasors(state) - self.voltages()).max()) if self.is_solved else np.nan


def phasors(state: Any) -> Any:
    return np.asarray(state.voltage) * np.exp(1j * np.radians(np.asarray(state.angle)))
