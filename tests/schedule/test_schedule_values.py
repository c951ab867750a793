"""Schedules against reference values, hand calculations, CVXPY and IPOPT."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.agreement.conditions import broken_in_schedule, worst
from experiments.agreement.horizon_instances import TRAPS, horizon_instances
from experiments.agreement.verdicts import LAPSES, LIES, judge_horizons
from experiments.oracle import schedule_with_cvxpy
from experiments.oracle.inputs import all_horizons
from experiments.reliability.conditions import errors_of
from experiments.reliability.constraints import State
from ldfjax import Feeder, Status, Storage
from ldfjax.io.stock import solar_day

SIZE = 3


@cache
def horizons(trap):
    return jax.device_get(horizon_instances(0, 0, trap, SIZE, periods=6))


def schedule(horizons, **options):
    return ldfjax.schedule(horizons.feeder, horizons.storage, hours=horizons.hours, **options)


def three_hours(prices, *, hours=1.0, **battery):
    """A battery that trades with the grid at given prices, beside a demand of 1 MW."""
    feeder = Feeder.build(
        bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 1.0], branch_from=[1], branch_to=[2],
        r=0.001, x=0.001, gen_bus=[1], gen_cost=np.reshape(prices, (3, 1)), p_min=-np.inf,
    )  # fmt: skip
    storage = Storage.build(**dict(bus=[2], power=1.0, energy=1.0) | battery)
    return jax.device_get(ldfjax.schedule(feeder, storage, hours=hours))


@pytest.mark.parametrize(
    ("batteries", "cost", "evening"), [(True, 1052.319, 98.610), (False, 1360.996, 120.0)]
)
def test_reference_values(batteries, cost, evening):  # from CVXPY with Clarabel
    day, storage = solar_day()
    plan = jax.device_get(ldfjax.schedule(day, storage if batteries else None))
    assert plan.cost == pytest.approx(cost, abs=5e-4)
    assert_allclose(plan.price_p[[12, 19], day.bus_ids.index(65)], [22.592, evening], atol=5e-4)
    assert not plan.simultaneous.any()


def test_dear_shedding_leaves_the_saving_as_it_is():
    day, storage = solar_day()
    plan = ldfjax.schedule(day.with_load_shedding(1e8), storage)
    assert plan.is_global and plan.cost == pytest.approx(1052.319, abs=5e-3)


@pytest.mark.parametrize("model", ["linear", "ac"])
@pytest.mark.parametrize("trap", TRAPS)
def test_every_trap_agrees_with_the_oracle(trap, model):
    plan = schedule(horizons(trap), model=model)
    verdicts = {verdict.name for verdict in judge_horizons(horizons(trap), plan, model)}
    assert not verdicts & {*LIES, *LAPSES}, verdicts
    assert verdicts & {"same", "same where unique", "infeasible"}, verdicts


def test_the_other_multipliers_are_cvxpys():
    for trap in ("uneven periods", "every field varies"):
        feeder, storage, hours = horizons(trap)
        ours = jax.device_get(schedule(horizons(trap)))
        theirs = schedule_with_cvxpy(feeder, storage, hours=hours)
        for name in ("flow_price", "s_price", "voltage_price", "stored"):
            expected = getattr(theirs, name)
            assert_allclose(getattr(ours, name), expected, rtol=1e-4, atol=1e-3, err_msg=name)
        most = np.minimum(storage.power, storage.charge_power)
        marginal = (theirs.charge > 1e-3) & (theirs.charge < most - 1e-3)  # so its price is unique
        assert marginal.any()
        assert_allclose(ours.energy_price[marginal], theirs.energy_price[marginal], atol=1e-3)


@pytest.mark.parametrize("model", ["linear", "ac"])
@pytest.mark.slow
def test_both_drivers_agree(model):
    every = jax.tree.map(lambda *leaves: np.concatenate(leaves), *map(horizons, TRAPS))
    cpu, xla = (jax.device_get(schedule(every, model=model, backend=b)) for b in ("cpu", "xla"))
    assert (cpu.status == xla.status).all()
    # Rounding can lead them to different local optima, so those are judged each by itself.
    unique = cpu.is_global | xla.is_global
    assert (cpu.simultaneous == xla.simultaneous)[unique].all()
    assert_allclose(xla.cost[unique], cpu.cost[unique], rtol=1e-6)
    assert_allclose(xla.stored[unique], cpu.stored[unique], atol=1e-3)
    for plan in (cpu, xla):
        assert (errors_of(State(all_horizons(*every), plan, model)).gap[plan.ok] < 1e-8).all()
    assert (worst(broken_in_schedule(*every, xla, model))[xla.ok] < 1e-7).all()


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_with_no_storage_it_is_solve(model):
    feeder, _, hours = horizons("uneven periods")
    plan = ldfjax.schedule(feeder, hours=hours, model=model)
    solution = ldfjax.solve(feeder, model=model)
    solved = np.asarray(solution.ok).all(axis=1)
    assert solved.any()
    assert (plan.ok == solved).all()
    assert plan.stored.shape == (*hours.shape, 0)
    assert_allclose(plan.cost, (hours * solution.cost).sum(axis=1), rtol=1e-7)
    for name in ("price_p", "price_q", "p_gen", "losses", "flow_price"):
        assert_allclose(getattr(plan, name)[solved], getattr(solution, name)[solved], atol=1e-4)


def test_buying_cheap_and_selling_dear_by_hand():
    plan = three_hours([10.0, 50, 30], hours=np.array([2.0, 1, 1]), efficiency=0.9, wear_cost=2.0)
    assert_allclose(plan.stored[:, 0], [1, 0, 0.5], atol=1e-7)  # from half full, and back to it
    assert_allclose(plan.charge[:, 0], [0.5 / 0.9 / 2, 0, 0.5 / 0.9], atol=1e-7)
    assert_allclose(plan.discharge[:, 0], [0, 0.9, 0], atol=1e-7)
    assert_allclose(plan.price_p[:, 1], [10, 50, 30], atol=1e-5)
    assert_allclose(plan.energy_price[:, 0], [10 / 0.9, 48 * 0.9, 30 / 0.9], atol=1e-4)
    assert plan.cost == pytest.approx(100 + 40 * 0.5 / 0.9 - 48 * 0.9)


@pytest.mark.parametrize(
    ("end", "last"),
    [({}, 1.0), ({"final": 0.2, "final_max": 0.2}, 0.2), ({"final": 0.0, "final_max": 0.7}, 0.7)],
)
def test_the_end_at_a_negative_price(end, last):
    assert three_hours([10.0, 50, -5], **end).stored[-1, 0] == pytest.approx(last, abs=1e-7)


def test_a_free_end_is_empty_and_an_idle_battery_leaks():
    assert three_hours([10.0, 50, 30], final=0.0).stored[-1, 0] == pytest.approx(0, abs=1e-7)
    plan = three_hours([10.0, 50, 30], hours=2.0, power=0.0, self_discharge=0.1, final=0.0)
    assert_allclose(plan.stored[:, 0], 0.5 * 0.9 ** np.array([2, 4, 6]), atol=1e-7)


@pytest.mark.parametrize(("prices", "efficiency"), [([0.0, 0, 0], 0.9), ([10.0, 50, 30], 1.0)])
def test_a_tie_is_broken_against_charging_and_discharging_at_once(prices, efficiency):
    plan = three_hours(prices, efficiency=efficiency)
    assert np.minimum(plan.charge, plan.discharge).max() < 1e-4
    assert not plan.simultaneous.any()


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_ties_on_random_horizons(model):
    plan = jax.device_get(schedule(horizons("perfect batteries"), model=model))
    assert np.minimum(plan.charge, plan.discharge).max() < 1e-4
    assert not plan.simultaneous.any()


def test_a_floor_out_of_reach_is_proven_infeasible():
    for power, status in [(0.167, Status.OK), (0.166, Status.INFEASIBLE)]:
        plan = three_hours([10.0, 50, 30], power=power, final=1.0)  # 0.5 MWh in 3 hours
        assert plan.status == status
    assert np.isnan(plan.stored).all()


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_smoothing_keeps_the_constraints_and_fades_to_the_exact_answer(model):
    drawn = horizons("every field varies")
    exact = schedule(drawn, model=model)
    for smoothing in (1.0, 1e-2, 1e-6):
        smoothed = schedule(drawn, model=model, smoothing=smoothing)
        assert (worst(broken_in_schedule(*drawn, smoothed, model)) < 1e-7).all()
        assert smoothing < 1 or (smoothed.cost > exact.cost + 1).all()
    assert_allclose(smoothed.cost, exact.cost, atol=1e-2)
