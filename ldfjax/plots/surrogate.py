"""A surrogate's learning curve, and its predictions against the bounds and the checks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from ldfjax.plots.style import BLUE, GREY, INK, ORANGE, RED, styled_figure

if TYPE_CHECKING:
    from ldfjax.surrogate import Progress, Report

_SMALLEST_ERROR = 1e-7  # float32's rounding, so that an exact answer has a place on a log scale


def plot_evaluation(report: "Report", history: Sequence["Progress"] = ()) -> Figure:
    """The learning curve if there is one, predicted change against both bounds, and the checks."""
    with styled_figure(3.9 * (2 + bool(history)), 3.5) as figure:
        *first, middle, last = figure.subplots(1, 2 + bool(history))
        if history:
            _draw_learning(first[0], history, report.errors["price_p_substation"].mean)
        _draw_bounds(middle, report)
        _draw_handover(last, report)
        return figure


def _draw_learning(ax: Axes, history: Sequence["Progress"], copied: float) -> None:
    steps, _, _, training, validation = np.array(history).T
    ax.plot(steps, np.maximum(training, _SMALLEST_ERROR), color=GREY, label="Training")
    ax.plot(steps, np.maximum(validation, _SMALLEST_ERROR), color=BLUE, label="Validation")
    baseline = "Copying the substation's price"
    ax.axhline(max(copied, _SMALLEST_ERROR), color=ORANGE, linestyle="--", label=baseline)
    ax.set(title="Learning curves", xlabel="Steps", ylabel="Mean error of the real price")
    ax.locator_params(axis="x", nbins=5)
    _show_errors(ax)


def _draw_bounds(ax: Axes, report: "Report") -> None:
    change = report.points["change"]
    bounds = [("theorem1", "Theorem 1", ORANGE), ("path", "Path bound", BLUE)]
    largest = max(float(values.max()) for values in report.points.values()) or 1.0
    for name, label, colour in bounds:
        ax.scatter(report.points[name], change, 5, colour, alpha=0.35, linewidths=0, label=label)
    top = 1.15 * float(change.max()) or 1.0
    line = np.linspace(0, top, 400)
    ax.plot(line, line, color=INK, linewidth=0.8, label="Change = bound")
    ax.fill_between(line, line, top, color=RED, alpha=0.06, linewidth=0, label="Bound broken")
    ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(top)), linscale=1.5)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(
        title="Predicted change against the bounds",
        xlabel="Bound from the predicted flow prices, per MWh",
        ylabel="Largest change of a price, per MWh",
        xlim=(0, 1.5 * largest),
        ylim=(0, top),
    )
    ax.legend(loc="lower right", markerscale=3)


def _draw_handover(ax: Axes, report: "Report") -> None:
    points = [(0.0, report.errors["price_p"]), *((row.share, row.left) for row in report.handover)]
    shares = [share for share, _ in points]
    lines = [("worst", "Worst", RED), ("p99", "99th percentile", ORANGE), ("mean", "Mean", BLUE)]
    for name, label, colour in lines:
        left = np.maximum([getattr(errors, name) for _, errors in points], _SMALLEST_ERROR)
        ax.plot(shares, left, "o-", color=colour, markersize=3, label=label)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(
        title="Checked predictions",
        xlabel="Scenarios handed to the solver",
        ylabel="Error of the real price in the rest",
    )
    _show_errors(ax)


def _show_errors(ax: Axes) -> None:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.grid(axis="y")
    ax.legend()
