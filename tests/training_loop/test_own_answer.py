"""In a float32 program, a dispatch that the layer returned is one that it accepts."""

import jax
import numpy as np
import pytest

import ldfjax


@pytest.fixture(params=["linear", "ac"])
def case(request):
    """Free power at the far end of a line, held back by the voltage ceiling."""
    with jax.enable_x64(False):
        demand = np.linspace(0.05, 0.5, 1000)[:, None] * [0, 1]
        feeder = ldfjax.Feeder.build(
            bus_ids=[1, 2], slack_bus=1, p_demand=demand, v_max=1.05,
            branch_from=[1], branch_to=[2], r=0.1, x=0.1,
            gen_bus=[1], gen_cost=50.0, p_min=-np.inf,
        ).add_generator(2, cost=0.0, p_max=2.0)  # fmt: skip
        solution = ldfjax.solve(feeder, model=request.param)
        assert solution.p_gen.dtype == np.float32
        np.testing.assert_allclose(solution.voltage[:, 1], 1.05, atol=1e-6)
        yield feeder, solution, request.param


def test_fixed_at_its_output(case):
    feeder, solution, model = case
    fixed = feeder.replace(
        p_min=solution.p_gen.at[:, 0].set(-np.inf), p_max=solution.p_gen.at[:, 0].set(np.inf)
    )
    again = ldfjax.solve(fixed, model=model)
    assert again.ok.all()
    np.testing.assert_allclose(again.cost, solution.cost, atol=1e-4)


def test_projected(case):
    feeder, solution, model = case
    again = ldfjax.project(feeder, p_gen=solution.p_gen, q_gen=solution.q_gen, model=model)
    assert again.ok.all()
    np.testing.assert_allclose(again.p_gen, solution.p_gen, atol=1e-4)


def test_but_not_a_kilowatt_more(case):
    feeder, solution, model = case
    more = feeder.replace(p_min=(solution.p_gen + 1e-3).at[:, 0].set(-np.inf))
    assert not ldfjax.solve(more, model=model).ok.any()
