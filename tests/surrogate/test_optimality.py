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

verdict_on = jax.jit(any_rank(partial(judge, model="linear")))
# Reactive power is worth 5 at the substation, and the plant at bus 2 can make it for nothing.
REACTIVE = {"reactive_cost": [5, 0, 0], "q_min": [-9, -9, 0], "q_max": [9, 9, 0]}


def guess(examples, **fields):
    """`fields` hold a row for each of the first scenarios. All else is zero."""
    blank = jax.tree.map(np.zeros_like, examples.target)
    rows = {n: np.resize(np.float32(x), getattr(blank, n).shape) for n, x in fields.items()}
    return dataclasses.replace(blank, **rows)


def changed(feeder, **fields):
    return feeder.replace(**{name: np.float32(x) for name, x in fields.items()})


def test_prices_pass_only_on_their_own_side_of_a_jump_and_never_without_a_dispatch(unseen):
    full, free = ([30, 30, 10, 80], [0, 20, 70]), ([30, 30, 10, 10], [0, 20, 0])
    dear = [30, 30, 10, 81], [0, 20, 71]
    demand = 1.051, 1.049, 1.25, 1.049, 1.051, 1.5501
    price_p, flow_price = zip(full, free, dear, full, free, full, strict=True)
    prices = guess(unseen, price_p=price_p, flow_price=flow_price, p_gen=[1.4, 2.0, 0.1])
    scope = survey(Pilot.of(FEEDER, unseen, ()))
    verdict = verdict_on(batch(demand), prices, scope, FEEDER)
    assert verdict.overloaded[:6].tolist() == [False] * 4 + [True] * 2
    assert_allclose(verdict.residual[:3], [0, 0, 1 / scope.price], atol=1e-5)
    assert verdict.residual[3] > 0.5
    assert_allclose(verdict.p_gen[0], [1.5, 2.05, 0.001], atol=1e-4)


def test_reactive_output_sets_the_price_of_a_line_that_it_fills(unseen):
    # The plant sends its spare 0.8 MW up line 1-2, and fills the rating of 1 with 0.6 MVAr. So that
    # line's price is 5 / 0.6, and 0.8 of it comes off the real price. The second guess has 6 / 0.6.
    scenarios = changed(batch(0.9, q_demand=[0, 1, 0, 0]), **REACTIVE, p_max=[np.inf, 1.7, 0.5])
    rents = 5 / 0.6, 6 / 0.6
    prices = guess(
        unseen,
        price_p=[[30, 30, 30 - 0.8 * rent, 30 - 0.8 * rent] for rent in rents],
        price_q=[[5, 5, 5 - 0.6 * rent, 5 - 0.6 * rent] for rent in rents],
        flow_price=[[0, rent, 0] for rent in rents],
        p_gen=[1.7, 1.7, 0],
        q_gen=[0.41, 0.59, 0],
    )
    scope = survey(Pilot.of(FEEDER, unseen, ()))
    verdict = verdict_on(scenarios, prices, scope, FEEDER)
    assert not verdict.overloaded[0] and verdict.residual[0] < 1e-3
    assert_allclose(verdict.q_gen[0], [0.4, 0.6, 0], atol=1e-3)
    assert verdict.residual[1] > 0.01


def test_the_solvers_prices_pass_where_an_inverter_or_tied_reactive_power_binds():
    limits = {"s_max": [np.inf, 2, np.inf], "q_per_p": [0, 0, 0.2]}  # the plant would give 2.05 MW
    ratings, demand = [np.inf, np.inf, 1.05], np.linspace(0.8, 1.4, 256)
    feeder = changed(FEEDER, **REACTIVE, **limits, flow_limit=ratings)
    scenarios = batch(demand, q_demand=[0, 1, 0, 0], flow_limit=ratings)
    scenarios = changed(scenarios, **REACTIVE, **limits)
    examples = jax.device_get(surrogate.label(scenarios))
    scope = survey(Pilot.of(feeder, examples, ()))
    verdict = verdict_on(scenarios, examples.target, scope, feeder)
    assert_allclose(np.hypot(verdict.p_gen, verdict.q_gen)[:, 1], 2, rtol=1e-4)
    assert np.mean(~verdict.overloaded & (verdict.residual < 0.01)) > 0.95
    idle = dataclasses.replace(examples.target, price_q=0 * examples.target.price_q)
    assert verdict_on(scenarios, idle, scope, feeder).residual.min() > 0.05
