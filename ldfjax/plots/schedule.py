"""A schedule over time: the batteries' power, their stored energy, and the prices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from ldfjax.errors import InputError
from ldfjax.layer import Schedule
from ldfjax.network import Feeder, Storage
from ldfjax.network.labels import locate
from ldfjax.network.layout import Label
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.plots.style import BLUE, INK, ORANGE, PALE, RED, plain, styled_figure
from ldfjax.plots.time_axis import TimeAxis
from ldfjax.pricing.savings import most_affected_bus

# One for each battery. More batteries than that are drawn as their total.
_COLOURS = (BLUE, "#6baed6", "#1b9e77", "#a1d99b", "#7b52ab", "#c2a5cf", "#8c6d31", "#e7cb94")
_MOST_STEPS = 400  # more periods than this are too narrow to see, so they are pooled
_CLOSE_UP = 96  # periods
_TITLES = ("Power: discharging above zero, charging below", "Stored energy", "Real price")

Numbers = NDArray[Any]


def plot_schedule(
    feeder: Feeder,
    storage: Storage,
    schedule: Schedule,
    *,
    hours: ArrayLike = 1.0,
    labels: Sequence[str] | None = None,
    without: Schedule | None = None,
    bus: Label | None = None,
    title: str | None = None,
) -> Figure:
    """Draw the batteries' power, their stored energy and the real prices over one horizon.

    Over 8 batteries are drawn as their total. Over 400 periods are drawn as means, such as each
    day's, beside a close view of 96 of them.

    Args:
        feeder, storage, hours: what was given to `ldfjax.schedule`, for one horizon.
        schedule: its result.
        labels: one per period, for the time axis. By default that counts hours.
        without: the schedule with no storage, to draw its price too.
        bus: the label of the bus whose price is drawn. By default it is that of a battery: the
            one whose price they change the most.
        title: the figure's title.

    Returns:
        The figure, for `save_figure`.
    """
    refuse_three_phases("plot_schedule", feeder)
    if np.ndim(schedule.ok) or not schedule.ok:
        raise InputError("A picture shows one horizon, which must be solved. Check Schedule.ok.")
    count = len(schedule.price_p)
    if labels is not None and len(labels) != count:
        raise InputError(f"There are {len(labels)} labels for {count} periods.")
    without = without if without is not None and without.ok else None
    hours = np.broadcast_to(np.asarray(hours, float), count)
    at = (
        most_affected_bus(feeder, storage, schedule, without, hours)
        if bus is None
        else locate(feeder.layout, "p_demand", str(bus))
    )
    whole = _periods(storage, schedule, without, at, hours, labels)
    views = [whole, _close_up(whole)] if count > _MOST_STEPS else [whole]

    with styled_figure(7.5 + 3 * len(views), 7.0) as figure:
        grid = figure.subplots(3, len(views), sharex="col", squeeze=False)
        for (power, energy, price), periods in zip(grid.T, views, strict=True):
            time = TimeAxis(periods.hours, periods.start[0], _MOST_STEPS)
            _draw_power(power, time, periods, storage)
            _draw_energy(energy, time, periods, storage)
            _draw_prices(price, time, periods, f"Bus {plain(feeder.bus_ids[at], most=12)}")
            time.label(price, periods.labels, most=8 // len(views))
        for row, name in zip(grid, _TITLES, strict=True):
            row[0].set_title(name)
            keys, _ = row[0].get_legend_handles_labels()
            row[-1].legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1))
            for ax in row:
                ax.grid(axis="y")
                ax.set_axisbelow(True)
                ax.ticklabel_format(axis="y", useOffset=False)
        if views[1:]:
            grid[0, 1].set_title("Close up, where the price varies most")
        if title:
            figure.suptitle(plain(title), x=0.01, ha="left", weight="bold")
        return figure


class _Periods(NamedTuple):
    """What is drawn. The first axis is the period, and any second the battery."""

    start: Numbers
    hours: Numbers
    labels: Sequence[str] | None
    charge: Numbers
    discharge: Numbers
    simultaneous: Numbers
    stored_before: Numbers
    stored: Numbers
    capacity: Numbers
    lowest: Numbers
    highest: Numbers
    price: Numbers
    price_without: Numbers | None


def _periods(
    storage: Storage,
    schedule: Schedule,
    without: Schedule | None,
    bus: int,
    hours: Numbers,
    labels: Sequence[str] | None,
) -> _Periods:
    stored, prices = np.asarray(schedule.stored), np.asarray(schedule.price_p)
    return _Periods(
        start=np.cumsum(hours) - hours,
        hours=hours,
        labels=None if labels is None else list(labels),
        charge=np.asarray(schedule.charge),
        discharge=np.asarray(schedule.discharge),
        simultaneous=np.count_nonzero(np.asarray(schedule.simultaneous), axis=1),
        stored_before=np.vstack([np.asarray(storage.resolved().initial), stored[:-1]]),
        stored=stored,
        capacity=np.broadcast_to(np.asarray(storage.energy), stored.shape).sum(axis=1),
        lowest=prices.min(axis=1),
        highest=prices.max(axis=1),
        price=prices[:, bus],
        price_without=None if without is None else np.asarray(without.price_p)[:, bus],
    )


def _close_up(whole: _Periods) -> _Periods:
    price = whole.price if whole.price_without is None else whole.price_without
    stretches = price[: len(price) // _CLOSE_UP * _CLOSE_UP].reshape(-1, _CLOSE_UP)
    first = _CLOSE_UP * int(stretches.std(axis=1).argmax())
    return _Periods._make(None if x is None else x[first : first + _CLOSE_UP] for x in whole)


def _layers(storage: Storage, values: Any) -> list[tuple[Numbers, dict[str, Any]]]:
    """The running totals of `values` over the batteries, top one first, each with its look."""
    totals = np.cumsum(np.asarray(values, float), axis=1).T
    if len(totals) > len(_COLOURS):
        return [(totals[-1], {"color": BLUE, "label": f"All {len(totals):,} batteries"})]
    looks = [
        {"color": colour, "label": f"Battery {plain(label, most=16)} at bus {plain(bus, most=12)}"}
        for colour, label, bus in zip(_COLOURS, storage.ids, storage.bus, strict=False)
    ]
    return list(zip(totals, looks, strict=True))[::-1]


def _draw_power(ax: Axes, time: TimeAxis, periods: _Periods, storage: Storage) -> None:
    for total, look in _layers(storage, periods.discharge):
        time.steps(ax, total, fill=True, **look)
    for total, look in _layers(storage, -periods.charge):
        time.steps(ax, total, fill=True, color=look["color"])
    ax.axhline(0, color=INK, linewidth=0.6)
    if periods.simultaneous.any():
        middles = (time.edges[:-1] + time.edges[1:])[time.mean(periods.simultaneous) > 0] / 2
        ax.plot(middles, 0 * middles, "x", color=RED, ms=5, label="Charges and\ndischarges at once")
    ax.set_ylabel("MW")
    _not_flat(ax, 1e-3 * max(np.max(np.asarray(storage.power), initial=0), 1e-3))


def _draw_energy(ax: Axes, time: TimeAxis, periods: _Periods, storage: Storage) -> None:
    if time.pool:
        total = periods.stored.sum(axis=1)
        time.span(ax, total, total, color=PALE, label="Range of the total")
        time.steps(ax, total, color=BLUE, linewidth=1.2, label="Its mean")
    else:
        for total, look in _layers(storage, np.vstack([periods.stored_before[0], periods.stored])):
            ax.fill_between(time.bounds, total, color=look["color"], linewidth=0)
    time.steps(ax, periods.capacity, color=INK, linestyle=":", label="Capacity")
    ax.set(ylabel="MWh", ylim=(0, None))


def _draw_prices(ax: Axes, time: TimeAxis, periods: _Periods, bus: str) -> None:
    time.span(ax, periods.lowest, periods.highest, color=PALE, label="Range over all buses")
    if (before := periods.price_without) is not None:
        time.steps(ax, before, color=ORANGE, linewidth=2.2, label=f"{bus}, no batteries")
    time.steps(ax, periods.price, color=INK, linewidth=1.1, label=bus, zorder=3)
    ax.set_ylabel("per MWh")
    _not_flat(ax, 0.01 * max(np.abs(periods.price).max(), 1e-3))


def _not_flat(ax: Axes, least: float) -> None:
    """Give the axis some height, so that rounding errors do not look like a pattern."""
    ax.use_sticky_edges = False
    ax.autoscale_view()
    low, high = ax.get_ylim()
    if high - low < least:
        ax.set_ylim(low - least, high + least)
