"""`project` gives the safe dispatch that is nearest to a wish."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import ldfjax
from tests.chain import INF, chain

MODELS = ["linear", "ac"]
# The grid, then the two plants. The wishes meet no limit, a capacity, the rating and the ceiling.
P = np.array([[9.0, 0.3, 0.2], [0.0, -0.5, 0.3], [-4.0, 0.2, 1.5], [0.0, 1.9, 0.6]])
Q = np.array([[9.0, 0.1, 0.0], [0.0, 0.7, -0.1], [3.0, 0.0, 0.4], [0.0, 0.2, 0.1]])


@pytest.fixture(scope="module")
def feeder():
    limits = dict(p_min=[-INF, 0.0, 0.0], q_min=[-INF, -0.3, -0.3], q_max=[INF, 0.3, 0.3])
    return chain(flow_limit=[INF, INF, 0.8], v_max=1.02, **limits)


def nearest(p_wish, q_wish):
    p, q = cp.Variable(2), cp.Variable(2)
    flow_p = cp.hstack([1 - cp.sum(p), -cp.sum(p), -p[1]])
    flow_q = cp.hstack([-cp.sum(q), -cp.sum(q), -q[1]])
    squared_voltage = 1 - 2 * cp.cumsum(0.01 * flow_p + 0.02 * flow_q)
    limits = [p >= 0, p <= 2, cp.abs(q) <= 0.3, squared_voltage <= 1.02**2]
    limits.append(cp.norm(cp.hstack([p[1], q[1]])) <= 0.8)
    distance = cp.sum_squares(p - p_wish[1:])
    if q_wish is not None:
        distance += cp.sum_squares(q - q_wish[1:])
    cp.Problem(cp.Minimize(distance), limits).solve(cp.CLARABEL, tol_gap_abs=1e-10)
    return p.value, q.value


def test_against_cvxpy(feeder):
    safe = ldfjax.project(feeder, p_gen=P, q_gen=Q, model="linear")
    p, q = zip(*map(nearest, P, Q), strict=True)
    np.testing.assert_allclose(safe.p_gen[:, 1:], p, atol=1e-4)
    np.testing.assert_allclose(safe.q_gen[:, 1:], q, atol=1e-4)
    np.testing.assert_allclose(safe.p_gen.sum(axis=-1), 1, atol=1e-7)


def test_reactive_power_is_free_to_help_unless_it_is_wished_for(feeder):
    safe = ldfjax.project(feeder, p_gen=P, model="linear")
    np.testing.assert_allclose(safe.p_gen[:, 1:], [nearest(p, None)[0] for p in P], atol=1e-4)


def test_the_ac_ceiling_by_hand():
    """Alone behind z = r + jx, a plant at V exports p with V⁴ − (1 + 2 r p) V² + |z|² p² = 0."""
    r, x, v = 0.03, 0.06, 1.02**2
    feeder = chain(p_demand=0.0, p_min=[-INF, 0.0, 0.0], p_max=[INF, 0.0, 2.0], v_max=1.02)
    safe = ldfjax.project(feeder, p_gen=np.array([0.0, 0.0, 1.5]), model="ac")
    most = np.roots([r**2 + x**2, -2 * r * v, v**2 - v]).min()
    np.testing.assert_allclose(safe.p_gen[2], most, rtol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_the_power_flow_agrees_that_it_is_safe(feeder, model):
    wished = ldfjax.power_flow(feeder, P, Q, model=model)
    assert wished.flow_violation.max() > 0.1 and wished.voltage_violation.max() > 0.01
    safe = ldfjax.project(feeder, p_gen=P, q_gen=Q, model=model)
    state = ldfjax.power_flow(feeder, safe.p_gen, safe.q_gen, model=model)
    for broken in (state.voltage_violation, state.flow_violation, state.gen_violation):
        np.testing.assert_allclose(broken, 0, atol=1e-7)
    np.testing.assert_allclose(safe.p_gen[0, 1:], P[0, 1:], atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_derivatives_match_differences(feeder, model):
    def dispatch(p_gen, p_demand):
        loaded = feeder.replace(p_demand=p_demand)
        return ldfjax.project(loaded, p_gen=p_gen, q_gen=Q, model=model).p_gen

    rng, h = np.random.default_rng(0), 1e-4
    d_wish, d_demand, weights = (rng.normal(size=shape) for shape in (P.shape, 4, P.shape))
    up, down = (dispatch(P + s * d_wish, feeder.p_demand + s * d_demand) for s in (h, -h))
    by_wish, by_demand = jax.vjp(dispatch, P, feeder.p_demand)[1](weights)
    slope = np.vdot(by_wish, d_wish) + np.vdot(by_demand, d_demand)
    np.testing.assert_allclose(slope, np.vdot(weights, up - down) / (2 * h), rtol=1e-4)
