"""Seeded pandapower nets that hold every element that `load` accepts.

All have the same number of buses, branches and generators, so that they share compiled programs.
"""

import numpy as np
import pandas as pd

from tests.io.nets import CABLE, pp

TAPS = range(-3, 4)


def random_net(seed):
    rng = np.random.default_rng(seed)
    net = pp.create_empty_network(sn_mva=rng.choice([1.0, 10.0]), f_hz=rng.choice([50.0, 60.0]))
    _add_branches(net, rng)
    _add_tap_tables(net, rng)
    _add_injections(net, rng)
    for table in ("line", "trafo", "trafo3w"):
        net[table]["max_loading_percent"] = rng.uniform(60, 120, len(net[table]))
    net.line["temperature_degree_celsius"] = rng.uniform(0, 80, len(net.line))
    pp.set_user_pf_options(
        net,
        consider_line_temperature=bool(rng.integers(2)),
        enforce_p_lims=bool(rng.integers(2)),
        switch_rx_ratio=rng.uniform(0.5, 3),
        trafo_loading=["current", "current", "power"][seed % 3],
        trafo_model=["t", "pi"][rng.integers(2)],
        trafo3w_losses=["hv", "mv", "lv", "star"][rng.integers(4)],
    )
    return net


def _add_branches(net, rng):
    def near_and_new(kv=20.0):
        return rng.choice(net.bus.index[net.bus.vn_kv == 20]), pp.create_bus(net, kv)

    def tap(*sides):
        position = {"tap_side": rng.choice(sides), "tap_pos": rng.choice(TAPS), "tap_neutral": 0}
        step = {"tap_step_percent": 1.25, "tap_step_degree": rng.choice([0.0, 30.0])}
        return position | step | {"tap_changer_type": "Ratio"}

    grid, busbar = pp.create_bus(net, 110.0), pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, grid, vm_pu=rng.uniform(0.98, 1.04))
    position = rng.choice(TAPS)
    for _ in range(2):  # side by side
        pp.create_transformer(net, grid, busbar, "25 MVA 110/20 kV", tap_pos=position)
    for _ in range(5):
        derating = {"df": rng.uniform(0.7, 1), "parallel": rng.integers(1, 3)}
        pp.create_line(
            net, *rng.permutation(near_and_new()), rng.uniform(0.5, 5), CABLE, **derating
        )
    pp.create_line(net, *net.line.loc[0, ["to_bus", "from_bus"]], 4.0, "149-AL1/24-ST1A 20.0")
    pp.create_impedance(net, *near_and_new(), 0.005, 0.01, 5.0, gf_pu=0.001, bf_pu=0.01, gt_pu=0.0)
    pp.create_switch(net, *near_and_new(), "b", z_ohm=0.2, in_ka=0.3)
    pp.create_switch(net, *near_and_new(), "b")
    for rated in ((20.0, 0.4), (20.0, 0.4), rng.uniform([19, 0.39], [21, 0.42])):
        tests = rng.uniform([0.5, 4, 0.5, 0.2], [2, 7, 1.5, 0.4])
        pp.create_transformer_from_parameters(
            net, *near_and_new(0.4), 1.0, *rated, *tests, **tap("hv", "lv"),
            parallel=rng.integers(1, 3), df=rng.uniform(0.8, 1),
        )  # fmt: skip
    for _ in range(2):
        pp.create_transformer3w_from_parameters(
            net, *near_and_new(10.0), pp.create_bus(net, 0.4), 20.5, 10.2, 0.41, 4, 3, 1,
            6, 7, 8, 0.5, 0.6, 0.7, 2, 0.06, **tap("hv", "mv", "lv"),
            tap_at_star_point=bool(rng.integers(2)),
        )  # fmt: skip
    net.line["g_us_per_km"] = rng.uniform(0, 5, len(net.line))
    pp.create_switch(net, 6, pp.create_line(net, busbar, 6, 9.0, CABLE), "l", closed=False)
    pp.create_line(net, busbar, 5, 1.0, CABLE, in_service=False)

    second, town = pp.create_buses(net, 2, 10.0)  # a feeder of its own, behind a slack gen
    pp.create_gen(net, second, 0.0, vm_pu=rng.uniform(0.98, 1.04), slack=True)
    pp.create_line(net, second, town, 2.0, CABLE)


def _add_tap_tables(net, rng):
    """One transformer of each kind gets ratios and impedances that no formula gives."""
    rows = []
    for label, (table, index) in enumerate((("trafo", 3), ("trafo3w", 1))):
        net[table].loc[index, ["tap_dependency_table", "id_characteristic_table"]] = True, label
        tests = net[table].filter(regex=r"^vkr?_(.v_)?percent").loc[index]
        for step in TAPS:
            ratio = {"voltage_ratio": rng.uniform(0.96, 1.04), "angle_deg": rng.uniform(-2, 2)}
            rows.append({"id_characteristic": label, "step": step, **ratio})
            rows[-1] |= dict(tests * rng.uniform(0.9, 1.1))
    net["trafo_characteristic_table"] = pd.DataFrame(rows)


def _add_injections(net, rng):
    def anywhere():
        return rng.choice(net.bus.index[1:])

    def power():
        return rng.uniform([0.02, -0.03], [0.2, 0.08])

    fused = net.switch.loc[1, ["bus", "element"]].tolist()
    for bus in [*net.bus.index[1:], anywhere(), anywhere(), anywhere()]:
        shares = [30, 20, 50, 10] if bus in fused else rng.choice([0, 0, 20, 50], 4)
        names = [f"const_{kind}_{part}_percent" for kind in "zi" for part in "pq"]
        dependence = dict(zip(names, shares, strict=True))
        pp.create_load(net, bus, *power(), scaling=rng.uniform(0.5, 1), **dependence)
    pp.create_load(net, anywhere(), 9.0, const_z_p_percent=100, in_service=False)
    pp.create_load(net, 0, *power(), controllable=True, min_p_mw=0.0, max_p_mw=1.0)
    for controllable in (False, False, True):
        pp.create_sgen(net, anywhere(), *power(), controllable=controllable, max_p_mw=0.1)
    pp.create_storage(net, anywhere(), rng.uniform(-0.1, 0.1), 1.0, q_mvar=0.02, scaling=0.8)
    limits = {"min_q_mvar": -9.0, "max_q_mvar": 9.0}  # its default of 1e9 rounds runpp's result
    pp.create_gen(net, net.trafo.lv_bus[2], 0.2, vm_pu=1.0, controllable=False, **limits)
    pp.create_motor(net, anywhere(), 0.1, 0.85, efficiency_percent=90, loading_percent=80)
    pp.create_ward(net, anywhere(), *power(), *power())
    pp.create_asymmetric_load(net, anywhere(), 0.03, 0.01, 0.02, 0.01)
    pp.create_asymmetric_sgen(net, anywhere(), 0.02, 0.0, 0.01, 0.0, 0.01)

    bus = anywhere()
    pp.create_shunt(net, bus, -0.05, 0.001, net.bus.vn_kv[bus] * 1.05, step=2, max_step=3)
    table = {"step_dependency_table": True, "id_characteristic_table": 1}
    pp.create_shunt(net, anywhere(), -0.01, step=rng.integers(1, 4), max_step=3, **table)
    steps = {"step": [1, 2, 3], "q_mvar": [-0.03, -0.1, -0.12], "p_mw": [0.001, 0.002, 0.004]}
    net["shunt_characteristic_table"] = pd.DataFrame(steps | {"id_characteristic": 1})
