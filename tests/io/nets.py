"""A pandapower net for the tests of its reader."""

import pytest

pp = pytest.importorskip("pandapower")

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def small_net():
    """A net with every kind of branch, and indices that are not positions. tests/data has it."""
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
