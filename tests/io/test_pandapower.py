"""pandapower nets. Expected values come from pandapower's own OPF, or by hand."""

import copy
import json
import sys

import numpy as np
import pytest

from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError, InputWarning, load
from tests.io.feeder_files import DATA, assert_same_feeder, with_notes, write
from tests.io.nets import pp, small_net

# Nearly every net has something to report, and pandapower has warnings of its own.
pytestmark = pytest.mark.filterwarnings("ignore")

STORED = DATA / "pandapower-3.5.json"


@pytest.fixture(scope="module")
def original():
    return small_net()


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def test_indices_limits_and_costs_are_the_users_own(net):
    feeder = load(net)
    assert feeder.bus_ids == (10, 20, 21, 30, 40, 50, 60, 70, "trafo3w 0")
    assert feeder.branch_ids[:3] == (7, 5, "trafo 4")
    assert feeder.gen_ids == ("ext_grid 3", "sgen 2", "sgen 6", "sgen 6", "storage 0")
    assert feeder.branch_names[:2] == ("main", "")
    assert feeder.gen_names == ("grid", "", "CHP", "CHP", "")
    cable = np.sqrt(3) * 20 * 0.252
    np.testing.assert_allclose(feeder.flow_limit, [cable * 0.72, cable * 2, 25, 4, 3, 1, 2, np.inf])
    np.testing.assert_allclose(feeder.p_min, [-np.inf, 0.2, 0, 0, -0.15])
    np.testing.assert_allclose(feeder.p_max, [np.inf, 0.2, 0.6, 0.4, -0.15])
    np.testing.assert_allclose(feeder.gen_cost, [50, 0, 20, 70, 0])
    assert (feeder.fixed_cost, feeder.v_slack, feeder.base_mva) == (7, 1.02, 5)


def test_dispatch_and_prices_match_pandapowers_opf_on_a_lossless_net():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    ratings = np.array([9.0, 1.0]) / (np.sqrt(3) * 20)
    pp.create_lines_from_parameters(
        net, [0, 1], [1, 2], 1.0, 0.0, 0.1, 0.0, ratings, max_loading_percent=100.0
    )
    limits = {"min_p_mw": 0.0, "max_p_mw": 3.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    pp.create_load(net, 1, 2.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, **limits), "ext_grid", 50.0)
    generator = pp.create_gen(net, 2, 0.0, controllable=True, **limits)
    pp.create_poly_cost(net, generator, "gen", 10.0, cp2_eur_per_mw2=5.0)
    limits |= {"max_p_mw": 0.5, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_poly_cost(
        net, pp.create_load(net, 2, 0.0, controllable=True, **limits), "load", -40.0
    )
    solution = solve_with_cvxpy(load(net))
    pp.runopp(net, numba=False)
    dispatch = [net.res_ext_grid.p_mw[0], net.res_gen.p_mw[0], -net.res_load.p_mw[1]]
    np.testing.assert_allclose(solution.p_gen, dispatch, atol=1e-3)
    np.testing.assert_allclose(solution.price_p, net.res_bus.lam_p, atol=1e-2)
    assert solution.cost == pytest.approx(net.res_cost, abs=1e-2)


def test_a_generator_that_is_not_controllable_holds_its_output_and_voltage(net):
    pp.create_gen(net, 30, 0.5, vm_pu=1.03, controllable=False)
    solution = solve_with_cvxpy(load(net))
    assert (solution.p_gen[1], solution.voltage[3]) == pytest.approx((0.5, 1.03))


def test_a_json_file_gives_the_same_feeder_as_its_net(net):
    assert_same_feeder(load(STORED), load(net), rtol=1e-12)
    assert pp.toolbox.nets_equal(net, small_net())  # loading has not changed it


def test_a_json_file_written_now_loads_too(net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_same_feeder(load(tmp_path / "net.json"), load(net), rtol=1e-12)


def test_a_json_file_imports_and_opens_nothing(tmp_path, monkeypatch):
    write(tmp_path, "", "named_by_the_file.py")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(STORED.read_bytes())
    document["_object"]["extra"] = {"_module": "named_by_the_file", "_class": "C", "_object": "{}"}
    assert len(load(write(tmp_path, json.dumps(document), "net.json")).bus_ids) == 9
    assert "named_by_the_file" not in sys.modules

    table = document["_object"]["bus"]
    table["_object"] = str(write(tmp_path, table["_object"], "elsewhere.json"))
    with pytest.raises(InputError, match="bus table is not as"):
        load(write(tmp_path, json.dumps(document), "net.json"))


@pytest.mark.parametrize(
    ("table", "column", "value", "report"),
    [
        ("line", "df", 1.0, "MVA limits at nominal voltage: line 7 and line 5"),
        ("line", "max_loading_percent", np.nan, "100% of the rating: line 7"),
        ("bus", "min_vm_pu", np.nan, "0.9 to 1.1 pu: bus 10"),
        ("impedance", "in_service", False, "no path to a substation.*: 70.*with them: sgen 2"),
        ("impedance", "rtf_pu", 0.5, "Asymmetric impedances.*impedance 0"),
        ("load", "const_z_p_percent", 50.0, "depend on voltage.*load 0 and load 1"),
        ("sgen", "controllable", False, "costs of elements that are not controllable: sgen 6"),
        ("sgen", "controllable", True, "Missing limits.*: sgen 2"),
        ("sgen", "controllable", True, "are free: sgen 2"),
        ("storage", "controllable", True, "energy limits of storage: storage 0"),
        ("ext_grid", "controllable", True, "10 stays at its set point.*free_voltage=True"),
        ("trafo", "tap_dependency_table", True, "tap tables.*trafo 4"),
        ("trafo", "tap_changer_type", None, "has no effect: trafo 4"),
        ("trafo", "tap_changer_type", "Tabular", "no table has no effect: trafo 4"),
        ("trafo", "tap_neutral", np.nan, "no neutral position has no effect: trafo 4"),
        ("trafo3w", "tap_at_star_point", True, "pandapower ignores it.*trafo3w 0"),
        ("sgen", "max_p_mw", 0.1, "runopp would clip.*: sgen 2"),
        ("poly_cost", "cp0_eur", 7.0, "runopp drops beside pwl_cost: ext_grid 3"),
    ],
)
def test_what_is_assumed_or_left_out_is_reported(net, table, column, value, report):
    net[table][column] = value
    with pytest.warns(InputWarning, match=report):
        load(net)


@pytest.mark.parametrize(
    ("options", "report"),
    [
        ({"slack": True, "controllable": False}, "runopp would fix it at p_mw: gen 0"),
        ({"slack": True}, "10 stays at its set point"),
        ({"controllable": False, "scaling": 0.5}, "scaling applies to a fixed gen.*: gen 0"),
        ({}, "does not hold a PV bus.*: gen 0"),
    ],
)
def test_a_gen_that_is_read_otherwise_than_in_pandapower_is_reported(net, options, report):
    pp.create_gen(net, 10 if "slack" in options else 30, 0.5, vm_pu=1.02, **options)
    with pytest.warns(InputWarning, match=report):
        load(net)


@pytest.mark.parametrize("table", ["load", "storage"])
@pytest.mark.parametrize("term", ["cp2_eur_per_mw2", "cp0_eur", "piecewise", None])
def test_a_consumer_s_cost_keeps_its_sign_and_says_where_runopp_differs(net, table, term):
    net[table]["controllable"], net[table]["min_p_mw"], net[table]["max_p_mw"] = True, 0.0, 2.0
    if term == "piecewise":
        pp.create_pwl_cost(net, 0, table, [[0, 1, -40], [1, 2, -10]])
    else:
        pp.create_poly_cost(net, 0, table, -40.0, **({term: 3.0} if term else {}))
    feeder, notes = with_notes(load, net)
    own = np.array(feeder.gen_ids) == f"{table} 0"
    assert feeder.gen_cost[own].max() == 40
    assert feeder.gen_cost_quadratic[own].sum() == (3 if term == "cp2_eur_per_mw2" else 0)
    assert feeder.fixed_cost == (10 if term == "cp0_eur" else 7)
    assert (f"piecewise terms: {table} 0" in notes) == (term is not None)


def test_an_impedance_is_rated_as_in_pandapowers_opf():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_impedance(net, 0, 1, 0.0, 1e-3, sn_mva=1.0)
    pp.create_load(net, 1, 2.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 3.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, **limits), "ext_grid", 50.0)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0, controllable=True, **limits), "sgen", 90.0)
    assert solve_with_cvxpy(load(net)).cost == pytest.approx(50 + 90)


