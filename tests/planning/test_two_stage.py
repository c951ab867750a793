"""Shared decisions against hand calculations and the extensive form in CVXPY."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ldfjax
from experiments.planning_program import solve_as_one_program
from ldfjax import InputError
from ldfjax.planning import two_stage
from ldfjax.planning.affine import Dependence, dependence
from ldfjax.planning.master import Risk
from tests.planning.test_against_one_program import SHED, heavy_scenarios
from tests.planning.towns import DEMANDS, town

approx = lambda value: pytest.approx(value, rel=2e-3, abs=1e-4)  # noqa: E731


def upgrade(scenarios, x):
    return scenarios.replace(flow_limit=scenarios.flow_limit + x)


def assert_optimal(plan, best):
    rounding = 1e-6 * abs(best)
    assert plan.bound_proven
    assert plan.lower_bound - rounding <= best <= plan.cost + rounding
    assert plan.gap <= 1.1e-4 * abs(best)


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {}),
        (1, {"tail": 0.1}),
        (2, {"tail": 0.3, "weights": np.arange(64.0) ** 2}),
        (3, {"budget": 0.3, "weights": np.arange(64.0)}),
    ],
)
def test_upgrades_match_the_extensive_form(seed, options):
    scenarios = heavy_scenarios(seed, 64).with_load_shedding(SHED)
    cost = np.random.default_rng(seed).uniform(1, 4, len(scenarios.branch_ids))
    plan = two_stage(scenarios, upgrade, cost=cost, batch_size=24, **options)
    assert_optimal(plan, solve_as_one_program(scenarios, cost, **options).objective)


@pytest.mark.parametrize("tail", [1.0, 0.25])
def test_with_no_shedding_it_finds_the_decisions_that_every_scenario_allows(tail):
    scenarios = heavy_scenarios(0, 16).replace(v_min=0.7)
    scenarios = scenarios.replace(flow_limit=0.5 * scenarios.flow_limit)
    assert not ldfjax.solve(scenarios).ok.any()
    cost = np.full(len(scenarios.branch_ids), 30.0)
    plan = two_stage(scenarios, upgrade, cost=cost, tail=tail)
    assert_optimal(plan, solve_as_one_program(scenarios, cost, tail=tail).objective)
    costs = ldfjax.solve(upgrade(scenarios, plan.decision)).cost
    assert plan.scenario_costs == pytest.approx(np.asarray(costs), rel=1e-6)


def test_apply_may_close_over_an_array_for_each_scenario():
    scenarios, random = heavy_scenarios(1, 16).with_load_shedding(SHED), np.random.default_rng(1)
    buses, names = [scenarios.bus_ids[index] for index in (2, 5, 11)], list("abc")
    sun, cost = np.maximum(random.uniform(-0.3, 1, (16, 3)), 0), random.uniform(4, 12, 3)

    def build(scenarios, x):
        return scenarios.add_generator(buses, label=names, cost=0.0, p_max=sun * x, q_max=0.3 * x)

    plan = two_stage(scenarios, build, upper=2.0, cost=cost, batch_size=6)
    best = solve_as_one_program(build(scenarios, 1.0), cost, candidates=names, max_capacity=2.0)
    assert_optimal(plan, best.objective)


@pytest.mark.parametrize(("tail", "rating"), [(1.0, 2.25), (0.5, 2.75), (0.01, 3.0)])
def test_the_dearer_the_tail_the_more_is_built(tail, rating):
    # An MVA saves 50 in each scenario that can use it, and costs 22.
    plan = two_stage(town(DEMANDS.reshape(2, 4)), upgrade, cost=22.0, tail=tail, tolerance=1e-6)
    costs = 20 * (DEMANDS + 0.5) + 50 * np.maximum(DEMANDS - rating, 0)
    assert plan.decision == approx([rating - 1])
    assert plan.scenario_costs == approx(costs.reshape(2, 4))
    assert plan.cost == approx(costs[-max(1, round(8 * tail)) :].mean() + 22 * (rating - 1))


def test_soft_limits_are_priced_and_a_limit_on_generation_is_met():
    # The grid must be able to give 3.5 MW. An MVA of rating costs more than the overload it avoids.
    def contract(scenarios, x):
        return upgrade(scenarios, x[0]).replace(p_max=jnp.array([1.0, 0.0]) * x[1])

    scenarios = town().with_soft_limits(flow=5.0)
    plan = two_stage(scenarios, contract, upper=[1.0, 9.0], cost=[50.0, 2.0])
    assert plan.bound_proven and plan.decision == approx([0, 3.5])
    assert plan.cost == approx(float(ldfjax.solve(scenarios.replace(p_max=[9, 0])).cost.mean()) + 7)


def test_a_float32_program_may_sell_what_it_does_not_need():
    with jax.enable_x64(False):
        scenarios = town(flow_limit=[np.inf, 4.0])
        plan = two_stage(scenarios, upgrade, lower=-3.0, upper=0.0, cost=22.0, tolerance=1e-5)
    assert plan.decision.dtype == np.float32
    assert plan.decision == approx([2.25 - 4])


def test_a_decision_that_is_not_affine_gets_a_local_optimum_and_no_bound():
    # The rating is 1 + x², and at 8 per unit of x it is concave between any two demands.
    plan = two_stage(town(), lambda s, x: upgrade(s, x**2), cost=8.0, start=0.5, upper=3.0)
    assert plan.decision == approx([np.sqrt(2)])
    assert (plan.bound_proven, plan.lower_bound) == (False, -np.inf)
    assert "flow_limit is not an affine" in repr(plan)


def test_a_substations_voltage_rises_to_the_ceiling_where_that_saves_losses():
    lossy = town(r=0.01, x=0.0, v_max=[1.2, 1.05, 1.2], flow_limit=np.inf, q_max=[np.inf, 0])
    lossy = lossy.replace(q_min=[-np.inf, 0], p_max=[np.inf, 0])
    limits = {"lower": 0.9, "upper": 1.15, "tolerance": 1e-6}
    plan = two_stage(lossy, lambda s, x: s.replace(v_slack=x[0]), model="ac", **limits)
    # In the lightest scenario bus 2 is at 1.05, and sends the current I with 1.05 I − r I² = 1.25.
    current = (1.05 - np.sqrt(1.05**2 - 4 * 0.01 * 1.25)) / (2 * 0.01) + 0.5 / 1.05
    assert plan.decision == pytest.approx([1.05 + 0.01 * current], abs=1e-4)
    assert plan.why_unproven == "the AC model is not convex"


@pytest.mark.parametrize(
    ("field", "reason"), [("gen_cost", "changes gen_cost"), ("p_demand", "power factor")]
)
def test_a_field_in_which_cost_is_not_convex_is_named(field, reason):
    def raised(scenarios, x):
        return scenarios.replace(**{field: getattr(scenarios, field) + x})

    plan = two_stage(town().with_load_shedding(500.0), raised, lower=0.1, upper=1.0)
    assert plan.decision == approx([0.1])
    assert reason in plan.why_unproven


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.ones(3), Dependence.NONE),
        (lambda x: jnp.ones(5).at[np.array([0, 2, 4])].add(x / 2)[::-1], Dependence.AFFINE),
        (lambda x: jnp.where(np.arange(3) > 0, np.eye(3) @ x, x.mean() - x[0]), Dependence.AFFINE),
        (lambda x: jnp.tile(jnp.append(x, 1).cumsum(), (2, 1)).T, Dependence.AFFINE),
        (lambda x: x * x, Dependence.OTHER),
        (lambda x: 1 / x, Dependence.OTHER),
        (lambda x: jnp.where(x > 0, x, 0), Dependence.OTHER),
        (lambda x: x + x.astype(int), Dependence.OTHER),
        (lambda x: x + jax.lax.stop_gradient(x), Dependence.OTHER),
        (lambda x: jnp.ones(3).at[0].mul(x[0]) * x, Dependence.OTHER),
    ],
)
def test_only_an_affine_program_is_called_affine(function, expected):
    assert dependence(function, jnp.ones(3)) == expected


def test_the_tail_may_end_within_a_scenario():
    risk = Risk(np.array([0.5, 0.0, 0.3, 0.2]), tail=0.4)
    assert risk(np.array([1.0, 99, 5, 10])) == pytest.approx((0.2 * 10 + 0.2 * 5) / 0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": town(p_max=[np.inf, 0]), "upper": 1.5}, "none was found that suits them"),
        ({"cost": -1.0}, "no best plan"),
        ({"apply": lambda s, x: s}, "does not depend"),
        ({"apply": lambda s, x: x}, "must return a Feeder"),
        ({"lower": -5.0, "start": -2.0}, "flow_limit"),
        ({"tail": 0}, "tail is a share"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, r"lower has \(2,\), upper has \(3,\)"),
        ({"lower": 2, "upper": 1}, "cannot exceed"),
        ({"cost": np.inf}, "finite"),
        ({"cost": 1.0, "lower": 2.0, "budget": 1.0}, "budget"),
        ({"weights": [1, 2]}, "weights has shape"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        two_stage(**{"scenarios": town(), "apply": upgrade} | options)
