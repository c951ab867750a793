"""Batteries take at least 99% of the saving that one CVXPY program proves possible."""

import jax
import numpy as np
import pytest

import ldfjax
from experiments.feeders import random_feeder
from experiments.planning_program import size_storage_as_one_program
from ldfjax import InputError
from ldfjax.planning import size_storage
from tests.planning.test_against_one_program import SHED, assert_best
from tests.planning.towns import town

DAYS, PERIODS = 4, 6
approx = lambda value: pytest.approx(value, rel=5e-3, abs=1e-3)  # noqa: E731


def random_days(seed):
    """Demand that overloads some lines, a night with none, and a price that is once negative."""
    random = np.random.default_rng(seed)
    feeder = random_feeder(seed, 12, layout_seed=0, taps=True, quadratic=True, reverse=True)
    level = random.uniform(0.3, 1.8, (DAYS, PERIODS, 1))
    level[0, 0] = 0
    offers = np.tile(feeder.gen_cost, (DAYS, PERIODS, 1))
    offers[..., 0] = random.uniform(10, 120, (DAYS, PERIODS))
    offers[1, 2, 0] = -2  # less than the wear, so that it does not pay to burn energy
    demand = {"p_demand": level * feeder.p_demand, "q_demand": level * feeder.q_demand}
    return feeder.replace(**demand, gen_cost=offers)


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {}),
        (
            1,
            {
                "weights": [200, 100, 0, 65],
                "hours": np.outer([1, 1, 1, 0.5], [1.5, 1, 0.5, 0.25, 1, 2]),
            },
        ),
        (2, {"budget": 0.5, "self_discharge": 0.01}),
        (3, {"max_power": 0.05, "max_energy": 0.08, "efficiency": 1.0, "wear_cost": 0.0}),
        (4, {"duration": [2.0, 1.0, 4.0, 2.0], "max_energy": 0.5}),
    ],
)
def test_batteries_match_the_program(seed, options):
    days, random = random_days(seed), np.random.default_rng(seed)
    buses = [days.bus_ids[index] for index in (2, 5, 5, 11)]
    costs = random.uniform(0.2, 0.6, 4), random.uniform(0.1, 0.3, 4)
    options = {"efficiency": np.array([0.95, 0.9, 0.8, 0.95]), "wear_cost": 2.0} | options
    plan = size_storage(days, buses, *costs, **options, shed_price=SHED, steps=40)

    shedding = days.with_load_shedding(SHED)
    best, nothing = (
        size_storage_as_one_program(shedding, buses, *costs, **options | changes)
        for changes in ({}, {"budget": 0.0})
    )
    assert_best(plan, best, nothing.objective)
    assert plan.bound_proven
    power, energy = np.asarray(plan.storage.power), np.asarray(plan.storage.energy)
    assert costs[0] @ power + costs[1] @ energy == pytest.approx(plan.investment)
    assert plan.investment <= options.get("budget", np.inf) * (1 + 1e-12)
    assert power.max() <= options.get("max_power", np.inf)
    assert energy.max() <= options.get("max_energy", np.inf) * (1 + 1e-12)


def evening_peak(**changes):
    """The town draws 0.5 MW for two hours, and then 1.5 MW: more than its line of 1 MVA."""
    return town([0.5, 0.5, 1.5, 1.5], **changes)


def test_a_battery_is_sited_behind_the_congested_line():
    # It moves 1 MWh, which saves 50 in 4 hours. It starts half full, so that takes 2 MWh.
    plan = size_storage(evening_peak(), [2, 3], power_cost=2.0, energy_cost=3.0)
    assert plan.storage.power.tolist() == plan.added_capacity.tolist() == approx([0, 0.5])
    assert plan.storage.energy.tolist() == approx([0, 2])
    assert plan.saving == approx(50 / 4 - 2 * 0.5 - 3 * 2)
    assert plan.before.price_p == approx([20, 20, 45])
    assert ldfjax.schedule(evening_peak(), plan.storage).cost / 4 == approx(plan.after.cost)
    assert repr(plan).startswith("StoragePlan(1 of 2 built")


@pytest.mark.parametrize("costs", [(2.0, 6.1), (np.inf, 0.0), (0.0, np.inf)])
def test_no_battery_is_built_if_none_pays_or_may_be(costs):
    plan = size_storage(evening_peak(), [2, 3], *costs)
    assert (plan.saving, np.any(plan.storage.power), np.any(plan.storage.energy)) == (0, 0, 0)
    assert 0 <= plan.gap < 1e-3


@pytest.mark.parametrize(("energy_cost", "built"), [(20.0, [0, 0]), (2.0, [1, 3.6])])
def test_no_resistor_is_built_and_no_proof_is_claimed(energy_cost, built):
    # Burning 0.19 MW at −80 for half the time would repay the power. A real battery earns at most
    # 80 per MWh in the four hours, and at 1 MW it fills the empty half of 3.6 MWh.
    prices = [[-80.0, 999], [-80.0, 999], [60.0, 999], [60.0, 999]]
    day = evening_peak(gen_cost=prices, p_min=[-np.inf, 0], flow_limit=[np.inf, 9])
    options = {"efficiency": 0.9, "max_power": [0, 1]}
    plan = size_storage(day, [2, 3], 3.0, energy_cost, **options)
    assert not plan.bound_proven
    assert [plan.storage.power[1], plan.storage.energy[1]] == approx(built)


def test_trade_that_profits_without_end_is_refused():
    prices = [[20.0, 999], [20.0, 999], [90.0, 999], [90.0, 999]]
    market = evening_peak(gen_cost=prices, p_min=[-np.inf, 0], r=0.0, x=0.0)
    with pytest.raises(InputError, match="no best plan"):
        size_storage(market, [2, 3], 2.0, 3.0)


def test_a_float32_program_in_ac_gets_batteries_and_an_unproven_bound():
    with jax.enable_x64(False):
        plan = size_storage(evening_peak(), [2, 3], 2.0, 3.0, model="ac", steps=40)
    assert plan.storage.energy.dtype == np.float32
    assert plan.storage.energy.tolist() == pytest.approx([0, 2], abs=0.02)
    assert not plan.bound_proven


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": town(2.0)}, "needs a period axis"),
        ({"buses": [9]}, "at bus 9"),
        ({"hours": [1, 2]}, r"hours has shape \(2,\)"),
        ({"hours": 0}, "hours must be positive"),
        ({"weights": [1, 1, 1, 1]}, "weights has shape"),
        ({"energy_cost": -1}, "energy_cost is -1 for the candidate at bus 3"),
        ({"efficiency": 95}, "efficiency = 95"),
        ({"duration": 0}, "duration must be positive"),
        ({"model": "dc"}, "model must be"),
    ],
)
def test_bad_input_is_named(options, message):
    given = {"days": evening_peak(), "buses": [3], "power_cost": 1.0, "energy_cost": 1.0}
    with pytest.raises(InputError, match=message):
        size_storage(**given | options)
