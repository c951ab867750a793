"""What `solve` returns, on both drivers."""

import csv
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.benchmark.workload import synthetic_feeder
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from experiments.reliability.conditions import optimality_errors
from ldfjax import Feeder, InputError, Status

CASES = Path(__file__).parents[1] / "data" / "cases"
with (CASES / "stock_cases.csv").open() as file:
    STOCK = {row["case"]: row["optimal_cost"] for row in csv.DictReader(file)}

# A generator at 20 sits behind a line of 0.5 MVA, which must also bring 0.3 MVAr to its bus.
LINE = Feeder.build(
    bus_ids=[1, 2],
    slack_bus=1,
    p_demand=[1.0, 0.1],
    q_demand=[0.0, 0.3],
    branch_from=[1],
    branch_to=[2],
    r=0.01,
    x=0.02,
    flow_limit=0.5,
    gen_bus=[1, 2],
    gen_cost=[50.0, 20.0],
    p_max=[np.inf, 2.0],
    q_min=[-np.inf, 0.0],
    q_max=[np.inf, 0.0],
)
ENDLESS = {"flow_limit": np.inf, "v_max": np.inf, "p_min": [-np.inf, 0], "p_max": np.inf}


def variants(*changes):
    """LINE with each change, as a batch of one size so that tests share a compiled program."""
    feeders = [LINE.replace(**change) for change in changes] + [LINE] * (9 - len(changes))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *feeders)


def test_a_congested_line_gives_the_prices_worked_by_hand(backend):
    solution = jax.tree.map(lambda field: field[0], ldfjax.solve(variants(), backend=backend))
    assert_allclose(solution.p_flow, [-0.4], atol=1e-8)  # √(0.5² − 0.3²), towards the root
    assert_allclose(solution.p_gen, [0.6, 0.5], atol=1e-8)
    assert_allclose(solution.cost, 50 * 0.6 + 20 * 0.5, atol=1e-6)
    assert_allclose(solution.price_p, [50, 20], atol=1e-6)
    assert_allclose(solution.price_q, [0, 30 * 0.3 / 0.4], atol=1e-6)
    assert_allclose(solution.flow_price, [30 * 0.5 / 0.4], atol=1e-6)
    assert_allclose(solution.voltage**2, [1, 1 - 2 * (0.01 * -0.4 + 0.02 * 0.3)], atol=1e-9)


def test_each_kind_of_failure_has_its_status_and_spoils_no_other_scenario(backend):
    changes = {"flow_limit": 0.25}, ENDLESS, {"r": np.nan}, {"p_min": [0.0, 3.0]}, {"tap": 0.0}
    solution = ldfjax.solve(variants(*changes), backend=backend)
    failures = [Status.INFEASIBLE, Status.UNBOUNDED, *[Status.INVALID] * 3]
    assert solution.status.tolist() == failures + [Status.OK] * 4
    assert solution.ok.tolist() == [False] * 5 + [True] * 4
    clean = ldfjax.solve(variants({"tap": 0.99}), backend=backend)
    for field, expected in zip(*map(jax.tree.leaves, (solution, clean)), strict=True):
        assert np.array_equal(field[5:], expected[5:])
        assert field.dtype.kind != "f" or np.isnan(field[:5]).all()


def test_endless_trade_is_unbounded_whatever_voltage_it_raises(backend):
    batch = variants(*(ENDLESS | {"r": 10.0**exponent} for exponent in range(-2, 7)))
    assert ldfjax.solve(batch, backend=backend).status.tolist() == [Status.UNBOUNDED] * 9


def test_endless_trade_is_unbounded_when_hundreds_of_generators_share_one_line(backend):
    feeder = Feeder.build(
        bus_ids=[1, 2],
        slack_bus=1,
        p_demand=[0.0, 1.0],
        branch_from=[1],
        branch_to=[2],
        r=0.0,
        x=0.0,
        gen_bus=[1, 2] * 300,
        gen_cost=[50.0, 20.0] * 300,
        p_min=[-np.inf, 0.0] * 300,
        p_max=np.inf,
    )
    assert ldfjax.solve(feeder, backend=backend).status == Status.UNBOUNDED


