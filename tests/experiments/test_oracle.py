import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.agreement.horizon_instances import horizon_instances
from experiments.feeders import random_feeder
from experiments.oracle import schedule_with_cvxpy, solve_with_cvxpy
from experiments.oracle.polar import schedule_with_ipopt, solve_with_ipopt
from experiments.reliability.ac_traps import shunts

OPTIONS = ["shuffle", "reverse", "taps", "quadratic", "reactive_costs", "odd_bounds"]


def test_oracle_reproduces_the_published_default_feeder():
    feeder = ldfjax.load("case141_der")
    solution = solve_with_cvxpy(feeder)
    assert solution.cost == pytest.approx(393.134, abs=1e-3)
    assert solution.price_p[feeder.bus_ids.index(20)] == pytest.approx(65.046, abs=1e-3)
    assert (solution.flow_price > 1e-3).sum() == 16


def test_oracle_prices_a_voltage_floor_behind_a_tap_as_by_hand():
    feeder = ldfjax.Feeder.build(
        bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 2.0], v_min=0.95, base_mva=10.0,
        branch_from=[1], branch_to=[2], r=0.5, x=0.5, tap=1.02,
        gen_bus=[1, 2], gen_cost=[10.0, 30.0], q_min=0.0, q_max=0.0,
    )  # fmt: skip
    solution = solve_with_cvxpy(feeder)
    # v₂ = 1 / tap² − 2 r P / base, and each MW that the line cannot bring costs 20 more.
    assert_allclose(solution.p_flow, [(1 / 1.02**2 - 0.95**2) * 10], atol=1e-8)
    assert_allclose(solution.price_p, [10, 30], atol=1e-7)
    assert_allclose(solution.voltage_price, [0, 20 * 2 * 0.95 * 10], atol=1e-6)


@pytest.mark.parametrize("shape", ["tree", "chain", "star"])
@pytest.mark.parametrize("options", [{}, {"substations": 3, **dict.fromkeys(OPTIONS, True)}])
def test_random_feeders_are_feasible_and_mostly_congested(shape, options):
    solutions = [solve_with_cvxpy(random_feeder(s, 40, shape=shape, **options)) for s in range(6)]
    assert all(solution.ok for solution in solutions)
    assert np.mean([solution.flow_price.max() > 1e-3 for solution in solutions]) > 0.5


def test_ipopt_reproduces_matpowers_runopf():
    feeder = ldfjax.load("case33bw")
    solution = solve_with_ipopt(feeder)
    assert solution.cost == pytest.approx(78.3535, abs=5e-5)
    assert solution.voltage.min() == pytest.approx(0.91309, abs=5e-6)
    assert solution.price_p[feeder.bus_ids.index(18)] == pytest.approx(22.944, abs=5e-4)


def test_ipopt_and_the_cone_relaxation_agree_where_losses_cost_money():
    feeder, storage, hours = horizon_instances(0, 0, "every field varies", 1, periods=3)
    feeder = shunts(feeder, np.random.default_rng(0))
    exact = schedule_with_ipopt(feeder, storage, hours=hours)
    relaxed = schedule_with_cvxpy(feeder, storage, hours=hours, relaxed=True)
    assert exact.ok.all()
    for name, expected in vars(relaxed).items():
        if name != "iterations":
            assert_allclose(getattr(exact, name), expected, rtol=1e-5, atol=1e-3, err_msg=name)
