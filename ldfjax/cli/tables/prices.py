"""What `ldfjax prices` prints. With several scenarios the tables show weighted means."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.cli.console import counted, number
from ldfjax.cli.tables import caveats
from ldfjax.cli.tables.ac_check import AcReport
from ldfjax.cli.tables.violations import Violations, has_soft_limits
from ldfjax.errors import branch_title
from ldfjax.layer.kinds import node_prices
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.outline import Outline
from ldfjax.pricing.overview import PriceOverview

_ADDS = ["Real\nper MWh", "Reactive\nper MVArh"]


class PriceTables:
    """Prints an overview. Of more than `most` rows, a table leaves out the middle ones."""

    place = "bus"  # what has a price and a voltage

    def __init__(self, overview: PriceOverview, labels: Sequence[str], most: int | None) -> None:
        self.overview, self.labels, self.most = overview, labels, most
        self.feeder, self.mean, self.totals = overview.feeder, overview.mean, overview.totals
        self.is_batch, self.is_ac = bool(self.feeder.batch_shape), has_losses(overview.model)
        self.outline = Outline.of(self.feeder)
        self.prices, self.voltage = node_prices(self.mean.solution), self.mean.solution.voltage
        self.decimals = console.decimals(self.prices[0])

    def show(self, bus: int | None, violations: Violations) -> None:
        self._summary()
        if has_soft_limits(self.feeder):
            violations.show()
        if self.is_batch:
            self._scenarios()
        self._prices()
        self._lines()
        self._voltages()
        self._generators()
        if bus is None and any(chance.any() for chance in self.overview.unweighted.binding):
            added = self.mean.components.congestion + self.mean.components.voltage
            bus = int(self.outline.node_bus[np.argmax(np.hypot(*added).round(self.decimals))])
        if bus is not None:
            self._causes(bus)
        if not self.is_ac:
            report = AcReport("scenario" if self.is_batch else None)
            report.add(self.feeder, self.totals.in_ac, self.totals.status == 0, self.labels).show()

    def _money(self, *values: Any) -> list[str]:
        return [number(value, self.decimals) for value in values]

    def _binds(self, chance: Any, value: Any, decimals: int) -> str:
        """How often a limit binds or, in a lone scenario, at what value."""
        return f"{chance:.1%}" if self.is_batch else number(value, decimals)

    def _summary(self) -> None:
        mean, totals, ok = self.mean, self.totals, self.totals.status == 0
        lead = "Demand of"
        if self.is_batch:
            lead = f"Over {counted(int(ok.sum()), 'solved scenario')}, a mean demand of"
        cost, low, high = self._money(
            mean.solution.cost, np.nanmin(totals.lowest), np.nanmax(totals.highest)
        )
        losses = f", with AC losses of {console.power(mean.solution.losses)}" * self.is_ac
        console.say(f"{lead} {number(mean.demand, 3)} MW costs {cost} per hour{losses}.")
        span = f"is {low} everywhere" if low == high else f"runs from {low} to {high}"
        lines, voltages = map(np.count_nonzero, self.overview.unweighted.binding)
        counts = {"line": lines, "voltage limit": voltages}
        limits = " and ".join(counted(int(count), noun) for noun, count in counts.items() if count)
        verb = "bind" if lines + voltages > 1 else "binds"
        when = " in some scenario" if self.is_batch and limits else ""
        console.say(
            f"The price per MWh {span}. {limits or 'No line or voltage limit'} {verb}{when}."
        )
        is_balanced = isinstance(self.feeder, Feeder)
        for bus in self.feeder.free_voltage if is_balanced else ():
            voltage = mean.solution.voltage[self.feeder.layout.bus_index[bus]]
            average = " on average" * self.is_batch
            console.say(f"Substation {bus} sets its voltage to {voltage:.4f} pu{average}.")
        if self.is_ac:
            caveats.optimality(totals.is_global[ok])
        if is_balanced:
            caveats.shedding(self.feeder, mean.shed, mean.demand, average=self.is_batch)

    def _scenarios(self) -> None:
        totals, has_proofs = self.totals, self.is_ac and isinstance(self.feeder, Feeder)

        def row(at: int) -> list[object]:
            prices = self._money(totals.cost[at], totals.lowest[at], totals.highest[at])
            cells = [self.labels[at], number(totals.demand[at], 3), *prices]
            if totals.status[at]:
                return [*cells, console.status(totals.status[at])]
            losses, proven = number(totals.losses[at], 4), "yes" if totals.is_global[at] else "no"
            return [*cells, totals.lines[at], *[losses] * self.is_ac, *[proven] * has_proofs]

        columns = ["Scenario", "Demand\nMW", "Cost\nper h", "Lowest\nprice", "Highest\nprice"]
        columns += ["Congested\nlines", *["Losses\nMW"] * self.is_ac]
        columns += ["Proven\nglobal"] * has_proofs
        console.table(columns, map(row, range(len(self.labels))), title="Scenarios", most=self.most)

    def _prices(self) -> None:
        """A row for each set of buses that share a price and its parts, dearest first."""
        parts, shown = self.mean.components, ~self.outline.is_neutral
        labels = list(compress(self.outline.node_ids, shown))
        split = {"= Energy": parts.energy} | ({"+ Loss": parts.loss} if self.is_ac else {})
        split |= {"+ Congestion": parts.congestion, "+ Voltage": parts.voltage}
        not_unique = self.overview.unweighted.not_unique[shown] > 0
        for row, name in enumerate(["real price per MWh", "reactive price per MVArh"]):
            columns = {"Price": self.prices[row][shown]}
            columns |= {heading: part[row, shown] for heading, part in split.items()}
            if row and not np.round([*columns.values()], self.decimals).any():
                console.say("\nThe reactive price is zero everywhere.")
                continue
            console.zones(
                labels,
                columns,
                title=f"Mean {name}" if self.is_batch else name[0].upper() + name[1:],
                decimals=self.decimals,
                most=self.most,
                starred=not_unique,
                noun=self.place,
            )
        if not_unique.any():
            count = np.sum((self.totals.status == 0) & ~self.totals.unique)
            when = f", in {counted(int(count), 'scenario')}" * self.is_batch
            where = console.buses(labels, not_unique, self.place)
            console.say(
                f"\n* Prices are not unique at {where}{when}.\n"
                "  The dispatch just touches a limit, so a range of real or reactive prices is\n"
                "  equally right there. The tables show one of them.",
                style="yellow",
            )

    def _congested(self, title: str, noun: str, more: dict[str, Any]) -> None:
        """The branches whose ratings bind, dearest first, with `more` columns of money."""
        feeder, chance, worth = self.feeder, self.mean.binding.lines, self.mean.solution.flow_price
        rating = np.ravel(feeder.flow_limit)
        rows = [
            [
                feeder.branch_ids[line],
                self._binds(chance[line], rating[line], 3),
                *self._money(worth[line], *(column[line] for column in more.values())),
            ]
            for line in np.argsort(-worth.round(self.decimals), kind="stable")
            if chance[line]
        ]
        columns = [noun, "Binds" if self.is_batch else "Rating\nMVA", "Flow price\nper MVAh"]
        console.table([*columns, *more], rows, title=title, most=self.most)

    def _lines(self) -> None:
        feeder, chance = self.feeder, self.mean.binding.lines
        congestion = self.mean.components.congestion
        step = congestion[:, feeder.tree.downstream] - congestion[:, feeder.tree.upstream]
        title = "Congested lines, and what each adds to the prices below it"
        self._congested(title, "Line", dict(zip(_ADDS, step, strict=True)))
        if self.is_ac and feeder.is_current_rated[chance > 0].any():
            console.say(
                "A rating in amperes is shown as the MVA that it allows at 1 pu.", style="dim"
            )

    def _voltages(self) -> None:
        mean = self.mean
        rows = [
            [
                self.outline.node_ids[bus],
                limit,
                self._binds(chance[bus], self.voltage[bus], 4),
                *self._money(worth[bus] / 100),
            ]
            for limit, chance, worth in zip(
                ("v_min", "v_max"), mean.voltage_binds, mean.voltage_worth, strict=True
            )
            for bus in np.argsort(-worth, kind="stable")
            if chance[bus]
        ]
        columns = [self.place.title(), "Limit", "Binds" if self.is_batch else "Voltage\npu"]
        columns += ["Saving per h\nper 0.01 pu"]
        console.table(columns, rows, title="Voltage limits that bind", most=self.most)

    def _generators(self) -> None:
        feeder, worth = self.feeder, self.mean.solution.s_price
        rows = [
            [feeder.gen_ids[at], feeder.gen_bus[at], *self._money(worth[at])]
            for at in np.argsort(-worth, kind="stable")
            if worth[at].round(self.decimals)
        ]
        columns = ["Generator", "Bus", "Saving per h\nper MVA"]
        console.table(columns, rows, title="Inverter limits (s_max) that bind", most=self.most)

    def _causes(self, bus: int) -> None:
        feeder, solution = self.feeder, self.mean.solution
        with console.progress("Tracing the prices to their causes"):
            causes = self.overview.causes(bus)
        substation = feeder.bus_ids[feeder.tree.root[bus]]
        terms: list[tuple[str, Any]] = [(f"Energy at substation {substation}", causes.energy)]
        terms += [("Losses", causes.loss)] * self.is_ac
        limits = [branch_title(label, capital=True) for label in feeder.branch_ids]
        limits += [f"Voltage limit at bus {label}" for label in feeder.bus_ids]
        added = np.hstack([causes.lines, causes.voltage_limits]).T.round(self.decimals)
        terms += [(name, pair) for name, pair in zip(limits, added, strict=True) if pair.any()]
        terms += [("Price", [solution.price_p[bus], solution.price_q[bus]])]
        rows = [[name, *self._money(*pair)] for name, pair in terms]
        title = f"What makes the {'mean ' * self.is_batch}prices at bus {feeder.bus_ids[bus]}"
        console.table(["Cause", *_ADDS], rows, title=title, most=self.most)
