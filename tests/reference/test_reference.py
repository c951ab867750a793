import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax import Feeder, InputError, Status
from tests.pricing.cases import as_found_in_the_field

PRICES = ["price_p", "price_q", "flow_price", "voltage_price"]
OUTPUTS = ["cost", "p_gen", "q_gen", "p_flow", "q_flow", "voltage", *PRICES]
EVERYTHING = dict.fromkeys(["shuffle", "reverse", "taps", "quadratic", "reactive_costs"], True)


def solve(feeder, constraints=None):
    return ldfjax.solve(feeder, backend="cvxpylayers", constraints=constraints)


def general_feeder(seed, **options):
    return random_feeder(seed, 14, substations=2, layout_seed=0, **EVERYTHING, **options)


def chain():
    """Bus 1 takes 1 MW: 0.5 from bus 2, at 1 per MWh over a full line, and 0.5 at 3 from bus 0."""
    return Feeder.build(
        bus_ids=[0, 1, 2], slack_bus=0, p_demand=[0.0, 1.0, 0.0],
        branch_from=[0, 1], branch_to=[1, 2], r=0.01, x=0.01, flow_limit=[np.inf, 0.5],
        gen_bus=[0, 2], gen_cost=[3.0, 1.0], p_max=2.0, q_min=[-1.0, 0.0], q_max=[1.0, 0.0],
    )  # fmt: skip


def purchases(feeder, constraints=None):
    solution = solve(feeder, constraints)
    return jax.numpy.nansum(solution.p_gen @ chain().gen_cost)


@pytest.mark.parametrize("seed", range(6))
def test_every_output_matches_the_oracle(seed):
    feeder = general_feeder(seed, odd_bounds=seed % 2 == 1)
    solution, expected = solve(feeder), solve_with_cvxpy(feeder)
    assert solution.ok
    for name in OUTPUTS:
        wanted = getattr(expected, name)
        tolerance = 1e-5 * max(1.0, abs(wanted).max())
        assert_allclose(getattr(solution, name), wanted, atol=tolerance, err_msg=name)


def test_gradient_of_every_output_by_every_field_matches_the_tree_solver():
    feeder = general_feeder(0)
    lowest = np.delete(solve_with_cvxpy(feeder).voltage, feeder.tree.roots).min()
    feeder = feeder.replace(v_min=lowest + 2e-4)  # so that the impedances have a price
    centre = solve_with_cvxpy(feeder)
    assert centre.voltage_price.max() > 0.1
    assert centre.flow_price.max() > 0.1
    rng = np.random.default_rng(0)
    weights = {}
    for name in OUTPUTS:
        value = getattr(centre, name)
        weights[name] = rng.normal(size=value.shape) / abs(value).max()

    def score(feeder, backend):
        solution = ldfjax.solve(feeder, backend=backend)
        return sum((getattr(solution, name) * weights[name]).sum() for name in OUTPUTS)

    gradient = jax.grad(score)(feeder, "cvxpylayers")
    expected = jax.jit(jax.grad(score), static_argnums=1)(feeder, "cpu")
    for name, wanted in expected.numbers().items():
        tolerance = 1e-3 * max(1.0, abs(wanted).max())
        assert_allclose(getattr(gradient, name), wanted, atol=tolerance, err_msg=name)


def four_copies_of_case33bw():
    """One feeder of 132 buses, in which voltage floors bind."""
    one, shifts = ldfjax.load("case33bw"), 100 * np.arange(4)[:, None]
    one = one.add_generator([18, 25, 33], cost=[30, 35, 40], p_max=1, q_min=-0.1, q_max=0.1)
    one = one.replace(gen_cost_quadratic=[1, 5, 6, 7], v_min=0.96)
    labels = ["bus_ids", "branch_from", "branch_to", "gen_bus", "slack_bus"]
    return Feeder.build(
        **{name: (np.array(getattr(one, name)) + shifts).ravel() for name in labels},
        **{name: np.tile(x, 4) if x.ndim else x for name, x in one.numbers().items()},
    )


def test_the_gradient_on_a_large_feeder_with_binding_voltages_matches_differences():
    feeder, rng = four_copies_of_case33bw(), np.random.default_rng(0)
    weights, direction = rng.normal(size=16), rng.normal(size=132)
    assert solve(feeder).voltage_price.max() > 1

    def dispatch(step):
        return solve(feeder.replace(p_demand=feeder.p_demand + step * direction)).p_gen @ weights

    assert_allclose(jax.grad(dispatch)(0.0), (dispatch(1e-4) - dispatch(-1e-4)) / 2e-4, rtol=1e-4)


