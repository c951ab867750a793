"""What batteries do over one horizon, and what that does to its cost and prices."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.layer import Schedule
from ldfjax.network import Feeder, Storage

Numbers = NDArray[np.float64]


class Duty(NamedTuple):
    """Per battery, over the horizon. Energies are in MWh, at the grid for what goes in and out."""

    power: Numbers  # the most in any period
    energy: Numbers
    charged: Numbers
    discharged: Numbers
    start: Numbers
    end: Numbers
    wear: Numbers
    earnings: Numbers  # from buying and selling at its own bus's price, less wear


class PriceLevels(NamedTuple):
    """The real prices of a horizon, in brief."""

    paid: float  # the mean, weighted by the energy that demand draws; NaN if it draws none
    mean: Numbers  # [bus], over time
    lowest: Numbers
    highest: Numbers


def duty(feeder: Feeder, storage: Storage, schedule: Schedule, hours: Numbers) -> Duty:
    charge, discharge = np.asarray(schedule.charge), np.asarray(schedule.discharge)
    price = np.asarray(schedule.price_p)[:, storage.bus_indices(feeder)]
    wear = hours @ (np.asarray(storage.wear_cost) * discharge)

    def most(field: Any) -> Numbers:
        return np.broadcast_to(np.asarray(field), charge.shape).max(axis=0)

    either_way = np.maximum(np.asarray(storage.charge_power), np.asarray(storage.discharge_power))
    return Duty(
        power=most(np.minimum(np.asarray(storage.power), either_way)),
        energy=most(storage.energy),
        charged=hours @ charge,
        discharged=hours @ discharge,
        start=np.asarray(storage.resolved().initial),
        end=np.asarray(schedule.stored)[-1],
        wear=wear,
        earnings=hours @ (price * (discharge - charge)) - wear,
    )


def price_levels(feeder: Feeder, schedule: Schedule, hours: Numbers) -> PriceLevels:
    price = np.asarray(schedule.price_p)
    drawn = hours[:, None] * np.maximum(np.asarray(feeder.p_demand), 0)
    paid = (price * drawn).sum() / drawn.sum() if drawn.any() else np.nan
    return PriceLevels(paid, hours @ price / hours.sum(), price.min(axis=0), price.max(axis=0))


def price_changes(schedule: Schedule, without: Schedule, hours: Numbers) -> Numbers:
    """Per bus, the mean size of the change that the batteries make to the real price."""
    return hours @ np.abs(np.asarray(schedule.price_p) - np.asarray(without.price_p)) / hours.sum()


def changed_buses(schedule: Schedule, without: Schedule, hours: Numbers) -> NDArray[np.intp]:
    """The positions of the buses whose real price the batteries change, the most changed first."""
    new, old = np.asarray(schedule.price_p), np.asarray(without.price_p)
    noise = 1e-4 * max(np.abs(old).max(), 1e-3)
    changed = np.flatnonzero(np.abs(new - old).max(axis=0) > noise)
    sizes = np.round(price_changes(schedule, without, hours)[changed] / noise, 2)
    return changed[np.argsort(-sizes, kind="stable")]


def most_affected_bus(
    feeder: Feeder,
    storage: Storage,
    schedule: Schedule,
    without: Schedule | None,
    hours: Numbers,
) -> int:
    """Of the buses that have a battery, the position of the one whose price changes the most."""
    sites = storage.bus_indices(feeder).tolist()
    changed = [] if without is None else changed_buses(schedule, without, hours).tolist()
    return next((bus for bus in [*changed, *sites] if bus in sites), 0)
