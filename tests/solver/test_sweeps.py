"""The xla driver's sweeps, whose tree is data."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ldfjax.solver.xla import sweeps


@pytest.mark.parametrize(
    ("parents", "depth"),
    [
        ([0] * 100, 1),
        ([0, *range(99)], 99),
        ([0] * 90 + list(range(89, 99)), 11),  # a broom: one wide level and a long handle
        ([0] + [(bus - 1) // 2 for bus in range(1, 127)], 6),
    ],
    ids=["star", "chain", "broom", "binary"],
)
def test_a_sweep_visits_each_bus_in_order_in_at_most_two_steps_per_level(parents, depth):
    count, steps = len(parents), []
    tree = SimpleNamespace(parent=jnp.array(parents, "int32"), free_root=[False])
    plan, ones = sweeps.plan(tree, -(-(count - 1) // depth)), jnp.ones((count, 1))

    def counted(result):
        jax.debug.callback(lambda: steps.append(1))
        return result

    sizes, _ = sweeps.upward(plan, lambda total, _: counted((total, total)), ones, ones)
    depths = sweeps.downward(plan, lambda above, one: counted(above + one), 0 * ones[:1], ones)
    jax.effects_barrier()

    expected_sizes, expected_depths = np.ones(count), np.zeros(count)
    for bus in range(1, count):
        expected_depths[bus] = expected_depths[parents[bus]] + 1
        expected_sizes[parents[count - bus]] += expected_sizes[count - bus]
    assert np.array_equal(sizes[:, 0], expected_sizes)
    assert np.array_equal(depths[:, 0], expected_depths)
    assert 2 * depth <= len(steps) <= 4 * depth
