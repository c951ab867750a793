"""The angles and currents of a power flow."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder


@pytest.mark.filterwarnings("ignore")
def test_angles_and_currents_are_pandapowers_but_for_a_transformers_shift():
    pp = pytest.importorskip("pandapower")
    net, cable = pp.create_empty_network(sn_mva=5.0), "NA2XS2Y 1x95 RM/25 12/20 kV"
    pp.create_buses(net, 5, [110, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_lines(net, [1, 3, 2], [2, 2, 4], [3.0, 8.0, 5.0], cable)  # one is written backwards
    pp.create_loads(net, [2, 3], [2.0, 1.5], [0.6, -0.4])  # bus 4 draws only charging current
    feeder = ldfjax.load(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-10, calculate_voltage_angles=True)

    state = ldfjax.power_flow(feeder, 0.0, 0.0)
    shift = net.trafo.shift_degree[0] * np.array([0, 1, 1, 1, 1])
    assert_allclose(state.angle - shift, net.res_bus.va_degree, atol=1e-7)
    order = [feeder.branch_ids.index(label) for label in (0, 1, 2, "trafo 0")]
    at_from, at_to = np.array([state.current, state.current_to])[:, order] / 3**0.5
    line, trafo = net.res_line, net.res_trafo
    assert_allclose(at_from / [20, 20, 20, 110], [*line.i_from_ka, *trafo.i_hv_ka], atol=1e-9)
    assert_allclose(at_to / 20, [*line.i_to_ka, *trafo.i_lv_ka], atol=1e-9)


def test_the_phasors_obey_ohms_law_on_every_branch_of_a_forest():
    feeder = random_feeder(0, 12, substations=2, shuffle=True, reverse=True, taps=True)
    state, tree = jax.device_get(ldfjax.power_flow(feeder, 0.1, 0.02)), feeder.tree
    phasor = state.voltage * np.exp(1j * np.radians(state.angle))
    behind_tap = phasor[tree.start] / feeder.tap
    current = (behind_tap - phasor[tree.end]) / (feeder.r + 1j * feeder.x) * feeder.base_mva
    assert_allclose(behind_tap * current.conj(), state.p_flow + 1j * state.q_flow, atol=1e-9)
    assert_allclose([state.current * feeder.tap, state.current_to], [abs(current)] * 2, rtol=1e-8)
    assert not state.angle[tree.roots].any()
