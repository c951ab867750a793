"""Mean powers, from energies per period or from a meter's running total."""

import numpy as np

from ldfjax.io.scenarios.dates import HOUR
from ldfjax.io.scenarios.timeline import Periods, agreed
from ldfjax.io.tabular.table import Numbers


def only_rises(energies: Numbers, periods: Periods) -> bool:
    """Whether energies look like a register's readings: large beside their steps, or many."""
    ordered = energies[periods.order(len(energies))]
    rises = np.diff(ordered)
    if len(rises) < 2 or (rises < 0).mean() > 0.01 or not rises.any():  # a meter may be exchanged
        return False
    return bool(10 * rises.max() < ordered[0] or (rises > 0).sum() > 20)


def register_power(readings: Numbers, periods: Periods) -> Numbers:
    """NaN marks the reading that only closes the last period, or only opens the first."""
    order, hours = periods.order(len(readings)), periods.lengths()[1:]
    ends = periods.stamps is not None and periods.stamps.ends
    if periods.lines:  # what it counts in a gap is spread over the gap
        times = [line.start + ends * line.length for line in periods.lines]
        hours = agreed([np.diff(time[order]) / HOUR for time in times])
    power = np.full(len(readings), np.nan)
    power[order[1:] if ends else order[:-1]] = np.diff(readings[order]) / hours
    return power
