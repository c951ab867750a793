import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

from ldfjax import InputError, surrogate
from ldfjax.surrogate.protocol import consult
from tests.surrogate.cases import FEEDER, batch
from training import message_passing


class Tariff(nnx.Module):
    """A fixed price at each bus. It gives only the cost, and holds state that is no weight."""

    def __init__(self, buses=4, seed=0):
        self.prices, self.rngs = nnx.Param(jnp.zeros(buses, "f")), nnx.Rngs(seed)
        self.unit = nnx.Variable(jnp.float32(100 + seed))

    def __call__(self, feeder):
        return surrogate.Estimate(cost=self.unit[...] * self.prices[...] @ feeder.p_demand)


def test_a_network_of_your_own_is_trained_resumed_saved_checked_and_judged(tmp_path):
    def interrupt(point):
        if point.steps:
            raise KeyboardInterrupt

    # Nothing is rated and the cheap generator is at its limit, so every price is 30.
    feeder, network = FEEDER.replace(flow_limit=np.inf), Tariff()
    scenarios = batch(np.linspace(0.8, 1.4, 256), flow_limit=feeder.flow_limit)
    same = {"scenarios": scenarios, "steps": 200, "directory": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        surrogate.train(feeder, network=network, **same, on_progress=interrupt)
    with pytest.raises(InputError, match="unfinished run with other network"):
        surrogate.train(feeder, **same)
    run = surrogate.train(feeder, network=network, **same)
    assert not network.prices[...].any()

    model = surrogate.load(tmp_path, network=Tariff(seed=1))
    assert_array_equal(model(scenarios).price_p, run.model(scenarios).price_p)
    assert_allclose(model(scenarios).price_p[:, [0, 2]], 30, atol=0.3)
    report = surrogate.evaluate(model, scenarios)
    assert "price_p_untrained" in report.omitted
    assert run.test.batch_shape == (25,)  # although the checkpoint did not hold them
    assert report.handover[0].share == 0
    assert not any(row.share for row in report.breaches)

    with pytest.raises(InputError, match="shunt_p is not the one"):  # it may not read the shunts
        model(scenarios.replace(shunt_p=0.1))
    with pytest.raises(InputError, match=r"your own Tariff.*network="):
        surrogate.load(tmp_path)
    with pytest.raises(InputError, match="differs from the saved one in 'prices'"):
        surrogate.load(tmp_path, network=Tariff(buses=5))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (1.0, "must return surrogate.Estimate"),
        (surrogate.Estimate(cost=np.ones(1)), r"cost has shape \(1,\)"),
        (surrogate.Estimate(cost=1.0, slopes={"price_p": np.ones(4)}), "which a feeder lacks"),
        (surrogate.Estimate(cost=1.0, slopes={"gen_cost": np.ones(4)}), r"must have \(3,\)"),
    ],
)
def test_a_wrong_answer_is_named(answer, message):
    with pytest.raises(InputError, match=message):
        consult(lambda feeder: answer, FEEDER, ["p_demand"])


@pytest.mark.slow
def test_one_message_passing_network_learns_from_two_feeders():
    with jax.enable_x64(False):
        feeders = [message_passing.random_feeder(seed, 6) for seed in (0, 1)]
        blank = message_passing.MessagePassing(width=8, rounds=1, rngs=nnx.Rngs(0))
        trained = message_passing.train_on_all(feeders, blank, steps=200, count=256)
        pool = message_passing.examples_of(feeders[0], 256)
        models = [surrogate.Surrogate.create(feeders[0], pool, network=n) for n in (blank, trained)]
        before, after = (surrogate.price_error(model(pool.scenarios), pool) for model in models)
    assert after < before
