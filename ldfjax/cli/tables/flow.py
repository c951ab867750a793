"""What `ldfjax flow` prints."""

from typing import Any

import numpy as np

from ldfjax.cli import console, options
from ldfjax.cli.console import counted, number
from ldfjax.cli.tables import controls
from ldfjax.io.scenarios import Scenarios
from ldfjax.layer.flow_overview import FlowOverview
from ldfjax.network import ThreePhaseFeeder

_DISPATCHES = {"most": "all that they have", "least": "the least that their limits allow"}


class FlowTables:
    """Of several scenarios, each node and branch is shown at its worst."""

    def __init__(self, overview: FlowOverview, scenarios: Scenarios, most: int | None) -> None:
        self.feeder: Any = overview.feeder
        self.overview, self.outline, self.scenarios = overview, overview.outline, scenarios
        self.low, self.high, self.most = overview.lowest, overview.highest, most
        self.is_batch = overview.count > 1
        self.is_three_phase = isinstance(self.feeder, ThreePhaseFeeder)

    def show(self, name: str, dispatch: str) -> None:
        self._introduce(name, dispatch)
        self._totals()
        self._phases()
        self._buses()
        self._overloads()
        if self.is_three_phase:
            controls.show(self.feeder, self.low, self.high, self.most)

    def _introduce(self, name: str, dispatch: str) -> None:
        scenarios = f", in {counted(self.overview.count, 'scenario')}" * self.is_batch
        console.say(f"{name}: {options.size_of(self.feeder)}{scenarios}", style="bold")
        if len(self.outline.marked["Generator"]):
            console.say(f"Generators give {_DISPATCHES[dispatch]} (--dispatch).")

    def _totals(self) -> None:
        each, ok = self.overview.each, self.overview.each["status"] == 0
        p, q, generated, losses = (
            np.average(each[name][ok], weights=self.scenarios.weights[ok] + 1e-300)
            for name in ("p_source", "q_source", "p_generated", "losses")
        )
        others = f", and generators {console.power(generated)}" * bool(generated)
        console.say(
            f"{'On average the' if self.is_batch else 'The'} source gives {console.power(p)} and "
            f"{number(q, 3)} MVAr{others}. The losses are {console.power(losses)}."
        )
        if not self.is_batch:
            return
        voltages = "lowest_voltage", "highest_voltage"
        rows = [
            [
                label,
                *(number(each[name][at], 4) for name in voltages),
                number(100 * each["highest_loading"][at], 0),
                number(each["p_source"][at], 3),
                number(1e3 * each["losses"][at], 1),
            ]
            for at, label in enumerate(self.scenarios.labels)
        ]
        columns = "Lowest\npu", "Highest\npu", "Top loading\n%", "Source\nMW", "Losses\nkW"
        console.table(["Scenario", *columns], rows, title="Scenarios", most=self.most)

    def _phases(self) -> None:
        outline, rows = self.outline, []
        low, high, is_out = (
            self.low["service_voltage"],
            self.high["service_voltage"],
            self.high["voltage_violation"] > 0,
        )
        for phase, nodes in outline.nodes_by_phase.items():
            lowest, highest = nodes[low[nodes].argmin()], nodes[high[nodes].argmax()]
            rows.append(
                [
                    phase or "all",
                    number(low[lowest], 4),
                    self._bus(lowest),
                    number(high[highest], 4),
                    self._bus(highest),
                    f"{is_out[nodes].sum()} of {len(nodes)}",
                ]
            )
        columns = "Phase", "Lowest\npu", "at bus", "Highest\npu", "at bus", "Outside\nlimits"
        console.table(columns, rows, title="Voltages by phase", left=(0, 2, 4))
        if self.is_three_phase and (unbalance := self.high["unbalance"]).any():
            worst = (
                f"{number(100 * unbalance.max())}%, at bus {outline.bus_ids[unbalance.argmax()]}"
            )
            console.say(f"The largest unbalance is {worst}.")

    def _buses(self) -> None:
        """Every bus if that is short or asked for, and otherwise those outside their limits."""
        outline, violation = self.outline, self.high["voltage_violation"]
        low, high = self.low["service_voltage"], self.high["service_voltage"]
        worst = np.zeros(len(outline.bus_ids))
        np.maximum.at(worst, outline.node_bus, violation)
        buses, title = np.arange(len(worst)), "Voltages in pu"
        if self.most and len(buses) > self.most:
            buses = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst)]
            title = "Buses outside their limits, in pu"
        phases = np.unique(outline.node_number[np.isin(outline.node_bus, buses)]).tolist()
        rows = {bus: [outline.bus_ids[bus], *[""] * len(phases)] for bus in buses.tolist()}
        for node in np.flatnonzero(np.isin(outline.node_bus, buses)):
            text = f"{number(low[node], 4)} to " * self.is_batch + number(high[node], 4)
            column = 1 + phases.index(outline.node_number[node])
            rows[outline.node_bus[node]][column] = text + " *"[int(violation[node] > 0)]
        columns = [f"Node {phase} " if phase else "Voltage " for phase in phases]
        title += " (* beyond a limit)" * bool(worst.any())
        console.table(["Bus", *columns], rows.values(), title=title, most=self.most)

    def _overloads(self) -> None:
        loading, labels = self.high["loading"], self.feeder.branch_ids
        order = np.argsort(-loading, kind="stable")
        rows = [
            [
                labels[at],
                *(self.outline.bus_ids[bus] for bus in self.outline.branch_buses[at]),
                number(100 * loading[at], 1),
                number(self.high["flow_violation"][at], 3),
            ]
            for at in order[loading[order] > 1 + 1e-9]
        ]
        columns = "Branch", "From", "To", "Loading\n%", "Excess\nMVA"
        console.table(columns, rows, title="Overloads", left=(0, 1, 2), most=self.most)
        if not rows and loading.any():
            top = f"{labels[order[0]]}, at {number(100 * loading[order[0]], 0)}% of its rating"
            console.say(f"\nNo branch is overloaded. The fullest is {top}.")
        elif not rows:
            console.say("\nNo branch that carries power has a rating.")

    def _bus(self, node: int) -> Any:
        return self.outline.bus_ids[self.outline.node_bus[node]]
