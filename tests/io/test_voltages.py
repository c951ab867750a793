"""The exact power flow of what the readers give has the voltages of pandapower's `runpp`."""

import copy

import numpy as np
import pytest

from ldfjax import InputWarning, load, power_flow
from ldfjax.io.matpower import read_case
from ldfjax.io.stock import _case_folder
from tests.io.feeder_files import CASES, PUBLISHED
from tests.io.nets import CABLE, pp, small_net

networks = pytest.importorskip("pandapower.networks")

# Nearly every net has something to report, and pandapower has warnings of its own.
pytestmark = pytest.mark.filterwarnings("ignore")

# Between them they have taps, shunts, charging, several substations and several voltage levels.
STOCK = ["case4_dist", "case16ci", "case18", "case33bw", "case533mt_hi", "case1197"]
TOLERANCE = 1e-8  # pu


@pytest.fixture(scope="module")
def original():
    return small_net()


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def ac_voltages(feeder):
    """With every generator that is not fixed at rest, as in the nets and cases here."""
    ranges = np.array([[feeder.p_min, feeder.p_max], [feeder.q_min, feeder.q_max]])
    p_gen, q_gen = np.where(ranges[:, 0] == ranges[:, 1], ranges[:, 0], 0.0)
    state = power_flow(feeder, p_gen, q_gen, model="ac")
    assert state.ok
    return dict(zip(feeder.bus_ids, state.voltage.tolist(), strict=True))


def assert_same_voltages(net, feeder=None):
    voltages = ac_voltages(feeder or load(net))
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    expected = net.res_bus.vm_pu.dropna().to_dict()
    assert {bus: voltages[bus] for bus in expected} == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        networks.mv_oberrhein,
        lambda: networks.create_cigre_network_mv("all"),
        networks.create_cigre_network_lv,
        networks.create_kerber_landnetz_kabel_1,
        networks.simple_mv_open_ring_net,
        lambda: pytest.importorskip("simbench").get_simbench_net("1-MV-rural--0-sw"),
    ],
    ids=["mv_oberrhein", "cigre_mv", "cigre_lv", "kerber", "open_ring", "simbench"],
)
def test_a_published_net_keeps_its_buses_and_its_voltages(make):
    net = make()
    feeder = load(net)
    assert feeder.bus_ids == tuple(net.bus.index)
    assert feeder.bus_names == tuple(net.bus.name)
    assert_same_voltages(net, feeder)


def matpower_voltages(case):
    """Newton's method on the tables as they are, by the PYPOWER inside pandapower."""
    from pandapower.pypower.idx_brch import branch_cols
    from pandapower.pypower.makeYbus import makeYbus
    from scipy.sparse import bmat, diags
    from scipy.sparse.linalg import spsolve

    bus, gen, base = case["bus"].copy(), case["gen"], case["baseMVA"].item()
    labels = bus[:, 0].astype(int).tolist()
    position = {label: at for at, label in enumerate(labels)}
    branch = np.zeros((len(case["branch"]), branch_cols))
    branch[:, :11] = case["branch"][:, :11]
    branch[:, :2], bus[:, 0] = np.vectorize(position.get)(branch[:, :2]), range(len(bus))
    y = makeYbus(base, bus, branch)[0].tocsr()
    v, free = np.ones(len(bus), complex), np.flatnonzero(bus[:, 1] != 3)
    for row in gen[[bus[position[label], 1] == 3 for label in gen[:, 0]]]:
        v[position[row[0]]] = row[5]
    for _ in range(8):
        error = (v * np.conj(y @ v) + (bus[:, 2] + 1j * bus[:, 3]) / base)[free]
        own, other = diags(np.conj(y @ v)), diags(v) @ y.conj()
        by_re, by_im = (m.tocsr()[free][:, free] for m in (own + other, 1j * (own - other)))
        jacobian = bmat([[by_re.real, by_im.real], [by_re.imag, by_im.imag]], "csc")
        step = spsolve(jacobian, np.concatenate([error.real, error.imag]))
        v[free] -= step[: len(free)] + 1j * step[len(free) :]
    return dict(zip(labels, np.abs(v), strict=True))


@pytest.mark.parametrize("name", STOCK)
def test_a_stock_case_has_the_voltages_of_its_admittance_matrix(name):
    case = read_case((_case_folder() / f"{name}.m").read_bytes())
    assert ac_voltages(load(case)) == pytest.approx(matpower_voltages(case), abs=TOLERANCE)


@pytest.mark.parametrize("seed", range(3))
def test_taps_charging_and_shunts_of_a_random_case_are_as_in_its_admittance_matrix(seed):
    rng, case = np.random.default_rng(seed), dict(read_case((CASES / "clean.m").read_bytes()))
    case["bus"][:, 4:6] = rng.uniform(-0.3, 0.5, (6, 2))
    case["branch"][:, [4, 8]] = rng.uniform([0, 0.9], [0.05, 1.1], (5, 2))
    case["branch"][:, :2] = rng.permuted(case["branch"][:, :2], axis=1)
    assert ac_voltages(load(case)) == pytest.approx(matpower_voltages(case), abs=TOLERANCE)


SECOND_TAP = {"tap2_side": "lv", "tap2_pos": 3, "tap2_neutral": 0, "tap2_step_percent": 1.0}


