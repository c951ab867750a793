"""A plan of upgrades, drawn on its feeder."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ldfjax.network import Feeder
from ldfjax.plots.feeder import plot_feeder
from ldfjax.plots.layout import place_buses
from ldfjax.plots.style import BLUE, GREY, RED, plain, styled_figure

if TYPE_CHECKING:
    from ldfjax.planning import CappedPlan, Plan

_MOST_BARS = 15


def plot_upgrades(feeder: Feeder, plan: "Plan | CappedPlan") -> Figure:
    """Mark the upgraded lines on the feeder, with the MVA added and mean prices below it."""
    added = np.asarray(plan.added_capacity)
    upgraded = np.count_nonzero(added)
    largest = np.argsort(-added)[: min(upgraded, _MOST_BARS)]
    before, after = plan.before.price_p, plan.after.price_p
    height = float(np.clip(0.22 * np.ptp(place_buses(feeder.tree)[1]) + 1.5, 2.5, 8.0))

    with styled_figure(10.5, height + 3.0) as figure:
        rows = figure.add_gridspec(2, 1, height_ratios=[height, 3.0])
        top, bottom = (figure.add_subfigure(rows[row]) for row in range(2))
        plot_feeder(
            feeder,
            values=after - before,
            label="Change in mean price per MWh",
            marked=added > 0,
            marked_label="Upgraded line",
            title=f"Upgrade {upgraded} of {len(added)} lines for {plan.investment:.4g} per hour",
            ax=top.add_subplot(),
        )
        bars, prices = bottom.subplots(1, 2)

        names = [plain(_name(feeder, line)) for line in largest]
        bars.barh(range(len(largest)), added[largest], color=RED)
        bars.set_yticks(range(len(largest)), names)
        bars.invert_yaxis()
        title = "Capacity added" if upgraded <= _MOST_BARS else f"The {_MOST_BARS} largest upgrades"
        bars.set(title=title, xlabel="MVA", ylabel="Line")

        order = np.argsort(before)
        prices.plot(before[order], ".", color=GREY, label="Before")
        prices.plot(after[order], ".", color=BLUE, label="After")
        prices.set(title="Mean price", xlabel="Buses, by their price before", ylabel="Per MWh")
        prices.legend()
        return figure


def _name(feeder: Feeder, line: int) -> str:
    """The diagram labels only buses, so a line's name must tell its ends."""
    label, ends = feeder.branch_ids[line], f"{feeder.branch_from[line]}-{feeder.branch_to[line]}"
    return ends if label == ends else f"{label} ({ends})"
