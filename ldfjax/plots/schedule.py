"""A schedule over time: the batteries' power, their stored energy, and the prices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from ldfjax.errors import InputError
from ldfjax.layer import Schedule
from ldfjax.network import Feeder, Storage
from ldfjax.network.labels import locate
from ldfjax.network.layout import Label
from ldfjax.plots.style import BLUE, INK, ORANGE, PALE, RED, plain, styled_figure
from ldfjax.pricing.savings import most_affected_bus

# One for each battery. More batteries than that are drawn as their total.
_COLOURS = (BLUE, "#6baed6", "#1b9e77", "#a1d99b", "#7b52ab", "#c2a5cf", "#8c6d31", "#e7cb94")
_MOST_STEPS = 400  # more periods than this are too narrow to see, so they are pooled
_DAY, _WEEK = 24, 168
_ROUND_HOURS = (1 / 60, 1 / 12, 0.25, 0.5, 1, 2, 3, 6, 12, _DAY, 48, _WEEK, 2 * _WEEK, 4 * _WEEK)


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

    Over 8 batteries are drawn as their total, and over 400 periods as means and ranges of several.

    Args:
        feeder, storage, hours: what was given to `ldfjax.schedule`, for one horizon.
        schedule: its result.
        labels: one per period, for the time axis. By default that counts hours.
        without: the schedule with no storage, to draw its price too.
        bus: the label of the bus whose price is drawn. By default it is the one that the batteries
            change the most, or else that of the first battery.
        title: the figure's title.

    Returns:
        The figure, for `save_figure`.
    """
    if np.ndim(schedule.ok) or not schedule.ok:
        raise InputError("A picture shows one horizon, which must be solved. Check Schedule.ok.")
    periods = len(schedule.price_p)
    if labels is not None and len(labels) != periods:
        raise InputError(f"There are {len(labels)} labels for {periods} periods.")
    if without is not None and not without.ok:
        without = None
    time = _Time(np.broadcast_to(np.asarray(hours, float), periods))
    position = (
        most_affected_bus(feeder, storage, schedule, without, time.hours)
        if bus is None
        else locate(feeder.layout, "p_demand", str(bus))
    )
    with styled_figure(10.5, 7.0) as figure:
        power, energy, price = figure.subplots(3, sharex=True)
        _draw_power(power, time, storage, schedule)
        _draw_energy(energy, time, storage, schedule)
        _draw_prices(price, time, schedule, without, position, feeder.bus_ids[position])
        for ax in (power, energy, price):
            ax.grid(axis="y")
            ax.set_axisbelow(True)
            ax.ticklabel_format(axis="y", useOffset=False)
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
        time.label(price, labels)
        if title:
            figure.suptitle(plain(title), x=0.01, ha="left", weight="bold")
        return figure


