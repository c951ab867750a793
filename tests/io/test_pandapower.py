"""pandapower nets. Expected values come from pandapower's own OPF, or by hand."""

import copy
import json
import sys

import numpy as np
import pandas as pd
import pytest

from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError, InputWarning, load, read_storage
from tests.io.feeder_files import DATA, assert_same_feeder, with_notes, write
from tests.io.nets import CABLE, pp, small_net

# Nearly every net has something to report, and pandapower has warnings of its own.
pytestmark = pytest.mark.filterwarnings("ignore")

CURVE = ["reactive_capability_curve", "id_q_capability_characteristic"]
STORED = DATA / "pandapower-3.5.json"


@pytest.fixture(scope="module")
def original():
    return small_net()


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def pair():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1.0, CABLE)
    return net


def test_indices_limits_and_costs_are_the_users_own(net):
    feeder = load(net)
    assert feeder.bus_ids == (10, 20, 21, 30, 40, 50, 60, 70, "trafo3w 0")
    assert feeder.branch_ids[:3] == (7, 5, "trafo 4")
    assert feeder.gen_ids == ("ext_grid 3", "sgen 2", "sgen 6", "sgen 6", "storage 0")
    assert feeder.branch_names[:2] == ("main", "")
    assert feeder.gen_names == ("grid", "", "CHP", "CHP", "")
    cable = np.sqrt(3) * 20 * 0.252
    # A winding carries its rated current, on the star's side of the tap if that is higher.
    windings = 4 - 0.0088, 3 * 1.03, 1
    limits = [cable * 0.72, cable * 2, 25, *windings, 2, np.inf]
    np.testing.assert_allclose(feeder.flow_limit, limits, atol=1e-4)
    assert set(feeder.rating_kinds) == {"current"}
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
        ("line", "max_loading_percent", np.nan, "100% of the rating: line 7"),
        ("bus", "min_vm_pu", np.nan, "0.9 to 1.1 pu: bus 10"),
        ("impedance", "in_service", False, "no path to a substation.*: 70.*with them: sgen 2"),
        ("load", "controllable", True, "are free: load 0 and load 1"),
        ("sgen", "controllable", False, "costs of elements that are not controllable: sgen 6"),
        ("sgen", "controllable", True, "Missing limits.*: sgen 2"),
        ("sgen", "controllable", True, "are free: sgen 2"),
        ("ext_grid", "controllable", True, "10 stays at its set point.*free_voltage=True"),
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


@pytest.mark.parametrize("term", ["cp2_eur_per_mw2", "cp0_eur", "piecewise", None])
def test_a_consumer_s_cost_keeps_its_sign_and_says_where_runopp_differs(net, term):
    net.load["controllable"], net.load["min_p_mw"], net.load["max_p_mw"] = True, 0.0, 2.0
    if term == "piecewise":
        pp.create_pwl_cost(net, 0, "load", [[0, 1, -40], [1, 2, -10]])
    else:
        pp.create_poly_cost(net, 0, "load", -40.0, **({term: 3.0} if term else {}))
    feeder, notes = with_notes(load, net)
    own = np.array(feeder.gen_ids) == "load 0"
    assert feeder.gen_cost[own].max() == 40
    assert feeder.gen_cost_quadratic[own].sum() == (3 if term == "cp2_eur_per_mw2" else 0)
    assert feeder.fixed_cost == (10 if term == "cp0_eur" else 7)
    assert ("piecewise terms: load 0" in notes) == (term is not None)


def test_an_impedance_is_rated_as_in_pandapowers_opf():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_impedance(net, 0, 1, 0.0, 1e-3, sn_mva=1.0)
    pp.create_load(net, 1, 2.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 3.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, **limits), "ext_grid", 50.0)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0, controllable=True, **limits), "sgen", 90.0)
    assert solve_with_cvxpy(load(net)).cost == pytest.approx(50 + 90)


