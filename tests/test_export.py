"""Programs lower for accelerators and for export, and reach the host's kernel from a GPU."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from jax.interpreters import mlir

import ldfjax
from experiments.feeders import random_feeder
from ldfjax import surrogate
from ldfjax.solver.targets.cpu import bridge

pytestmark = pytest.mark.slow

SHARDING_MARKS = {"Sharding", "LayoutConstraint"}


def calls_out(module):
    """All that a program leaves to code outside XLA, host callbacks included."""
    transfers = re.findall(r"stablehlo\.(send|recv|infeed|outfeed)\b", module)
    return set(re.findall(r'custom_call @"?([\w.]+)', module) + transfers) - SHARDING_MARKS


def solve(scenarios, backend="auto"):
    return ldfjax.solve(scenarios, backend=backend)


def gradient(scenarios, backend="auto"):
    return jax.grad(lambda s: (solve(s, backend).p_gen @ s.gen_cost).sum())(scenarios)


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


def test_an_export_for_the_cpu_holds_no_callback_either(scenarios):
    assert calls_out(exported(solve, "cpu", scenarios)) == set()


def test_the_cuda_kernel_is_refused_in_a_program_for_the_cpu(scenarios):
    with pytest.raises(ldfjax.InputError, match="NVIDIA GPU"):
        solve(scenarios, "cuda")


def test_the_same_check_sees_the_callback_of_a_program_for_the_cpu(scenarios):
    assert calls_out(jax.jit(solve).lower(scenarios).as_text())


@pytest.mark.parametrize("function", [solve, gradient])
def test_a_program_for_a_gpu_can_call_the_compiled_kernel_on_the_host(
    function, scenarios, monkeypatch
):
    # JAX wants a client to hold the callback, and there is none for CUDA here.
    monkeypatch.setattr(mlir.ModuleContext, "get_backend", lambda _: jax.devices()[0].client)
    traced = jax.jit(partial(function, backend="cpu")).trace(scenarios)
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert calls_out(module) == {"xla_ffi_python_gpu_callback"}


def test_that_route_loses_no_digit_in_a_float32_program(scenarios, monkeypatch):
    def both(scenarios):
        return solve(scenarios).price_p, gradient(scenarios).p_demand

    expected = jax.jit(both)(scenarios)
    monkeypatch.setattr(bridge, "run", bridge.run_on_host)
    by_host = jax.jit(lambda scenarios: both(scenarios)).lower(scenarios)
    assert calls_out(by_host.as_text()) == {"xla_ffi_python_cpu_callback"}
    assert np.array_equal(by_host.compile()(scenarios), expected, equal_nan=True)
