"""AC solutions against published values, IPOPT and the equations themselves."""

import dataclasses
from functools import cache, partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.agreement.ac_instances import FAMILIES, ac_instances
from experiments.agreement.conditions import broken, worst
from experiments.agreement.verdicts import LAPSES, LIES, judge_ac, pick
from experiments.benchmark.workload import STANDARD, standard_scenarios
from experiments.oracle import solve_with_cvxpy
from experiments.oracle.polar import solve_with_ipopt
from ldfjax import Feeder, Status

SIZE = 6
solve_ac = partial(ldfjax.solve, model="ac")
OUTPUTS = ("cost", "losses", "voltage", "p_gen", "p_flow")
PRICES = ("price_p", "price_q", "flow_price", "flow_price_to", "s_price", "voltage_price")


@cache
def family(name):
    return jax.device_get(ac_instances(0, 0, name, SIZE))


def two_buses(**changes):
    fields = dict(bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 1.0], gen_bus=[1, 2])
    fields |= dict(branch_from=[1], branch_to=[2], r=0.1, x=0.0, v_min=0.0, v_max=2.0)
    fields |= dict(gen_cost=[10.0, 50.0], p_min=[-np.inf, 0], p_max=[np.inf, 0], q_min=0, q_max=0)
    return Feeder.build(**fields | changes)


@pytest.mark.parametrize(
    ("name", "cost", "kilowatts", "lowest", "bus", "price"),
    [  # from MATPOWER 8.1's runopf for the first two, and IPOPT for all
        ("case33bw", 78.3535, 202.677, 0.91309, 18, 22.944),
        ("case69", 80.5418, 224.992, 0.90919, 65, 23.403),
        ("case141_der", 397.974, 51.72, 0.97948, 20, 65.072),
        ("case69_solar", -149.641, 262.28, 0.95, 65, 120.0),
    ],
)
def test_reference_values(name, cost, kilowatts, lowest, bus, price):
    feeder = ldfjax.load(name)
    solution = jax.device_get(solve_ac(feeder))
    assert solution.cost == pytest.approx(cost, abs=5e-4)
    assert 1e3 * solution.losses == pytest.approx(kilowatts, abs=5e-3)
    assert solution.voltage.min() == pytest.approx(lowest, abs=5e-6)
    assert solution.price_p[feeder.bus_ids.index(bus)] == pytest.approx(price, abs=5e-4)
    assert solution.is_global == (name != "case69_solar")  # whose relaxation costs 4 less


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_agrees_with_ipopt(name):
    verdicts = [verdict.name for verdict in judge_ac(family(name), solve_ac(family(name)))]
    assert not set(verdicts) & {*LIES, *LAPSES}, verdicts
    assert sum(verdict.startswith("same") for verdict in verdicts) >= SIZE // 2, verdicts


@pytest.mark.parametrize("name", STANDARD)
def test_the_standard_workloads_agree_with_ipopt(name):
    feeder = standard_scenarios(name, 200)
    solution = jax.device_get(solve_ac(feeder))
    assert (worst(broken(feeder, solution, "ac"))[solution.ok] < 1e-7).all()
    asked = np.flatnonzero(~solution.ok | (np.arange(200) < 4))[:8]
    verdicts = judge_ac(feeder.select(asked), pick(solution, asked))
    assert not {verdict.name for verdict in verdicts} & {*LIES, *LAPSES}, verdicts
    assert Status.NOT_CONVERGED not in solution.status


def test_every_multiplier_is_ipopts():
    largest = dict.fromkeys(PRICES, 0.0)
    for name in ("inverters", "all at once", "reverse flow"):
        ours = jax.device_get(solve_ac(family(name)))
        theirs = solve_with_ipopt(family(name), start=ours)
        for field in PRICES:
            expected = getattr(theirs, field)
            assert_allclose(getattr(ours, field), expected, rtol=1e-5, atol=1e-3, err_msg=field)
            largest[field] = max(largest[field], abs(expected).max())
    assert min(largest.values()) > 1


