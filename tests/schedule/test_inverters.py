"""Batteries that give reactive power, against hand calculations and a program in CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from ldfjax import Feeder, Storage

PRICES, DEMAND = np.array([20.0, 30, 90, 60]), np.array([0.5, 0.8, 1.2, 1.0])


def weak_line():
    """The voltage floor holds the line to 0.05 P + 0.1 Q ≤ 0.04875, and a plant asks 200."""
    return Feeder.build(
        bus_ids=[1, 2], slack_bus=1, branch_from=[1], branch_to=[2], r=0.05, x=0.1, v_min=0.95,
        p_demand=np.outer(DEMAND, [0, 1]), q_demand=np.outer(DEMAND, [0, 0.3]), gen_bus=[1, 2],
        gen_cost=np.stack([PRICES, 200 + 0 * PRICES], 1), q_min=[-9, 0], q_max=[9, 0],
    )  # fmt: skip


def batteries(s_max=0.3):
    """Only the first gives reactive power."""
    sizes = {"power": [0.25, 0.05], "energy": [0.5, 0.05], "efficiency": 0.9}
    return Storage.build(bus=[2, 2], **sizes).replace(s_max=jax.numpy.array([s_max, np.inf]))


def with_cvxpy():
    storage = jax.device_get(batteries())
    charge, discharge, stored = (cp.Variable((4, 2), nonneg=True) for _ in range(3))
    grid, plant, q, s_max = (
        cp.Variable(4),
        cp.Variable(4, nonneg=True),
        cp.Variable(4),
        cp.Variable(),
    )
    net, half = discharge - charge, storage.energy / 2
    balance, size = DEMAND - grid - plant - cp.sum(net, axis=1) == 0, s_max == 0.3
    constraints = [
        *(balance, size, 1 - 2 * (0.05 * grid + 0.1 * (0.3 * DEMAND - q)) >= 0.95**2),
        stored == cp.vstack([half[None], stored[:-1]]) + 0.9 * charge - discharge / 0.9,
        *(flow <= np.tile(storage.power, (4, 1)) for flow in (charge, discharge)),
        *(stored <= np.tile(storage.energy, (4, 1)), stored[-1] >= half),
        cp.norm(cp.vstack([net[:, 0], q]), axis=0) <= s_max,
    ]
    problem = cp.Problem(cp.Minimize(PRICES @ grid + 200 * cp.sum(plant)), constraints)
    problem.solve(cp.SCS, eps=1e-11)  # Clarabel's duals of a cone have only four digits
    return problem.value, balance.dual_value, q.value, -size.dual_value


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_cost_prices_and_the_value_of_the_inverter_are_cvxpys(backend):
    def cost(s_max):
        plan = ldfjax.schedule(weak_line(), batteries(s_max), backend=backend)
        return plan.cost, plan

    slope, plan = jax.grad(cost, has_aux=True)(0.3)
    best, prices, q, by_size = with_cvxpy()
    assert plan.is_global and plan.cost == pytest.approx(best, rel=1e-6)
    assert_allclose(plan.price_p[:, 1], prices, rtol=1e-5)
    assert_allclose(plan.q_battery[2:, 0], q[2:], atol=1e-5)  # at first the voltage has room
    assert not plan.q_battery[:, 1].any()
    assert plan.p_gen.shape == plan.q_gen.shape == plan.s_price.shape == (4, 2)
    assert by_size < -100 and slope == pytest.approx(by_size, rel=1e-4)


def test_in_ac_it_can_be_replayed_and_serves_as_a_start():
    feeder, storage = weak_line(), batteries()
    plan = ldfjax.schedule(feeder, storage, model="ac")
    net = plan.discharge - plan.charge
    assert_allclose(np.hypot(net, plan.q_battery)[:, 0].max(), 0.3, atol=1e-7)
    replayed = feeder.replace(
        p_demand=feeder.p_demand - np.outer(net.sum(axis=1), [0, 1]),
        q_demand=feeder.q_demand - np.outer(plan.q_battery.sum(axis=1), [0, 1]),
    )
    state = ldfjax.power_flow(replayed, plan.p_gen, plan.q_gen)
    assert_allclose(state.voltage, plan.voltage, atol=1e-8)
    again = ldfjax.schedule(feeder, storage, model="ac", start=plan)
    assert again.cost == pytest.approx(plan.cost) and again.iterations < plan.iterations


def test_an_infinite_limit_is_the_same_as_none():
    plans = [
        ldfjax.schedule(weak_line(), s)
        for s in (batteries(np.inf), batteries().replace(s_max=None))
    ]
    assert_allclose(plans[0].stored, plans[1].stored, atol=1e-6)
    assert not plans[0].q_battery.any() and not plans[1].q_battery.any()
