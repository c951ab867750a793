"""pandapower nets. Expected values come from pandapower's own power flow and OPF, or by hand."""

import copy
import json
import sys

import jax
import numpy as np
import pytest

from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError, InputWarning, load
from tests.io.feeder_files import DATA, assert_same_feeder, write

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")

# Nearly every net has something to report, and pandapower has warnings of its own.
pytestmark = pytest.mark.filterwarnings("ignore")

STORED = DATA / "pandapower-3.5.json"
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def small_net():
    """A net with every kind of branch, and indices that are not positions. STORED holds it."""
    net = pp.create_empty_network(sn_mva=5.0)
    for index, kv in {10: 110, 20: 20, 21: 20, 30: 20, 40: 20, 50: 10, 60: 0.4, 70: 20}.items():
        pp.create_bus(net, kv, f"Süd {index}", index, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 10, vm_pu=1.02, index=3, name="grid")
    pp.create_transformer(net, 10, 20, "25 MVA 110/20 kV", tap_pos=-1, index=4)
    pp.create_switch(net, 20, 21, "b", index=9)
    pp.create_line(net, 21, 30, 2.0, CABLE, index=7, name="main", max_loading_percent=80, df=0.9)
    pp.create_line(net, 40, 30, 3.0, CABLE, index=5, parallel=2)
    pp.create_line(net, 21, 40, 1.0, CABLE, index=8)
    pp.create_switch(net, 40, 8, "l", closed=False)
    pp.create_transformer3w_from_parameters(
        net, 40, 50, 60, 20.5, 10.2, 0.41, 4, 3, 1, 6, 7, 8, 0.5, 0.6, 0.7, 3, 0.2,
        tap_side="mv", tap_step_percent=1.5, tap_neutral=0, tap_pos=2, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_impedance(net, 30, 70, 0.01, 0.02, sn_mva=2.0)
    pp.create_load(net, 50, 2.0, 0.6, scaling=0.5)
    pp.create_load(net, 60, 0.3, 0.1)
    pp.create_load(net, 30, 9.0, in_service=False)
    pp.create_motor(net, 70, 0.2, 0.85, efficiency_percent=90, loading_percent=80)
    pp.create_shunt(net, 30, q_mvar=-0.1, vn_kv=21, step=2, max_step=2)
    pp.create_ward(net, 70, 0.1, 0.05, 0.02, 0.01)
    pp.create_storage(net, 30, 0.15, 1.0, q_mvar=0.05)
    pp.create_sgen(net, 70, 0.4, 0.1, scaling=0.5, index=2)
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(net, 40, 0.0, index=6, controllable=True, name="CHP", **limits)
    pp.create_poly_cost(net, 3, "ext_grid", 50.0, cp0_eur=7.0)
    pp.create_pwl_cost(net, 6, "sgen", [[0, 0.6, 20], [0.6, 1.0, 70]])
    return net


@pytest.fixture(scope="module")
def original():
    return small_net()


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def ac_voltages(feeder):
    """The voltages of the feeder's exact power flow, by sweeps of phasors over its tree."""
    f, tree = jax.device_get(feeder), feeder.tree
    drawn = (f.p_demand + 1j * f.q_demand) / f.base_mva
    fixed = (f.p_min == f.p_max) & (f.q_min == f.q_max)
    np.subtract.at(drawn, tree.gen_bus[fixed], (f.p_min[fixed] + 1j * f.q_min[fixed]) / f.base_mva)
    voltage = np.ones(len(drawn), complex)
    voltage[tree.roots] = f.v_slack
    forward = tree.direction == 1
    ratio, z = (
        np.where(forward, 1 / f.tap, f.tap),
        (f.r + 1j * f.x) * np.where(forward, 1, f.tap**2),
    )
    below = [(bus, tree.parent[bus], tree.feeding_branch[bus]) for bus in tree.order]
    below = below[len(tree.roots) :]
    for _ in range(30):
        current = np.conj(drawn / voltage)
        for bus, parent, branch in reversed(below):
            current[parent] += current[bus] * ratio[branch]
        for bus, parent, branch in below:
            voltage[bus] = voltage[parent] * ratio[branch] - z[branch] * current[bus]
    return dict(zip(f.bus_ids, np.abs(voltage), strict=True))


def assert_same_power_flow(net):
    """Without shunts, which are the one approximation, the feeder is the same circuit."""
    net.line[["c_nf_per_km", "g_us_per_km"]] = net.ward[["pz_mw", "qz_mvar"]] = 0.0
    net.trafo[["pfe_kw", "i0_percent"]] = net.trafo3w[["pfe_kw", "i0_percent"]] = 0.0
    net.shunt["in_service"] = False
    voltages = ac_voltages(load(net))
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    expected = net.res_bus.vm_pu.dropna().to_dict()
    assert {bus: voltages[bus] for bus in expected} == pytest.approx(expected, abs=1e-8)


def simbench_net(code):
    return pytest.importorskip("simbench").get_simbench_net(code)


@pytest.mark.parametrize(
    "make",
    [
        networks.mv_oberrhein,
        lambda: networks.create_cigre_network_mv("all"),
        networks.create_cigre_network_lv,
        networks.create_kerber_landnetz_kabel_1,
        lambda: simbench_net("1-MV-rural--0-sw"),
    ],
    ids=["mv_oberrhein", "cigre_mv", "cigre_lv", "kerber", "simbench"],
)
def test_a_published_net_keeps_its_buses_and_its_power_flow(make):
    net = make()
    feeder = load(net)
    assert feeder.bus_ids == tuple(net.bus.index)
    assert feeder.bus_names == tuple(net.bus.name)
    assert_same_power_flow(net)


@pytest.mark.parametrize(
    ("table", "changes"),
    [
        ("trafo", {}),
        ("trafo", {"tap_side": "lv", "vn_lv_kv": 21.0, "parallel": 2}),
        ("trafo", {"tap_step_degree": 40.0, "tap_pos": 5}),
        ("trafo", {"tap_changer_type": None}),
        ("trafo", {"tap_changer_type": "Ideal"}),
        ("trafo3w", {"tap_side": "hv"}),
        ("trafo3w", {"tap_side": "lv", "tap_at_star_point": True, "tap_step_degree": 0.0}),
        ("trafo3w", {"tap_side": "hv", "tap_at_star_point": True, "tap_step_degree": 0.0}),
        ("switch", {"z_ohm": 0.3}),
    ],
    ids=str,
)
def test_every_kind_of_branch_has_pandapowers_power_flow(net, table, changes):
    for column, value in changes.items():
        net[table][column] = value
    assert_same_power_flow(net)


def test_parallel_and_bypassed_branches_keep_the_power_flow(net):
    pp.create_line(net, 30, 20, 5.0, "149-AL1/24-ST1A 20.0", index=11)  # beside 7, over a switch
    pp.create_line(net, 20, 21, 1.0, CABLE, index=12)
    pp.create_switch(net, 21, 20, "b")
    with pytest.warns(InputWarning, match="closed switches bypass: 12"):
        assert "7 + 11" in load(net).branch_ids
    assert_same_power_flow(net)


def test_shunts_draw_what_they_draw_in_pandapower_at_1_pu(net):
    for table in ("load", "motor", "sgen", "storage"):
        net[table]["in_service"] = False
    net.ward[["ps_mw", "qs_mvar"]] = 0.0
    net.trafo3w["vn_hv_kv"], net.trafo["tap_pos"], net.ext_grid["vm_pu"] = 20.0, 0, 1.0
    net.trafo["vk_percent"], net.trafo["vkr_percent"] = 1e-3, 0.0  # so every voltage stays at 1 pu
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = net.impedance[["rft_pu", "xft_pu"]] = 1e-4
    net.impedance[["rtf_pu", "xtf_pu"]] = 1e-4
    feeder = load(net)
    pp.runpp(net, numba=False)
    totals = np.sum([feeder.p_demand, feeder.q_demand], axis=1)
    np.testing.assert_allclose(totals, net.res_ext_grid.iloc[0], rtol=1e-4)


def test_indices_limits_and_costs_are_the_users_own(net):
    feeder = load(net)
    assert feeder.bus_ids == (10, 20, 21, 30, 40, 50, 60, 70, "trafo3w 0")
    assert feeder.branch_ids[:3] == (7, 5, "trafo 4")
    assert feeder.gen_ids == ("ext_grid 3", "sgen 2", "sgen 6", "sgen 6", "storage 0")
    assert feeder.branch_names[:2] == ("main", "")
    assert feeder.gen_names == ("grid", "", "CHP", "CHP", "")
    cable = np.sqrt(3) * 20 * 0.252
    np.testing.assert_allclose(
        feeder.flow_limit, [cable * 0.72, cable * 2, 25, 4, 3, 1, np.inf, np.inf]
    )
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
        ("ext_grid", "controllable", True, "voltage stays at vm_pu.*ext_grid 3"),
        ("trafo", "tap_dependency_table", True, "tap tables.*trafo 4"),
        ("trafo", "tap_changer_type", None, "has no effect: trafo 4"),
    ],
)
def test_what_is_assumed_or_left_out_is_reported(net, table, column, value, report):
    net[table][column] = value
    with pytest.warns(InputWarning, match=report):
        load(net)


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
