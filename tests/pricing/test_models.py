"""Pricing in the AC model, with inverter limits and free voltage, and over a horizon."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from ldfjax import InputError, pricing
from ldfjax.pricing.components import PARTS
from tests.pricing.cases import counterexample


@pytest.fixture(scope="module")
def lossy(modern):
    """The modern feeders, with shunts."""
    feeders = modern[0]
    p, q = feeders.p_demand, feeders.q_demand
    return feeders.replace(p_demand=0.8 * p, shunt_p=0.2 * p, q_demand=1.5 * q, shunt_q=-0.5 * q)


def total(parts):
    return sum(getattr(parts, name) for name in PARTS)


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_the_four_parts_add_up_and_so_do_their_causes(lossy, model):
    solution = jax.device_get(ldfjax.solve(lossy, model=model))
    parts = jax.device_get(ldfjax.price_components(lossy, solution))
    assert solution.ok.sum() >= 10 and np.nanmax(solution.s_price) > 1
    assert min(np.nanmax(abs(parts.congestion)), np.nanmax(abs(parts.voltage))) > 1
    assert (np.nanmax(abs(parts.loss)) > 1) if model == "ac" else not np.nansum(abs(parts.loss))
    assert_allclose(sum(parts.p), solution.price_p, atol=1e-6)
    assert_allclose(sum(parts.q), solution.price_q, atol=1e-6)
    for position, bus in enumerate(lossy.bus_ids):
        causes = jax.device_get(pricing.price_causes(lossy, solution, bus))
        found = causes.energy, causes.lines.sum(-1), causes.voltage_limits.sum(-1), causes.loss
        assert_allclose(found, [getattr(parts, name)[..., position] for name in PARTS], atol=1e-5)


def test_energy_and_loss_are_the_prices_of_the_same_dispatch_with_no_limits(lossy):
    solution = jax.device_get(ldfjax.solve(lossy, model="ac"))
    parts, tree = ldfjax.price_components(lossy, solution), lossy.tree
    grid = np.isin(np.arange(len(lossy.gen_ids)), tree.balancing_generators)
    held = solution.voltage[:, tree.root]
    unlimited = lossy.replace(
        p_min=solution.p_gen - 9 * grid, p_max=solution.p_gen + 9 * grid,
        q_min=solution.q_gen - 9 * grid, q_max=solution.q_gen + 9 * grid,
        gen_cost=solution.price_p[:, tree.gen_bus],
        reactive_cost=solution.price_q[:, tree.gen_bus],
        gen_cost_quadratic=0, reactive_cost_quadratic=0, flow_limit=np.inf, s_max=np.inf,
        v_min=np.where(tree.parent < 0, held, 0.5), v_max=np.where(tree.parent < 0, held, 2),
    )  # fmt: skip
    expected = ldfjax.solve(unlimited, model="ac")
    assert_allclose(parts.p.energy + parts.p.loss, expected.price_p, atol=1e-4)
    assert_allclose(parts.q.energy + parts.q.loss, expected.price_q, atol=1e-4)


def test_losses_have_the_price_worked_out_by_hand():
    # With no reactance, sending P delivers P − r P², so one more MW takes 1 / (1 − 2 r P).
    feeder = counterexample(0.0).replace(r=0.09, x=0, v_min=0.8, p_demand=[0, 0.91, 0.5])
    parts = ldfjax.price_components(feeder, ldfjax.solve(feeder, model="ac"))
    loss = 3 / 0.82 - 3
    expected = [[3, 3, 3], [0, 0, 1 - 3 - loss], [0, 0, 0], [0, loss, loss]]
    assert_allclose(parts.p, expected, atol=1e-5)


def test_the_parts_add_up_behind_a_rating_of_zero_with_losses_beyond_it():
    feeder = counterexample().replace(
        flow_limit=[0, np.inf], r=0.05, x=0.08, shunt_p=[0, 0.3, 0], q_min=-1, q_max=1, v_max=1.2
    )
    solution = ldfjax.solve(feeder, model="ac")
    parts = ldfjax.price_components(feeder, solution)
    assert solution.ok
    assert_allclose(total(parts), [solution.price_p, solution.price_q], atol=1e-5)


def test_the_parts_of_a_schedule_add_up():
    day = counterexample().replace(p_demand=np.outer([0.2, 1.0, 0.9], [0, 1, 0]), q_min=[-1, 0])
    storage = ldfjax.Storage.build(bus=1, power=0.2, energy=1, efficiency=0.9)
    plan = ldfjax.schedule(day, storage, hours=[2, 1, 0.5], model="ac")
    assert plan.discharge.max() > 0.1
    assert_allclose(sum(ldfjax.price_components(day, plan).p), plan.price_p, atol=1e-6)


def test_a_rating_binds_at_the_end_that_sends():
    feeder = counterexample().replace(r=0.09, x=0, v_min=0.8)
    solution = ldfjax.solve(feeder, model="ac")
    assert abs(solution.p_flow[1]) < 0.49
    assert pricing.binding_limits(feeder, solution).lines.tolist() == [False, True]


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_a_price_between_two_offers_is_marked(model):
    # The generator is full just as the load is served, so any price from 1 to 3 is optimal.
    feeder = counterexample(np.inf).replace(p_demand=[[0, 0, 2.0], [0, 0, 1.5]])
    assert pricing.unique_prices(feeder, model=model).tolist() == [[False] * 3, [True] * 3]


def test_the_bounds_are_not_claimed_for_the_ac_model_or_a_full_inverter():
    with pytest.raises(InputError, match="proven for the linear model only"):
        ldfjax.congestion_bounds(counterexample(), model="ac")
    feeder = counterexample().replace(s_max=[[np.inf, 0.8], [np.inf, 1.5]])
    assert ldfjax.congestion_bounds(feeder).path_applies.tolist() == [False, True]
    exact = ldfjax.congestion_bounds(feeder, model="ac", unproven=True)
    assert exact.ok.all() and exact.congested.losses.min() > 0
    assert not exact.path_applies.any() and not exact.theorem1_applies.any()


def test_the_reduced_problem_refuses_what_the_paper_does_not_have():
    for feeder in (counterexample().replace(s_max=1), counterexample().with_free_voltage()):
        with pytest.raises(InputError, match="neither inverter limits nor a free voltage"):
            pricing.reduced_problem(feeder)
    exact = ldfjax.solve(counterexample(), model="ac")
    with pytest.raises(InputError, match="linear model"):
        pricing.reduced_problem(counterexample()).dual_variables(exact)


def test_marginal_costs_count_the_losses():
    feeder = counterexample(0.0).replace(r=0.09, x=0, v_min=0.8, p_demand=[0, 0.91, 0.5])
    assert_allclose(ldfjax.marginal_costs(feeder, model="ac").c_load[0], 3 - 3 / 0.82, rtol=1e-5)


def test_tracking_solves_when_an_inverter_fills_and_not_while_it_stays_full():
    loads = np.outer([0.3, 0.4, 0.6, 0.7, 0.8, 0.3], [0, 1, 0])
    series = counterexample(np.inf).replace(p_demand=loads, s_max=[np.inf, 0.5])
    tracked = pricing.track_prices(series, 0.25, model="ac")
    assert np.flatnonzero(tracked.solved).tolist() == [0, 2, 5]


def test_a_program_may_forbid_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        feeder = counterexample().edit(v_min=0.8).add_generator(1, cost=0, p_max=0.1)
        ldfjax.sample_scenarios(feeder, 2, recipe="solar").with_load_shedding(9).validate()
        scenarios = ldfjax.sample_scenarios(feeder, 2)
        bounds = ldfjax.congestion_bounds(scenarios)
        prices = bounds.congested.price_p, bounds.congested.price_q
        multipliers = pricing.Multipliers.from_prices(scenarios, *prices)
        assert_allclose(multipliers.prices(scenarios)[:, 0], prices[0], atol=1e-6)
        cost = pricing.cost_lower_bound(scenarios, multipliers)
        assert_allclose(cost, bounds.congested.cost, rtol=1e-6)
        assert pricing.price_causes(scenarios, bounds.congested, 2).lines.any()
        assert pricing.reduced_problem(feeder).c.tolist() == [-2, -3]
        assert ldfjax.diagnose(feeder.edit(p_max=0.1)).apply().p_max[0] > 0.8
