"""What `ldfjax prices` prints of a three-phase feeder."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.cli.console import number
from ldfjax.cli.tables import controls
from ldfjax.cli.tables.prices import PriceTables
from ldfjax.cli.tables.violations import Violations
from ldfjax.network.outline import Outline
from ldfjax.pricing.overview import PriceOverview

_UNUSED = 1e-4  # the share of its p_max by which a generator is held back, to be listed


class PhasePriceTables(PriceTables):
    """Prices and voltage limits are by node. Neutrals have neither, and are left out."""

    place = "node"

    def __init__(self, overview: PriceOverview, labels: Sequence[str], most: int | None) -> None:
        super().__init__(overview, labels, most)
        self.voltage = self.mean.solution.service_voltage

    def show(self, bus: int | None, violations: Violations) -> None:
        super().show(bus, violations)
        controls.show_used(self.feeder, self.most)

    def _summary(self) -> None:
        super()._summary()
        if np.all(np.asarray(self.feeder.gen_cost)[..., 0] == 1):
            console.say(
                "The source sells at 1, since a script has no prices. To give it one, add\n"
                f"--set gen_cost:{self.feeder.gen_ids[0]}=PRICE or a table of --scenarios.",
                style="dim",
            )

    def _prices(self) -> None:
        title = f"{'Mean real' if self.is_batch else 'Real'} price per MWh, by phase"
        price = self.mean.solution.node_price_p
        show_by_phase(self.outline, price, price, title, self.decimals)
        super()._prices()

    def _lines(self) -> None:
        parts = enumerate(self.mean.solution.wire_price.T)
        wires = {f"{'+' if k else '='} Wire {k + 1}": part for k, part in parts}
        self._congested("Congested branches", "Branch", wires)
        if self.mean.binding.lines.any():
            console.say(
                "A rating holds each phase's current, and is shown as the MVA of all at 1 pu.\n"
                "Wires are in the order in which the script gives the branch's nodes.",
                style="dim",
            )

    def _generators(self) -> None:
        feeder, solution, unused = self.feeder, self.mean.solution, self.mean.unused
        available = solution.p_gen + unused
        rows = [
            [
                feeder.gen_ids[at],
                feeder.gen_bus[at],
                *(number(1e3 * x[at], 1) for x in (solution.p_gen, available, solution.q_gen)),
            ]
            for at in np.argsort(-unused, kind="stable")
            if at and unused[at] > _UNUSED * abs(available[at]) + 1e-7
        ]
        columns = ["Generator", "Bus", "Gives\nkW", "p_max\nkW", "Reactive\nkVAr"]
        title = f"Generators that give less than they have{', on average' * self.is_batch}"
        console.table(columns, rows, title=title, left=(0, 1), most=self.most)
        super()._generators()

    def _causes(self, bus: int) -> None:
        """The parts of the prices on each phase of a bus."""
        nodes = np.flatnonzero((self.outline.node_bus == bus) & ~self.outline.is_neutral)
        parts = self.mean.components
        terms: dict[str, Any] = {"Energy": parts.energy, "+ Loss": parts.loss}
        terms |= {"+ Congestion": parts.congestion, "+ Voltage": parts.voltage}
        terms |= {"= Price": np.array(self.prices)}
        rows = [[name, *self._money(*part[:, nodes].ravel())] for name, part in terms.items()]
        labels = [self.feeder.node_ids[node] for node in nodes]
        columns = [f"{label}\nper {unit}" for unit in ("MWh", "MVArh") for label in labels]
        title = f"What makes the {'mean ' * self.is_batch}prices at bus {self.feeder.bus_ids[bus]}"
        console.table(["Part", *columns], rows, title=title)


def show_by_phase(outline: Outline, low: Any, high: Any, title: str, decimals: int) -> None:
    """The least of `low` and the most of `high` among the nodes of each phase."""
    rows = []
    for phase, nodes in outline.nodes_by_phase.items():
        lowest, highest = nodes[low[nodes].argmin()], nodes[high[nodes].argmax()]
        rows.append(
            [
                phase,
                number(low[lowest], decimals),
                outline.node_ids[lowest],
                number(high[highest], decimals),
                outline.node_ids[highest],
            ]
        )
    columns = "Phase", "Lowest", "at node", "Highest", "at node"
    console.table(columns, rows, title=title, left=(0, 2, 4))