def test_the_edge_of_feasibility_is_found_to_a_millionth(backend):
    margins = [1e-6, 0.0, -1e-6]  # around the 0.3 MVA that the line must carry
    batch = variants(*({"flow_limit": 0.3 * (1 + margin)} for margin in margins))
    status = ldfjax.solve(batch, backend=backend).status
    assert status[:3].tolist() == [Status.OK, Status.OK, Status.INFEASIBLE]


def test_running_out_of_iterations_is_not_called_infeasible():
    solution = ldfjax.solve(LINE, max_iterations=2)
    assert (solution.status, solution.iterations) == (Status.NOT_CONVERGED, 2)


def test_the_answer_does_not_depend_on_the_base(backend):
    bases = [{"base_mva": base, "r": 0.01 * base, "x": 0.02 * base} for base in (1e-6, 1e4)]
    solution = ldfjax.solve(variants(*bases), backend=backend)
    for field in (solution.price_q, solution.voltage, solution.p_gen):
        assert_allclose(field[:2], [field[-1]] * 2, rtol=1e-12, atol=1e-12)


def test_an_idle_generator_never_leaves_its_bounds(backend):
    solution = ldfjax.solve(variants({"gen_cost": [50.0, 80.0]}), backend=backend)
    assert 0 <= solution.p_gen[0, 1] < 1e-9
    assert solution.q_gen[0, 1] == 0


def test_smoothing_costs_no_more_than_its_gap(backend):
    solution = ldfjax.solve(variants(), backend=backend, smoothing=0.01)
    scale = 1.4 * np.sqrt((50**2 + 20**2) / 2)  # total demand times the root mean square cost
    assert 0.01 * 0.01 * scale < solution.cost[0] - 40 < 0.01 * scale


def test_smoothing_still_sees_a_slight_profit_in_endless_trade(backend):
    costs = [[50.0, 50.0 * (1 - 0.01 * share)] for share in (0.003, 0.01, 0.02, 0.1, 1.0, 0.0)]
    batch = variants(*(ENDLESS | {"gen_cost": cost} for cost in costs))
    status = ldfjax.solve(batch, backend=backend, smoothing=0.01).status
    assert status[:6].tolist() == [Status.UNBOUNDED] * 5 + [Status.OK]


@pytest.mark.parametrize("smoothing", [1e-3, 1e-2, 1e-1, 1.0])
def test_stopping_early_on_the_path_takes_fewer_steps_than_reaching_its_end(smoothing):
    batch = ldfjax.sample_scenarios(ldfjax.load("case141_der"), 500)
    exact, smoothed = ldfjax.solve(batch), ldfjax.solve(batch, smoothing=smoothing)
    assert np.array_equal(smoothed.status, exact.status)
    assert smoothed.iterations.max() <= exact.iterations.max()


def test_random_trees_match_cvxpy_and_the_drivers_match_each_other():
    everything = dict.fromkeys(["shuffle", "reverse", "taps", "quadratic", "reactive_costs"], True)
    feeders = [
        random_feeder(seed, 40, substations=2, layout_seed=0, **everything) for seed in range(20)
    ]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *feeders)
    cpu, xla = (ldfjax.solve(batch, backend=backend) for backend in ("cpu", "xla"))
    expected = solve_with_cvxpy(batch)
    assert (expected.flow_price > 1).any() and (abs(expected.voltage_price) > 1).any()
    for name in ("cost", "price_p", "price_q", "flow_price", "p_gen", "p_flow", "voltage"):
        unit = 100 if "price" in name or name == "cost" else 1  # the dearest offer
        assert_allclose(getattr(cpu, name), getattr(expected, name), 0, 1e-5 * unit, err_msg=name)
    for name in vars(cpu).keys() - {"iterations", "model"}:
        assert_allclose(getattr(xla, name), getattr(cpu, name), 1e-6, 1e-6, err_msg=name)


