import jax
import numpy as np
import pytest

from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError
from ldfjax.pricing import Multipliers, binding_limits, price_causes, price_components
from tests.pricing.cases import counterexample, lines_to_root


def test_a_line_that_traps_cheap_power_lowers_the_price_behind_it():
    feeder = counterexample()
    parts = price_components(feeder, solve_with_cvxpy(feeder))
    np.testing.assert_allclose(parts.p, [[3, 3, 3], [0, 0, -2], [0, 0, 0], [0, 0, 0]], atol=1e-6)
    np.testing.assert_allclose(parts.q, 0, atol=1e-6)


def test_a_voltage_ceiling_that_traps_cheap_power_is_the_only_cause():
    # The ceiling holds the generator to 0.75 MW, and the line to bus 1 is half of its impedance.
    feeder = counterexample(np.inf).replace(v_max=1.01**0.5)
    solution = solve_with_cvxpy(feeder)
    parts = price_components(feeder, solution)
    np.testing.assert_allclose(parts.p, [[3, 3, 3], [0, 0, 0], [0, -1, -2], [0, 0, 0]], atol=1e-6)
    np.testing.assert_allclose(parts.q.voltage, [0, -1, -2], atol=1e-6)
    causes = price_causes(feeder, solution, 1)
    np.testing.assert_allclose(causes.voltage_limits, [[0, 0, -1], [0, 0, -1]], atol=1e-6)
    assert not causes.lines.any()


def test_congestion_is_the_flow_prices_along_the_path_in_the_direction_of_the_flow(awkward):
    feeders, solution = awkward
    tree, parts = feeders.tree, price_components(feeders, solution)
    flows = np.stack([solution.p_flow, solution.q_flow], axis=1) * tree.direction
    steps = flows * (solution.flow_price / feeders.flow_limit)[:, None]
    for bus in range(len(feeders.bus_ids)):
        expected = steps[..., list(lines_to_root(tree, bus))].sum(axis=-1)
        np.testing.assert_allclose(parts.congestion[..., bus], expected, atol=1e-3)
    np.testing.assert_allclose(sum(parts.p), solution.price_p, atol=1e-4)
    np.testing.assert_allclose(sum(parts.q), solution.price_q, atol=1e-4)


def test_multipliers_assemble_into_the_prices_that_they_came_from(awkward):
    feeders, solution = awkward
    found = Multipliers.from_prices(
        feeders, solution.price_p, solution.price_q, solution.voltage_price
    )
    np.testing.assert_allclose(np.linalg.norm(found.line, axis=1), solution.flow_price, atol=1e-5)
    prices = jax.jit(Multipliers.prices)(found, feeders)
    np.testing.assert_allclose(prices[:, 0], solution.price_p, atol=1e-6)
    np.testing.assert_allclose(prices[:, 1], solution.price_q, atol=1e-6)
    voltage_part = jax.jit(Multipliers.voltage_part)(found, feeders)
    np.testing.assert_allclose(voltage_part, price_components(feeders, solution).voltage, atol=1e-6)


def test_the_causes_of_every_price_add_up_to_its_parts(awkward):
    feeders, solution = awkward
    parts = jax.device_get(price_components(feeders, solution))
    for position, bus in enumerate(feeders.bus_ids):
        causes = jax.device_get(price_causes(feeders, solution, bus))
        found = causes.energy, causes.lines.sum(axis=-1), causes.voltage_limits.sum(axis=-1)
        expected = np.stack([parts.energy, parts.congestion, parts.voltage])[..., position]
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_limits_that_bind_are_those_that_are_reached(awkward):
    feeders, solution = awkward
    binding = binding_limits(feeders, solution)
    flow = np.hypot(solution.p_flow, solution.q_flow)
    np.testing.assert_array_equal(binding.lines, flow > feeders.flow_limit - 1e-7)
    spare = np.minimum(solution.voltage - feeders.v_min, feeders.v_max - solution.voltage)
    np.testing.assert_array_equal(binding.voltages, spare < 1e-7)


def test_a_rating_of_zero_still_has_a_congestion_part():
    feeder = counterexample(0.0).replace(p_demand=[0.0, 1.0, 0.5])
    parts = price_components(feeder, solve_with_cvxpy(feeder))
    np.testing.assert_allclose(parts.p.congestion, [0, 0, -2], atol=1e-6)


def test_a_failed_scenario_is_nan_and_leaves_the_gradients_of_its_batch_alone():
    feeder = counterexample().replace(p_demand=[[0.0, 1.0, 0.0], [0.0, 1.0, 9.0]])
    solution = solve_with_cvxpy(feeder)
    parts = price_components(feeder, solution)
    assert np.isnan(parts.voltage[1]).all() and np.isfinite(parts.voltage[0]).all()

    def first(r):
        return price_components(feeder.replace(r=r), solution).voltage[0].sum()

    assert np.isfinite(jax.jit(jax.grad(first))(feeder.r)).all()


def test_the_wrong_solution_and_an_unknown_bus_are_refused(awkward):
    feeders, solution = awkward
    with pytest.raises(InputError, match="Pass the feeder that was solved"):
        price_components(counterexample(), solution)
    with pytest.raises(InputError, match="no bus 'x'"):
        price_causes(feeders, solution, "x")
