"""A battery charges or discharges, and never both. Most tests share one compiled program."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.oracle import schedule_with_cvxpy
from experiments.oracle.inputs import all_horizons
from experiments.planning_directions import KINDS, Days, integer_optimum, random_days, shares_kept
from experiments.reliability.conditions import errors_of
from experiments.reliability.constraints import State
from ldfjax import Feeder, Status, Storage

PAID = np.repeat([-80.0, 60.0], [8, 16])


def pair(prices, *, demand=1.0, forced=0.0, **changes):
    """A day on which the grid buys and sells, and panels at the far bus must give `forced`."""

    def beside(first, second):
        return np.stack(np.broadcast_arrays(first, second, np.zeros(24))[:2], axis=-1)

    fields = dict(
        bus_ids=[1, 2], slack_bus=1, branch_from=[1], branch_to=[2], r=0.01, x=0.01,
        p_demand=beside(0.0, demand), gen_bus=[1, 2], gen_cost=beside(prices, 0.0),
        p_min=beside(-np.inf, forced), p_max=beside(np.inf, forced), q_min=[-9, 0], q_max=[9, 0],
    )  # fmt: skip
    return Feeder.build(**fields | changes)


def battery(power=1.0, energy=1.0, **fields):
    return Storage.build(bus=[2], power=power, energy=energy, **{"efficiency": 0.9} | fields)


def carried_out(feeder, storage, hours=1.0, **options):
    plan = jax.device_get(ldfjax.schedule(feeder, storage, hours=hours, **options))
    assert plan.ok.all()
    assert not np.minimum(plan.charge, plan.discharge).any()
    assert not plan.simultaneous.any()
    errors = errors_of(State(all_horizons(feeder, storage, hours), plan, plan.model))
    assert (errors.primal < 1e-7).all() and (errors.gap < 1e-8).all()
    return plan


def best_cost(day, storage):
    day, storage = jax.tree.map(lambda x: x[None], (day.broadcast(), storage))
    return integer_optimum(Days(day, jax.tree.map(lambda x: x[None], storage), 1.0), 0)


def test_a_battery_that_is_paid_to_charge_takes_turns():
    plan = carried_out(pair(PAID), battery(power=1.2))
    # From half full it empties, fills four times and empties three, and later sells half.
    assert PAID.sum() - plan.cost == pytest.approx(80 * (4 / 0.9 - 3.5 * 0.9) + 60 * 0.45)
    assert_allclose(plan.stored[:8, 0], [0, 1] * 4, atol=1e-7)
    assert_allclose(plan.price_p[:, 1], PAID, atol=1e-5)
    assert not plan.is_global


def test_the_judge_refuses_burning_and_a_false_claim_to_be_global():
    problem, plan = all_horizons(pair(PAID), battery(), 1.0), carried_out(pair(PAID), battery())
    burning = vars(schedule_with_cvxpy(pair(PAID), battery())) | {"is_global": np.True_}
    assert errors_of(State(problem, burning, "linear")).primal > 0.1
    assert errors_of(State(problem, vars(plan) | {"is_global": np.True_}, "linear")).gap > 1e-3


def test_a_tiny_battery_on_a_large_feeder_does_the_same():
    plan = carried_out(pair(PAID, demand=200.0, base_mva=200.0), battery(0.0036, 0.003))
    assert_allclose(plan.stored[:8, 0] / 0.003, [0, 1] * 4, atol=1e-3)
    assert not plan.is_global


@pytest.mark.parametrize("kind", [{"wear_cost": 20.0}, {"efficiency": 1.0}])
def test_where_burning_does_not_pay_the_optimum_is_proven(kind):
    assert carried_out(pair(PAID), battery(**kind)).is_global


@pytest.mark.parametrize("size", [1.0, 1e-4])
def test_at_a_price_of_zero_it_is_proven_too(size):
    prices = np.maximum(PAID, 0)
    plan = carried_out(pair(prices), battery(size, size))
    assert plan.is_global
    assert (prices.sum() - plan.cost) / size == pytest.approx(60 * 0.45, rel=1e-3)


def test_a_surplus_that_could_only_be_burnt_is_not_ok():
    day = pair(50.0, demand=0.0, forced=1.05, flow_limit=1.0)
    assert ldfjax.schedule(day, battery(0.5, 0.2)).status == Status.LOCALLY_INFEASIBLE
    assert ldfjax.schedule(day, battery(0.04, 0.2)).status == Status.INFEASIBLE


def test_with_a_soft_rating_that_surplus_overloads_the_line():
    day = pair(50.0, demand=0.0, forced=1.05, flow_limit=1.0).with_soft_limits(flow=1e3)
    plan = ldfjax.schedule(day, battery(0.5, 0.2))
    assert plan.ok and not np.minimum(plan.charge, plan.discharge).any()
    assert (
        plan.flow_violation.sum() >= 24 * 0.05 - 0.1 / 0.9 - 0.19 * plan.charge.sum() - 1e-6 > 0.5
    )


def test_directions_that_the_network_forbids_turn_round():
    # By the prices it would take turns, but for six hours the line cannot take what it would sell.
    forced = np.where((np.arange(24) >= 2) & (np.arange(24) < 8), 1.1, 0.0)
    day, storage = pair(PAID, demand=0.0, forced=forced, flow_limit=1.0), battery(0.5, 0.6)
    plan = carried_out(day, storage)
    assert plan.charge[2:8].min() > 0.1 - 1e-7
    assert plan.cost == pytest.approx(best_cost(day, storage), rel=2e-4)


@pytest.mark.parametrize(
    ("kind", "periods"),
    [
        *((kind, 24) for kind in KINDS),
        ("market", 96),
        pytest.param("congested", 96, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_nearly_all_of_the_integer_optimums_saving_is_kept(kind, periods):
    days = random_days(kind, 8, periods)
    plan = carried_out(*days)
    best = np.array([integer_optimum(days, day) for day in range(8)])
    kept = shares_kept(days, plan, best)
    assert kept.mean() > 0.98 and kept.max() < 1 + 1e-6
    assert (kept[plan.is_global] > 0.999).all()


def test_a_day_in_a_batch_or_under_vmap_is_as_it_is_alone():
    days = [pair(PAID), pair(abs(PAID)), pair(50.0, demand=0.0, forced=1.05, flow_limit=1.0)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *days)
    alone = [ldfjax.schedule(day, battery()) for day in days]
    mapped = jax.vmap(lambda day: ldfjax.schedule(day, battery()))(stacked)
    for name in ("status", "is_global", "iterations", "cost", "stored"):
        assert_allclose(getattr(mapped, name), [getattr(one, name) for one in alone], atol=1e-6)
    assert mapped.ok.tolist() == [True, True, False]
    assert mapped.iterations[1] < mapped.iterations[0] / 1.5  # it was solved once


def test_in_ac_too():
    plan = carried_out(pair(PAID), battery(power=1.2), model="ac")
    assert_allclose(plan.stored[:8, 0], [0, 1] * 4, atol=1e-6)
    assert not plan.is_global


@jax.jit
@jax.value_and_grad
def cost_by_size(size, feeder, storage, smoothing):
    sized = storage.replace(power=size * storage.power, energy=size * storage.energy)
    return ldfjax.schedule(feeder, sized, smoothing=smoothing).cost


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_the_slope_by_size_is_that_of_a_real_battery(size):
    cost, slope = cost_by_size(size, pair(PAID), battery(), 0.0)
    saving = PAID.sum() - best_cost(pair(PAID, flow_limit=9.0), battery())
    assert slope == pytest.approx(-saving, rel=1e-3)
    assert PAID.sum() - cost == pytest.approx(size * saving, abs=0.02)


@pytest.mark.parametrize("size", [0.0, 1e-6, 1e-4, 1e-2, 1.0])
def test_smoothing_does_not_turn_a_small_battery_into_a_loss(size):
    prices, storage = np.repeat([40.0, 60.0], 12), battery(1.0, 4.0, efficiency=0.95, wear_cost=1.0)
    _, slope = cost_by_size(size, pair(prices), storage, 1e-4)
    assert slope == pytest.approx(2 * (40 / 0.95 - 59 * 0.95), rel=0.02)


def test_only_smoothing_leaves_both_directions_open():
    assert ldfjax.schedule(pair(PAID), battery(), smoothing=1e-4).simultaneous[:7].all()


def test_dear_shedding_does_not_blunt_a_narrow_margin():
    prices = np.repeat([20.0, 20.2], 12)
    plan = ldfjax.schedule(pair(prices).with_load_shedding(1e8), battery(efficiency=1.0))
    assert prices.sum() - plan.cost == pytest.approx(0.5 * 0.2, rel=1e-4)


def test_scenarios_bring_their_durations(tmp_path):
    stamps = [f"2026-06-01 {at // 4:02}:{at % 4 * 15:02}" for at in range(24)]
    rows = [f"{stamp},{price}" for stamp, price in zip(stamps, abs(PAID), strict=True)]
    (tmp_path / "day.csv").write_text("\n".join(["time,gen_cost:1", *rows]))
    scenarios = ldfjax.read_scenarios(tmp_path / "day.csv", pair(50.0).select(0))
    assert ldfjax.schedule(scenarios).cost == pytest.approx(abs(PAID).sum() / 4)
    assert ldfjax.schedule(scenarios, hours=2.0).cost == pytest.approx(abs(PAID).sum() * 2)
