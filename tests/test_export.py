"""What a CPU can prove about accelerators: the programs lower for them, with no way back."""

import re

import jax
import numpy as np
import pytest

import ldfjax
from experiments.feeders import random_feeder
from ldfjax import surrogate

SHARDING_MARKS = {"Sharding", "LayoutConstraint"}


def calls_out(module):
    """All that a program leaves to code outside XLA, host callbacks included."""
    transfers = re.findall(r"stablehlo\.(send|recv|infeed|outfeed)\b", module)
    return set(re.findall(r'custom_call @"?([\w.]+)', module) + transfers) - SHARDING_MARKS


def solve(scenarios):
    return ldfjax.solve(scenarios)


def gradient(scenarios):
    return jax.grad(lambda s: (ldfjax.solve(s).p_gen @ s.gen_cost).sum())(scenarios)


@pytest.fixture(autouse=True)
def float32_program():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def scenarios():
    feeder = random_feeder(1, 12)
    return feeder.replace(p_demand=np.linspace(0.5, 1, 8, dtype="f")[:, None] * feeder.p_demand)


def exported(function, platform, *args):
    result = jax.export.export(jax.jit(function), platforms=[platform])(*args)
    assert result.platforms == (platform,)
    return result.mlir_module()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("function", [solve, gradient])
def test_the_layer_lowers_with_no_host_callback(function, platform, scenarios):
    module = exported(function, platform, scenarios)
    assert "stablehlo.while" in module
    assert "xf64>" in module
    assert calls_out(module) == set()


def test_a_training_step_that_solves_for_its_labels_lowers_with_no_host_callback(scenarios):
    model = surrogate.Surrogate.create(scenarios.select(0), surrogate.label(scenarios), hidden=[8])

    def step(state, scenarios):
        return surrogate.train_step(state, surrogate.label(scenarios), 1e-3)

    for platform in ("cuda", "tpu"):
        module = exported(step, platform, surrogate.TrainState.create(model), scenarios)
        assert "stablehlo.dot_general" in module
        assert "xf64>" in module
        assert calls_out(module) == set()


def test_the_same_check_sees_the_callback_of_a_program_for_the_cpu(scenarios):
    assert calls_out(jax.jit(solve).lower(scenarios).as_text())
