"""Small files in the shapes that are published. Costs and prices are those of MATPOWER 8.1."""

import numpy as np
import pytest

from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError, load, solve
from tests.io.feeder_files import PUBLISHED, with_notes

pytestmark = pytest.mark.filterwarnings("ignore::ldfjax.errors.InputWarning")


@pytest.mark.parametrize(
    ("name", "demand", "report"),
    [
        ("substation_range.m", 1.0, "Substation 1 stays at its set point (Vg or vm_pu) of 1 pu"),
        ("substation_range.m", 1.0, "free_voltage=True (--free-voltage)"),
        ("trailing_cost_column.m", 1.0, "more numbers than their n"),
    ],
)
def test_a_file_gives_its_demand_and_says_how_it_was_read(name, demand, report):
    feeder, notes = with_notes(load, PUBLISHED / name)
    assert np.sum(feeder.p_demand) == pytest.approx(demand, abs=1e-6)
    assert report in notes


def test_a_transformer_s_no_load_loss_is_a_shunt_and_no_demand():
    feeder = load(PUBLISHED / "to_mpc_default.mat")
    assert (feeder.p_demand.sum(), feeder.shunt_p.sum()) == pytest.approx((0.1, 0.002), abs=1e-6)
    feeder = load(PUBLISHED / "trafo_to_dead_bus.json")
    assert (feeder.p_demand.sum(), feeder.shunt_p.sum()) == (1, 0)


def test_a_freed_substation_is_not_reported_and_keeps_the_files_range():
    feeder, notes = with_notes(load, PUBLISHED / "substation_range.m", free_voltage=True)
    assert (notes, feeder.layout.free_voltage) == ("", (1,))
    assert (feeder.v_min[0], feeder.v_max[0]) == (0.95, 1.05)


def test_a_freed_substation_has_the_prices_of_runopf():
    solution = solve(load(PUBLISHED / "substation_range.m", free_voltage=True), model="ac")
    assert solution.cost == pytest.approx(52.3, abs=0.05)
    np.testing.assert_allclose(solution.price_p, [50, 53.1, 55.2], atol=0.05)


def test_a_trailing_cost_column_does_not_count():
    feeder = load(PUBLISHED / "trailing_cost_column.m", free_voltage=True)
    assert solve(feeder, model="ac").cost == pytest.approx(50.1, abs=0.05)


def test_a_closed_switch_supplies_its_bus():
    assert solve_with_cvxpy(load(PUBLISHED / "switch_table.m")).p_flow == pytest.approx([1, 0.6])


def test_a_table_of_lines_loads_once_it_has_a_voltage_level():
    feeder = load(PUBLISHED / "lines_table.csv", base_kv=10)
    assert feeder.bus_ids == (1, 2, 3)
    np.testing.assert_allclose(feeder.p_demand, [0, 0.1, 0.08])
    np.testing.assert_allclose(feeder.r * 10**2 / feeder.base_mva, [0.2, 0.4])


@pytest.mark.parametrize(
    "name", ["placeholder_cost.m", "spare_cost_rows.m", "generators_added_costs_not.m"]
)
def test_a_case_with_broken_costs_loads_only_without_them(name):
    with pytest.raises(InputError, match=r"gencost.*costs=False \(--no-costs\)"):
        load(PUBLISHED / name)
    assert solve_with_cvxpy(load(PUBLISHED / name, costs=False)).cost == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("unused_3d_field.m", "line 20: .*A .mat file saved from MATLAB or Octave would load"),
        ("extra_tables.m", "read_storage.*--ignore storage,ndgen"),
        ("line_between_levels.json", r"between voltage levels.*\(line 0\).*--ignore vn_kv"),
        ("pandapower_1_4_shape.json", "from pandapower 1.*convert it with"),
        ("lines_table.csv", r"need the voltage level.*base_kv= \(--base-kv\)"),
    ],
)
def test_a_file_that_is_refused_gets_a_way_out(name, cause):
    with pytest.raises(InputError, match=cause):
        load(PUBLISHED / name)
