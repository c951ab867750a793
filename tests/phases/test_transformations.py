"""Derivatives, float32 programs, closed loops and PyTorch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from ldfjax import InputError
from tests.differences import assert_matches_differences, floats
from tests.phases.scripts import MIXED, PLAIN, loaded

MOVED = "p_demand", "q_demand", "r", "x", "tap", "capacitor_state", "v_slack", "p_max", "q_per_p"


def with_solar(script, places):
    return loaded(script).add_generator(places, cost=0, p_max=0.3, s_max=0.2, q_per_p=0.2)


@pytest.mark.slow
def test_derivatives_match_differences_forward_and_in_reverse():
    feeder = with_solar(MIXED, ["lat.1.3", "plant"]).with_fixed_controls("rb")
    feeder = feeder.replace(capacitor_state=0.8, v_max=1.02, p_demand=1.2 * feeder.p_demand)
    random, numbers = np.random.default_rng(0), jax.device_get(feeder.numbers())
    batch = {name: np.stack([numbers[name]] * len(MOVED)) for name in MOVED}
    direction = {
        name: np.multiply.outer(pick, np.nan_to_num(numbers[name], posinf=0))
        * random.uniform(-1, 1, numbers[name].shape)
        for name, pick in zip(MOVED, np.eye(len(MOVED)), strict=True)
    }

    @jax.jit
    def outputs(given):
        return floats(ldfjax.power_flow(feeder.replace(**given)))

    @jax.jit
    def both_ways(given, direction):
        _, push = jax.linearize(outputs, given)
        slopes = push(direction)
        return slopes, jax.linear_transpose(push, given)(slopes)[0]

    slopes, pulled = jax.device_get(both_ways(batch, direction))
    assert abs(slopes["voltage"]).max(axis=1).min() > 1e-4
    assert_matches_differences(slopes, outputs, batch, direction)
    for at, name in enumerate(MOVED):
        square = sum((slope[at] ** 2).sum() for slope in slopes.values())
        assert_allclose(np.vdot(pulled[name][at], direction[name][at]), square, rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives():
    feeder = loaded(PLAIN)
    slope = jax.jit(jax.grad(lambda p: ldfjax.power_flow(feeder.replace(p_demand=p)).losses))
    p, step = np.asarray(feeder.p_demand), 1e-4 * np.eye(5)
    expected = [(slope(p + h) - slope(p - h)) / 2e-4 for h in step]
    assert_allclose(jax.jit(jax.jacfwd(slope))(p), expected, atol=1e-7)


def test_a_float32_program_under_vmap_with_a_scenario_that_fails():
    feeder, levels = loaded(PLAIN), np.array([1.0, np.nan], np.float32)

    def voltage(r, level):
        state = ldfjax.power_flow(feeder.replace(r=r, p_demand=level * feeder.p_demand))
        return jnp.where(state.ok, state.voltage[feeder.node_ids.index("end.1")], 0)

    r = np.asarray(feeder.r)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        feeder = jax.tree.map(lambda x: jnp.asarray(np.asarray(x), "float32"), feeder)
        mapped = jax.vmap(jax.value_and_grad(voltage), (None, 0))
        found, slopes = jax.device_get(jax.jit(mapped)(r.astype("float32"), levels))
    assert found.dtype == slopes.dtype == np.float32
    assert_allclose(found, [0.977749, 0], atol=1e-6)
    # Along the trunk, an ohm drops the real current of phase 1, which is 0.9 MW over 7.2 kV.
    assert_allclose(slopes[0, 0, 0, 0], -0.9 / 7.2**2, rtol=0.1)
    assert not slopes[1].any()


@pytest.mark.slow
def test_a_closed_loop_and_its_derivative():
    feeder = with_solar(MIXED, ["lat.1", "lat.3"])
    nodes = np.array([0, feeder.node_ids.index("lat.1"), feeder.node_ids.index("lat.3")])

    def state(gain):
        return ldfjax.power_flow(feeder, control=lambda v: (None, gain * (1.02 - v[nodes])))

    slope = jax.jit(lambda gain: jax.jvp(lambda x: floats(state(x)), (gain,), (1.0,)))
    (found, slopes), (ahead, _), (behind, _) = map(slope, (8.0, 8.001, 7.999))
    assert_allclose(found["q_gen"][1:], 8 * (1.02 - found["voltage"][nodes[1:]]), atol=1e-9)
    assert_allclose(found["p_gen"][1:], 0.3)
    assert_allclose(slopes["q_gen"], (ahead["q_gen"] - behind["q_gen"]) / 0.002, rtol=1e-4)


def test_pytorch():
    torch = pytest.importorskip("torch")
    feeder = loaded(PLAIN)
    demand = torch.tensor(
        np.asarray(feeder.p_demand).tolist(), dtype=torch.float64, requires_grad=True
    )
    state = ldfjax.torch.power_flow(feeder, p_demand=demand)
    state.p_gen[0].backward()
    assert_allclose(state.voltage[feeder.node_ids.index("end.2")].item(), 1.024377, atol=1e-6)
    moved = ldfjax.power_flow(feeder.replace(p_demand=feeder.p_demand + 1e-5 * np.eye(5)))
    assert_allclose(demand.grad, (moved.p_gen[:, 0] - state.p_gen[0].item()) / 1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "linear"}, "only the exact model"),
        ({"backend": "xla"}, 'backend is "auto", "cpu" or "cuda"'),
        ({"p_gen": [1, 2]}, "p_gen has shape"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        ldfjax.power_flow(loaded(PLAIN), **options)
