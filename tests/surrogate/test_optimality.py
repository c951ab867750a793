"""The check on prices that are worked out by hand, with no network."""

import dataclasses
from functools import partial

import jax
import numpy as np
from numpy.testing import assert_allclose

from ldfjax import surrogate
from ldfjax.network.arrays import any_rank
from ldfjax.surrogate.optimality import judge
from ldfjax.surrogate.scope import Pilot, survey
from tests.surrogate.cases import FEEDER, batch


def verdict_on(scenarios, usual, examples, **fields):
    """`fields` hold a row for each of the first scenarios. The dispatch is rough."""
    target = jax.device_get(examples.target)
    rows = {
        name: np.resize(np.float32(x), getattr(target, name).shape) for name, x in fields.items()
    }
    rough = np.resize(np.float32([1.4, 2.0, 0.1]), target.p_gen.shape)
    unknown = {"p_gen": rough, "q_gen": 0 * rough}
    guess = dataclasses.replace(target, cost=np.zeros_like(target.cost), **rows, **unknown)
    guess = dataclasses.replace(
        guess, **{"price_q": 0 * guess.price_p, "voltage_price": 0 * guess.price_p} | rows
    )
    scope = survey(Pilot.of(usual, examples, ()))
    return jax.jit(any_rank(partial(judge, model="linear")))(scenarios, guess, scope, usual), scope


def test_prices_pass_only_on_their_own_side_of_a_jump_and_never_without_a_dispatch(unseen):
    full, free = ([30, 30, 10, 80], [0, 20, 70]), ([30, 30, 10, 10], [0, 20, 0])
    dear = [30, 30, 10, 81], [0, 20, 71]
    cases = [
        (1.051, full),
        (1.049, free),
        (1.25, dear),
        (1.049, full),
        (1.051, free),
        (1.5501, full),
    ]
    demand, prices = zip(*cases, strict=True)
    price_p, flow_price = zip(*prices, strict=True)
    verdict, scope = verdict_on(
        batch(demand), FEEDER, unseen, price_p=price_p, flow_price=flow_price
    )
    assert verdict.overloaded[:6].tolist() == [False] * 4 + [True] * 2
    assert_allclose(verdict.residual[:3], [0, 0, 1 / scope.price], atol=1e-5)
    assert verdict.residual[3] > 0.5
    assert_allclose(verdict.p_gen[0], [1.5, 2.05, 0.001], atol=1e-4)


def test_the_solvers_prices_pass_where_an_inverter_or_tied_reactive_power_binds():
    # The plant at bus 2 would give 2.05 MW, and its reactive power is worth 5.
    feeder = FEEDER.replace(
        s_max=[np.inf, 2.0, np.inf], reactive_cost=[5.0, 0, 0], q_per_p=[0, 0, 0.2]
    )
    feeder = feeder.replace(
        q_min=[-9.0, -9, 0], q_max=[9.0, 9, 0], flow_limit=[np.inf, np.inf, 1.05]
    )
    scenarios = feeder.replace(
        p_demand=batch(np.linspace(0.8, 1.4, 256)).p_demand, q_demand=[0, 1.0, 0, 0]
    )
    examples = surrogate.label(scenarios)
    scope, check = (
        survey(Pilot.of(feeder, examples, ())),
        jax.jit(any_rank(partial(judge, model="linear"))),
    )
    verdict = check(scenarios, examples.target, scope, feeder)
    assert_allclose(np.hypot(verdict.p_gen, verdict.q_gen)[:, 1], 2, rtol=1e-4)
    assert np.mean(~verdict.overloaded & (verdict.residual < 0.01)) > 0.95
    idle = dataclasses.replace(examples.target, price_q=0 * examples.target.price_q)
    assert check(scenarios, idle, scope, feeder).residual.min() > 0.05