def test_an_answer_called_global_costs_what_the_relaxation_does():
    claims = []
    for name in ("ordinary", "solar at the ceiling", "negative price", "reverse flow"):
        ours, bound = solve_ac(family(name)), solve_with_cvxpy(family(name), relaxed=True)
        assert_allclose(ours.cost[ours.is_global], bound.cost[ours.is_global], rtol=1e-6)
        claims.append(float(ours.is_global.mean()))
    assert claims[0] == 1
    assert claims[2] == 0


@pytest.mark.slow
def test_both_drivers_agree():
    feeder = jax.tree.map(lambda *leaves: np.concatenate(leaves), *map(family, FAMILIES))
    cpu, xla = (jax.device_get(solve_ac(feeder, backend=name)) for name in ("cpu", "xla"))
    assert (cpu.status == xla.status).all()
    assert (cpu.is_global == xla.is_global).all()
    for name in (*OUTPUTS, "price_p"):
        first, second = (getattr(s, name)[cpu.ok].reshape(cpu.ok.sum(), -1) for s in (cpu, xla))
        assert (abs(first - second) <= 1e-5 * abs(first).max(axis=1, keepdims=True) + 1e-9).all()


def test_a_line_by_hand_up_to_and_past_its_collapse():
    """The line delivers V (1 − V) / r, which is 2.5 at most, and the upper root is wanted."""
    demand = np.array([0.0, 1.0, 2.4, 2.499, 2.6, 100.0, np.nan])
    solution = solve_ac(two_buses().replace(p_demand=np.outer(demand, [0, 1])))
    root = np.sqrt(1 - 0.4 * demand[:4])
    assert_allclose(solution.voltage[:4, 1], (1 + root) / 2, atol=1e-6)
    assert_allclose(solution.price_p[:4, 1], 10 / root, rtol=1e-4)
    assert not solution.ok[4:].any()
    assert np.isnan(solution.losses[4:]).all()
    assert not solution.is_global[4:].any()


def test_a_negative_price_does_not_buy_the_low_voltage_solution():
    solution = solve_ac(two_buses(gen_cost=[-10.0, 50.0]))  # which would burn 7.9 MW
    assert solution.voltage[1] == pytest.approx((1 + np.sqrt(0.6)) / 2)
    assert not solution.is_global


def test_only_a_proof_is_called_infeasible():
    """Forced output lifts the voltage too far. The relaxation can burn it, so it proves nothing."""
    feeder = two_buses(p_min=[-np.inf, 2], p_max=[np.inf, 2], v_max=1.05, x=0.1)
    feeder = feeder.replace(q_min=[-np.inf, 0], q_max=[np.inf, 0])
    assert solve_with_cvxpy(feeder, relaxed=True).ok
    assert not solve_with_ipopt(feeder).ok
    assert solve_ac(feeder).status == Status.LOCALLY_INFEASIBLE


def test_a_rating_holds_at_the_end_that_sends():
    for ends in ([1], [2]), ([2], [1]):
        line = {"branch_from": ends[0], "branch_to": ends[1], "flow_limit": 0.5}
        solution = solve_ac(two_buses(**line, p_max=[np.inf, 1]))
        assert_allclose(solution.p_gen, [0.5, 0.5 + 0.1 * 0.5**2], atol=1e-7)
        assert_allclose(solution.flow_price, 50 * (1 - 2 * 0.1 * 0.5) - 10, atol=1e-5)
        assert_allclose(solution.flow_price_to, 35 * (ends[1] == [1]), atol=1e-5)


def test_a_free_substation_rises_to_its_ceiling_to_save_losses():
    solution = solve_ac(two_buses().with_free_voltage(v_min=0.95, v_max=1.05))
    far = (1.05 + np.sqrt(1.05**2 - 0.4)) / 2
    assert_allclose(solution.voltage, [1.05, far], atol=1e-7)
    assert solution.cost == pytest.approx(10 * 1.05 / far)
    assert solution.voltage_price[0] < 0


