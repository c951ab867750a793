import csv
import dataclasses
import io
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError, solve
from ldfjax.files import formats
from ldfjax.io import chunks
from ldfjax.io.results import ResultWriter, save_results, to_frames
from ldfjax.pricing import price_components
from tests.files.killing import of_one_run, remains_of_kills, visible
from tests.files.one_line import LOSSES, one_line, with_shunts
from tests.six_buses import six_buses

STORED = Path(__file__).parents[1] / "data/results_v1"


@pytest.fixture(scope="module")
def solved():
    feeder = six_buses()
    return feeder, solve(feeder)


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
        assert [*old] == [*new][: len(old.columns)]
        unique = old.filter(regex="price|cost|^p_|bus|line").columns
        pd.testing.assert_frame_equal(new[unique], old[unique], atol=1e-2)
    old, new = (formats.RESULTS.read(folder / "results.json") for folder in (STORED, tmp_path))
    assert (old["model"], old["losses"], old["units"]) == ("linear", 0.0, new["units"])
    assert old["components"]["price_q"]["loss"] == new["components"]["price_q"]["loss"]
    assert all(np.shape(new[key]) == np.shape(value) for key, value in old.items())


def test_chunks_give_the_same_files_as_one_piece(tmp_path, monkeypatch):
    feeder = six_buses(flow_limit=[[4, 9, 9, limit, 9] for limit in (0.25, 0.5, 0.6)])
    solution, labels = solve_with_cvxpy(feeder), ["a", "=b", "März"]  # not ASCII only at the end
    more = {"components": price_components(feeder, solution), "unique": np.eye(3, 6, dtype=bool)}
    save_results(feeder, solution, tmp_path / "whole", labels=labels, **more)

    monkeypatch.setattr(chunks, "NUMBERS_AT_A_TIME", 4)
    (tmp_path / "pieces").mkdir()
    with ResultWriter(tmp_path / "pieces") as writer:
        for at in (slice(2), slice(2, 3)):
            part, others = jax.tree.map(lambda x, at=at: np.asarray(x)[at], (solution, more))
            writer.add(feeder.select(at), part, labels=labels[at], **others)
    writer.dump(stream := io.StringIO())
    assert visible(tmp_path / "pieces") == visible(tmp_path / "whole")
    assert stream.getvalue() == (tmp_path / "whole/results.json").read_text()
    assert (tmp_path / "pieces/buses.csv").read_bytes().startswith(b"\xef\xbb\xbfscenario,")
    buses = pd.read_csv(tmp_path / "pieces/buses.csv")
    assert buses.bus[buses["unique"]].tolist() == [1, 2, 3]


def test_several_batch_axes_are_nested_in_json_and_flat_in_tables(solved, tmp_path):
    cost = np.arange(6.0).reshape(2, 3)
    solution = jax.tree.map(lambda x: np.broadcast_to(x, (2, 3, *np.shape(x))), solved[1])
    save_results(solved[0], dataclasses.replace(solution, cost=cost), tmp_path)
    assert pd.read_csv(tmp_path / "summary.csv").cost_per_h.tolist() == [*range(6)]
    assert json.loads((tmp_path / "results.json").read_text())["cost"] == cost.tolist()


def test_a_kill_leaves_the_results_of_one_run(solved, tmp_path):
    out = tmp_path / "out"
    save_results(six_buses(bus_names=[*"abcdef"]), solved[1], out, labels=["old"])
    old = visible(out)
    kills = remains_of_kills(
        lambda: save_results(*solved, out, overwrite=True), out, tmp_path / "k"
    )
    assert old != visible(out) and len(kills) > 10
    assert all(of_one_run(visible(kill), old, visible(out)) for kill in kills)


def test_ac_results_hold_the_losses_and_their_part_of_the_price(tmp_path):
    feeder = one_line()
    solution = solve(feeder, model="ac")
    save_results(feeder, solution, tmp_path, components=price_components(feeder, solution))
    for folder in (tmp_path, STORED.with_name("results_v2"), STORED.with_name("results_v3")):
        [summary] = pd.read_csv(folder / "summary.csv").itertuples()
        assert (summary.model, summary.is_global) == ("ac", True)
        assert summary.losses_mw == pytest.approx(LOSSES, rel=1e-6)
        loss = pd.read_csv(folder / "buses.csv").price_p_loss_per_mwh
        assert loss.tolist() == pytest.approx(
            [0, 50 * (1 / np.sqrt(1 - 4 * 0.01 * 2) - 1)], rel=1e-5
        )
        assert formats.RESULTS.read(folder / "results.json")["model"] == "ac"


def test_tables_show_shunts_apart_from_demand_and_what_a_rating_in_amperes_limits():
    feeder = with_shunts(2.0).replace(rating_kinds="current")
    frames = to_frames(feeder, solution := solve(feeder, model="ac"))
    powers = frames.buses.loc[2, ["p_demand_mw", "q_demand_mvar", "shunt_p_mw", "shunt_q_mvar"]]
    assert powers.tolist() == [2, 0.5, 0.1, -0.7]
    [line], voltage = frames.lines.itertuples(), float(solution.voltage[1])
    current = abs(2 + 0.5j + (0.1 - 0.7j) * voltage**2) / voltage
    assert (line.rating_kind, line.terminal_flow_mva) == ("current", pytest.approx(current))
