import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ldfjax
from ldfjax.files import formats
from ldfjax.io.schedules import save_schedule
from tests.files.one_line import one_line

STORED = Path(__file__).parents[1] / "data/schedule-v1"


def write(directory):
    """Buy 0.5 MWh at 20 in half an hour, and sell it at 50 over two hours."""
    day, hours = one_line(gen_cost=[[20.0], [50.0]], flow_limit=9.0), np.array([0.5, 2.0])
    storage = ldfjax.Storage.build(
        bus=[2], ids=["=van"], power=2.0, energy=0.5, initial=0.0, wear_cost=2.0
    )
    plan = ldfjax.schedule(day, storage, hours=hours)
    without = dataclasses.replace(plan, price_p=plan.price_p + 1)
    details = {"hours": hours, "labels": ["night", "day"], "without": without, "saving": 14.0}
    details["ac_check"] = {"ok": np.array([True, False]), "flow_violation": np.array([0, 0.25])}
    save_schedule(day, storage, plan, directory, **details)


def test_files_hold_each_period_and_battery_as_version_1_did(tmp_path):
    write(tmp_path)
    assert pd.read_csv(tmp_path / "periods.csv").ac_flow_violation_mva.tolist() == [0, 0.25]
    for old in STORED.glob("*.csv"):
        columns = [*pd.read_csv(old)]
        assert [*pd.read_csv(tmp_path / old.name)][: len(columns)] == columns
    for folder in (tmp_path, STORED, STORED.with_name("schedule-v2")):
        batteries = pd.read_csv(folder / "batteries.csv", index_col=["period", "battery"])
        assert batteries.index.tolist() == [("night", "'=van"), ("day", "'=van")]
        flows = batteries[["charge_mw", "discharge_mw", "stored_mwh"]]
        np.testing.assert_allclose(flows, [[1, 0, 0.5], [0, 0.25, 0]], atol=1e-6)
        periods = pd.read_csv(folder / "periods.csv")
        np.testing.assert_allclose(periods[["hours", "charge_mw"]], [[0.5, 1], [2, 0]], atol=1e-6)
        buses = pd.read_csv(folder / "schedule_buses.csv")
        assert buses.price_p_without_storage_per_mwh.tolist() == pytest.approx([21, 21, 51, 51])
        record = formats.SCHEDULE.read(folder / "schedule.json")
        assert record.keys() == formats.SCHEDULE.read(tmp_path / "schedule.json").keys()
        assert record["q_battery"] == [[0], [0]]
        assert record["cost"] == pytest.approx(20 * 3 * 0.5 + 50 * 1.75 * 2 + 2 * 0.5)
        assert (record["battery_ids"], record["saving"]) == (["=van"], 14)