class _Time:
    """The time axis, in hours. A step on it is one period, or a pool of them in a long horizon."""

    def __init__(self, hours: NDArray[np.float64]) -> None:
        self.hours, self.bounds = hours, np.append(0, np.cumsum(hours))
        self.pool, self.firsts = 0.0, np.arange(len(hours))
        if len(hours) > _MOST_STEPS:
            least = self.bounds[-1] / _MOST_STEPS
            # Pools of a few hours would be as jagged as the periods, since batteries cycle daily.
            self.pool = _round_hours(max(least, _DAY) if least > 1 else least)
            self.firsts = self._firsts_of(self.pool)
        self.edges = np.append(self.bounds[self.firsts], self.bounds[-1])

    def mean(self, values: NDArray[Any]) -> NDArray[np.float64]:
        return np.add.reduceat(values * self.hours, self.firsts) / np.diff(self.edges)

    def span(self, ax: Axes, low: NDArray[Any], high: NDArray[Any], **look: Any) -> None:
        """Shade from the lowest to the highest value in each step."""
        low, high = np.minimum.reduceat(low, self.firsts), np.maximum.reduceat(high, self.firsts)
        ax.stairs(high, self.edges, baseline=low, fill=True, **look).sticky_edges.y.clear()

    def label(self, ax: Axes, labels: Sequence[str] | None) -> None:
        each = f"{self.pool:g} h" if self.pool != _DAY else "day"
        pooled = f"Each step is the mean of {'one ' * (self.pool == _DAY)}{each}" * bool(self.pool)
        ax.set(xlim=self.bounds[[0, -1]], xlabel=pooled)
        ticks = self._firsts_of(_round_hours(self.bounds[-1] / 8))
        if labels is None:
            ax.set_xticks(self.bounds[ticks])
            ax.set_xlabel(". ".join(filter(None, ["Hours from the start", pooled])))
        else:
            texts = [plain(labels[i], most=26).replace(" ", "\n", 1) for i in ticks]
            ax.set_xticks(self.bounds[ticks], texts)

    def _firsts_of(self, length: float) -> NDArray[np.intp]:
        """The first period of each stretch of so many hours."""
        return np.unique((self.bounds[:-1] / length + 1e-6) // 1, return_index=True)[1]


def _round_hours(least: float) -> float:
    return next((h for h in _ROUND_HOURS if h >= least - 1e-9), _WEEK * np.ceil(least / _WEEK))


def _layers(storage: Storage, values: Any) -> list[tuple[NDArray[Any], dict[str, Any]]]:
    """The running totals of `values` over the batteries, top one first, each with its look."""
    totals = np.cumsum(np.asarray(values, float), axis=1).T
    if len(totals) > len(_COLOURS):
        return [(totals[-1], {"color": BLUE, "label": f"All {len(totals):,} batteries"})]
    looks = [
        {"color": colour, "label": f"Battery {plain(label, most=16)} at bus {plain(bus, most=12)}"}
        for colour, label, bus in zip(_COLOURS, storage.ids, storage.bus, strict=False)
    ]
    return list(zip(totals, looks, strict=True))[::-1]


def _draw_power(ax: Axes, time: _Time, storage: Storage, schedule: Schedule) -> None:
    charge, discharge = np.asarray(schedule.charge), np.asarray(schedule.discharge)
    for total, look in _layers(storage, discharge):
        ax.stairs(time.mean(total), time.edges, fill=True, **look)
    for total, look in _layers(storage, -charge):
        ax.stairs(time.mean(total), time.edges, fill=True, color=look["color"])
    ax.axhline(0, color=INK, linewidth=0.6)
    both = time.mean(np.any(np.asarray(schedule.simultaneous), axis=1)) > 0
    if both.any():
        middles = (time.edges[:-1] + time.edges[1:])[both] / 2
        ax.plot(middles, 0 * middles, "x", color=RED, ms=5, label="Charges and\ndischarges at once")
    ax.set(title="Power: discharging above zero, charging below", ylabel="MW")
    _not_flat(ax, 1e-3 * max(np.max(np.asarray(storage.power), initial=0), 1e-3))


def _draw_energy(ax: Axes, time: _Time, storage: Storage, schedule: Schedule) -> None:
    stored = np.asarray(schedule.stored)
    if time.pool:
        total = stored.sum(axis=1)
        time.span(ax, total, total, color=PALE, label="Range of the total")
        for layer, look in _layers(storage, stored):
            mean = time.mean(layer)
            ax.stairs(mean, time.edges, baseline=None, color=look["color"], linewidth=1.2)
    else:
        for layer, look in _layers(storage, np.vstack([storage.resolved().initial, stored])):
            ax.fill_between(time.bounds, layer, color=look["color"], linewidth=0)
    capacity = time.mean(np.broadcast_to(np.asarray(storage.energy), stored.shape).sum(axis=1))
    ax.stairs(capacity, time.edges, baseline=None, color=INK, linestyle=":", label="Capacity")
    ax.set(title="Stored energy", ylabel="MWh", ylim=(0, None))


def _draw_prices(
    ax: Axes, time: _Time, schedule: Schedule, without: Schedule | None, at: int, bus: Label
) -> None:
    prices, name = np.asarray(schedule.price_p), f"Bus {plain(bus, most=12)}"
    time.span(ax, prices.min(axis=1), prices.max(axis=1), color=PALE, label="Range over all buses")
    if without is not None:
        before = time.mean(np.asarray(without.price_p)[:, at])
        label = f"{name}, no batteries"
        ax.stairs(before, time.edges, baseline=None, color=ORANGE, linewidth=2.2, label=label)
    after = time.mean(prices[:, at])
    ax.stairs(after, time.edges, baseline=None, color=INK, linewidth=1.1, label=name, zorder=3)
    ax.set(title="Real price", ylabel="per MWh")
    _not_flat(ax, 0.01 * max(np.abs(after).max(), 1e-3))


def _not_flat(ax: Axes, least: float) -> None:
    """Give the axis some height, so that rounding errors do not look like a pattern."""
    ax.use_sticky_edges = False
    ax.autoscale_view()
    low, high = ax.get_ylim()
    if high - low < least:
        ax.set_ylim(low - least, high + least)
