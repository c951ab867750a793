"""A quick test of a plain install, which puts each dependency to work once.

It needs only pytest beside the package: `pytest --noconftest tests/quick.py`. `make test-oldest`
runs it on the minimum versions. The expected values are those of `tests.six_buses`.
"""

import importlib.util
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ldfjax
from ldfjax.cli.main import main
from tests.six_buses import CLEAN, six_buses

DATA = Path(__file__).parent / "data"
PRICES = [50, 50, 50, 50, 20, 20]
DAY = pd.DataFrame({"time": [f"2026-06-01 0{hour}:00" for hour in range(4)]})
DAY["gen_cost:1"] = [40.5, 40.5, 80.5, 80.5]


@pytest.fixture(autouse=True)
def float64_in_a_new_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(True):
        yield


def run(capsys, command, feeder=CLEAN):
    name, *options = command.split()
    assert main([name, feeder, *options, "--json"]) == 0, capsys.readouterr().err
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("backend", ["cpu", "xla", "cvxpylayers"])
def test_the_gradient_of_the_purchases_is_the_price(backend):
    if backend == "cvxpylayers" and not importlib.util.find_spec(backend):
        pytest.skip("it has no wheel for this platform")
    feeder = six_buses()

    def purchases(demand):
        solution = ldfjax.solve(feeder.replace(p_demand=demand), backend=backend)
        return solution.p_gen @ feeder.gen_cost

    cost, slope = jax.value_and_grad(purchases)(feeder.p_demand)
    assert_allclose([cost, *slope], [84.5, *PRICES], rtol=1e-4)


def test_a_stock_feeder_has_its_published_losses():
    assert ldfjax.solve(ldfjax.load("case33bw"), model="ac").losses == pytest.approx(0.2027, 1e-3)


def test_an_opendss_script_gives_a_flow_that_balances():
    flow = ldfjax.power_flow(ldfjax.load(DATA / "inputs/plain.dss"))
    assert 0 < flow.losses < 0.1
    assert flow.p_gen[0] == pytest.approx(1.75 + flow.losses + flow.other_losses)


def test_prices_are_checked_written_and_drawn(capsys):
    record = run(capsys, "prices --out out")
    assert_allclose(np.ravel(record["price_p"]), PRICES, rtol=1e-6)
    losses = pd.read_csv("out/summary.csv").ac_losses_mw
    assert_allclose(losses, record["ac_check"]["losses"], rtol=1e-5)
    assert Path("out/prices.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["day.csv", "day.xlsx", "day.parquet"])
def test_a_battery_shifts_energy_in_a_day_from_any_table(name, capsys):
    german = DAY.rename(columns={"gen_cost:1": "gen_cost:1 [€/MWh]"})
    german.to_csv("day.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    DAY.to_excel("day.xlsx", index=False)
    DAY.to_parquet("day.parquet")
    battery = "--battery bus=2,power=0.2,energy=0.4,initial=0"
    record = run(capsys, f"schedule --scenarios {name} --timezone Europe/Berlin {battery}")
    assert record["saving"] == pytest.approx(0.4 * 40)


def test_an_old_workbook_opens():
    day = ldfjax.read_scenarios(DATA / "profiles/excel_2003.xls", six_buses())
    assert_allclose(day.feeder.gen_cost[:, 0], [30, 40])
    assert_allclose(day.hours(), 0.5)


def test_a_sweep_reads_back(capsys):
    summary = run(capsys, "sweep --count 20 --float64 --out out")
    scenarios, solution = ldfjax.sweep.load("out").read()
    assert summary["statuses"]["ok"] == 20
    assert_allclose(solution.p_gen.sum(axis=1), scenarios.p_demand.sum(axis=1), rtol=1e-6)


def test_a_diagnosis_finds_the_rating_that_is_needed():
    # Without generators, line 1-2 must carry all of 2.35 MW and 1.15 MVAr.
    feeder = six_buses(p_max=[10, 0, 0], q_min=0, q_max=[5, 0, 0], flow_limit=[2, 9, 9, 9, 9])
    [move] = ldfjax.diagnose(feeder).moves
    assert move.needed == pytest.approx(np.hypot(2.35, 1.15), rel=1e-4)


def test_a_line_grows_until_its_price_is_its_cost():
    # An MVA of line 4-5 saves 30 * S / sqrt(S² - 0.3²), which is 34 at S = 0.6375.
    plan = ldfjax.planning.upgrade_lines(six_buses(), 34.0)
    assert_allclose(plan.added_capacity, [0, 0, 0, 0.1375, 0], atol=5e-3)


def test_a_surrogate_trains_and_is_saved():
    trained = ldfjax.surrogate.train(six_buses(), steps=60, directory="out")
    assert trained.history[-1].steps == 60 and trained.history[-1].validation_error < 0.01
    loaded = ldfjax.surrogate.load("out")
    assert_allclose(loaded(six_buses()).price_p, trained.model(six_buses()).price_p)


def test_a_surrogate_of_an_earlier_release_opens():
    model = ldfjax.surrogate.load(DATA / "surrogate-v2")
    assert np.isfinite(model(model.feeder).price_p).all()
