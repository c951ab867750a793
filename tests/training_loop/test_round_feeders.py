"""On feeders of round numbers, no derivative is the slope of a jump."""

import jax
import numpy as np
import pytest

import ldfjax
from tests.training_loop.round_feeders import TREES, round_feeders

pytestmark = pytest.mark.slow

OUTPUTS = {"price_p": 50.0, "price_q": 50.0, "p_gen": 1.0, "q_gen": 1.0}  # with a typical size
FIELDS = ("p_demand", "q_demand", "flow_limit", "gen_cost")


def steepest(values, count):
    return np.abs(np.reshape(values, (count, -1))).max(axis=-1)


def count_jumps(answer, feeder, seed):
    """By field and output, the problems whose slope is far steeper than any difference beside it.

    In AC round numbers also give real ramps as narrow as 1e-5, so the differences are taken at two
    distances. Both are far outside the limits' loosening, which is as wide as a jump gets.
    """
    rng, ok = np.random.default_rng(seed), np.asarray(answer(feeder).ok)
    assert ok.mean() > 0.3
    found = {}
    for field in FIELDS:

        def outputs(x, field=field):
            solution = answer(feeder.replace(**{field: x}))
            return {name: getattr(solution, name) for name in OUTPUTS}

        at = np.asarray(getattr(feeder, field))
        direction = rng.normal(size=at.shape)
        slopes = jax.jvp(outputs, (at,), (direction,))[1]
        nearby = dict.fromkeys(OUTPUTS, 0.0)
        # Most steps to one side leave some problem infeasible, so there are several.
        for step in (1e-3, -1e-3, 3e-7, -3e-7):
            for way in (direction, abs(direction)):
                near, far = (jax.device_get(outputs(at + k * step * way)) for k in (1, 2))
                for name in OUTPUTS:
                    difference = steepest((far[name] - near[name]) / step, len(ok))
                    nearby[name] = np.fmax(nearby[name], difference)
        for name, size in OUTPUTS.items():
            slope = steepest(slopes[name], len(ok))
            assert np.isfinite(slope).all()
            if (jumps := ok & (slope > 100 * (nearby[name] + size))).any():
                found[field, name] = dict(zip(np.flatnonzero(jumps), slope[jumps], strict=True))
    return found


@pytest.mark.parametrize("model", ["linear", "ac"])
@pytest.mark.parametrize(("seed", "tree"), list(enumerate(TREES)))
def test_solve(seed, tree, model):
    feeder = round_feeders(seed, tree, (200,)).broadcast()
    assert not count_jumps(lambda feeder: ldfjax.solve(feeder, model=model), feeder, seed)


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_schedule(model):
    rng, count = np.random.default_rng(0), 100
    days = round_feeders(0, "fork", (count, 1))
    days = days.replace(gen_cost=rng.choice([0.0, 20.0, 20.0, 50.0], (count, 2, 4))).broadcast()
    sizes = {name: rng.choice([0.5, 1.0], (count, 1, 1)) for name in ("power", "energy")}
    battery = ldfjax.Storage.build(bus=3, efficiency=rng.choice([1.0, 0.5], (count, 1, 1)), **sizes)
    assert not count_jumps(lambda days: ldfjax.schedule(days, battery, model=model), days, 0)


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_a_flow_that_is_held_at_exactly_its_rating(model):
    feeder = ldfjax.Feeder.build(
        bus_ids=range(5), slack_bus=0, branch_from=[0, 1, 2, 1], branch_to=[1, 2, 3, 4],
        gen_bus=[0, 2, 3, 4], r=[0.01, 0.01, 0, 0.01], x=[0.01, 0.01, 0.01, 0],
        p_demand=[0.5, 1, 0.5, 0, 1], q_demand=[0, 0.5, 0, 0, 0], flow_limit=[2, 50, 1, 1.0],
        gen_cost=[0, 20, 20, 50.0], p_min=[-10, 0, 0, 0.0], p_max=[10, 1, 0.5, 0.5],
        q_min=[-10, 0, -0.5, -0.5], q_max=[10, 0, 0.5, 0.5], v_min=0.95, v_max=1.0,
    )  # fmt: skip

    def price(more):
        return ldfjax.solve(feeder.replace(p_demand=feeder.p_demand + more), model=model).price_p[4]

    assert np.isfinite(price(0.0)) and abs(jax.grad(price)(0.0)) < 5
