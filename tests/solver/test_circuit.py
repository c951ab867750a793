import numpy as np
import pytest
from numpy.testing import assert_allclose

from ldfjax.solver import circuit
from ldfjax.solver.circuit import Admittance, Drive, Impedance, Triple
from ldfjax.solver.problem import Topology
from ldfjax.solver.xla.sweeps import schedule


@pytest.mark.parametrize("seed", range(5))
def test_one_branch_agrees_with_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 2))
    a, (b, drop, normal), (d, k, give) = root @ root.T, rng.normal(size=(3, 2)), rng.random(3)
    source, emf, above = rng.normal(size=(3, 3))
    y = np.block([[a, b[:, None]], [-b, d]])
    z = np.block([[k * np.eye(2) + np.outer(normal, normal) / give, drop[:, None]], [-drop, 0.0]])
    transfer = np.linalg.inv(np.eye(3) + y @ z)

    branch = Impedance(*drop, k, *normal, give)
    factor, upward = circuit.eliminate(Admittance(a[0, 0], a[0, 1], a[1, 1], *b, d), branch)
    kept, passed = circuit.pass_up(factor, branch, Drive(Triple(*source), Triple(*emf), 0.0))
    move = circuit.pass_down(factor, branch, kept, Triple(*above))

    assert_allclose(upward, (transfer @ y)[[0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]], rtol=1e-9)
    assert_allclose(passed, transfer @ (source - y @ emf), rtol=1e-9)
    current = transfer @ (source - y @ (emf + above))
    assert_allclose(move.current, current, rtol=1e-9)
    assert_allclose(move.potential, above + z @ current + emf, rtol=1e-9)


@pytest.mark.parametrize(
    ("parents", "depth"),
    [
        ([0] * 1000, 1),
        ([0, *range(999)], 999),
        ([0] * 900 + list(range(899, 999)), 101),  # a broom: one wide level and a long handle
        ([0] + [(bus - 1) // 2 for bus in range(1, 1023)], 9),
    ],
)
def test_the_xla_driver_takes_at_most_two_steps_per_level(parents, depth):
    offers = np.zeros(2, int), np.array([True, False]), np.ones(2)
    plan = schedule(Topology(1, np.array(parents), *offers, band_weight=1.0))
    assert len(plan.bus) <= 2 * depth
    assert plan.bus.size <= 2 * len(parents)
    assert plan.bus.ravel()[plan.slot].tolist() == list(range(1, len(parents)))