def test_the_gradient_of_a_dispatch_that_is_not_unique_is_refused():
    tied = chain().replace(gen_cost=3.0)
    with pytest.raises(InputError, match="no gradient to trust"):
        jax.grad(lambda feeder: solve(feeder).p_gen[0])(tied)
    assert_allclose(jax.grad(lambda feeder: solve(feeder).cost)(tied).p_demand, 3, atol=1e-6)


def test_own_constraints_with_an_exponential_are_differentiated_and_with_a_matrix_refused():
    def local(feeder, rule):
        return solve(feeder, lambda x: [rule(*x.p_gen)]).p_gen[1]

    # exp(4 p) = 1 + (demand − p), so dp/d(demand) = 1 / (4 exp(4 p) + 1).
    p, slope = jax.value_and_grad(local)(chain(), lambda grid, p: cp.exp(4 * p) <= 1 + grid)
    assert_allclose(slope.p_demand[1], 1 / (4 * np.exp(4 * p) + 1), rtol=1e-4)
    with pytest.raises(InputError, match="semidefinite"):
        jax.grad(local)(chain(), lambda grid, p: cp.bmat([[grid, p], [p, 0.1]]) >> 0)


def test_an_inverter_that_must_make_reactive_power_has_less_room_for_real():
    feeder = chain().replace(s_max=[np.inf, 0.25], q_min=[-1, 0.15], q_max=[1, 0.15])
    solution = solve(feeder)
    assert_allclose([solution.p_gen, solution.s_price], [[0.8, 0.2], [0, 2.5]], atol=1e-5)
    assert_allclose(jax.grad(purchases)(feeder).s_max, [0, -2 * 0.25 / 0.2], atol=1e-5)


def test_a_free_substation_lowers_its_voltage_to_let_more_power_in():
    # The squared voltage at bus 2 is the substation's, plus 0.04 p − 0.02.
    feeder = chain().replace(flow_limit=np.inf, v_max=1.0).with_free_voltage(v_min=0.99**0.5)
    solution = solve(feeder)
    assert_allclose(solution.p_gen, [0.25, 0.75], atol=1e-7)
    assert_allclose(solution.voltage_price[0], 2 / 0.04 * 2 * 0.99**0.5, rtol=1e-6)


def test_of_two_equal_bounds_the_one_that_holds_gets_the_derivative():
    gradient = jax.grad(purchases)(chain().replace(p_min=[0, 0.25], p_max=[2, 0.25]))
    assert_allclose(gradient.p_max, [0, 1 - 3], atol=1e-6)
    assert_allclose(gradient.p_min, 0, atol=1e-6)


def test_price_responds_to_a_quadratic_cost_that_is_zero():
    gradient = jax.grad(lambda feeder: solve(feeder).price_p[1])(chain())
    assert_allclose(gradient.gen_cost_quadratic, [2 * 0.5, 0], atol=1e-6)  # price = c + 2 c₂ p


def test_tiny_cotangents_are_not_rounded_to_zero():
    gradient = jax.grad(lambda feeder: 1e-12 * purchases(feeder))(chain())
    assert_allclose(gradient.p_demand, [3e-12, 3e-12, 1e-12], rtol=1e-6)


def test_failed_scenarios_report_their_status_and_spoil_nothing():
    feeder = chain().replace(
        p_demand=[[0, 1, 0], [0, 9, 0], [0, np.nan, 0], [0, 1, 0]],
        flow_limit=[[np.inf, 0.5]] * 3 + [[np.inf, np.inf]],
        p_min=[[0, 0]] * 3 + [[-np.inf, 0]],
        p_max=[[2, 2]] * 3 + [[2, np.inf]],
        v_max=np.inf,
    )
    solution = solve(feeder)
    expected = [Status.OK, Status.INFEASIBLE, Status.INVALID, Status.UNBOUNDED]
    assert solution.status.tolist() == expected
    assert solution.ok.tolist() == [True, False, False, False]
    assert_allclose(solution.price_p, [[3, 3, 1]] + [[np.nan] * 3] * 3, atol=1e-7)
    gradient = jax.grad(lambda feeder: jax.numpy.nansum(solve(feeder).cost))(feeder)
    assert_allclose(gradient.p_demand, [[3, 3, 1]] + [[0] * 3] * 3, atol=1e-6)
    assert_allclose(gradient.gen_cost, [0.5, 0.5], atol=1e-6)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_own_constraints_are_in_mw_and_move_prices_and_gradients():
    feeder = chain().replace(p_demand=[0, 0.25, 0])  # not 1 MW, the model's own unit

    def local_share(x):
        return [x.p_gen[1] <= 0.25 * cp.sum(x.p_gen), x.p_gen[1] <= 0.2]

    assert_allclose(solve(feeder, lambda x: [x.p_gen[1] <= 0.2]).p_gen, [0.05, 0.2], atol=1e-8)
    solution = solve(feeder, local_share)
    assert_allclose(solution.price_p, 0.75 * 3 + 0.25 * 1, atol=1e-7)
    assert_allclose(jax.grad(purchases)(feeder, local_share).p_demand, 2.5, atol=1e-6)
    assert solve(feeder, lambda x: [x.squared_voltage[2] >= 1.1]).status == Status.INFEASIBLE


