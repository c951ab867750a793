"""The power flow against the equations, hand calculations and central differences."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.agreement.ac_instances import ac_instances
from experiments.agreement.conditions import broken
from ldfjax import Feeder, Status
from tests.differences import (
    assert_matches_differences,
    floats,
    one_direction_per_field,
    side_by_side,
    weighted_sum,
)


@pytest.fixture(scope="module")
def dispatched():
    """Feeders with taps, shunts and two substations, and a dispatch that ignores their limits."""
    feeder = ac_instances(0, 0, "all at once", 6).replace(free_voltage=())
    wish = np.random.default_rng(0).uniform(-0.1, 0.6, (2, *feeder.p_max.shape))
    return feeder, *wish


def line(**changes):
    fields = dict(bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 0.0], gen_bus=[1, 2], gen_cost=1.0)
    return Feeder.build(**fields | dict(branch_from=[1], branch_to=[2], r=0.1, x=0.0) | changes)


@pytest.mark.parametrize(("model", "backend"), [("ac", "cpu"), ("ac", "xla"), ("linear", "cpu")])
def test_the_equations_hold_and_only_the_substations_balance(dispatched, model, backend):
    feeder, p_gen, q_gen = dispatched
    state = jax.device_get(ldfjax.power_flow(feeder, p_gen, q_gen, model=model, backend=backend))
    assert (broken(feeder, state, model)["equations"] < 1e-8).all()
    held = ~np.isin(feeder.gen_bus, feeder.slack_bus)
    assert_allclose(state.p_gen[:, held], p_gen[:, held])
    assert_allclose(state.q_gen[:, held], q_gen[:, held])
    assert_allclose(state.p_loss.sum(axis=1), state.losses)
    assert_allclose(state.q_loss * feeder.r, state.p_loss * feeder.x, atol=1e-12)
    at = [feeder.bus_ids.index(bus) for bus in feeder.slack_bus]
    assert_allclose(state.voltage[:, at], feeder.v_slack)


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_an_optimal_dispatch_gives_its_own_state_back(model):
    feeder = ldfjax.load("case69_solar")
    solution = ldfjax.solve(feeder, model=model)
    state = ldfjax.power_flow(feeder, solution.p_gen, solution.q_gen, model=model)
    for name in ("voltage", "p_flow", "q_flow", "losses", "p_gen", "q_gen"):
        assert_allclose(getattr(state, name), getattr(solution, name), atol=1e-7, equal_nan=False)
    assert abs(state.voltage_violation).max() < 1e-7


def test_collapse_is_a_status_and_the_low_voltage_solution_is_never_returned():
    """The line delivers V (1 − V) / r, which is 2.5 at most."""
    demand = np.array([-20.0, 0.0, 1.0, 2.4, 2.4999, 2.5001, 3.0, 9.0, 1e6, np.nan])

    def voltage(demand):
        p_gen = demand[:, None] * np.array([0.0, -1.0])
        state = ldfjax.power_flow(line(), p_gen, np.zeros(2), model="ac")
        return state.voltage[:, 1].sum(), state

    slope, state = jax.grad(voltage, has_aux=True)(demand)
    root = np.sqrt(1 - 0.4 * demand[:5])
    assert state.status.tolist() == [Status.OK] * 5 + [Status.COLLAPSED] * 4 + [Status.INVALID]
    assert_allclose(state.voltage[:5, 1], (1 + root) / 2, atol=1e-7)
    assert np.isnan(state.voltage[5:]).all()
    assert_allclose(slope, [*(-0.1 / root), *[0] * 5], rtol=1e-4)


def test_broken_limits_are_reported_by_how_much():
    feeder = line(flow_limit=1.5, v_max=1.1, s_max=[np.inf, 1.8])
    state = ldfjax.power_flow(feeder, np.array([7.0, 2.0]), np.zeros(2), model="ac")
    far = (1 + np.sqrt(1.8)) / 2
    assert state.ok
    assert_allclose(state.p_gen, [-2 / far, 2])
    assert_allclose(state.voltage_violation, [0, far - 1.1], atol=1e-9)
    assert_allclose(state.flow_violation, [0.5])  # at the far end, which sends
    assert_allclose(state.loading, [2 / 1.5])
    assert_allclose(state.gen_violation, [2 / far, 0.2])  # the substation may not take power


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_first_and_second_derivatives_by_the_dispatch_and_every_field(dispatched, model):
    def outputs(inputs):
        return floats(ldfjax.power_flow(*inputs, model=model))

    @jax.jit
    def push_forward(inputs, direction):
        def both(inputs):
            gradient = jax.grad(lambda inputs: weighted_sum(outputs(inputs)))(inputs)
            return outputs(inputs) | {"gradient": side_by_side(gradient)}

        return jax.jvp(both, (inputs,), (direction,))

    for at in range(3):
        feeder, p_gen, q_gen = jax.tree.map(lambda leaf, at=at: leaf[at], dispatched)
        batch, direction = one_direction_per_field((feeder, p_gen, q_gen), np.random.default_rng(0))
        run = partial(push_forward, direction=direction)
        slopes = run(batch)[1]
        assert_matches_differences(slopes, lambda x, run=run: run(x)[0], batch, direction)


def test_a_float32_program_under_vmap(dispatched):
    expected = jax.device_get(ldfjax.power_flow(*dispatched, model="ac"))
    with jax.enable_x64(False):
        narrow = jax.tree.map(np.float32, jax.device_get(dispatched))
        state = jax.jit(jax.vmap(partial(ldfjax.power_flow, model="ac")))(*narrow)
    assert state.voltage.dtype == np.float32
    assert_allclose(state.voltage, expected.voltage, atol=1e-6, equal_nan=False)


def test_narrow_and_wide_angles_are_those_of_a_reactance():
    """It delivers sin(2δ) / 2x to a load with no reactive power, whose voltage lags by δ."""
    lag = np.array([0.0, 1e-9, 0.0299, 0.0301, -0.2, 0.4, -0.6, 0.7, 0.75, -0.01])
    p_gen = np.sin(2 * lag)[:, None] / 0.2 * np.array([0.0, -1.0])
    state = ldfjax.power_flow(line(r=0.0, x=0.1), p_gen, np.zeros(2))
    assert_allclose(np.radians(state.angle[:, 1]), -lag, rtol=1e-10)