@pytest.mark.parametrize(
    ("table", "changes"),
    [
        ("trafo", {}),
        ("trafo", {"tap_side": "lv", "vn_lv_kv": 21.0, "parallel": 2}),
        ("trafo", {"tap_step_degree": 40.0, "tap_pos": 5}),
        ("trafo", {"tap_changer_type": None}),
        ("trafo", {"tap_changer_type": "Ideal"}),
        ("trafo", {"tap_changer_type": "Tabular"}),
        ("trafo", {"tap_neutral": np.nan}),
        ("trafo", SECOND_TAP),
        ("trafo", SECOND_TAP | {"tap2_changer_type": "Ratio"}),
        ("trafo", {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.9}),
        ("trafo3w", {"tap_side": "hv"}),
        ("trafo3w", {"loss_side": "mv"}),
        ("trafo3w", {"tap_side": "lv", "tap_at_star_point": True, "tap_step_degree": 0.0}),
        ("trafo3w", {"tap_side": "hv", "tap_at_star_point": True, "tap_step_degree": 0.0}),
        ("impedance", {"gf_pu": 0.01, "bf_pu": 0.03, "gt_pu": 0.02, "bt_pu": -0.05}),
        ("switch", {"z_ohm": 0.3}),
    ],
    ids=str,
)
def test_every_kind_of_branch_has_pandapowers_voltages(net, table, changes):
    for column, value in changes.items():
        net[table][column] = value
    assert_same_voltages(net)


@pytest.mark.parametrize(
    "options",
    [
        {"consider_line_temperature": True},
        {"switch_rx_ratio": 0.1},
        {"trafo_model": "pi"},
        {"trafo3w_losses": "lv"},
        {"trafo3w_losses": "star"},
        {"neglect_open_switch_branches": True},
    ],
    ids=str,
)
def test_the_options_of_a_net_apply_as_in_runpp(net, options):
    net.line["temperature_degree_celsius"], net.switch["z_ohm"] = 70.0, 0.3
    pp.set_user_pf_options(net, **options)
    assert_same_voltages(net)


@pytest.mark.parametrize("dead", [False, True], ids=["live", "dead"])
@pytest.mark.parametrize("opened", [None, "near", "far"])
def test_branches_that_end_at_an_open_switch_or_a_dead_bus_draw_what_they_do(net, opened, dead):
    ends = [pp.create_bus(net, kv, in_service=not dead) for kv in (20.0, 0.4, 110.0, 20.0)]
    branches = [
        ("l", pp.create_line(net, 30, ends[0], 20.0, CABLE)),
        ("t", pp.create_transformer(net, 30, ends[1], "0.63 MVA 20/0.4 kV", tap_pos=2)),
        ("t", pp.create_transformer(net, ends[2], 30, "25 MVA 110/20 kV", tap_pos=5)),
    ]
    pp.create_impedance(net, 30, ends[3], 0.01, 0.02, 2.0, bf_pu=0.1, bt_pu=0.1)
    net.bus.loc[60, "in_service"] = not dead
    if opened:
        pp.create_switch(net, 60, 0, "t3", closed=False)
        for (kind, element), far in zip(branches, ends, strict=False):
            pp.create_switch(net, 30 if opened == "near" else far, element, kind, closed=False)
    assert_same_voltages(net)


def test_parallel_and_bypassed_branches_keep_the_voltages(net):
    pp.create_line(net, 30, 20, 5.0, "149-AL1/24-ST1A 20.0", index=11)  # beside 7, over a switch
    pp.create_line(net, 20, 21, 1.0, CABLE, index=12)
    pp.create_switch(net, 21, 20, "b")
    with pytest.warns(InputWarning, match="closed switches bypass: 12"):
        assert "7 + 11" in load(net).branch_ids
    assert_same_voltages(net)


def test_a_net_that_went_through_to_mpc_keeps_its_voltages(tmp_path):
    from pandapower.converter.matpower import to_mpc

    net = networks.create_kerber_landnetz_kabel_1()
    net.trafo["leakage_reactance_ratio_hv"], net.trafo["vn_hv_kv"] = 0.9, 10.4
    pp.create_line(net, 2, 9, 1.0, CABLE, in_service=False)
    to_mpc(net, str(tmp_path / "net.mat"), init="flat")
    voltages = ac_voltages(load(tmp_path / "net.mat"))
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    np.testing.assert_allclose(list(voltages.values()), net.res_bus.vm_pu, atol=TOLERANCE, rtol=0)


def test_a_hot_line_has_the_voltage_that_runpp_gives():
    assert ac_voltages(load(PUBLISHED / "hot_line.json"))[1] == pytest.approx(0.941, abs=5e-4)


def test_the_capacitors_of_case18_do_not_shrink_with_its_demand():
    case = dict(read_case((_case_folder() / "case18.m").read_bytes()))
    feeder = load(case)
    light = feeder.replace(p_demand=0.3 * feeder.p_demand, q_demand=0.3 * feeder.q_demand)
    case["bus"][:, 2:4] *= 0.3
    assert ac_voltages(light) == pytest.approx(matpower_voltages(case), abs=TOLERANCE)
    assert max(ac_voltages(light).values()) == pytest.approx(1.140, abs=5e-4)