@pytest.mark.parametrize("name", ["inverters", "all at once", "tight voltage"])
def test_inverters_and_a_free_substation_in_the_linear_model(name):
    ours, theirs = jax.device_get(ldfjax.solve(family(name))), solve_with_cvxpy(family(name))
    assert (ours.status == theirs.status).all()
    assert (ours.is_global == ours.ok).all()
    assert (worst(broken(family(name), ours, "linear"))[ours.ok] < 1e-7).all()
    for field in ("cost", "losses", *PRICES):
        expected = getattr(theirs, field)
        assert_allclose(getattr(ours, field), expected, rtol=1e-5, atol=1e-3, err_msg=field)


@pytest.mark.parametrize("name", ["shunts", "all at once"])
def test_smoothing_keeps_the_equations_and_fades_to_the_exact_answer(name):
    exact = solve_ac(family(name))
    for smoothing in (1.0, 1e-2, 1e-6):
        smoothed = solve_ac(family(name), smoothing=smoothing)
        assert (worst(broken(family(name), smoothed, "ac")) < 1e-7).all()
        assert smoothing < 1 or (smoothed.cost > exact.cost + 1).all()
    assert_allclose(smoothed.cost, exact.cost, atol=1e-2)


def test_a_float32_program_gets_float32_answers_and_gradients():
    feeder = family("all at once")
    expected = jax.device_get(solve_ac(feeder))
    with jax.enable_x64(False):
        narrow = jax.tree.map(np.float32, feeder)

        def cost(p_demand):
            solution = solve_ac(narrow.replace(p_demand=p_demand))
            return solution.cost.sum(), solution

        gradient, solution = jax.jit(jax.grad(cost, has_aux=True))(narrow.p_demand)
    assert {gradient.dtype, solution.losses.dtype, solution.price_p.dtype} == {np.dtype("float32")}
    assert_allclose(solution.cost, expected.cost, rtol=1e-4)
    assert_allclose(gradient, expected.price_p, atol=1e-2)


def test_vmap_and_scan_give_what_a_batch_does():
    feeder = family("all at once")
    batch = jax.jit(solve_ac)(feeder)  # traced limits add rows, and so may find other local optima
    for found in jax.jit(jax.vmap(solve_ac))(feeder), jax.lax.map(solve_ac, feeder):
        assert found.model == "ac"
        assert_allclose(found.price_p, batch.price_p, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        *((name, "breaks a constraint") for name in ("voltage", "q_flow", "p_gen", "losses")),
        ("price_p", "wrong price"),
        ("cost", "wrong cost"),
    ],
)
def test_the_judge_refuses_an_answer_that_is_off_by_a_thousandth(name, verdict):
    feeder = family("shunts").select(slice(1))
    right = solve_with_ipopt(feeder)
    wrong = dataclasses.replace(right, **{name: getattr(right, name) * 0.999})
    assert [judge_ac(feeder, answer)[0].name for answer in (right, wrong)] == ["same", verdict]


def test_a_free_voltage_that_falls_to_zero_has_the_price_of_a_floor():
    # The load is all resistive and nothing is connected, so it costs 50 per pu of squared voltage.
    feeder = ldfjax.Feeder.build(
        bus_ids=[1, 2], slack_bus=1, p_demand=[1.0, 0.0], shunt_p=[1.0, 0.0], branch_from=[1],
        branch_to=[2], r=0.01, x=0.01, gen_bus=[1], gen_cost=50.0, p_min=-1.0, v_min=-np.inf,
    ).with_free_voltage(v_min=-np.inf, v_max=1.1)  # fmt: skip
    found = ldfjax.solve(feeder, model="ac")
    assert_allclose(found.voltage_price.sum(), 2 * 50 * abs(found.voltage[0]), rtol=1e-3)
