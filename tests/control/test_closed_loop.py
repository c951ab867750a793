"""`power_flow(control=...)`, against two buses in closed form and against pandapower."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import ldfjax
from ldfjax import InputError, Status, volt_var, volt_watt
from ldfjax.layer.krylov import gmres

R, X = 0.05, 0.1
WIDTHS = np.array([0.06, 1e-2, 1e-3, 1e-4])


def pair(demand=1.0):
    return ldfjax.Feeder.build(
        bus_ids=[1, 2], slack_bus=1, p_demand=jnp.asarray(demand)[..., None] * np.array([0.0, 1]),
        branch_from=[1], branch_to=[2], r=R, x=X, gen_bus=[1, 2], gen_cost=50.0,
    )  # fmt: skip


def voltage_by_hand(p, q):
    """At the end of the line, where p and q are drawn."""
    half = 0.5 - R * p - X * q
    return np.sqrt(half + np.sqrt(half**2 - (R**2 + X**2) * (p**2 + q**2)))


def equilibrium_by_hand(demand, width, corner=0.98):
    def disagreement(q):
        curve = np.interp(voltage_by_hand(demand, -q), [corner - width, corner], [0.44, 0])
        return q - curve

    return brentq(disagreement, -0.1, 0.5, xtol=1e-15)


def supported(demand, width, corner=0.98):
    def control(voltage):
        return 0.0, volt_var(voltage, v1=corner - width, v2=corner)

    return ldfjax.power_flow(pair(demand), 0.0, 0.0, control=control)


def test_steep_curves_settle_where_plain_iteration_oscillates():
    demands = np.array([0.1, 0.7, 1.0, 3.0])  # in the deadband, twice on the ramp, and beyond it
    state = jax.jit(jax.vmap(supported, (None, 0)))(demands, WIDTHS)
    expected = [[equilibrium_by_hand(demand, width) for demand in demands] for width in WIDTHS]
    assert_allclose(state.q_gen[..., 1], expected, atol=1e-10)
    assert_allclose(
        state.voltage[..., 1], voltage_by_hand(demands, -np.array(expected)), atol=1e-10
    )
    q = [0.0]
    for _ in range(4):
        q.append(np.interp(voltage_by_hand(0.7, -q[-1]), [0.97, 0.98], [0.44, 0]))
    assert q[1:] == [0.44, 0, 0.44, 0]


def test_derivatives_reach_the_control_and_the_feeder_in_both_modes_and_to_second_order():
    def output(x):
        return supported(*x).q_gen[1]

    def slopes(x):
        return jax.jvp(jax.value_and_grad(output), (x,), (jnp.array([1.0, 0, 0]),))

    def differences(x, function, h):
        return np.array([(function(x + d) - function(x - d)) / (2 * h) for d in h * np.eye(3)])

    def gradient(x):
        return differences(x, lambda x: equilibrium_by_hand(*x), 1e-6)

    x = np.array([0.7, 0.01, 0.98])
    (_, reverse), (forward, second) = jax.jit(slopes)(x)
    assert_allclose(reverse, gradient(x), rtol=1e-6)
    assert_allclose(forward, gradient(x)[0], rtol=1e-6)
    assert_allclose(second, differences(x, gradient, 1e-4)[0], rtol=1e-3)


def test_each_scenario_has_a_status_and_a_failure_spoils_no_gradient_in_float32():
    def total(corner):
        def control(voltage):
            # Above 1.03 pu a relay takes 2 MVAr, which brings the voltage far below that again.
            relay = jnp.where(voltage > 1.03, -2.0, 0.0)
            return None, volt_var(voltage, v1=corner - 1e-3, v2=corner) + relay

        feeder = pair(np.array([0.9, 50.0, np.nan, 0.0], np.float32))
        p_gen = np.array([[0, 0.2]] * 3 + [[0, 1.0]], np.float32)
        state = ldfjax.power_flow(feeder, p_gen, 0.0, control=control)
        return state.q_gen[:, 1].sum(where=state.ok), state

    with jax.enable_x64(False):
        slope, state = jax.jit(jax.grad(total, has_aux=True))(0.98)
    statuses = [Status.OK, Status.COLLAPSED, Status.INVALID, Status.NOT_CONVERGED]
    assert state.status.tolist() == statuses and np.isnan(state.voltage[1:]).all()
    assert state.voltage.dtype == slope.dtype == np.float32
    assert_allclose(state.q_gen[0, 1], equilibrium_by_hand(0.7, 1e-3), rtol=1e-4)
    ahead, behind = (equilibrium_by_hand(0.7, 1e-3, 0.98 + h) for h in (1e-6, -1e-6))
    assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-3)


def test_many_inverters_with_both_curves_agree_with_pandapowers_voltages():
    pandapower, networks = map(pytest.importorskip, ["pandapower", "pandapower.networks"])
    net, rng = networks.case33bw(), np.random.default_rng(0)
    sites = np.arange(2, 33, 2)
    feeder = ldfjax.load("case33bw").add_generator((sites + 1).tolist(), cost=0, p_max=1)
    sun, size = np.append(0, rng.uniform(0.2, 0.9, 16)), rng.uniform(0.1, 0.5, 17)

    def control(voltage, width):
        own = voltage[feeder.tree.gen_bus]
        p = jnp.minimum(sun, volt_watt(own, v1=1.03, v2=1.03 + width))
        return p, size * volt_var(own, v3=1.01, v4=1.01 + width)

    def settle(width):
        return ldfjax.power_flow(feeder, sun, 0.0, control=lambda v: control(v, width))

    states = jax.device_get(jax.jit(jax.vmap(settle))(WIDTHS))
    assert states.ok.all() and (states.p_gen[:, 1:] < sun[1:] - 0.01).any(axis=1).all()
    pandapower.create_sgens(net, sites, p_mw=0.0)
    for width, p, q in zip(WIDTHS, states.p_gen[:, 1:], states.q_gen[:, 1:], strict=True):
        net.sgen["p_mw"], net.sgen["q_mvar"] = p, q
        pandapower.runpp(net, tolerance_mva=1e-11, numba=False)
        wished = np.array(control(net.res_bus.vm_pu.to_numpy(), width))
        assert_allclose([p, q], wished[:, 1:], atol=1e-8 / width)


def test_the_linear_model_closes_the_loop_too():
    # v² = 1 − 2 (R − X q) and q = 5 (1 − v²), so 1 − v² is 0.05.
    state = ldfjax.power_flow(pair(), 0, 0, model="linear", control=lambda v: (0, 5 * (1 - v**2)))
    assert_allclose([state.q_gen[1], state.voltage[1] ** 2], [0.25, 0.95], rtol=1e-10)


@pytest.mark.parametrize(
    ("control", "message"),
    [
        (0.3, "must be a function"),
        (lambda v: v, "must return a pair"),
        (lambda v: (0.0, v[:1]), "q of shape .1,., but needs one entry for each of the 2"),
        (lambda v: (np.zeros((3, 2)), v), "under jax.vmap"),
    ],
)
def test_a_control_of_the_wrong_form_is_refused(control, message):
    with pytest.raises(InputError, match=message):
        ldfjax.power_flow(pair(), 0.0, 0.0, control=control)


def test_the_curves_pass_through_the_standards_points():
    voltage = np.array([0.8, 0.92, 0.95, 0.98, 1.02, 1.06, 1.08, 1.1, 1.2])
    expected = np.interp(voltage, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
    assert_allclose(volt_var(voltage), expected, atol=1e-12)
    assert_allclose(volt_watt(voltage, p2=0.2), np.interp(voltage, [1.06, 1.1], [1, 0.2]))
    category_a = {"v1": 0.9, "v2": 1.0, "v3": 1.0, "v4": 1.1, "q1": 0.25, "q4": -0.25}
    assert_allclose(jax.grad(lambda v: volt_var(v, **category_a))(1.0), -2.5)


def test_a_curve_whose_points_are_out_of_order_is_refused():
    with pytest.raises(InputError, match="v1 must lie below v2"):
        volt_watt(1.0, v1=1.1)
    with pytest.raises(InputError, match="v2 must not lie above v3"):
        volt_var(1.0, v2=1.03)
    assert np.isnan(jax.jit(lambda v4: volt_var(1.0, v4=v4))(1.01))


def test_gmres_solves_what_numpy_solves_and_admits_what_it_cannot():
    rng = np.random.default_rng(0)
    matrix, right = rng.normal(size=(12, 12)), 1e-20 * rng.normal(size=12)
    solve = jax.jit(lambda matrix, right: gmres(lambda x: matrix @ x, right))
    found, is_solved = solve(matrix, right)
    assert is_solved
    assert_allclose(found, np.linalg.solve(matrix, right), rtol=1e-9)
    assert not solve(0 * matrix, right)[1]
    found, is_solved = solve(0 * matrix, 0 * right)
    assert is_solved and not found.any()
