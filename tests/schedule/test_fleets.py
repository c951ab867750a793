"""Many batteries, which are eliminated one by one: against CVXPY, IPOPT and differences."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.agreement.horizon_instances import TRAPS, horizon_instances
from experiments.agreement.verdicts import LAPSES, LIES, judge_horizons
from experiments.benchmark.days import Fleet
from experiments.gpu.emulation import emulated_gpu
from experiments.oracle import schedule_with_cvxpy
from ldfjax import Storage
from ldfjax.layer.forests import forest
from ldfjax.layer.rows import rows_of, topology
from ldfjax.solver.targets import orders
from ldfjax.solver.targets.cpu import threads
from ldfjax.solver.targets.cuda import kernels
from tests.differences import assert_matches_differences, one_direction_per_field
from tests.schedule.test_schedule_derivatives import push_forward, schedule, smooth_horizons

PIECES = 9
HARDEST = "negative prices", "twins behind a full line", "solar at the ceiling"
SIZES = {"power", "energy", "floor", "charge_power", "discharge_power", "s_max"}
SIZES |= {"initial", "final", "final_max"}


def split(horizons, *, scattered):
    """Cut each battery into equal pieces. Scattered ones differ, and a few are alone on a line."""
    storage, rng = horizons.storage, np.random.default_rng(0)
    owner = np.repeat(np.arange(len(storage.bus)), PIECES)
    bus, factors = np.array(storage.bus)[owner], dict.fromkeys(SIZES, 1 / PIECES)
    if scattered:
        bus[::3] = rng.choice(horizons.feeder.bus_ids, len(owner) // 3)
        factors = dict.fromkeys(SIZES, rng.uniform(0.5, 1.5, len(owner)) / PIECES)
        factors |= {name: rng.uniform(0.9, 1.0, len(owner)) for name in ("efficiency", "wear_cost")}
    fields = {
        k: np.asarray(v)[..., owner] * factors.get(k, 1) for k, v in storage.numbers().items()
    }
    return horizons._replace(storage=Storage.build(bus=bus, **fields))


def trunk_of(feeder, buses, periods, model="linear"):
    """The labels of its buses. There are none where the periods are eliminated in turn."""
    sites = [feeder.bus_ids.index(bus) for bus in buses]
    rows = rows_of(feeder, model, sites)
    tree = forest(topology(rows), rows.bus_row[np.array(sites)], periods)
    if not len(trunk := orders.elimination_order(tree)["trunk"]):
        return set()
    chosen = np.asarray(rows.bus)[trunk.array[: trunk.length] // periods]
    return {feeder.bus_ids[at] for at in chosen if at < len(feeder.bus_ids)}


def test_the_order_follows_the_sizes_and_the_places():
    feeder = ldfjax.load("case33bw")  # a chain from 1 to 18, with a lateral from 2 to 22
    assert trunk_of(feeder, [18, 22, *[4] * 98], 24) == {1, 2, 3, 4}
    assert trunk_of(feeder, [2] * 20, 24) == {1, 2}
    assert not trunk_of(feeder, [18] * 20, 24)
    assert not trunk_of(feeder, [2] * 6, 8760)


@pytest.mark.parametrize("model", ["linear", pytest.param("ac", marks=pytest.mark.slow)])
def test_a_scattered_fleet_agrees_with_the_oracle(model):
    for trap in TRAPS if model == "linear" else HARDEST:
        fleet = split(jax.device_get(horizon_instances(0, 0, trap, 1, periods=4)), scattered=True)
        plan = schedule(fleet, model=model)
        (verdict,) = judge_horizons(fleet, plan, model)
        assert verdict.name not in {*LIES, *LAPSES}, trap
    assert trunk_of(fleet.feeder, fleet.storage.bus, 4, model)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linear", "ac"])
def test_pieces_with_inverters_under_soft_limits_do_what_the_whole_batteries_do(model):
    whole = smooth_horizons("solar at the ceiling")
    whole = whole._replace(
        feeder=whole.feeder.with_soft_limits(voltage=300.0, flow=20.0),
        storage=whole.storage.replace(s_max=0.9 * whole.storage.power),
    )
    expected, plan = (schedule(x, model=model) for x in (whole, split(whole, scattered=False)))
    assert plan.ok.all() and abs(plan.q_battery).max() > 1e-3
    assert_allclose(plan.cost, expected.cost, rtol=1e-7)
    assert_allclose(plan.price_p, expected.price_p, atol=1e-3)
    assert_allclose(plan.stored.sum(axis=-1), expected.stored.sum(axis=-1), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linear", "ac"])
def test_every_output_by_every_number(model):
    fleet = split(smooth_horizons("every field varies"), scattered=True)
    batch, direction = one_direction_per_field(fleet.select(0), np.random.default_rng(0))
    for smoothing in (0.0, 1e-2):
        run = partial(push_forward, direction=direction, smoothing=smoothing, model=model)
        slopes, price = run(batch)[1], abs(batch.feeder.gen_cost).max()
        assert_matches_differences(slopes, lambda x, run=run: run(x)[0], batch, direction, price)


@pytest.mark.slow
def test_one_day_of_vehicles_fills_the_lanes_with_its_periods(monkeypatch):
    monkeypatch.setattr(threads, "_lanes_for", lambda *_: 1)
    feeder, storage = Fleet(60, periods=12, vehicles=True).build()
    assert trunk_of(feeder, storage.bus, 12)
    plan = ldfjax.schedule(feeder, storage, hours=2.0)
    expected = schedule_with_cvxpy(feeder, storage, hours=2.0)
    assert_allclose(plan.cost, expected.cost, rtol=1e-7)
    assert_allclose(plan.price_p, expected.price_p, atol=1e-2)


@pytest.mark.slow
@pytest.mark.skipif(not kernels.IS_SUPPORTED, reason="this Numba is too old for CUDA")
def test_a_gpu_gives_the_cpus_answer_and_derivative():
    fleet = split(smooth_horizons("every field varies"), scattered=True)
    direction = jax.tree.map(lambda x: np.where(np.isfinite(x), x, 0.0), fleet)
    expected = push_forward(fleet, direction, 1e-2, model="ac", backend="cpu")
    with emulated_gpu() as launches:
        found = jax.device_get(push_forward(fleet, direction, 1e-2, model="ac", backend="cuda"))
    assert len(launches) >= 2
    jax.tree.map(partial(assert_allclose, rtol=1e-5, atol=1e-6), found, expected)