def test_the_standard_workload_is_optimal_or_infeasible_as_cvxpy_says():
    batch = ldfjax.sample_scenarios(ldfjax.load("case141_der"), 500)
    solution = ldfjax.solve(batch)
    errors = optimality_errors(batch, solution)
    assert np.nanmax(errors.primal) < 1e-8 and np.nanmax(errors.gap) < 1e-7
    failed = np.flatnonzero(~solution.ok)
    assert len(failed) > 0
    assert np.array_equal(solution.status[failed], solve_with_cvxpy(batch.select(failed)).status)


@pytest.mark.filterwarnings("ignore::ldfjax.errors.InputWarning")
@pytest.mark.parametrize("name", STOCK)
@pytest.mark.slow
def test_stock_cases_match_the_table_and_cvxpy(name):
    feeder = ldfjax.load(name)
    solution = ldfjax.solve(feeder)
    if STOCK[name] == "infeasible":
        assert solution.status == Status.INFEASIBLE
    else:
        assert_allclose(solution.cost, float(STOCK[name]), rtol=1e-5)
        tolerance = 1e-5 * feeder.gen_cost.max()
        assert_allclose(solution.price_p, solve_with_cvxpy(feeder).price_p, 0, tolerance)


def test_a_long_congested_chain_converges_in_few_iterations():
    feeder = random_feeder(0, 3000, shape="chain")
    solution = ldfjax.solve(feeder, max_iterations=25)
    assert_allclose(solution.cost, solve_with_cvxpy(feeder).cost, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["chain", "star", "tree"])
def test_iterations_do_not_double_from_141_to_100_000_buses(shape):
    small, large = (ldfjax.solve(synthetic_feeder(buses, shape)) for buses in (141, 100_000))
    assert large.ok
    assert large.iterations < 2 * small.iterations


@pytest.mark.slow
@pytest.mark.parametrize("scenarios", [3, 5], ids=["two lanes", "four lanes"])
def test_large_feeders_get_the_same_answers_in_their_narrower_lanes(scenarios, monkeypatch):
    monkeypatch.setattr("ldfjax.solver.targets.cpu.threads.cores", lambda: 2)
    feeder = random_feeder(0, 6_100, shape="star")
    demand = np.linspace(0.9, 1.0, scenarios)[:, None] * feeder.p_demand
    together = ldfjax.solve(feeder.replace(p_demand=demand))
    alone = [ldfjax.solve(feeder.replace(p_demand=row)).price_p for row in demand]
    assert_allclose(together.price_p, alone, atol=1e-3, equal_nan=False)
    assert_allclose(together.cost[-1], solve_with_cvxpy(feeder).cost, rtol=1e-6)


def test_a_lone_bus_follows_the_merit_order(backend):
    lone = Feeder.build(
        **{"bus_ids": ["a"], "slack_bus": "a", "p_demand": 3.0, "gen_bus": ["a", "a"]},
        **{"branch_from": [], "branch_to": [], "r": [], "x": [], "gen_cost": [1, 2], "p_max": 2},
    )
    solution = ldfjax.solve(lone, backend=backend)
    assert_allclose([solution.cost, *solution.price_p], [4, 2], rtol=1e-7)


@pytest.mark.parametrize("shape", [(0,), (2, 3)])
def test_batch_axes_broadcast(shape):
    limits = np.linspace(0.4, 0.5, shape[-1])[:, None]
    solution = ldfjax.solve(LINE.replace(flow_limit=limits, fixed_cost=np.zeros(shape)))
    export = np.sqrt(limits[:, 0] ** 2 - 0.3**2)
    assert_allclose(solution.cost, np.broadcast_to(52 - 30 * export, shape), rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"backend": "gpu"}, "'gpu'"),
        ({"smoothing": -1.0}, "smoothing"),
        ({"smoothing": np.nan}, "smoothing"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"constraints": list}, "cvxpylayers"),
        ({"backend": "cvxpylayers", "smoothing": 0.1}, "no smoothing"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(InputError, match=words):
        ldfjax.solve(LINE, **options)
