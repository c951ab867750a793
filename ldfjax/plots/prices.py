"""A feeder coloured by price, above the parts of each bus's price."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ldfjax.network import Feeder
from ldfjax.plots.feeder import diagram_size, plot_feeder
from ldfjax.plots.style import GREY, INK, ORANGE, PURPLE, RED, plain, styled_figure
from ldfjax.pricing import PriceComponents

_COLOURS = {"loss": ORANGE, "congestion": RED, "voltage": PURPLE}
_MOST_TICKS = 36
_HEIGHT = 2.6  # of the panel of parts, in inches


def plot_prices(feeder: Feeder, parts: PriceComponents, *, label: str, **diagram: Any) -> Figure:
    """`diagram` is for `plot_feeder`. If every price is its substation's, that is all there is."""
    energy, added, price = np.asarray(parts.energy)[0], added_parts(parts), np.sum(parts.p, axis=0)
    if not added:
        return plot_feeder(feeder, values=price, label=label, **diagram)
    width, height = diagram_size(feeder)
    with styled_figure(max(width, 7.0) + 1.0, height + 0.8 + _HEIGHT) as figure:
        rows = figure.add_gridspec(2, height_ratios=[height + 0.8, _HEIGHT])
        above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        # The diagram sizes its buses by its axes, which the layout will stretch about this far.
        ax = above.add_subplot(above.add_gridspec(left=0, right=0.9, bottom=0.06, top=0.94)[0])
        plot_feeder(feeder, values=price, label=label, ax=ax, **diagram)
        ax = below.add_subplot()
        draw_parts(ax, feeder.bus_ids, price, energy, added, _MOST_TICKS)
        ax.set(title="The parts of each price", xlabel="Buses, dearest first", ylabel=plain(label))
        legend_of_parts(ax)
        return figure


def added_parts(parts: PriceComponents) -> dict[str, Any]:
    """The parts of the real price beside energy, but for those that are only rounding."""
    added = {name: np.asarray(getattr(parts.p, name)) for name in _COLOURS}
    noise = 1e-5 * max(np.abs(np.sum(parts.p, axis=0)).max(), 1e-3)
    return {name: part for name, part in added.items() if np.abs(part).max() > noise}


def draw_parts(
    ax: Axes, labels: Sequence[Any], price: Any, energy: Any, added: dict[str, Any], most_ticks: int
) -> None:
    """Stack what raises a price on top of the energy part, and what lowers it below."""
    order = np.argsort(-price.round(6), kind="stable")
    edges = np.arange(len(order) + 1) - 0.5
    top = bottom = energy[order]
    for name, part in added.items():
        rise, fall = np.maximum(part[order], 0), np.minimum(part[order], 0)
        look: dict[str, Any] = {"fill": True, "color": _COLOURS[name], "alpha": 0.75}
        ax.stairs(top + rise, edges, baseline=top, label=f"+ {name.title()}", **look)
        ax.stairs(bottom, edges, baseline=bottom + fall, **look)
        top, bottom = top + rise, bottom + fall
    ax.stairs(energy[order], edges, baseline=None, color=GREY, linestyle="--", label="Energy")
    ax.stairs(price[order], edges, baseline=None, color=INK, linewidth=1.3, label="= Price")
    ticks = np.arange(len(order))[:: -(-len(order) // most_ticks)]
    names = [plain(labels[at], most=12) for at in order[ticks]]
    ax.set_xticks(ticks, names, size=7, rotation=90 * (max(map(len, names)) > 3))
    ax.use_sticky_edges = False
    ax.margins(x=0.005, y=0.06)
    ax.ticklabel_format(axis="y", useOffset=False)


def legend_of_parts(ax: Axes) -> None:
    *keys, first, last = ax.get_legend_handles_labels()[0]
    ax.legend(handles=[first, *keys, last], loc="upper left", bbox_to_anchor=(1, 1))
