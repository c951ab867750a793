"""The scripts in experiments/ and training/ run, on the smallest inputs that mean something."""

import json

import pytest

import ldfjax
from experiments import planning_benchmark, planning_price_caps
from tests.planning.towns import town
from training import forecast_for_decisions, forecast_for_schedules, receding_horizon, recover_costs

pytestmark = pytest.mark.slow


@pytest.fixture
def on_town(tmp_path):
    ldfjax.save(town(1.15), tmp_path / "town.json")
    return ["--feeder", str(tmp_path / "town.json")]


def test_offers_that_set_prices_are_recovered(on_town):
    worst = recover_costs.main([*on_town, "--records", "128", "--steps", "150"])
    assert 0 < worst < recover_costs.PRICE_NOISE / 2


def test_no_forecaster_beats_perfect_foresight(on_town):
    pytest.importorskip("simbench")
    costs = forecast_for_decisions.main([*on_town, "--days", "10", "--steps", "20"])
    foresight = costs.pop("perfect foresight")
    assert len(costs) == 3
    assert all(0 < foresight <= cost + 1e-4 for cost in costs.values())


def test_no_solar_forecast_schedules_batteries_better_than_the_sun_itself():
    pytest.importorskip("simbench")
    costs = forecast_for_schedules.main(["--days", "10", "--steps", "3", "--batch", "2"])
    foresight = costs.pop("perfect foresight")
    assert len(costs) == 3
    assert all(foresight < cost for cost in costs.values())
    assert costs["cost of schedules"] != costs["squared error"]


def test_no_controller_beats_one_schedule_of_all_hours():
    pytest.importorskip("simbench")
    savings = receding_horizon.main(["--days", "1", "--horizons", "24"])
    most = savings.pop("all hours at once")
    assert len(savings) == 2
    assert all(0 < saving <= most * (1 + 1e-6) for saving in savings.values())


def test_price_caps_are_compared(on_town, capsys):
    ldfjax.save(town(2.0), on_town[1], overwrite=True)
    sizes = ["--scenarios", "8", "--discounts", "2", "--caps", "1", "--steps", "10"]
    planning_price_caps.main([*on_town, *sizes])
    ours, rival = (line.split() for line in capsys.readouterr().out.splitlines()[1:])
    assert float(ours[-2]) <= 40
    assert 0 < float(ours[-4]) <= float(rival[-4])


def test_the_benchmark_stops_a_method_at_its_cap(on_town, capsys):
    planning_benchmark.main([*on_town, "--scenarios", "8", "16", "--memory", "0.02"])
    first, second = capsys.readouterr().out.splitlines()[-2:]
    assert (first.count("over 0.02 GB"), second.count("over")) == (2, 0)


@pytest.mark.parametrize("planner", planning_benchmark.PLANNERS)
def test_both_methods_of_the_benchmark_agree(on_town, planner):
    ours, theirs = (planning_benchmark.plan_once(m, on_town[1], 8) for m in (planner, "cvxpy"))
    assert ours["objective"] == pytest.approx(theirs["objective"], rel=1e-4)


def test_the_study_plans_a_simbench_grid(tmp_path):
    pytest.importorskip("simbench")
    from experiments import planning_study

    grid = ["--grid", "1-LV-rural1--2-sw", "--every", "1101"]
    plan = planning_study.main([*grid, "--out", str(tmp_path)])
    assert 0 <= plan.gap < 0.01 * plan.saving
    assert json.loads((tmp_path / "study.json").read_text())["scenarios"] == 32