def test_unknown_tables_and_options_are_reported_in_a_net_and_in_its_file(net, tmp_path):
    net["heat_pump"], net["nothing"] = net.load.copy(), net.load.iloc[:0]
    pp.set_user_pf_options(net, tdpf=True, run_control=False, numba=False, next_year=1)
    pp.to_json(net, str(tmp_path / "net.json"))
    for source in (net, tmp_path / "net.json"):
        _, notes = with_notes(load, source)
        assert "no place for: heat_pump." in notes and "applies: tdpf and next_year." in notes


def test_broken_costs_are_refused_with_the_way_to_load_without_them(net):
    net.pwl_cost.at[0, "points"] = [[0, 0.6, 70], [0.6, 1.0, 20]]
    with pytest.raises(InputError, match=r"must be convex.*costs=False"):
        load(net)
    assert load(net, costs=False).gen_cost.tolist() == [1, 0, 1, 0]


def test_elements_outside_the_model_are_reported(net):
    pp.create_dcline(net, 30, 70, 0.1, 1.0, 0.0, 1.0, 1.0)
    net.bus.loc[60, "in_service"] = False
    with pytest.warns(InputWarning) as reports:
        load(net)
    text = "\n".join(str(report.message) for report in reports)
    assert "does not have: dcline 0" in text and "bus is out of service: load 1" in text


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("switch", "closed", True, "form a loop"),
        ("ext_grid", "in_service", False, "no substation"),
        ("line", "max_i_ka", -1.0, "^Line 7 has flow_limit"),
        ("trafo", "max_loading_percent", -1.0, "^Trafo 4 has flow_limit"),
        ("line", "length_km", np.nan, "line 7 has no length_km"),
        ("line", "length_km", "2,5", "length_km of line 7 is '2,5'"),
        ("line", "in_service", "no", "line 7 has in_service = 'no'"),
        ("load", "bus", 99, "load 0 has bus = 99"),
        ("bus", "vn_kv", 0.0, "bus 21 has vn_kv = 0"),
        ("trafo", "vkr_percent", 50.0, "trafo 4 has vkr_percent = 50"),
    ],
)
def test_a_net_that_cannot_be_right_is_refused_with_the_cause(net, table, column, value, cause):
    net[table][column] = value
    with pytest.raises(InputError, match=cause):
        load(net)
