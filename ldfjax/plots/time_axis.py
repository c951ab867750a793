"""Drawing periods of any length along an axis of hours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ldfjax.plots.style import plain

_DAY, _WEEK = 24, 168
_ROUND_HOURS = (1 / 60, 1 / 12, 0.25, 0.5, 1, 2, 3, 6, 12, _DAY, 48, _WEEK, 2 * _WEEK, 4 * _WEEK)


class TimeAxis:
    """A step on it is one period or, if there are over `most`, a pool of them.

    Attributes:
        bounds, edges: where the periods begin and end, and where the steps do.
        pool: the hours in a pool, or 0.
    """

    def __init__(self, hours: NDArray[Any], start: float, most: int) -> None:
        self._hours, self.bounds = hours, start + np.append(0, np.cumsum(hours))
        self.pool, self._firsts = 0.0, np.arange(len(hours))
        if len(hours) > most:
            least = hours.sum() / most
            # Pools of a few hours would be as jagged as the periods, since batteries cycle daily.
            self.pool = _round_hours(max(least, _DAY) if least > 1 else least)
            self._firsts = self._firsts_of(self.pool)
        self.edges = np.append(self.bounds[self._firsts], self.bounds[-1])

    def mean(self, values: NDArray[Any]) -> NDArray[np.float64]:
        return np.add.reduceat(values * self._hours, self._firsts) / np.diff(self.edges)

    def steps(self, ax: Axes, values: NDArray[Any], *, fill: bool = False, **look: Any) -> None:
        """Draw each step's mean, as a line or filled from zero."""
        ax.stairs(self.mean(values), self.edges, baseline=0 if fill else None, fill=fill, **look)

    def span(self, ax: Axes, low: NDArray[Any], high: NDArray[Any], **look: Any) -> None:
        """Shade from the lowest to the highest value in each step."""
        low, high = np.minimum.reduceat(low, self._firsts), np.maximum.reduceat(high, self._firsts)
        ax.stairs(high, self.edges, baseline=low, fill=True, **look)

    def label(self, ax: Axes, labels: Sequence[str] | None, most: int) -> None:
        """Put up to `most` ticks at round hours, with the labels of their periods."""
        ticks = self._firsts_of(_round_hours(self._hours.sum() / most))
        texts = labels and [plain(labels[at], most=26).replace(" ", "\n", 1) for at in ticks]
        notes = [] if labels else ["Hours from the start"]
        if self.pool:
            each = "one day" if self.pool == _DAY else f"{self.pool:.3g} h"
            notes.append(f"Each step is the mean of {each}")
        ax.set_xticks(self.bounds[ticks], texts)
        ax.set(xlim=self.bounds[[0, -1]], xlabel=". ".join(notes))

    def _firsts_of(self, length: float) -> NDArray[np.intp]:
        """The first period of each stretch of so many hours."""
        stretch = ((self.bounds[:-1] - self.bounds[0]) / length + 1e-6) // 1
        return np.unique(stretch, return_index=True)[1]


def _round_hours(least: float) -> float:
    return next((h for h in _ROUND_HOURS if h >= least - 1e-9), _WEEK * np.ceil(least / _WEEK))
