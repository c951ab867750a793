"""`start=` saves iterations, and changes no answer."""

import dataclasses
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax.io.stock import solar_day

OUTPUTS = ("cost", "p_gen", "q_gen", "p_flow", "voltage", "price_p", "price_q")


def assert_same(found, expected):
    assert np.array_equal(found.status, expected.status)
    for name in OUTPUTS:
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-6, 1e-6, err_msg=name)


def nudged(feeder):
    factor = np.random.default_rng(0).uniform(0.99, 1.01, feeder.p_demand.shape)
    return feeder.replace(p_demand=factor * feeder.p_demand, q_demand=factor * feeder.q_demand)


@pytest.fixture(scope="module")
def batch():
    """With all that gives the solver rows of its own, or turns them round."""
    feeder = random_feeder(2, 24, substations=2, shuffle=True, reverse=True, taps=True)
    is_plant = ~np.isin(feeder.gen_bus, feeder.slack_bus)
    feeder = feeder.replace(s_max=np.where(is_plant, 0.95 * feeder.p_max, np.inf))
    return ldfjax.sample_scenarios(feeder, 32)


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_after_a_small_change_it_halves_the_iterations(batch, model):
    before, after = ldfjax.solve(batch, model=model), nudged(batch)
    cold, warm = ldfjax.solve(after, model=model), ldfjax.solve(after, model=model, start=before)
    assert_same(warm, cold)
    ok = before.ok & cold.ok
    assert ok.sum() > 16 and (before.s_price[ok] > 1e-3).any()
    assert warm.iterations[ok].mean() <= cold.iterations[ok].mean() / 2


@pytest.mark.parametrize("model", ["linear", "ac"])
@pytest.mark.slow
def test_it_halves_those_of_a_schedule(model):
    day, storage = solar_day()
    # With no sun to spill, no losses pay, and the AC optimum is global.
    day = day.replace(p_max=np.where(day.gen_cost == 0, 0.1, 1.0) * day.p_max)
    run = partial(ldfjax.schedule, storage=storage, model=model)
    cold, warm = run(nudged(day)), run(nudged(day), start=run(day))
    assert cold.is_global and warm.iterations <= cold.iterations / 2
    assert_allclose(warm.cost, cold.cost, rtol=1e-8)
    assert_allclose(warm.stored, cold.stored, atol=1e-5)


def spoilt(solution, kind):
    rng = np.random.default_rng(1)
    spoil = {
        "other scenarios": lambda x: np.roll(x, 1, axis=0),
        "failed": lambda x: np.full_like(x, np.nan),
        "zero": np.zeros_like,
        "noise": lambda x: rng.normal(size=x.shape) * 10.0 ** rng.integers(-3, 8, x.shape),
        "infinite": lambda x: np.full_like(x, np.inf),
    }[kind]
    return jax.tree.map(lambda x: spoil(np.asarray(x)) if x.dtype.kind == "f" else x, solution)


@pytest.mark.parametrize("kind", ["other scenarios", "failed", "zero", "noise", "infinite"])
def test_a_poor_start_changes_no_answer_and_uses_up_no_limit(batch, kind):
    cold = ldfjax.solve(batch)
    limit = int(cold.iterations.max())
    assert_same(ldfjax.solve(batch, start=spoilt(cold, kind), max_iterations=limit), cold)


@pytest.mark.slow
def test_the_xla_driver_takes_the_same_steps_from_good_and_poor_starts(batch):
    cold, after = ldfjax.solve(batch), nudged(batch)
    parts = zip(*map(jax.tree.leaves, (cold, spoilt(cold, "noise"))), strict=True)
    mixed = [np.concatenate([good[:24], poor[24:]]) for good, poor in parts]
    start = jax.tree.unflatten(jax.tree.structure(cold), mixed)
    cpu, xla = (ldfjax.solve(after, start=start, backend=name) for name in ("cpu", "xla"))
    assert_same(xla, ldfjax.solve(after))
    assert np.abs(cpu.iterations - xla.iterations)[:24].mean() < 0.5


def test_a_start_at_another_substation_voltage_does_not_keep_it(batch):
    moved = batch.replace(v_slack=batch.v_slack + 0.002)
    assert_same(ldfjax.solve(moved, start=ldfjax.solve(batch)), ldfjax.solve(moved))


def test_it_is_not_differentiated_and_one_serves_a_mapped_batch():
    feeder = random_feeder(0, 6, quadratic=True)
    demands = np.linspace(0.9, 1.0, 3)[:, None] * feeder.p_demand

    def price(p_demand, warm):
        start = ldfjax.solve(feeder.replace(p_demand=1.01 * p_demand)) if warm else None
        return ldfjax.solve(feeder.replace(p_demand=p_demand), start=start).price_p.sum()

    warm, cold = (jax.vmap(jax.grad(partial(price, warm=w)))(demands) for w in (True, False))
    assert np.abs(cold).max() > 1e-3
    assert_allclose(warm, cold, atol=1e-6)


def test_a_start_that_does_not_fit_is_refused_with_the_reason(batch):
    solution = ldfjax.solve(batch)
    with pytest.raises(ldfjax.InputError, match="it has 24 buses, and this has 6"):
        ldfjax.solve(random_feeder(0, 6), start=solution)
    with pytest.raises(ldfjax.InputError, match=r"batch axes \(32,\).*\(4,\)"):
        ldfjax.solve(batch.select(slice(4)), start=solution)
    with pytest.raises(ldfjax.InputError, match="start has no voltage"):
        ldfjax.solve(batch, start=dataclasses.replace(solution, voltage=None))
    with pytest.raises(ldfjax.InputError, match="must be a Schedule, not a Solution"):
        ldfjax.schedule(batch, start=solution)
    with pytest.raises(ldfjax.InputError, match="must be a Solution, not a dict"):
        ldfjax.solve(batch, start=dataclasses.asdict(solution))


def test_a_start_that_overshoots_to_1e11_and_returns_ends_at_the_optimum():
    folder = Path(__file__).parents[1] / "data" / "starts"
    feeder, other = (ldfjax.load(folder / f"{name}.json") for name in ("feeder", "foreign"))
    found = ldfjax.solve(feeder, start=ldfjax.solve(other))
    assert_allclose(found.cost, solve_with_cvxpy(feeder).cost, rtol=1e-7)
