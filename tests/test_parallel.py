import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError, surrogate
from ldfjax.parallel import data_mesh, join_cluster, shard, solve_sharded

FEEDER = random_feeder(1, 12)


@pytest.mark.parametrize(("backend", "count"), [("cpu", 7), ("xla", 8)])
def test_four_devices_give_the_values_and_gradients_of_one(backend, count):
    scenarios = FEEDER.replace(p_demand=np.linspace(0.5, 2.5, count)[:, None] * FEEDER.p_demand)

    def purchases(scenarios):
        solution = solve_sharded(scenarios, data_mesh(), backend=backend)
        return jnp.nansum(solution.p_gen @ FEEDER.gen_cost), solution

    gradient, solution = jax.jit(jax.grad(purchases, has_aux=True))(scenarios)
    assert len(solution.cost.devices()) == 4
    expected = solve_with_cvxpy(scenarios)
    assert 0 < expected.ok.sum() < count
    assert solution.status.tolist() == expected.status.tolist()
    assert_allclose(solution.price_p, expected.price_p, atol=1e-3)
    assert_allclose(gradient.p_demand, np.nan_to_num(expected.price_p), atol=1e-3)
    # The ratings are shared, so their gradient is summed over the devices.
    assert_allclose(gradient.flow_limit, -np.nansum(expected.flow_price, axis=0), atol=1e-3)


def test_a_training_step_splits_its_batch_and_gives_the_loss_of_one_device():
    with jax.enable_x64(False):
        feeder = random_feeder(1, 12)
        examples = surrogate.label(ldfjax.sample_scenarios(feeder, 8))
        state = surrogate.TrainState.create(
            surrogate.Surrogate.create(feeder, examples, hidden=[8])
        )
        step = surrogate.train_step.lower(state, examples, 1e-3, mesh=data_mesh()).compile()
        assert "all-reduce" in step.as_text()
        expected = jax.jit(surrogate.loss)(state.model, examples)
        assert_allclose(step(state, examples, 1e-3)[1], expected, rtol=1e-5)


def test_one_scenario_is_refused():
    with pytest.raises(InputError, match="needs a batch"):
        solve_sharded(FEEDER, data_mesh())


@pytest.mark.parametrize(
    ("place", "message"),
    [(("127.0.0.1:1", 2), "Give the coordinator, the number"), (("localhost", 2, 0), "HOST:PORT")],
)
def test_an_incomplete_address_is_refused(place, message):
    with pytest.raises(ldfjax.InputError, match=message):
        join_cluster(*place)


@pytest.mark.slow
def test_a_mesh_with_explicit_axes_serves_too():
    mesh = jax.make_mesh((2,), ("scenario",))
    scenarios = FEEDER.replace(fixed_cost=np.arange(3.0))
    cost = solve_sharded(scenarios, mesh, model="ac").cost
    assert_allclose(cost, ldfjax.solve(FEEDER, model="ac").cost + np.arange(3), rtol=1e-6)
    assert len(jax.jit(lambda x: shard(x, mesh))(np.ones(4)).devices()) == 2
    with jax.set_mesh(mesh):
        total = jax.grad(lambda s: solve_sharded(s, mesh).cost.sum())(scenarios)
    assert_allclose(total.fixed_cost, 1)


@pytest.mark.parametrize("address", ["localhost:4321", "127.0.0.1:4321", "[::1]:4321"])
def test_the_coordinator_listens_only_on_the_host_that_is_named(address, monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **how: calls.append(how))
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    join_cluster(address, 2, 0)
    assert calls[0]["coordinator_bind_address"] == address
    with pytest.raises(InputError, match="HOST:PORT"):
        join_cluster(":4321", 2, 0)
