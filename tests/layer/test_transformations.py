"""JAX's transformations compose around `solve`, in float32 programs as well."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax

DEMANDS = np.array([1.0, 2.0, 4.0])


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
        assert jnp.zeros(1).dtype == request.param


def solve(demand, **options):
    """Costs of p² and 3p² share the demand 3 to 1: the cost is ¾d² and the price is 3d/2."""
    feeder = ldfjax.Feeder.build(
        **{"bus_ids": [1, 2], "slack_bus": 1, "branch_from": [1], "branch_to": [2]},
        **{"r": 1e-3, "x": 1e-3, "gen_bus": [1, 2], "gen_cost": 0, "gen_cost_quadratic": [1, 3]},
        **{"p_demand": jnp.stack([0.0, demand]), "q_min": [-1, 0], "q_max": [1, 0]},
    )
    return ldfjax.solve(feeder, **options)


def cost(demand):
    return solve(demand).cost


def revenue(demand, **options):
    """The price times the first generator's output, times the demand: 9d³/8."""
    solution = solve(demand, **options)
    return solution.price_p[1] * solution.p_gen[0] * demand


def scanned(function):
    return lambda demands: jax.lax.scan(lambda _, d: (None, function(d)), None, demands)[1]


def gradient_of_sum(function):
    return jax.grad(lambda demands: function(demands).sum())


def tangent(function):
    return lambda demand: jax.jvp(function, (demand,), (jnp.ones_like(demand),))[1]


SLOPE, BEND = 27 / 8 * DEMANDS**2, 27 / 4 * DEMANDS
COMPOSITIONS = {
    "vmap": (jax.vmap(cost), 0.75 * DEMANDS**2),
    "vmap of vmap": (lambda d: jax.vmap(jax.vmap(cost))(d[None])[0], 0.75 * DEMANDS**2),
    "vmap of grad": (jax.vmap(jax.grad(revenue)), SLOPE),
    "vmap of jvp": (jax.vmap(tangent(revenue)), SLOPE),
    "grad of scan": (gradient_of_sum(scanned(revenue)), SLOPE),
    "grad of checkpoint": (gradient_of_sum(jax.checkpoint(jax.vmap(revenue))), SLOPE),
    "jacfwd": (jax.jacfwd(jax.vmap(revenue)), np.diag(SLOPE)),
    "jacrev": (jax.jacrev(jax.vmap(revenue)), np.diag(SLOPE)),
    "hessian of the cost": (jax.vmap(jax.hessian(cost)), [1.5] * 3),
    "grad of grad": (jax.vmap(jax.grad(jax.grad(revenue))), BEND),
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_a_composition_gives_the_closed_form(name, dtype):
    function, expected = COMPOSITIONS[name]
    found = jax.jit(function)(DEMANDS)
    assert found.dtype == dtype
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_the_xla_driver_composes_in_a_float32_program():
    with jax.enable_x64(False):
        hessian = jax.hessian(lambda demand: revenue(demand, backend="xla"))
        assert_allclose(jax.jit(scanned(hessian))(DEMANDS), BEND, rtol=1e-5)


def test_it_works_without_jit(dtype):
    assert_allclose(jax.grad(revenue)(2.0), SLOPE[1], rtol=1e-5)


def test_it_works_while_jit_is_disabled_for_debugging(dtype):
    with jax.disable_jit():
        assert_allclose(jax.value_and_grad(revenue)(2.0), [9.0, SLOPE[1]], rtol=1e-5)


def test_a_smoothed_hessian_matches_differences_of_the_gradient():
    gradient = jax.jit(jax.grad(lambda demand: revenue(demand, smoothing=0.3)))
    expected = (gradient(2.0 + 1e-4) - gradient(2.0 - 1e-4)) / 2e-4
    assert abs(expected - BEND[1]) > 0.01
    assert_allclose(jax.jacfwd(gradient)(2.0), expected, rtol=1e-5)


def test_smoothing_itself_can_be_traced_and_differentiated():
    both = jax.jit(jax.value_and_grad(lambda share: revenue(2.0, smoothing=share)))
    assert_allclose(both(0.3)[1], (both(0.3001)[0] - both(0.2999)[0]) / 2e-4, rtol=1e-5)


def test_the_gradient_of_the_cost_needs_no_second_solve(dtype):
    def solves(function):
        return jax.jit(jax.grad(function)).lower(2.0).compile().as_text().count("custom-call(")

    assert (solves(cost), solves(revenue)) == (1, 2)


def test_float32_inputs_give_float32_outputs_in_a_float64_program():
    feeder = jax.tree.map(lambda leaf: leaf.astype("float32"), ldfjax.load("case141_der"))
    assert jax.eval_shape(ldfjax.solve, feeder).price_p.dtype == "float32"


def test_a_float32_program_exports_for_several_platforms_at_once():
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(cost), platforms=["cpu", "cuda"])(jnp.float32(2))
        assert_allclose(exported.call(jnp.float32(2)), 3.0, rtol=1e-6)
