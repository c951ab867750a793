"""What `ldfjax bounds` prints."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.cli.console import counted, number
from ldfjax.errors import listing
from ldfjax.pricing.bounds_overview import LEVELS, BoundsOverview

_PRICES = ("real price per MWh", "reactive price per MVArh")


class BoundTables:
    """Prints an overview. Of more than `most` rows, a table leaves out the middle ones."""

    def __init__(self, overview: BoundsOverview, labels: Sequence[str], most: int | None) -> None:
        self.overview, self.labels, self.most = overview, labels, most
        self.feeder, self.mean, self.totals = overview.feeder, overview.mean, overview.totals
        self.decimals = console.decimals(self.mean.price[0])

    def show(self) -> None:
        if not self.totals.lines.any():
            is_rated = np.isfinite(self.feeder.flow_limit).any()
            why = "No line binds" if is_rated else "No line has a rating"
            console.say(f"{why}, so congestion changes no price.")
        elif self.feeder.batch_shape:
            self._scenarios()
            self._distributions()
        else:
            self._largest_changes()
            self._changes()
        self._not_unique()

    def _money(self, *values: Any) -> list[str]:
        return [number(value, self.decimals) for value in values]

    def _zones(self, columns: dict[str, Any], title: str) -> None:
        console.zones(
            self.feeder.bus_ids, columns, title=title, decimals=self.decimals, most=self.most
        )

    def _largest_changes(self) -> None:
        totals, lines = self.totals, np.array(self.feeder.branch_ids, object)[self.mean.binding > 0]
        verb = "bind" if len(lines) > 1 else "binds"
        console.say(f"{counted(len(lines), 'line')} {verb}: {listing(lines, 6)}.")
        path = "yes" if totals.path_applies[0] else "no: prices without ratings are not unique"
        theorem1 = "no: a voltage limit binds" if totals.voltage_binds[0] else path
        if totals.k[0] < 1:
            theorem1 = "no: no load bus lies below a binding line"
        bound = self._money(totals.theorem1[0]) * 2
        console.table(
            ["", "Real\nper MWh", "Reactive\nper MVArh", "Proven here"],
            [
                ["Actual change", *self._money(*totals.change[0]), ""],
                ["Path bound", *self._money(*totals.path[0]), path],
                [f"Theorem 1 (K = {totals.k[0]:.4g})", *bound, theorem1],
            ],
            title="The largest change from lifting every rating, and its bounds",
            left=(0, 3),
        )

    def _changes(self) -> None:
        mean = self.mean
        for row, name in enumerate(_PRICES):
            columns = {"Change": mean.change[row], "Path\nbound": mean.path[row]}
            columns |= {"Price": mean.price[row], "Price without\nratings": mean.price_without[row]}
            if mean.change[row].round(self.decimals).any():
                self._zones(columns, f"What congestion adds to the {name}")

    def _scenarios(self) -> None:
        totals, congested = self.totals, self.totals.lines > 0
        solved = counted(int(totals.ok.sum()), "solved scenario")
        console.say(
            f"A line binds in {congested.sum():,} of {solved}. "
            f"The path bound is proven in {(totals.path_applies & congested).sum():,} of those, "
            f"and Theorem 1 in {totals.theorem1_applies.sum():,}."
        )

        def row(at: int) -> list[object]:
            (real, reactive), (path_p, path_q) = totals.change[at], totals.path[at]
            sizes = self._money(real, path_p, reactive, path_q, totals.theorem1[at])
            return [self.labels[at], totals.lines[at], *sizes, self._proven(at)]

        columns = ["Scenario", "Lines\nbinding", "Real\nchange", "Path\nbound", "Reactive\nchange"]
        columns += ["Its path\nbound", "Theorem 1", "Proven"]
        title = "The largest change in each scenario, and its bounds"
        rows = map(row, range(len(self.labels)))
        console.table(columns, rows, title=title, left=(0, 7), most=self.most)

    def _proven(self, at: int) -> str:
        totals = self.totals
        if not totals.ok[at]:
            return f"({console.status(totals.status[at, 0] or totals.status[at, 1])})"
        if totals.theorem1_applies[at]:
            return "both"
        return "path" if totals.path_applies[at] else "neither"

    def _distributions(self) -> None:
        mean = self.mean
        for name, price, size, path in zip(
            _PRICES, self.overview.spread, mean.size, mean.path, strict=True
        ):
            columns = {"Mean size\nof change": size, "Mean path\nbound": path}
            columns |= {"Mean\nprice": price.mean, "Standard\ndeviation": price.std}
            columns |= {f"{x:.0%}": row for x, row in zip(LEVELS, price.quantiles, strict=True)}
            if np.round([*price.quantiles, size], self.decimals).any():
                self._zones(columns, f"The distribution of the {name}")
        chances = [
            [self.feeder.branch_ids[line], f"{mean.binding[line]:.1%}"]
            for line in np.argsort(-mean.binding.round(9), kind="stable")
            if mean.binding[line]
        ]
        console.table(["Line", "Chance"], chances, title="Lines that bind", most=self.most)

    def _not_unique(self) -> None:
        not_unique = self.overview.unweighted.not_unique > 0
        if not_unique.any():
            when = compress(self.labels, self.totals.ok & ~self.totals.unique)
            console.say(
                f"\nPrices are not unique at {console.buses(self.feeder.bus_ids, not_unique)}"
                f"{f', in scenario {listing(when, 6)}' if self.feeder.batch_shape else ''}. The "
                "dispatch just touches a limit, so a range of prices, and of changes, is equally "
                "right.",
                style="yellow",
            )
