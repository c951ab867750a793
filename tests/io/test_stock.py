"""The built-in feeder with solar plants. Its reference values come from CVXPY with Clarabel."""

import numpy as np
import pytest

from experiments.oracle import solve_with_cvxpy
from ldfjax import load
from ldfjax.io import read_storage
from ldfjax.io.stock import recipe_for, solar_day


def test_case69_solar_is_case69_with_generators_and_has_its_reference_cost():
    feeder, plain = load("case69_solar"), load("case69")
    for name in ("p_demand", "q_demand", "r", "x"):
        np.testing.assert_array_equal(getattr(feeder, name), getattr(plain, name))
    solution = solve_with_cvxpy(feeder)
    assert solution.cost == pytest.approx(-163.300, abs=1e-3)
    assert solution.price_p[feeder.bus_ids.index(65)] == pytest.approx(52.57, abs=5e-3)


def test_the_solar_day_has_its_reference_cost_without_batteries():
    day, _ = solar_day()
    hours = [solve_with_cvxpy(day.select(hour)) for hour in range(24)]
    assert sum(hour.cost for hour in hours) == pytest.approx(1360.996, abs=1e-3)
    at_65 = [hours[hour].price_p[day.bus_ids.index(65)] for hour in (12, 19)]
    assert at_65 == pytest.approx([22.592, 120.0], abs=1e-3)


def test_the_batteries_of_the_solar_day_go_by_the_feeders_name():
    for storage in (solar_day()[1], read_storage("case69_solar")):
        assert storage.bus == (65, 27, 50, 61, 12, 46)
        np.testing.assert_allclose(storage.energy, 3 * np.array([0.3, 0.2, 0.25, 0.4, 0.15, 0.1]))
        np.testing.assert_allclose(storage.resolved().final, storage.power * 1.5)
        assert {*storage.efficiency.tolist(), *storage.wear_cost.tolist()} == {0.95, 2.0}


def test_only_the_built_in_feeder_has_the_solar_recipe(tmp_path, monkeypatch):
    assert (recipe_for("case69_solar"), recipe_for("case69")) == ("solar", "demand")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case69_solar").touch()
    assert recipe_for("case69_solar") == "demand"
