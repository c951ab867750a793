"""Plans take at least 99% of the saving that one CVXPY program proves possible."""

import numpy as np
import pytest

import ldfjax
from experiments.feeders import random_feeder
from experiments.planning_program import solve_as_one_program
from ldfjax.planning import size_generators, upgrade_lines

SHED = 1e4
QUICK = {"shed_price": SHED, "batch_size": 16, "steps": 60}


def heavy_scenarios(seed, count):
    feeder = random_feeder(seed, 12, layout_seed=0, taps=True, quadratic=True, reverse=True)
    scenarios = ldfjax.sample_scenarios(feeder, count, seed=seed)
    return scenarios.replace(p_demand=1.6 * scenarios.p_demand)


def assert_best(plan, optimum, nothing_built):
    possible, rounding = nothing_built - optimum.objective, 1e-5 * abs(nothing_built)
    assert possible > 100 * rounding
    assert plan.before.cost == pytest.approx(nothing_built, abs=rounding)
    assert plan.saving >= 0.99 * possible
    assert plan.lower_bound - rounding <= optimum.objective <= plan.objective + rounding
    assert 0 <= plan.gap <= 1e-3 * possible + rounding


@pytest.mark.parametrize(
    ("seed", "count", "limits"),
    [
        (0, 16, {}),
        (1, 16, {"budget": 0.3}),
        (2, 16, {"max_capacity": 0.05}),
        (3, 16, {"weights": np.arange(16.0) ** 3}),
        (4, 64, {}),
        (5, 64, {"budget": 0.5, "weights": np.arange(64.0)}),
    ],
)
def test_upgrades_match_the_program(seed, count, limits):
    scenarios = heavy_scenarios(seed, count)
    cost = np.random.default_rng(seed).uniform(1, 4, len(scenarios.branch_ids))
    plan = upgrade_lines(scenarios, cost, **QUICK, **limits)

    def program(**changes):
        return solve_as_one_program(scenarios.with_load_shedding(SHED), cost, **limits | changes)

    assert_best(plan, program(), program(max_capacity=0.0).objective)
    assert cost @ plan.added_capacity == pytest.approx(plan.investment)
    assert plan.investment <= limits.get("budget", np.inf) * (1 + 1e-12)
    assert plan.added_capacity.min() >= 0
    assert plan.added_capacity.max() <= limits.get("max_capacity", np.inf)


@pytest.mark.parametrize(
    ("seed", "limits"), [(0, {}), (1, {"budget": 3.0}), (2, {"max_capacity": 0.1})]
)
def test_generator_sizes_match_the_program(seed, limits):
    scenarios, random = heavy_scenarios(seed, 40), np.random.default_rng(seed)
    buses, names = [scenarios.bus_ids[index] for index in (2, 5, 5, 9, 11)], list("abcde")
    available = np.maximum(random.uniform(-0.3, 1, (40, 5)), 0)
    cost, running = random.uniform(4, 12, 5), random.uniform(0, 10, 5)
    offer = {"availability": available, "running_cost": running, "reactive_range": 0.3}
    plan = size_generators(scenarios, buses, cost, **offer, **QUICK, **limits)

    offered = scenarios.add_generator(
        buses, label=names, cost=running, p_max=available, q_min=-0.3, q_max=0.3
    ).with_load_shedding(SHED)

    def program(**changes):
        return solve_as_one_program(offered, cost, candidates=names, **limits | changes)

    assert_best(plan, program(), program(max_capacity=0.0).objective)


def test_inverter_limits_and_a_free_voltage_match_the_program():
    scenarios = heavy_scenarios(0, 16)
    scenarios = scenarios.replace(s_max=0.8 * scenarios.p_max, v_min=scenarios.v_min + 0.03)
    scenarios = scenarios.with_free_voltage()
    buses, names = [scenarios.bus_ids[index] for index in (2, 5, 9, 11)], list("abcd")
    s_max = [1.0, 0.7, np.inf, 1.05]
    plan = size_generators(scenarios, buses, 40.0, reactive_range=0.6, s_max=s_max, **QUICK)

    offered = scenarios.add_generator(
        buses, label=names, cost=0.0, p_max=1.0, q_min=-0.6, q_max=0.6, s_max=s_max
    ).with_load_shedding(SHED)
    best, nothing = (
        solve_as_one_program(offered, 40.0, candidates=names, budget=most) for most in (None, 0)
    )
    assert_best(plan, best, nothing.objective)


@pytest.mark.parametrize("budget", [None, 0.5])
def test_descent_alone_takes_nearly_all_of_the_saving(budget):
    scenarios = heavy_scenarios(4, 64)
    plan = upgrade_lines(scenarios, 2.0, budget=budget, **QUICK | {"steps": 200})
    rough = upgrade_lines(scenarios, 2.0, budget=budget, tolerance=1e3, **QUICK | {"steps": 200})
    assert rough.passes == 2
    assert rough.saving >= 0.95 * plan.saving
    assert rough.lower_bound <= plan.objective


def test_full_passes_repair_a_descent_that_was_cut_short():
    scenarios = heavy_scenarios(0, 16)
    plan = upgrade_lines(scenarios, 2.0, **QUICK | {"steps": 1})
    optimum = solve_as_one_program(scenarios.with_load_shedding(SHED), 2.0)
    assert_best(plan, optimum, plan.before.cost)


@pytest.mark.parametrize(("power", "money"), [(1e3, 1e-3), (1e-3, 1e4)])
def test_a_plan_does_not_depend_on_units(power, money):
    scenarios = heavy_scenarios(0, 16)
    powers = ["p_demand", "q_demand", "flow_limit", "p_min", "p_max", "q_min", "q_max", "base_mva"]
    converted = scenarios.replace(
        **{name: power * getattr(scenarios, name) for name in powers},
        gen_cost=money * scenarios.gen_cost,
        gen_cost_quadratic=money / power * scenarios.gen_cost_quadratic,
        fixed_cost=money * power * scenarios.fixed_cost,
    )
    plan, other = upgrade_lines(scenarios, 2.0), upgrade_lines(converted, 2.0 * money)
    assert other.saving / (power * money) == pytest.approx(plan.saving, rel=1e-4)
    np.testing.assert_allclose(other.added_capacity / power, plan.added_capacity, atol=1e-3)
