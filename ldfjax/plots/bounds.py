"""The change that congestion makes to prices, beside both bounds."""

import numpy as np
from matplotlib.figure import Figure

from ldfjax.plots.style import BLUE, GREEN, ORANGE, plain, styled_figure
from ldfjax.pricing import PriceDistribution


def plot_bounds(spread: PriceDistribution, *, title: str) -> Figure:
    """Draw the mean size of each bus's change under the mean of each bound, largest first."""

    def named(bound: str, proven: float) -> str:
        return bound if proven == 1 else f"{bound} (not {'always ' * (proven > 0)}proven here)"

    theorem1 = f"{named('Theorem 1', spread.theorem1_applies)}: {spread.theorem1.mean:,.2f}"
    with styled_figure(10.0, 3.8) as figure:
        figure.suptitle(plain(title), x=0.01, ha="left", weight="bold")
        real, reactive = figure.subplots(1, 2, sharey=True)
        for ax, name, change, path in [
            (real, "Real price, per MWh", spread.change_p.mean, spread.path_p.mean),
            (reactive, "Reactive price, per MVArh", spread.change_q.mean, spread.path_q.mean),
        ]:
            order, edges = np.lexsort([-path, -change.round(6)]), np.arange(len(change) + 1)
            ax.stairs(change[order], edges, fill=True, color=BLUE, label="Size of the change")
            label = named("Path bound", spread.path_applies)
            ax.stairs(path[order], edges, baseline=None, color=GREEN, lw=1.5, label=label)
            ax.axhline(float(spread.theorem1.mean), color=ORANGE, label=theorem1)
            ax.set(title=name, xlabel="Buses, by their change")
        # Theorem 1 can be a hundred times too high to share a scale, so its label carries it.
        highest = max(spread.path_p.mean.max(), spread.path_q.mean.max(), 1e-3)
        if spread.theorem1.mean > 3 * highest:
            real.set_ylim(0, 1.1 * highest)
            real.lines[0].set_label(f"{theorem1}, off the scale")
        figure.legend(*real.get_legend_handles_labels(), loc="outside lower left", ncols=3)
        return figure
