"""A feeder as a one-line diagram, coloured by price."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike, NDArray

from ldfjax.errors import InputError
from ldfjax.layer.kinds import refuse_other_kind
from ldfjax.network import Feeder
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.plots.layout import place_buses
from ldfjax.plots.style import GREY, INK, PALE, RED, plain, styled_figure
from ldfjax.pricing import binding_limits

if TYPE_CHECKING:
    from ldfjax.layer import Solution

_COLOURS = LinearSegmentedColormap.from_list(
    "price", ["#1b2a62", "#24589c", "#2f8fb5", "#7cc4b2", "#ffd574"]
).with_extremes(bad=PALE)
_WIDEST, _TALLEST, _ROOMIEST = 10.5, 6.5, 0.8  # inches: the whole diagram, and one cell of it


def plot_feeder(
    feeder: Feeder,
    solution: "Solution | None" = None,
    *,
    values: ArrayLike | None = None,
    label: str = "Price per MWh",
    marked: ArrayLike | None = None,
    marked_label: str = "Congested line",
    title: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a feeder as a one-line diagram, with its substation on the left.

    Args:
        feeder: the feeder to draw.
        solution: of one scenario, in either model. It gives the defaults of `values` and `marked`.
        values: `[bus]`, a number to colour each by: by default the real price.
        label: what `values` are, for the colour bar.
        marked: `[branch]`, whether to mark each: by default where its rating binds.
        marked_label: what a mark means, for the legend.
        title: the diagram's title.
        ax: axes to draw on, in place of a new figure.

    Returns:
        The figure, for `save_figure`.
    """
    refuse_three_phases("plot_feeder", feeder)
    if solution is not None:
        refuse_other_kind("plot_feeder", feeder, solution)
        values = solution.price_p if values is None else values
        marked = binding_limits(feeder, solution).lines if marked is None else marked
    colours = _one_each(np.nan if values is None else values, "values", len(feeder.bus_ids), float)
    marks = _one_each(False if marked is None else marked, "marked", len(feeder.branch_ids), bool)
    columns, rows = place_buses(feeder.tree)
    cells = np.array([np.ptp(columns) + 1, np.ptp(rows) + 1])
    width, height = diagram_size(feeder)

    with styled_figure(width + 1.0, height + 0.8) as figure:
        if ax is None:
            ax = figure.add_subplot()
        else:
            width, height = np.array(ax.bbox.size) / ax.figure.dpi
        room = 72 * min(0.66 * width / cells[0], 0.76 * height / cells[1])
        size = float(np.clip(room, 1.5, 22.0))  # of a bus, in points
        scale = ScalarMappable(_colour_range(colours), _COLOURS)
        points = np.column_stack([columns, rows])
        paint = scale.to_rgba(colours)
        keys = _draw_buses(ax, feeder, points, paint, size)
        _draw_lines(ax, feeder, points, paint, marks, size)
        if marks.any():
            keys.append(Line2D([], [], color=RED, linewidth=3.5, label=plain(marked_label)))

        pad = np.maximum(0.6, 0.015 * cells)
        low, high = points.min(axis=0) - pad, points.max(axis=0) + pad
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title=plain(title or ""))
        ax.set_axis_off()
        ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(0, 0), ncols=len(keys))
        if np.isfinite(colours).any():
            shrink = min(1.0, 3.5 / height)
            bar = ax.figure.colorbar(
                scale,
                ax=ax,
                label=plain(label),
                pad=0.01,
                shrink=shrink,
                aspect=8 * height * shrink,
            )
            bar.ax.spines["outline"].set_visible(False)
            bar.ax.ticklabel_format(useOffset=False)
        return ax.get_figure(root=True) or figure


def diagram_size(feeder: Feeder) -> tuple[float, float]:
    """The width and height in inches that suit a feeder, without its title and keys."""
    columns, rows = np.ptp(place_buses(feeder.tree), axis=1) + 1
    width = min(_WIDEST, max(5.0, columns * _ROOMIEST))
    return width, min(_TALLEST, max(1.8, rows * np.clip(0.85 * width / columns, 0.2, 0.6)))


def _one_each(values: ArrayLike, name: str, count: int, dtype: type) -> NDArray[Any]:
    array: NDArray[Any] = np.asarray(values, dtype)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"A picture shows one scenario, so {name} needs shape ({count},), not {array.shape}."
        )
    return np.broadcast_to(array, count)


def _colour_range(values: NDArray[np.float64]) -> Normalize:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
    if high - low <= 1e-5 * abs(high):  # a uniform price: keep rounding from looking like a pattern
        low, high = low - (0.1 * abs(low) or 1.0), high + (0.1 * abs(high) or 1.0)
    return Normalize(low, high)


def _draw_lines(
    ax: Axes,
    feeder: Feeder,
    points: NDArray[Any],
    colours: NDArray[Any],
    marks: NDArray[Any],
    size: float,
) -> None:
    """Draw each branch along its upstream bus's column and then its downstream bus's row."""
    start, end = points[feeder.tree.upstream], points[feeder.tree.downstream]
    paths = np.stack([start, np.column_stack([start[:, 0], end[:, 1]]), end], axis=1)
    is_dense = size < 5  # buses are then too small to carry the colour alone
    ink: Any = colours[feeder.tree.downstream] if is_dense else GREY
    thin, thick = np.clip(size / 12, 0.7, 1.5), np.clip(size / 3, 2.0, 5.0)
    ax.add_collection(LineCollection(list(paths), colors=ink, lw=thin, zorder=1))
    ax.add_collection(
        LineCollection(list(paths[marks]), colors=RED, lw=thick, zorder=4.5 if is_dense else 2)
    )


def _draw_buses(
    ax: Axes, feeder: Feeder, points: NDArray[Any], colours: NDArray[Any], size: float
) -> list[Line2D]:
    kind = np.zeros(len(points), int)
    kind[feeder.tree.gen_bus[~feeder.is_shedding]] = 1
    kind[feeder.tree.roots] = 2
    rim = np.clip(size / 14, 0.3, 1.2)
    shapes = [
        ("Bus", "o", size, 0.0),
        ("Generator", "D", max(0.92 * size, 2.5), rim),
        ("Substation", "s", max(size, 8.0), 1.2),
    ]
    keys = []
    for index, (name, marker, width, edge) in enumerate(shapes):
        if (chosen := kind == index).any():
            look: dict[str, Any] = {"marker": marker, "edgecolors": INK, "linewidths": edge}
            x, y = points[chosen].T
            ax.scatter(x, y, width**2, colours[chosen], zorder=3 + index, **look)
            key: dict[str, Any] = {"mfc": PALE, "mec": INK, "mew": min(edge, 0.8), "ms": 7}
            keys.append(Line2D([], [], linestyle="", marker=marker, label=name, **key))

    labels = [str(label) for label in feeder.bus_ids]
    font = min(9.0, 1.35 * size / max(2.5, *map(len, labels)))
    if font >= 4.5:
        is_dark = colours[:, :3] @ [0.3, 0.59, 0.11] < 0.58
        for (x, y), text, dark in zip(points, labels, is_dark, strict=True):
            ink = "white" if dark else INK
            ax.text(
                x, y, plain(text), size=font, c=ink, ha="center", va="center_baseline", zorder=6
            )
    return keys