def test_float32_program_gets_float32_values_and_gradients():
    with jax.enable_x64(False):
        value, gradient = jax.value_and_grad(purchases)(chain())
    assert value.dtype == gradient.p_demand.dtype == np.float32
    assert_allclose(value, 2.0, rtol=1e-6)
    assert_allclose(gradient.p_demand, [3, 3, 1], rtol=1e-6)


def test_the_ac_model_is_refused():
    with pytest.raises(InputError, match="linear"):
        ldfjax.solve(chain(), backend="cvxpylayers", model="ac")


def test_a_single_bus_solves():
    feeder = Feeder.build(
        bus_ids=[1], slack_bus=1, p_demand=[2.0], gen_bus=[1], gen_cost=5.0,
        branch_from=[], branch_to=[], r=[], x=[],
    )  # fmt: skip
    assert solve(feeder).cost == pytest.approx(10)


@pytest.mark.parametrize(
    "transform",
    [jax.jit, lambda f: jax.jit(jax.grad(f)), lambda f: lambda x: jax.vmap(f)(x[None])],
)
def test_tracing_is_refused_with_a_way_out(transform):
    feeder = chain()
    with pytest.raises(InputError, match=r"not under jit.*default back end"):
        transform(lambda demand: solve(feeder.replace(p_demand=demand)).cost)(feeder.p_demand)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([], "must be a function"),
        (lambda x: x.p_gen[0] <= 1, "must return a list"),
        (lambda x: [x.p_gen[0] <= 1, True], "number 2 is of type bool"),
        (lambda x: [cp.square(x.p_gen[0]) >= 1], "not convex"),
        (lambda x: [x.p_gen[0] <= cp.Parameter(value=1)], "has a CVXPY parameter"),
        (lambda x: [x.p_gen[0] <= cp.Variable(boolean=True)], "integer variable"),
    ],
)
def test_unusable_constraints_are_named(constraints, message):
    with pytest.raises(InputError, match=message):
        solve(chain(), constraints)


def test_shunts_power_factors_and_shedding_match_the_oracle():
    feeder = as_found_in_the_field(general_feeder(0).replace(s_max=[9, 9, 0.3, 0.3, 0.3]))
    feeder = feeder.with_load_shedding(np.linspace(20, 60, 14), buses=feeder.bus_ids)
    solution, expected = solve(feeder), solve_with_cvxpy(feeder)
    assert expected.p_gen[feeder.is_shedding].max() > 0.01 and expected.s_price.max() > 1
    for name in OUTPUTS:
        wanted = getattr(expected, name)
        tolerance = 1e-5 * max(1.0, abs(wanted).max())
        assert_allclose(getattr(solution, name), wanted, atol=tolerance, err_msg=name)


def test_the_gradient_follows_shedding_at_the_demands_power_factor():
    # The rating serves 1 MVA of 3 + 4j, so the shed MW are p (1 − 1 / √(p² + q²)).
    feeder = chain().replace(p_demand=[0, 3, 0], q_demand=[0, 4, 0], flow_limit=[1, 0.5])
    feeder = feeder.edit(p_max={2: 0}).with_load_shedding(100, buses=[1])
    shed, slope = jax.value_and_grad(lambda feeder: solve(feeder).p_gen[2])(feeder)
    assert_allclose(shed, 3 * 0.8, rtol=1e-6)
    assert_allclose([slope.p_demand[1], slope.q_demand[1]], [0.8 + 9 / 125, 12 / 125], rtol=1e-4)


def test_shedding_that_is_not_used_changes_nothing_at_any_price():
    solution = solve(chain().replace(gen_cost=[20.2, 20]).with_load_shedding(1e8))
    assert_allclose(solution.price_p, [20.2, 20.2, 20], atol=1e-5)
    assert_allclose(solution.cost, 20.1, atol=1e-5)


def test_a_missing_cvxpylayers_is_named_with_the_way_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpylayers.utils.parse_args", None)
    with pytest.raises(ModuleNotFoundError, match=r"Windows.*pip install cvxpylayers"):
        solve(chain())
