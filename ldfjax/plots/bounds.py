"""The change that congestion makes to prices, beside both bounds."""

import numpy as np
from matplotlib.figure import Figure

from ldfjax.plots.style import BLUE, GREEN, ORANGE, plain, styled_figure
from ldfjax.pricing.bounds_overview import Means

_PRICES = ("Real price, per MWh", "Reactive price, per MVArh")


def plot_bounds(mean: Means, *, title: str) -> Figure:
    """Draw the mean size of each bus's change under the mean of each bound, largest first."""

    def named(bound: str, chance: float) -> str:
        always = chance > 1 - 1e-12
        return bound if always else f"{bound} (not {'always ' * (chance > 0)}proven here)"

    theorem1 = f"{named('Theorem 1', float(mean.theorem1_applies))}: {mean.theorem1:,.2f}"
    with styled_figure(10.0, 3.8) as figure:
        figure.suptitle(plain(title), x=0.01, ha="left", weight="bold")
        real, _ = axes = figure.subplots(1, 2, sharey=True)
        for ax, name, change, path in zip(axes, _PRICES, mean.size, mean.path, strict=True):
            order, edges = np.lexsort([-path, -change.round(6)]), np.arange(len(change) + 1)
            ax.stairs(change[order], edges, fill=True, color=BLUE, label="Size of the change")
            label = named("Path bound", float(mean.path_applies))
            ax.stairs(path[order], edges, baseline=None, color=GREEN, lw=1.5, label=label)
            ax.axhline(float(mean.theorem1), color=ORANGE, label=theorem1)
            ax.set(title=name, xlabel="Buses, by their change")
        # Theorem 1 can be a hundred times too high to share a scale, so its label carries it.
        highest = max(mean.path.max(), 1e-3)
        if mean.theorem1 > 3 * highest:
            real.set_ylim(0, 1.1 * highest)
            real.lines[0].set_label(f"{theorem1}, off the scale")
        figure.legend(*real.get_legend_handles_labels(), loc="outside lower left", ncols=3)
        return figure
