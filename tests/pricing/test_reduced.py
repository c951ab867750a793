"""The paper's example and its lemmas."""

import jax
import numpy as np
import pytest

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax import Feeder, InputError
from ldfjax.pricing import load_buses, network_matrices, reduced_problem
from tests.pricing.cases import counterexample, lines_to_root


def four_buses():
    """The paper's example. Its 1.05 and 0.95 are squared voltages, and ours are magnitudes."""
    return Feeder.build(
        bus_ids=[0, 1, 2, 3],
        slack_bus=0,
        p_demand=[0.0, 0.0, 0.4, 0.4],
        q_demand=[0.0, 0.0, 0.2, 0.2],
        v_slack=1.05**0.5,
        v_min=np.sqrt([1.05, 1.05, 0.95, 0.95]),
        v_max=1.05**0.5,
        branch_from=[2, 0, 0],
        branch_to=[1, 2, 3],
        r=0.003,
        x=0.006,
        flow_limit=[np.inf, 3.0, np.inf],
        gen_bus=[0, 1],
        gen_cost=[2.0, 1.0],
        p_max=[1.0, 0.5],
    )


@pytest.fixture(scope="module")
def linear(awkward):
    """The awkward feeders with the paper's linear costs: each one's problem and solution."""
    feeders = awkward[0].replace(
        gen_cost_quadratic=0.0, reactive_cost=0.0, reactive_cost_quadratic=0.0
    )
    singles = [feeders.select(index) for index in range(feeders.batch_shape[0])]
    return [(reduced_problem(feeder), solve_with_cvxpy(feeder)) for feeder in singles]


def test_the_four_bus_example_has_the_printed_matrices():
    network = network_matrices(four_buses())
    R = [[0.012, 0.006, 0], [0.006, 0.006, 0], [0, 0, 0.006]]
    np.testing.assert_allclose(network.R, R)
    np.testing.assert_allclose(network.X, 2 * np.array(R))
    np.testing.assert_allclose(network.v0, 1.05)
    np.testing.assert_array_equal(network.F, [[-1, 0, 0], [-1, -1, 0], [0, 0, -1]])
    np.testing.assert_array_equal(network.incidence, [[0, -1, 1, 0], [1, 0, -1, 0], [1, 0, 0, -1]])


def test_the_four_bus_example_has_the_printed_constraints():
    problem = reduced_problem(four_buses())
    rows = np.column_stack([problem.M_p, problem.M_q, -problem.G, problem.h])
    ceilings = np.array(
        [
            [0.012, 0.024, 0.006, 0, 0.012, 0],
            [0.006, 0.012, 0.006, 0, 0.012, 0],
            [0, 0, 0, 0.006, 0, 0.012],
        ]
    )
    np.testing.assert_allclose(rows[:6, :6], np.vstack([ceilings, -ceilings]))
    np.testing.assert_allclose(problem.h[:6], [0, 0, 0, 0, 0.1, 0.1], atol=1e-12)
    np.testing.assert_array_equal(rows[6], [-1, 0, -1, -1, 0, 0, 1])  # the substation's 1 pu
    np.testing.assert_array_equal(problem.r[1], [-1])
    np.testing.assert_array_equal(problem.s[1], [-1, 0, 0, 0])
    np.testing.assert_array_equal(problem.t[1], [0, 0, -1, 0])
    np.testing.assert_array_equal(problem.load, [-0.4, -0.4, -0.2, -0.2])
    np.testing.assert_array_equal(problem.c, [-1])


def test_lemma_1_f_is_the_inverse_transpose_and_the_matrices_give_the_physics(linear):
    for problem, solution in linear:
        feeder, network = problem.feeder, network_matrices(problem.feeder)
        np.testing.assert_allclose(network.F, np.linalg.inv(network.incidence[:, network.buses]).T)
        p, q = (
            (np.bincount(feeder.tree.gen_bus, output, len(demand)) - demand)[network.buses]
            for output, demand in [
                (solution.p_gen, np.asarray(feeder.p_demand)),
                (solution.q_gen, np.asarray(feeder.q_demand)),
            ]
        )
        away = solution.p_flow * feeder.tree.direction
        np.testing.assert_allclose(network.F @ p, away, atol=1e-8)
        squared = network.R @ p + network.X @ q + network.v0
        np.testing.assert_allclose(squared, solution.voltage[network.buses] ** 2, atol=1e-8)


