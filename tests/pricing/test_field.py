"""Pricing with shunts, rated currents, loads that follow the voltage, `q_per_p` and shedding."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.oracle import solve_with_cvxpy
from experiments.oracle.polar import solve_with_ipopt
from ldfjax import InputError, pricing
from ldfjax.pricing.ac_check import check_dispatch
from tests.pricing.cases import as_found_in_the_field, counterexample

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def field(modern):
    return as_found_in_the_field(modern[0])


def pair(**changes):
    """With no reactance, sending 1 MW delivers 0.91 MW at 0.91 pu."""
    fields = {"bus_ids": [1, 2], "slack_bus": 1, "branch_from": [1], "branch_to": [2], "r": 0.09}
    fields |= {"x": 0, "p_demand": [0, 0.91], "gen_bus": [1], "gen_cost": 50, "v_min": 0.8}
    return ldfjax.Feeder.build(**fields | changes)


def test_the_parts_add_up_to_ipopts_prices(field):
    solution = solve_with_ipopt(field)
    parts = jax.device_get(ldfjax.price_components(field, solution))
    assert solution.ok.sum() >= 8
    at_from = solution.flow_price - solution.flow_price_to
    for price in (at_from, solution.flow_price_to):
        assert np.nanmax(price[:, field.is_current_rated]) > 1
    assert_allclose(sum(parts.p), solution.price_p, atol=1e-5)
    assert_allclose(sum(parts.q), solution.price_q, atol=1e-5)
    lines = pricing.binding_limits(field, solution).lines
    np.testing.assert_array_equal(lines, solution.flow_price > 1e-3)


def test_the_parts_add_up_behind_a_rating_of_zero_with_a_rated_current_beyond_it():
    feeder = counterexample().add_generator(1, cost=9, p_max=2, q_min=-1, q_max=1)
    feeder = feeder.replace(
        flow_limit=[0, 0.5], rating_kinds=["current"] * 2, r=0.05, x=0.08, const_i_p=0.5, v_max=1.2
    )
    solution = ldfjax.solve(feeder, model="ac")
    parts = ldfjax.price_components(feeder, solution)
    assert solution.flow_price[1] > 1
    assert_allclose([sum(parts.p), sum(parts.q)], [solution.price_p, solution.price_q], atol=1e-5)


def test_the_dual_bound_is_cvxpys_cost_and_never_above_it(field):
    rng = np.random.default_rng(0)
    feeders = field.with_load_shedding(rng.uniform(20, 60, 16), buses=field.bus_ids)
    solution = solve_with_cvxpy(feeders)
    tied = np.asarray(feeders.q_per_p != 0)
    assert solution.ok.sum() >= 10 and np.nanmax(solution.p_gen[:, feeders.is_shedding]) > 0.01
    assert np.nanmax(solution.s_price[:, tied]) > 1
    size = np.append(0, np.geomspace(1e-4, 100, 50))[:, None, None]
    prices = solution.price_p, solution.price_q, solution.voltage_price
    prices = [x + size * rng.normal(size=(51, *x.shape)) for x in prices]
    found = pricing.cost_lower_bound(feeders, pricing.Multipliers.from_prices(feeders, *prices))
    assert_allclose(found[0], solution.cost, rtol=1e-7)
    found, cost = found[:, solution.ok], solution.cost[solution.ok]
    assert np.isfinite(found).all() and (found <= cost + 1e-8).all()


def test_marginal_costs_are_by_a_firm_injection():
    # The load follows the voltage, and the injection does not.
    feeder = pair(const_i_p=1.0, shunt_p=[0, 0.2])
    expected = solve_with_ipopt(feeder)
    c_load, _ = ldfjax.marginal_costs(feeder, model="ac")
    assert_allclose(c_load[0], 50 - expected.price_p[1], rtol=1e-6)


def test_the_papers_problem_counts_shunts_as_load():
    feeder = counterexample().replace(p_demand=[0, 0.7, 0], shunt_p=[0, 0.3, 0])
    problem, solution = pricing.reduced_problem(feeder), solve_with_cvxpy(feeder)
    assert_allclose(problem.load, [-1, 0])
    found = [
        pricing.paper_objective(feeder, solution),
        problem.optimal_value(problem.load, problem.flow_limit),
        problem.dual_value(problem.dual_variables(solution)),
    ]
    assert_allclose(found, (1 - 3) * 0.5, atol=1e-6)


@pytest.mark.parametrize("change", ["q_per_p", "shedding"])
def test_what_the_theory_does_not_cover_is_refused(change):
    feeder = counterexample().replace(q_demand=[0, 0.5, 0])
    feeder = (
        feeder.replace(q_per_p=[0, 0.5]) if change == "q_per_p" else feeder.with_load_shedding(9)
    )
    with pytest.raises(InputError, match="neither load shedding nor"):
        pricing.reduced_problem(feeder)
    with pytest.raises(InputError, match="not proven"):
        pricing.tariff_risk(feeder, [[0, -2.0]], feeder.flow_limit)


def test_no_bound_is_claimed_where_a_power_factor_breaks_it():
    # The generator makes the 0.5 MVAr for nothing, until the rating holds it to 1 / √5 MW. The
    # substation's reactive price then rises by √5 times the line's.
    feeder = counterexample().replace(
        p_demand=[0, 2, 0], q_demand=[0, 0.5, 0], gen_cost=3,
        q_per_p=[0, 0.5], reactive_cost_quadratic=[1, 0],
    )  # fmt: skip
    bounds = ldfjax.congestion_bounds(feeder)
    assert_allclose(bounds.change_q[0], 1 - 5**-0.5, rtol=1e-5)
    assert bounds.change_q[0] > 2 * bounds.path_q[0]
    assert bounds.unique.all() and not bounds.path_applies


def test_shedding_changes_no_bound_until_it_is_used():
    feeder = counterexample().replace(
        flow_limit=[0.4, np.inf], p_demand=[1, 0.5, 0], q_demand=[0, 0.1, 0]
    )
    plain = ldfjax.congestion_bounds(feeder)
    offered = feeder.with_load_shedding([[1e8], [0.5]])
    bounds = ldfjax.congestion_bounds(offered)
    assert plain.theorem1_applies and plain.binding[0]
    for name in ("binding", "k", "theorem1", "theorem1_applies", "change_p", "path_p", "path_q"):
        assert_allclose(getattr(bounds, name)[0], getattr(plain, name), atol=1e-5, err_msg=name)
    partly = ldfjax.congestion_bounds(feeder.edit(p_max={2: 0.05}).with_load_shedding([[9], [1e8]]))
    assert partly.congested.p_gen[0, 2:].max() > 0.05 and not partly.path_applies.any()


def test_tracking_follows_a_fixed_power_factor():
    # The generator's MW are worth 3 + 0.5 × the reactive cost, and it offers them at 4.
    series = counterexample(np.inf).replace(
        gen_cost=[3, 4], q_per_p=[0, 0.5], p_max=[9, 0.5],
        reactive_cost=np.outer([1.9, 1.95, 2.0, 2.1, 2.4, 2.45], [1, 0]),
    )  # fmt: skip
    assert np.flatnonzero(pricing.track_prices(series, 0.6).solved).tolist() == [0]
    series = series.replace(q_per_p=[0, 4.0], gen_cost=[3, 11.0])
    assert np.flatnonzero(pricing.track_prices(series, 0.6).solved).tolist() == [0, 4]


def test_the_ac_check_counts_current():
    # The substation is at 0.95 pu, so 0.96 MVA are 1.0105 MVA at 1 pu.
    feeder = pair(r=0, v_slack=0.95, p_demand=[0, 0.96], flow_limit=1.0)
    assert not check_dispatch(feeder, ldfjax.solve(feeder), "auto").breaks
    feeder = feeder.replace(rating_kinds=["current"])
    lines = check_dispatch(feeder, ldfjax.solve(feeder), "auto").lines
    assert_allclose([lines.number, lines.value, lines.amount], [1, 0.96 / 0.95, 0.96 / 0.95 - 1])


def test_the_ac_check_serves_only_what_is_not_shed_and_runs_the_batteries():
    # Of 3 MW of resistors, the line and the battery serve 1.5 at 1 pu. With g = 1.5 and the
    # battery's 0.5 MW, the voltage solves V (1 − V) / 0.09 = g V² − 0.5.
    day = pair(p_demand=[[0, 3.0], [0, 0.0]], const_z_p=1, flow_limit=1).with_load_shedding(900)
    battery = ldfjax.Storage.build(bus=2, power=0.5, energy=2)
    check = check_dispatch(day, ldfjax.schedule(day, battery), "auto", battery)
    voltage = np.roots([1.5 + 1 / 0.09, -1 / 0.09, -0.5]).max()
    assert_allclose(check.losses[0], (1 - voltage) ** 2 / 0.09, rtol=1e-6)
    assert not check.breaks.any()


def test_the_ac_check_counts_a_batterys_reactive_power():
    day = pair(p_demand=np.zeros((2, 2)), q_demand=[0, 0.4], r=0.0, flow_limit=0.2)
    battery = ldfjax.Storage.build(bus=2, power=0.5, energy=2, s_max=0.5)
    plan = ldfjax.schedule(day, battery)
    check = check_dispatch(day, plan, "auto", battery)
    assert plan.q_battery.min() > 0.19 and check.numbers()["ok"].all()