def test_unknown_tables_and_options_are_refused_in_a_net_and_in_its_file(net, tmp_path):
    plain = load(net)
    net["heat_pump"], net["nothing"] = net.load.copy(), net.load.iloc[:0]
    net["weather"] = pd.DataFrame({"wind": [3.0]})
    pp.set_user_pf_options(net, tdpf=True, distributed_slack=False, numba=False, next_year=1)
    pp.to_json(net, str(tmp_path / "net.json"))
    for source in (net, tmp_path / "net.json"):
        with pytest.raises(InputError, match=r"\(--ignore tdpf,next_year,heat_pump\)"):
            load(source)
        feeder, notes = with_notes(load, source, ignore=["tdpf", "next_year", "heat_pump"])
        assert_same_feeder(feeder, plain, rtol=1e-12)
        assert "describe no element: weather." in notes


def setting(table, column, value):
    def change(net):
        net[table][column] = value

    return change


def rated_switches_side_by_side(net):
    pp.create_switch(net, 20, 21, "b", in_ka=0.1)


@pytest.mark.parametrize(
    ("change", "name", "element"),
    [
        (lambda net: pp.create_dcline(net, 30, 70, 5.0, 1.0, 0.0, 1.0, 1.0), "dcline", "dcline 0"),
        (lambda net: pp.create_xward(net, 30, 1, 1, 1, 1, 0.1, 1, 1.02), "xward", "xward 0"),
        (lambda net: pp.create_svc(net, 30, 1.0, -10.0, 1.0, 90.0), "svc", "svc 0"),
        (
            lambda net: pp.control.DiscreteTapControl(net, 4, 0.99, 1.01),
            "controller",
            "controller 0",
        ),
        (setting("impedance", "rtf_pu", 0.5), "asymmetry", "impedance 0"),
        (setting("sgen", CURVE, [True, 0]), "capability_curve", "sgen 6"),
        (setting("trafo", "tap_dependent_impedance", True), "tap_dependent_impedance", "trafo 4"),
        (rated_switches_side_by_side, "switch_rating", "switch 11"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_modelled_is_refused_unless_it_is_ignored(net, change, name, element):
    plain = load(net)
    change(net)
    with pytest.raises(InputError, match=rf"\({element}\).*ignore=\['{name}'\]"):
        load(net)
    assert_same_feeder(load(net, ignore=[name]), plain)


def test_the_flag_of_a_capability_curve_means_nothing_without_a_curve(net):
    plain = load(net)
    net.sgen["reactive_capability_curve"] = True
    assert_same_feeder(load(net), plain)


def test_controllable_storage_is_refused_unless_it_is_left_out(net):
    pp.create_storage(net, 30, 0.0, 1.0, controllable=True)
    with pytest.raises(InputError, match=r"read_storage.*\(storage 1\).*--ignore storage"):
        load(net)
    assert load(net, ignore=["storage"]).gen_ids == ("ext_grid 3", "sgen 2", "sgen 6", "sgen 6")


def test_ignore_leaves_out_nothing_that_is_modelled(net):
    with pytest.raises(InputError, match="cannot leave out sgen"):
        load(net, ignore=["sgen"])


def test_a_controllable_load_with_no_costs_is_served():
    net = pair()
    pp.create_load(net, 1, 2.0, controllable=True, min_p_mw=0.0, max_p_mw=3.0)
    assert solve_with_cvxpy(load(net)).p_gen == pytest.approx([2, -2])


def test_a_switch_that_carries_less_than_its_line_sets_the_limit():
    net = pair()
    pp.create_switch(net, 1, 0, "l", in_ka=0.1)
    assert load(net).flow_limit[0] == pytest.approx(np.sqrt(3) * 20 * 0.1)


def test_loads_keep_their_own_dependence_on_voltage_unless_runpp_pools_it():
    net = pair()
    pp.create_load(net, 1, 3.0, 1.0, const_z_p_percent=100, const_i_q_percent=40)
    pp.create_load(net, 1, 1.0, 1.0)
    pp.create_sgen(net, 1, 2.0)
    pooled, notes = with_notes(load, net)
    assert (pooled.const_z_p[1], pooled.const_i_q[1]) == pytest.approx((0.5 * 2 / 4, 0.2))
    assert "ignore=['pooling']" in notes
    own = load(net, ignore=["pooling"])
    assert (own.const_z_p[1], own.const_i_q[1]) == pytest.approx((3 / 4, 0.2))
    pp.set_user_pf_options(net, voltage_depend_loads=False)
    assert not load(net).const_z_p.any()


@pytest.mark.parametrize(
    ("name", "second"),
    [
        ("pooling", lambda net: pp.create_sgen(net, 1, 0.0, 0.5)),
        ("pooling", lambda net: pp.create_load(net, 2, 1.0)),
        ("voltage_dependence", setting("load", "controllable", True)),
    ],
)
def test_a_dependence_on_voltage_that_no_share_of_demand_gives_is_refused(name, second):
    net = pair()
    pp.create_switch(net, 1, pp.create_bus(net, 20.0), "b")
    pp.create_load(net, 1, 1.0, const_z_p_percent=100, const_z_q_percent=100)
    second(net)
    with pytest.raises(InputError, match=f"--ignore {name}"):
        load(net)
    assert load(net, ignore=[name]).const_z_p[1] == (name == "pooling")


def test_a_tap_that_its_table_lacks_is_refused(net):
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = True, 0
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": [0], "step": [0]})
    with pytest.raises(InputError, match="trafo 4 is at step -1 of characteristic 0"):
        load(net)


def test_a_battery_leaves_its_reactive_power_in_the_feeder(net):
    limits = {"min_q_mvar": -0.1, "max_q_mvar": 0.3, "min_p_mw": -1.0, "max_p_mw": 1.0}
    pp.create_storage(net, 40, 0.0, 2.0, controllable=True, **limits)
    feeder = load(net, storage=False)
    assert feeder.gen_ids[-2:] == ("storage 0 inverter", "storage 1 inverter")
    ranges = [getattr(feeder, name)[-2:] for name in ("p_min", "p_max", "q_min", "q_max")]
    np.testing.assert_allclose(ranges, [[0, 0], [0, 0], [-0.05, -0.3], [-0.05, 0.1]])


@pytest.mark.parametrize("efficiency", [0.95, 95.0])
def test_simbenchs_batteries_have_their_losses(net, efficiency):
    net.storage["efficiency_percent"] = efficiency
    net.storage["self-discharge_percent_per_day"] = 0.13
    storage = read_storage(net)
    assert storage.efficiency[0] == pytest.approx(0.95)
    assert (1 - storage.self_discharge[0]) ** 24 == pytest.approx(0.9987)


def test_the_cost_of_a_battery_is_refused_unless_it_is_ignored(net):
    pp.create_poly_cost(net, 0, "storage", 5.0)
    with pytest.raises(InputError, match="--ignore storage_cost"):
        read_storage(net)
    assert read_storage(net, ignore=["storage_cost"]).ids == ("storage 0",)


def test_broken_costs_are_refused_with_the_way_to_load_without_them(net):
    net.pwl_cost.at[0, "points"] = [[0, 0.6, 70], [0.6, 1.0, 20]]
    with pytest.raises(InputError, match=r"must be convex.*costs=False"):
        load(net)
    assert load(net, costs=False).gen_cost.tolist() == [1, 0, 1, 0]


def test_elements_at_a_bus_out_of_service_are_reported(net):
    net.bus.loc[60, "in_service"] = False
    with pytest.warns(InputWarning, match="bus is out of service: load 1"):
        load(net)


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
        ("shunt", "step_dependency_table", True, "shunt 0 has no id_characteristic_table"),
        ("bus", "vn_kv", 0.0, "bus 21 has vn_kv = 0"),
        ("trafo", "vkr_percent", 50.0, "trafo 4 has vkr_percent = 50"),
    ],
)
def test_a_net_that_cannot_be_right_is_refused_with_the_cause(net, table, column, value, cause):
    net[table][column] = value
    with pytest.raises(InputError, match=cause):
        load(net)
