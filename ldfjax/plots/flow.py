"""A power flow's voltages: against the distance from the source, and on a map of the feeder."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ldfjax.layer.flow_overview import FlowOverview
from ldfjax.network.outline import Outline
from ldfjax.plots.layout import place_buses
from ldfjax.plots.profiles import draw_limits, draw_profile
from ldfjax.plots.style import GREY, INK, ORANGE, RED, plain, styled_figure

_MARKERS = {"Source": "s", "Regulator": "D", "Capacitor": "v", "Generator": "o"}
_COLOURS = LinearSegmentedColormap.from_list(
    "pu", ["#1b2a62", "#3d8ec9", "#b8bfc6", ORANGE, "#7f3b08"]
)
_PLACED = 0.2  # the share of the buses with coordinates, from which those are used


def plot_profile(overview: FlowOverview, labels: Sequence[str], name: str) -> Figure:
    """Of several scenarios, it shows those with the lowest and with the highest voltage."""
    outline, panels = overview.outline, dict[int, list[str]]()
    for side, (scenario, _) in overview.profiles.items():
        panels.setdefault(scenario, []).append(side)
    with styled_figure(5.0 + 3.0 * len(panels), 4.2) as figure:
        axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for ax, (scenario, sides) in zip(axes, panels.items(), strict=True):
            draw_profile(ax, outline, overview.profiles[sides[0]][1])
            draw_limits(ax, outline, overview.feeder)
            which = f"scenario {plain(labels[scenario], most=26)}, with the {' and '.join(sides)}"
            what = f"{which} voltage" if overview.count > 1 else "voltage profile"
            ax.set_title(f"{plain(name, most=30)}: {what}")
        axes[0].set_ylabel("Voltage in pu")
        handles, names = axes[0].get_legend_handles_labels()
        figure.legend(handles, names, loc="outside lower center", ncols=max(len(names), 1))
    return figure


def plot_map(overview: FlowOverview, name: str) -> Figure:
    """Each bus and the branch that feeds it have the colour of its voltage farthest from 1 pu."""
    outline, tree = overview.outline, overview.outline.tree
    is_placed = np.isfinite(outline.places).all(axis=1)
    is_map = is_placed.mean() >= _PLACED and np.ptp(outline.places[is_placed], axis=0).any()
    grid: Any = tree
    places = _filled(outline, is_placed) if is_map else np.column_stack(place_buses(grid))

    voltages = np.r_[overview.lowest["service_voltage"], overview.highest["service_voltage"]]
    nodes = np.flatnonzero(~np.tile(outline.is_neutral, 2))
    nodes = nodes[np.argsort(abs(voltages[nodes] - 1))]
    farthest = np.ones(len(places))
    farthest[np.tile(outline.node_bus, 2)[nodes]] = voltages[nodes]  # the last one stays
    reach = max(abs(farthest - 1).max(), 0.01)
    look: dict[str, Any] = {"cmap": _COLOURS, "norm": Normalize(1 - reach, 1 + reach)}

    ends = outline.branch_buses
    ends = np.where((tree.depth[ends[:, :1]] > tree.depth[ends[:, 1:]]), ends[:, ::-1], ends)
    lines: Any = places[ends]
    if not is_map:  # a lateral leaves its trunk at a right angle
        lines = np.insert(lines, 1, np.column_stack([lines[:, 0, 0], lines[:, 1, 1]]), axis=1)
    scale = float(np.clip(20 / np.sqrt(len(places)), 0.6, 1.6))
    widths = scale * (0.4 + 0.45 * outline.branch_phases)
    is_over = overview.highest["loading"] > 1 + 1e-9
    width, height = np.ptp(places, axis=0) + 1e-9

    with styled_figure(9.0, float(np.clip(7.5 * height / width + 1.2, 3.6, 8.0))) as figure:
        ax = figure.add_subplot()
        ax.add_collection(
            LineCollection(lines[is_over], colors=RED, linewidths=widths[is_over] + 3.5)
        )
        ax.add_collection(
            LineCollection(lines, array=farthest[ends[:, 1]], linewidths=widths, **look)
        )
        dots = ax.scatter(
            places[:, 0], places[:, 1], c=farthest, s=5 * scale**3, linewidths=0, zorder=3, **look
        )
        handles = _equipment(ax, outline, places)
        if is_over.any():
            handles.append(Line2D([], [], color=RED, linewidth=4, label="Overloaded"))
        if len(set(outline.branch_phases)) > 1:
            thick = {"Three phases": 3, "One phase": 1}
            handles += [Line2D([], [], color=GREY, lw=w, label=text) for text, w in thick.items()]
        for bus, place in zip(outline.bus_ids, places, strict=True) if len(places) <= 45 else ():
            text = plain(bus, most=12)
            ax.annotate(text, place, (4, 5), textcoords="offset points", fontsize=7, zorder=5)
        ax.set(aspect="equal" if is_map else "auto", title=f"{plain(name, most=60)}: voltages")
        ax.set_axis_off()
        among = ["phases"] * bool(outline.node_phase.any()) + ["scenarios"] * (overview.count > 1)
        note = f", the farthest from 1 of all {' and '.join(among)}" * bool(among)
        figure.colorbar(dots, ax=ax, shrink=0.8).set_label(f"pu{note}", fontsize=8)
        figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure


def _filled(outline: Outline, is_placed: Any) -> Any:
    """A bus with no coordinates lies at the one that feeds it. A source takes its nearest bus's."""
    tree, places = outline.tree, outline.places.copy()
    first = places[tree.order[is_placed[tree.order]][0]].copy()
    for bus in tree.order[~is_placed[tree.order]]:
        places[bus] = places[tree.parent[bus]] if tree.parent[bus] >= 0 else first
    return places


def _equipment(ax: Axes, outline: Outline, places: Any) -> list[Any]:
    look: dict[str, Any] = dict(linestyle="", fillstyle="none", color=INK, zorder=4)
    return [
        ax.plot(*places[buses].T, marker=_MARKERS[kind], markersize=8, label=kind, **look)[0]
        for kind, buses in ({"Source": outline.roots} | outline.marked).items()
        if len(buses)
    ]
