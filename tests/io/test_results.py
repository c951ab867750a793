import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError
from ldfjax.io.results import save_results, to_frames
from ldfjax.pricing import price_components
from tests.six_buses import six_buses

STORED = Path(__file__).parents[1] / "data/results_v1"


@pytest.fixture(scope="module")
def solved():
    feeder = six_buses()
    return feeder, solve_with_cvxpy(feeder)


def test_frames_are_indexed_by_label_and_name_their_units(solved):
    frames = to_frames(*solved, components=price_components(*solved))
    bus, line = frames.buses.loc[5], frames.lines.loc["4-5"]
    assert bus.price_p_per_mwh == pytest.approx(20)
    assert bus.price_p_congestion_per_mwh == pytest.approx(-30)
    assert bus.price_q_congestion_per_mvarh == pytest.approx(22.5, rel=1e-4)
    assert [line.from_bus, line.p_flow_mw, line.flow_mva] == pytest.approx([4, -0.4, 0.5])
    assert frames.generators.loc[3].p_gen_mw == pytest.approx(0.85)
    assert frames.summary.cost_per_h.item() == pytest.approx(84.5)


def test_lines_and_generators_keep_their_names(solved):
    frames = to_frames(six_buses(branch_names=[*"abcde"], gen_names=[*"xyz"]), solved[1])
    assert (frames.lines.name["4-5"], frames.generators.name[3]) == ("d", "z")


def test_a_failed_scenario_is_empty_in_csv_and_null_in_json(tmp_path):
    feeder = six_buses(flow_limit=[[4, 9, 9, 0.25, 9], [4, 9, 9, 0.5, 9]])
    save_results(feeder, solve_with_cvxpy(feeder), tmp_path, labels=["tight", "usual"])
    prices = pd.read_csv(tmp_path / "buses.csv", index_col=[0, 1]).price_p_per_mwh
    assert prices["tight"].isna().all()
    assert prices["usual", 6] == pytest.approx(20)
    record = json.loads((tmp_path / "results.json").read_text())
    assert (record["scenarios"], record["ok"]) == (["tight", "usual"], [False, True])
    assert record["cost"] == [None, pytest.approx(84.5)]


def test_names_that_look_like_formulas_stay_text(solved, tmp_path):
    names = ["=1+1", "+1", " -A1", "@SUM(A1)", "\t=2\x1b[2J", "Süd"]
    save_results(six_buses(bus_names=names), solved[1], tmp_path)
    with (tmp_path / "buses.csv").open(encoding="utf-8-sig") as file:
        written = [row["name"] for row in csv.DictReader(file)]
    assert written == ["'=1+1", "'+1", "' -A1", "'@SUM(A1)", r"\t=2\x1b[2J", "Süd"]
    assert json.loads((tmp_path / "results.json").read_text())["bus_names"] == names


def test_nothing_is_written_if_any_file_would_be_lost(solved, tmp_path):
    (tmp_path / "lines.csv").write_text("mine")
    with pytest.raises(InputError, match=r"lines\.csv exists"):
        save_results(*solved, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_solution_of_another_feeder_is_refused(solved):
    with pytest.raises(InputError, match="another feeder"):
        to_frames(six_buses().with_load_shedding(100), solved[1])


def test_files_still_hold_all_that_version_1_did(solved, tmp_path):
    save_results(*solved, tmp_path, components=price_components(*solved))
    for name in ("summary.csv", "buses.csv", "lines.csv", "generators.csv"):
        old, new = pd.read_csv(STORED / name), pd.read_csv(tmp_path / name)
        assert {*old} <= {*new}
        unique = old.filter(regex="price|cost|^p_|bus|line").columns
        pd.testing.assert_frame_equal(new[unique], old[unique], atol=1e-2)
    old, new = (json.loads((folder / "results.json").read_text()) for folder in (STORED, tmp_path))
    assert (new["version"], new["units"]) == (1, old["units"])
    assert all(np.shape(new[key]) == np.shape(value) for key, value in old.items())
