"""The prices of a three-phase feeder along its length, and their parts on each phase."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from ldfjax.network import ThreePhaseFeeder
from ldfjax.network.outline import Outline
from ldfjax.plots.prices import added_parts, draw_parts, legend_of_parts
from ldfjax.plots.profiles import draw_limits, draw_profile
from ldfjax.plots.style import RED, plain, styled_figure
from ldfjax.pricing import PriceComponents

_MOST_TICKS = 14  # under each phase's parts


def plot_phase_prices(
    feeder: ThreePhaseFeeder,
    price: Any,
    voltage: Any,
    *,
    parts: PriceComponents | None = None,
    binds: Any = False,
    is_mean: bool,
    title: str,
) -> Figure:
    """All the arrays are by node. `binds` marks the voltage limits that do."""
    outline = Outline.of(feeder)
    label = "Mean price per MWh" if is_mean else "Price per MWh"
    with styled_figure(11.0, 4.2 if parts is None else 7.4) as figure:
        figure.suptitle(plain(title), x=0.005, ha="left", weight="bold", size=12)
        above: FigureBase = figure
        if parts is not None:
            rows = figure.add_gridspec(2, height_ratios=[4.0, 3.2])
            above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
            _parts_by_phase(below, outline, price, parts, label)
        left, right = above.subplots(1, 2)
        draw_profile(left, outline, price)
        left.set(title="Prices by phase", ylabel=label)
        left.ticklabel_format(axis="y", useOffset=False)
        marked = "Limit binds" + " in some scenario" * is_mean
        _voltages(right, feeder, outline, voltage, binds, marked)
        right.set(title="Voltages by phase", ylabel=f"{'Mean v' if is_mean else 'V'}oltage in pu")
        right.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def plot_faults(feeder: ThreePhaseFeeder, voltage: Any, at_fault: Any, *, title: str) -> Figure:
    """The voltages of one scenario against its limits. `at_fault` has a flag for each node."""
    with styled_figure(8.5, 4.2) as figure:
        ax = figure.add_subplot()
        _voltages(ax, feeder, Outline.of(feeder), voltage, at_fault, "At fault")
        ax.set(title=plain(title), ylabel="Voltage in pu")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _voltages(
    ax: Axes, feeder: ThreePhaseFeeder, outline: Outline, voltage: Any, marked: Any, label: str
) -> None:
    draw_profile(ax, outline, voltage)
    draw_limits(ax, outline, feeder)
    if np.any(marked):
        distance = outline.tree.distance[outline.node_bus]
        ax.plot(distance[marked], voltage[marked], "o", color=RED, fillstyle="none", label=label)


def _parts_by_phase(
    figure: FigureBase, outline: Outline, price: Any, parts: PriceComponents, label: str
) -> None:
    phases, added = outline.nodes_by_phase, added_parts(parts)
    axes = figure.subplots(1, len(phases), sharey=True, squeeze=False)[0]
    for ax, (phase, nodes) in zip(axes, phases.items(), strict=True):
        own = {name: part[nodes] for name, part in added.items()}
        names = [outline.node_ids[node] for node in nodes]
        draw_parts(ax, names, price[nodes], np.asarray(parts.energy)[0, nodes], own, _MOST_TICKS)
        ax.set(title=f"The parts on phase {phase}", xlabel="Nodes, dearest first")
    axes[0].set_ylabel(label)
    legend_of_parts(axes[-1])
