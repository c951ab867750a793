"""The files of a schedule over one horizon."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ldfjax.errors import InputError
from ldfjax.files import formats, publish_directory
from ldfjax.io import results
from ldfjax.io.chunks import LongTable
from ldfjax.io.writing import write_json
from ldfjax.network import Feeder, Storage

if TYPE_CHECKING:
    from ldfjax.layer import Schedule, Solution

# No name is also one of `results.FILES`, so that both sets can share a directory.
FILES = (
    *("periods.csv", "batteries.csv"),
    *("schedule_buses.csv", "schedule_lines.csv", "schedule_generators.csv", "schedule.json"),
)
UNITS = results.UNITS | {
    "cost": "",  # of the whole horizon, and so not per hour
    "saving": "",
    "hours": "h",
    "charge": "MW",
    "discharge": "MW",
    "stored": "MWh",
    "energy_price": "per MWh",
    "q_battery": "MVAr",
}
_FLOWS = ("charge", "discharge", "stored")
_OF_A_BATTERY = ("energy_price", "simultaneous", "q_battery")


def to_record(
    feeder: Feeder,
    storage: Storage | None,
    schedule: "Schedule",
    *,
    hours: Any,
    labels: Sequence[str] | None = None,
    without: "Solution | Schedule | None" = None,
    saving: float | None = None,
    ac_check: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """What schedule.json and `ldfjax schedule --json` hold.

    Args:
        hours: the duration of every period, or `[period]`.
        labels: one per period. By default they count from 1.
        without: the same periods solved with no batteries.
        saving: what the batteries save over the horizon.
        ac_check: how a linear dispatch fares in AC, in named numbers for each period.
    """
    if np.ndim(schedule.ok):
        raise InputError("The files of a schedule hold one horizon, not a batch of them.")
    count = len(schedule.price_p)
    periods = [str(label) for label in (range(1, count + 1) if labels is None else labels)]
    if len(periods) != count:
        raise InputError(f"There are {len(periods)} labels for {count} periods.")
    record = formats.SCHEDULE.stamp({"model": schedule.model, "units": UNITS})
    record |= feeder.layout.labels()
    record["battery_ids"] = () if storage is None else storage.ids
    record["battery_bus"] = () if storage is None else storage.bus
    record |= {"periods": periods, "hours": np.broadcast_to(hours, count), "saving": saving}
    compared = ("ok", "price_p", "price_q")
    before = None if without is None else {name: getattr(without, name) for name in compared}
    return record | vars(schedule) | {"without_storage": before, "ac_check": ac_check}


def save_schedule(
    feeder: Feeder,
    storage: Storage | None,
    schedule: "Schedule",
    directory: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **details: Any,
) -> None:
    """Write `FILES` in place of any earlier ones. The `details` are the keywords of `to_record`."""
    record = to_record(feeder, storage, schedule, **details)
    with publish_directory(directory, FILES, overwrite=overwrite) as draft:
        for table, name in zip(_tables(feeder, record), FILES, strict=False):
            table.append_to(draft / name)
        write_json(record, draft / FILES[-1])


def _tables(feeder: Feeder, record: dict[str, Any]) -> list[LongTable]:
    batch, index = (len(record["periods"]),), {"period": record["periods"]}
    totals = {name: np.asarray(record[name]).sum(axis=-1) for name in _FLOWS}
    periods = {"hours": record["hours"]} | results.with_units(totals, *_FLOWS, units=UNITS)
    periods |= results.with_units(record, "losses") | results.ac_check_columns(record)
    batteries = {"bus": record["battery_bus"]}
    batteries |= results.with_units(record, *_FLOWS, *_OF_A_BATTERY, units=UNITS)
    return [
        LongTable(batch, index, periods),
        LongTable(batch, index | {"battery": record["battery_ids"]}, batteries),
        *results.network_tables(feeder, record, batch, index),
    ]
