"""A number at each node against the distance from the source, with a colour for each phase."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ldfjax.network.batches import AnyFeeder
from ldfjax.network.outline import Outline
from ldfjax.plots.style import BLUE, GREEN, ORANGE, PURPLE, RED

_PHASES = {0: BLUE, 1: BLUE, 2: ORANGE, 3: GREEN}


def draw_profile(ax: Axes, outline: Outline, values: Any) -> None:
    tree, is_large = outline.tree, len(values) > 500
    for phase, nodes in outline.nodes_by_phase.items():
        buses, numbers = outline.node_bus[nodes].tolist(), outline.node_number[nodes].tolist()
        points = np.column_stack([tree.distance[buses], values[nodes]])
        colour = _PHASES.get(phase, PURPLE)
        # A node hangs on the one of its own number at the bus above, or else on any of its phase.
        at: dict[Any, int] = {
            key: k
            for k, pair in enumerate(zip(buses, numbers, strict=True))
            for key in (pair, pair[0])
        }
        above = [
            at.get(pair, at.get(pair[0], -1))
            for pair in zip(tree.parent[buses].tolist(), numbers, strict=True)
        ]
        lines: Any = np.stack([points[above], points], axis=1)[np.array(above) >= 0]
        ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.5 if is_large else 1))
        label = f"Phase {phase}" if phase else None
        ax.plot(*points.T, ".", color=colour, markersize=1.5 if is_large else 4, label=label)
    ax.set_xlabel("km from the source" if outline.has_lengths else "Branches from the source")
    ax.grid(axis="y")


def draw_limits(ax: Axes, outline: Outline, feeder: AnyFeeder) -> None:
    """The voltage limits that most nodes have."""
    for limit, label in (feeder.v_min, "Limits"), (feeder.v_max, None):
        usual = np.median(np.asarray(limit)[..., ~outline.is_neutral])
        if 0.5 < usual < 1.5:
            ax.axhline(usual, color=RED, linewidth=0.8, linestyle="--", label=label)
