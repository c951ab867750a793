"""The layer works under the settings and number types of the program around it."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ldfjax
from tests.chain import chain, smooth_chain


@pytest.mark.parametrize("price", [1e4, 1e8, 1e9])
def test_dear_shedding_that_is_not_used_changes_nothing(price):
    feeder = ldfjax.load("case141_der")
    solution = ldfjax.solve(feeder.with_load_shedding(price))
    np.testing.assert_allclose(solution.cost, 393.134, atol=1e-3)
    np.testing.assert_allclose(solution.price_p[19], ldfjax.solve(feeder).price_p[19], rtol=1e-4)


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_no_rank_is_promoted(model):
    battery = ldfjax.Storage.build(bus=[1], power=0.2, energy=0.4)

    def everything(feeder):
        batch = ldfjax.sample_scenarios(feeder, 3)
        solution = ldfjax.solve(batch, model=model)
        state = ldfjax.power_flow(batch, solution.p_gen, solution.q_gen, model=model)
        safe = ldfjax.project(batch, p_gen=feeder.p_min, model=model)
        plan = ldfjax.schedule(batch, battery, model=model)
        return state.voltage.sum() + safe.p_gen.sum() + plan.price_p.sum()

    with jax.numpy_rank_promotion("raise"):
        gradient = jax.eval_shape(jax.grad(everything), smooth_chain())
    assert gradient.p_demand.shape == (4,)


@pytest.mark.parametrize("x64", [False, True])
def test_bfloat16_beside_float16(x64):
    with jax.enable_x64(x64):
        feeder = chain()
        feeder = feeder.replace(
            p_demand=feeder.p_demand.astype(jnp.bfloat16),
            gen_cost=feeder.gen_cost.astype("float16"),
        )
        np.testing.assert_allclose(ldfjax.solve(feeder).cost, 10, rtol=1e-2)


def test_shedding_at_a_price_that_float16_cannot_hold():
    with jax.enable_x64(False):
        feeder = chain(p_max=0.25)
        feeder = feeder.replace(p_demand=feeder.p_demand.astype("float16"))
        solution = ldfjax.solve(feeder.with_load_shedding(1e5))
        np.testing.assert_allclose(solution.cost, 0.25 * (50 + 30 + 10 + 1e5), rtol=1e-2)


def test_a_function_from_a_feeder_to_a_solution_can_be_stored():
    feeder = chain()
    exported = jax.export.export(jax.jit(lambda f: ldfjax.solve(f, backend="xla")))(feeder)
    solution = jax.export.deserialize(exported.serialize()).call(feeder)
    assert isinstance(solution, ldfjax.Solution)
    np.testing.assert_allclose(solution.p_gen, [0, 0, 1], atol=1e-6)


WITHOUT_BUFFER_CALLBACK = """
import sys
sys.modules["jax.experimental.buffer_callback"] = None
import jax, ldfjax
from tests.chain import chain
cost = lambda p_demand: ldfjax.solve(chain().replace(p_demand=p_demand)).p_gen @ chain().gen_cost
value, gradient = jax.value_and_grad(cost)(chain().p_demand)
print(value, *gradient)
"""


@pytest.mark.slow
def test_a_jax_without_buffer_callback_takes_another_route_and_warns(pytestconfig):
    command = [sys.executable, "-c", WITHOUT_BUFFER_CALLBACK]
    done = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert done.returncode == 0, done.stderr
    assert "Warning" in done.stderr and "buffer_callback" in done.stderr
    np.testing.assert_allclose(np.array(done.stdout.split(), float), 10, rtol=1e-5)
