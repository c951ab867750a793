import argparse
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ldfjax
from ldfjax import Status
from ldfjax.cli.main import main
from ldfjax.cli.sweep import _scenarios, add_arguments
from ldfjax.sweep import Store
from ldfjax.sweep.sources import Drawn


@pytest.fixture
def sweep(tmp_path, capsys):
    """Run the command on one line, rated 3 MVA, that brings 2 MW at 50 per MWh."""
    fields = dict(
        bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 2.0], gen_bus=[1], gen_cost=50.0,
        branch_from=[1], branch_to=[2], r=0.001, x=0.001, flow_limit=3.0,
    )  # fmt: skip

    def run(*arguments, **changes):
        ldfjax.save(ldfjax.Feeder.build(**fields | changes), tmp_path / "line.json", overwrite=True)
        common = ["sweep", tmp_path / "line.json", "--out", tmp_path / "out"]
        return main([str(word) for word in [*common, *arguments]]), *capsys.readouterr()

    return run


def test_drawn_sweep_is_summarised_and_a_second_run_adds_nothing(sweep, tmp_path):
    status, out, _ = sweep("--count", "1e2", "--outputs", "price_p")
    frame = pd.read_parquet(tmp_path / "out")
    demand = np.stack(frame.p_demand)[:, 1]
    assert status == 0
    assert demand.dtype == np.float32
    assert 2 * 0.6 * 0.85 < demand.min() < 1.4 < 2.2 < demand.max() < 2 * 1.15 * 1.15
    assert_allclose(frame.cost, 50 * demand, rtol=1e-6)
    assert "voltage" not in frame
    assert "holds 100 scenarios." in out
    assert f"{50 * demand.mean():.2f} per hour" in out

    summary = json.loads(sweep("--count", 100, "--outputs", "price_p", "--json")[1])
    assert (summary["scenarios"], summary["resumed"]) == (100, 100)


def test_table_keeps_its_labels_and_weights(sweep, tmp_path):
    table = tmp_path / "day.csv"
    table.write_text("time,weight,p_demand:2\nnight,3,1\nnoon,1,2\npeak,4,5\n")
    status, out, _ = sweep("--scenarios", table, "--float64", "--json")
    summary, frame = json.loads(out), pd.read_parquet(tmp_path / "out")
    assert status == 0
    assert summary["mean_cost"] == pytest.approx((3 * 50 + 100) / 4)
    assert (summary["statuses"]["ok"], summary["statuses"]["infeasible"]) == (2, 1)
    assert frame.label.tolist() == ["night", "noon", "peak"]
    assert frame.cost.dtype == np.float64


def test_all_infeasible_exits_3_and_shedding_follows_the_drawn_demand(sweep, tmp_path):
    status, _, err = sweep("--count", 100, flow_limit=0.1)
    assert status == 3
    assert "--shed-load" in err

    assert sweep("--count", 100, "--shed-load", 900, "--overwrite", flow_limit=0.1)[0] == 0
    scenarios, solution = ldfjax.sweep.load(tmp_path / "out").read()
    served, demand = np.asarray(scenarios.flow_limit)[:, 0], np.asarray(scenarios.p_demand)[:, 1]
    assert (demand - served > 2).any()  # more than the feeder's own demand
    assert_allclose(solution.cost, 50 * served + 900 * (demand - served), rtol=1e-5)


def test_a_sweep_in_which_nothing_converges_exits_1(sweep, monkeypatch):
    columns = Store.columns

    def stalled(store, chunk, names=None):
        found = columns(store, chunk, names)
        return found | {"status": np.full_like(found["cost"], Status.NOT_CONVERGED, int)}

    monkeypatch.setattr(Store, "columns", stalled)
    status, out, err = sweep("--count", 100)
    assert status == 1 and "No scenario has a solution" in err
    assert "not converged" in out and "Mean cost" not in out


def test_a_sweep_whose_cost_falls_without_end_exits_2(sweep):
    resale = dict(gen_bus=[1, 1], gen_ids=[1, 2], gen_cost=[50.0, 60.0], p_min=-np.inf)
    assert sweep("--count", 100, **resale)[0] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "either --count"), (["--count", 5, "--outputs", "prices"], "no 'prices'")],
)
def test_bad_input_exits_2_and_writes_nothing(sweep, tmp_path, arguments, message):
    status, _, err = sweep(*arguments)
    assert status == 2
    assert message in err
    assert not (tmp_path / "out").exists()


def test_case69_solar_is_drawn_with_its_sunshine_and_prices():
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    scenarios, draw = _scenarios(parser.parse_args(["case69_solar", "--count", "9", "--out", "x"]))
    assert set(Drawn(scenarios.feeder, 9, 0, draw).inputs) == {
        "p_demand",
        "q_demand",
        "p_max",
        "gen_cost",
    }