def test_lemma_2_the_norms_count_the_buses_below_each_branch():
    feeder = ldfjax.load("case141_der")
    problem, tree = reduced_problem(feeder), feeder.tree

    def count_below(buses):
        lines = [line for bus in buses for line in lines_to_root(tree, bus)]
        return np.bincount(lines, minlength=140)

    np.testing.assert_allclose((problem.r**2).sum(axis=1), count_below(tree.gen_bus))
    np.testing.assert_allclose((problem.s**2).sum(axis=1), count_below(load_buses(feeder)))
    np.testing.assert_allclose((problem.t**2).sum(axis=1), count_below(load_buses(feeder)))
    # As printed, the dual's second constraint would add vectors of these two lengths.
    assert (problem.M_q.shape[1], problem.t.shape[1]) == (25, 230)


def test_lemma_3_the_recovered_variables_are_dual_feasible_with_r_in_place_of_t(linear):
    for problem, solution in linear:
        duals = problem.dual_variables(solution)
        real = problem.c + duals.lam @ problem.M_p + duals.alpha_ub - duals.alpha_lb
        reactive = duals.lam @ problem.M_q + duals.beta_ub - duals.beta_lb
        np.testing.assert_allclose(real, duals.theta @ problem.r, atol=1e-5)
        np.testing.assert_allclose(reactive, duals.phi @ problem.r, atol=1e-5)
        assert (np.hypot(duals.theta, duals.phi) <= duals.mu + 1e-5).all()
        assert all((values >= 0).all() for values in duals[:5])
    assert max(abs(problem.dual_variables(found).phi).max() for problem, found in linear) > 0.1


def test_strong_duality_and_complementary_slackness_hold(linear):
    for problem, solution in linear:
        duals = problem.dual_variables(solution)
        p, q = solution.p_gen[problem.generators], solution.q_gen[problem.generators]
        np.testing.assert_allclose(problem.dual_value(duals), problem.c @ p, atol=1e-6)
        slack = problem.G @ problem.load + problem.h - problem.M_p @ p - problem.M_q @ q
        assert slack.min() > -1e-8
        np.testing.assert_allclose(duals.lam * np.minimum(slack, 1e3), 0, atol=1e-6)


@pytest.fixture(scope="module")
def congested():
    """A feeder of the paper's kind, with a line and a voltage limit binding."""
    feeder = random_feeder(6, 10, generator_share=0.35, taps=True)
    loads = np.isin(np.arange(10), load_buses(feeder))
    feeder = feeder.replace(p_demand=feeder.p_demand * loads, q_demand=feeder.q_demand * loads)
    problem = reduced_problem(feeder)
    duals = problem.dual_variables(ldfjax.solve(feeder))
    assert duals.mu.max() > 1 and duals.lam[:18].max() > 1
    return problem, duals, jax.jit(problem.optimal_value)


def test_lemma_4_and_theorem_1_closed_form_gradient_and_differences_agree(congested):
    problem, duals, J = congested
    point, split = np.concatenate([problem.load, problem.flow_limit]), [len(problem.load)]
    steps = 1e-5 * np.eye(len(point))
    up, down = (J(*np.split(point + sign * steps, split, axis=1)) for sign in (1, -1))
    closed = np.concatenate([problem.c_load(duals), problem.c_flow(duals)])
    implicit = np.concatenate(ldfjax.marginal_costs(problem.feeder))
    np.testing.assert_allclose(implicit, closed, atol=1e-4)
    np.testing.assert_allclose((up - down) / 2e-5, closed, atol=1e-2)


def test_j_is_jointly_convex_and_lemma_4_looser_limits_never_cost_more(congested):
    problem, _, J = congested
    rng = np.random.default_rng(0)
    load = problem.load * rng.uniform(0.5, 1.1, (2, 200, len(problem.load)))
    limit = problem.flow_limit * rng.uniform(0.8, 1.5, (2, 200, len(problem.flow_limit)))
    first, second, middle, looser = np.asarray(
        J(np.stack([*load, load.mean(0), load[0]]), np.stack([*limit, limit.mean(0), limit.max(0)]))
    )
    solved = np.isfinite(first + second)
    sag, saving = ((first + second) / 2 - middle)[solved], (first - looser)[solved]
    assert sag.min() > -1e-6 and sag.max() > 0.01
    assert saving.min() > -1e-6 and saving.max() > 0.01


def test_what_the_paper_does_not_model_is_refused():
    feeder = counterexample()
    with pytest.raises(InputError, match="has a reactive_cost"):
        reduced_problem(feeder.replace(reactive_cost=1.0))
    with pytest.raises(InputError, match="not a batch"):
        reduced_problem(feeder.replace(base_mva=[1.0, 2.0]))
    infeasible = feeder.replace(p_demand=9.0)
    with pytest.raises(InputError, match="no prices"):
        reduced_problem(infeasible).dual_variables(solve_with_cvxpy(infeasible))
