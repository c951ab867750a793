"""The three-phase optimum's derivatives, and the elimination that they share with its steps."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import ldfjax
from ldfjax import parallel
from ldfjax.layer.three_phase.opf import implicit, solving
from tests.differences import assert_matches_differences, floats
from tests.phases.scripts import PLAIN, loaded, tangle
from tests.phases.test_solve import reference

MOVED = (
    *("p_demand", "q_demand", "gen_cost", "gen_cost_quadratic", "reactive_cost", "p_max", "q_min"),
    *("s_max", "q_per_p", "v_max", "flow_limit", "tap", "capacitor_state", "r", "x", "v_slack"),
    "voltage_penalty",
)


@pytest.mark.slow
def test_every_output_matches_differences_exact_and_smoothed():
    feeder = tangle().replace(capacitor_state=0.8, reactive_cost=0.5).edit(v_min={"works.2": 1.03})
    feeder = feeder.with_soft_limits(voltage={"works.2": 150.0})
    random, numbers = np.random.default_rng(0), jax.device_get(feeder.numbers())
    batch = {name: np.stack([numbers[name]] * len(MOVED)) for name in MOVED}
    direction = {
        name: np.multiply.outer(pick, np.nan_to_num(numbers[name], posinf=0, neginf=0))
        * random.uniform(-1, 1, numbers[name].shape)
        for name, pick in zip(MOVED, np.eye(len(MOVED)), strict=True)
    }

    @jax.jit
    def both_ways(given, direction, smoothing):
        def outputs(given):
            found = floats(ldfjax.solve(feeder.replace(**given), smoothing=smoothing))
            return {name: x for name, x in found.items() if name != "iterate"}

        found, push = jax.linearize(outputs, given)
        slopes = push(direction)
        return found, slopes, jax.linear_transpose(push, given)(slopes)[0]

    for smoothing in (0.0, 0.01):
        found, slopes, pulled = jax.device_get(both_ways(batch, direction, smoothing))
        assert found["voltage_violation"].max() > 0.01
        assert np.mean(abs(slopes["p_gen"]).max(axis=1) > 1e-4) > 0.8

        def outputs(given, smoothing=smoothing):
            return both_ways(given, direction, smoothing)[0]

        assert_matches_differences(slopes, outputs, batch, direction, price=50.0)
        for at, name in enumerate(MOVED):
            square = sum((slope[at] ** 2).sum() for slope in slopes.values())
            assert_allclose(np.vdot(pulled[name][at], direction[name][at]), square, 1e-6, 1e-9)


def test_the_prices_are_the_gradient_of_the_cost():
    def cost(feeder):
        found = ldfjax.solve(feeder)
        return found.cost, found

    feeder = tangle().edit(p_max={"4": 0.0}).replace(v_min=0.985)
    slopes, found = jax.device_get(jax.jit(jax.grad(cost, has_aux=True))(feeder))
    assert_allclose([slopes.p_demand, slopes.q_demand], [found.price_p, found.price_q], atol=1e-9)
    assert_allclose(slopes.v_min + slopes.v_max, found.voltage_price, atol=1e-8)
    assert_allclose(slopes.flow_limit, -found.flow_price, atol=1e-8)
    assert_allclose(slopes.s_max, -found.s_price, atol=1e-6)
    assert_allclose(slopes.gen_cost, found.p_gen, atol=1e-8)
    # The idle plant at the house would save about its load's price, less its own cost of 8.
    assert slopes.p_min[4] == 0
    assert_allclose(slopes.p_max[4], 8 - found.price_p[-1] + 0.2 * found.price_q[-1], rtol=1e-6)


def test_a_jump_has_no_slope():
    """Two offers at one node and one price, behind a chain whose three ratings are the same."""
    feeder = tangle().add_generator(["far.2"] * 2, cost=1.0, p_max=3.0).replace(v_max=1.2)
    feeder = feeder.edit(flow_limit=dict.fromkeys(["up", "back", "down"], 2.6))
    chain = np.isin(feeder.branch_ids, ["line.up", "line.back", "line.down"])
    first = np.arange(len(chain)) == chain.argmax()

    @jax.jit
    def outputs(cost, limit):
        found = ldfjax.solve(feeder.replace(gen_cost=cost, flow_limit=limit))
        return found.p_gen[:, -2:], found.flow_price[:, chain]

    given = np.tile(feeder.gen_cost, (3, 1)), np.tile(feeder.flow_limit, (3, 1))
    change = np.outer([1, 0, 0], np.eye(7)[6]), np.stack([0 * chain, first, chain]) * 1.0
    (output, price), (by_output, by_price) = jax.device_get(jax.jvp(outputs, given, change))
    assert min(output.min(), price.min()) > 0.1
    assert max(abs(by_output).max(), abs(by_price).max()) < 10
    # Moved together, the ratings let a third of an MVA more through that phase, at its voltage.
    assert_allclose(by_output[2].sum(), 1.05 / 3, rtol=0.1)
    assert_allclose(by_output[1], by_output[2] / 3, rtol=1e-3)


def exactly(matrix, right):
    """Refine in rational numbers, until nothing is left that a float could show."""
    rows, columns = np.nonzero(matrix)
    entries = list(zip(rows, columns, map(Fraction, matrix[rows, columns]), strict=True))
    scale = np.ones(len(matrix))
    for _ in range(20):
        scale /= np.sqrt(abs(matrix * scale * scale[:, None]).max(axis=1))
    factors = scipy.linalg.lu_factor(matrix * scale * scale[:, None])
    answer, left = np.array([Fraction(0)] * len(right)), np.array([Fraction(x) for x in right])
    for _ in range(12):
        step = [*map(Fraction, scale * scipy.linalg.lu_solve(factors, scale * left.astype(float)))]
        answer += step
        for row, column, entry in entries:
            left[row] -= entry * step[column]
    assert abs(left).max() < 1e-40
    return answer.astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("case", [reference, tangle])
def test_the_elimination_against_exact_arithmetic(case, monkeypatch):
    """Near the optimum the limits' stiffness spans some twenty orders of magnitude."""
    feeder, seen = case(), []
    usual = implicit.with_derivatives
    monkeypatch.setattr(implicit, "with_derivatives", lambda *x: seen.append(x) or usual(*x))

    @jax.jit
    def system(numbers, smoothing):
        static = solving._Static(feeder.wiring, "auto", 100, exact=False)
        solving._three_phase_solve(numbers, smoothing, None, static)
        method, problem, at, regime = seen[0]
        flat, unflatten = ravel_pytree(at)

        def lagrangian(problem, flat):
            return implicit.lagrangian(method, problem, unflatten(flat), regime)[0]

        # What would change if every load and every limit moved a little
        noise = jax.tree.map(lambda x: x * jnp.sin(1.0 + jnp.arange(x.shape[-1])), problem)
        change = jax.tree.map(jnp.zeros_like, problem)
        change = change._replace(demand=noise.demand, offers=noise.offers)
        right = jax.jvp(lambda x: jax.grad(lagrangian, 1)(x, flat), (problem,), (change,))[1]
        found = implicit.solve_hessian(method, problem, at, regime, unflatten(right))
        return jax.hessian(lagrangian, 1)(problem, flat), right, ravel_pytree(found)[0]

    for smoothing in (1e-3, 1e-6, 1e-9):
        matrix, right, found = jax.device_get(system(feeder.numbers(), smoothing))
        used = np.flatnonzero(abs(matrix).max(axis=1))
        expected = exactly(matrix[np.ix_(used, used)], right[used])
        is_unknown = used < 2 * solving.system_of(feeder.wiring).order.size
        assert abs(expected[is_unknown]).max() > 1
        assert_allclose(found[used][is_unknown], expected[is_unknown], rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_second_derivatives():
    feeder = reference()
    slope = jax.jit(jax.grad(lambda p: ldfjax.solve(feeder.replace(p_demand=p)).q_gen[1]))
    p, step = np.asarray(feeder.p_demand), 1e-3 * np.eye(5)
    expected = [(slope(p + h) - slope(p - h)) / 2e-3 for h in step]
    assert_allclose(jax.jit(jax.jacfwd(slope))(p), expected, atol=1e-5)
    assert abs(np.array(expected)).max() > 1e-2


def test_a_float32_program_under_vmap_with_a_scenario_that_fails():
    feeder, levels = reference(), np.array([1.0, np.nan, 30.0], np.float32)

    def cost(demand, level):
        found = ldfjax.solve(feeder.replace(p_demand=level * demand))
        return jnp.where(found.ok, found.p_gen @ feeder.gen_cost, 0)

    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        feeder = jax.tree.map(lambda x: jnp.asarray(np.asarray(x), "float32"), feeder)
        mapped = jax.vmap(jax.value_and_grad(cost), (None, 0))
        found, slopes = jax.device_get(jax.jit(mapped)(feeder.p_demand, levels))
    assert found.dtype == slopes.dtype == np.float32
    assert_allclose(found, [26.512811, 0, 0], atol=1e-4)
    assert_allclose(slopes[0, 1:4], [57.0688, 10, 48.7109], atol=1e-3)
    assert not slopes[2].any()


@pytest.mark.slow
def test_on_several_devices():
    batch = reference().replace(v_slack=np.full(8, 1.02))
    assert_allclose(parallel.solve_sharded(batch, parallel.data_mesh()).cost, 26.512811, atol=1e-6)


@pytest.mark.slow
def test_pytorch():
    torch = pytest.importorskip("torch")
    demand = torch.tensor(loaded(PLAIN).p_demand.tolist(), dtype=torch.float64, requires_grad=True)
    found = ldfjax.torch.solve(reference(), p_demand=demand)
    (found.p_gen @ torch.tensor([50.0, 10.0], dtype=torch.float64)).backward()
    assert_allclose(demand.grad[1:4], [57.0688, 10, 48.7109], atol=1e-4)
