import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError, surrogate
from ldfjax.surrogate import zones
from ldfjax.surrogate.network.reduced import Point, Reduced
from tests.surrogate.cases import FEEDER, WEAK, batch


def test_labels_are_the_prices_worked_out_by_hand():
    examples = surrogate.label(batch([0.9, 1.25, 1.6]))
    assert examples.ok[:3].tolist() == [True, True, False]
    assert_allclose(examples.target.cost[:2], [64.0, 81.5], rtol=1e-5)
    assert_allclose(examples.target.price_p[:2], [[30, 30, 10, 10], [30, 30, 10, 80]], atol=1e-3)
    assert_allclose(examples.target.flow_price[:2], [[0, 20, 0], [0, 20, 70]], atol=1e-3)
    assert_allclose(examples.target.p_gen[:2], [[1.5, 1.9, 0], [1.5, 2.05, 0.2]], atol=1e-4)
    assert np.isnan(examples.target.price_p[2]).all()


def test_labels_shed_a_load_at_its_power_factor_and_never_a_shunt():
    # Bus 3 can get 1.05 + 0.5 MW, and its reactive power from the generator there. Its shunt takes
    # 0.25 MW, so 0.5 of its 1.8 MW go. A shunt of 1.6 MW cannot be served at all.
    scenarios = batch(1.8, q_demand=[0, 0, 0, 0.9]).select(slice(2))
    examples = surrogate.label(
        scenarios.replace(shunt_p=np.outer([0.25, 1.6], [0, 0, 0, 1])), shed_price=200.0
    )
    assert examples.ok.tolist() == [True, False]
    assert_allclose(examples.target.cost[0], 30 * 1.5 + 10 * 2.05 + 80 * 0.5 + 200 * 0.5, 1e-5)
    assert_allclose(examples.target.price_p[0], [30, 30, 10, 200], atol=1e-2)
    assert_allclose(examples.slopes["shunt_p"][0], [30, 30, 10, 200], atol=1e-2)


def test_predictions_are_the_prices_worked_out_by_hand(model):
    prediction = model(batch([0.9, 1.25]))
    assert_allclose(prediction.cost[:2], [64.0, 81.5], rtol=0.01)
    assert_allclose(prediction.price_p[:2], [[30, 30, 10, 10], [30, 30, 10, 80]], atol=0.5)
    assert_allclose(prediction.flow_price[:2], [[0, 20, 0], [0, 20, 70]], atol=0.5)
    assert_allclose(prediction.p_gen[:2], [[1.5, 1.9, 0], [1.5, 2.05, 0.2]], atol=0.03)


def test_infinite_ratings_give_the_uncongested_prices(model):
    # With 3.25 MW of demand the cheap generator runs out, and with 2.85 MW it does not.
    demand = np.resize([[0, 2.0, 0, 1.25], [0, 2.0, 0, 0.85]], (256, 4))
    prediction = model(batch(0, p_demand=demand, flow_limit=np.full(3, np.inf)))
    assert_allclose(prediction.price_p[:2], [[30] * 4, [10] * 4], atol=0.5)
    assert (np.asarray(prediction.flow_price) == 0).all()


def test_a_limit_with_room_has_no_price_at_all_and_then_changes_no_other_price(model):
    assert model(batch(0.9)).flow_price[0, 2] == 0
    demand = np.resize([0, 0.5, 0, 0.9], (256, 4))  # both lines have room
    rated, unrated = (
        model(batch(0, p_demand=demand, flow_limit=x)) for x in (FEEDER.flow_limit, [np.inf] * 3)
    )
    assert not rated.flow_price.any()
    assert (rated.price_p == unrated.price_p).all() and (rated.price_q == unrated.price_q).all()


def test_a_slight_price_stays_on_a_full_line_and_goes_from_one_with_room(model):
    network = model.network
    problem = Reduced(network.design, network.basis.get_value(), FEEDER)
    # The cheap generator fills line 1-2, and the dear one leaves 0.35 MVA free on line 2-3.
    output = np.float32([[0, 1.7, 0.5], [0, 0, 0]])
    prices = np.float32([30, -0.5, 0.5, 0, 0, 0, *[0] * problem.is_component.sum()])
    point = problem.without_noise(Point(output, prices, problem.net_demand(output)))
    assert_allclose(problem.flow_price(point), [0.5, 0], rtol=1e-5)


def test_a_shunt_is_demand_to_the_linear_model_and_has_its_price(model):
    def cost(shunt):
        prediction = model(batch(1.0).replace(shunt_p=shunt))
        return prediction.cost[0], prediction

    slope, prediction = jax.jit(jax.grad(cost, has_aux=True))(np.float32([0, 0, 0, 0.25]))
    assert_allclose(prediction.cost[0], 81.5, rtol=0.01)
    assert_allclose(slope, [30, 30, 10, 80], atol=0.5)


def test_the_untrained_network_knows_shunts_and_tied_reactive_power():
    # Nothing is rated. The plant runs, and the grid supplies 1.5 + 0.25 - 1 MW at 60, and the
    # shunt's 0.5 MVAr less the plant's 0.25 at 8.
    feeder = WEAK.replace(shunt_p=[0, 0.25], shunt_q=[0, 0.5], q_per_p=[0, 0.25, 0], r=0.001)
    feeder = feeder.replace(p_max=[100, 1, 2], reactive_cost=[8, 0, 0])
    examples = surrogate.label(surrogate.unseen_scenarios(feeder, 256))
    prediction = surrogate.Surrogate.create(feeder, examples, hidden=[4])(feeder)
    assert_allclose(prediction.cost, 60 * 0.75 + 8 * 0.25, rtol=0.002)
    assert_allclose(prediction.p_gen, [0.75, 1, 0], atol=0.002)


def test_flow_prices_are_never_negative_even_with_random_weights(model, unseen):
    graph, weights, rest = nnx.split(model, nnx.Param, ...)
    random = np.random.default_rng(0)
    weights = jax.tree.map(
        lambda w: jax.device_put(random.normal(size=w.shape).astype("f")), weights
    )
    flow_price = np.asarray(nnx.merge(graph, weights, rest)(unseen.scenarios).flow_price)
    assert flow_price.min() == 0 < flow_price.max()


def test_it_composes_with_jit_vmap_and_grad_in_float64(model):
    feeder = jax.tree.map(lambda leaf: np.asarray(leaf, float), FEEDER)

    @jax.jit
    def slopes(model, demand):
        def cost(demand):
            prediction = model(feeder.replace(p_demand=demand))
            return prediction.cost, prediction

        return jax.vmap(jax.grad(cost, has_aux=True))(demand)

    step = 0.05  # which crosses no corner
    demand = feeder.p_demand + np.vstack([np.zeros(4), step * np.eye(4)[[1, 3]]])
    gradient, prediction = jax.device_get(slopes(model, demand))
    assert prediction.price_p.dtype == np.float64
    assert_allclose(gradient, prediction.price_p, rtol=1e-9)
    assert_allclose((prediction.cost[1:] - prediction.cost[0]) / step, [30, 80], rtol=0.02)


def test_batch_axes_broadcast_and_a_traced_stranger_gets_nan(model):
    costs = np.array([[30, 10, 80], [31, 10, 80]], "f")[:, None]
    demand = np.outer([0.9, 1.0, 1.1], FEEDER.p_demand).astype("f")
    prediction = jax.jit(lambda feeder: model(feeder))(
        FEEDER.replace(gen_cost=costs, p_demand=demand)
    )
    assert prediction.flow_price.shape == (2, 3, 3)
    assert np.isfinite(prediction.price_p[0]).all()
    assert np.isnan(prediction.price_p[1]).all()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: random_feeder(0, 5), "another feeder .* bus_ids differ"),
        (lambda: FEEDER.replace(gen_bus=[0, 1, 3]), "another feeder .* gen_bus differ"),
        (lambda: FEEDER.replace(r=0.002), "feeder's r is not the one"),
        (lambda: FEEDER.with_soft_limits(flow=100.0), "their soft_limits differ"),
        (lambda: np.ones(4), "takes a Feeder"),
    ],
)
def test_another_feeder_is_refused(model, other, message):
    with pytest.raises(InputError, match=message):
        model(other())


def test_the_untrained_merit_order_matches_cvxpy_on_a_shuffled_forest():
    feeder = random_feeder(3, 16, substations=2, generator_share=0.5, shuffle=True, reverse=True)
    feeder = feeder.replace(q_demand=0.0, q_min=0.0, q_max=0.0, v_min=0.0, v_max=np.inf)
    random = np.random.default_rng(0)
    scenarios = feeder.replace(
        p_demand=random.uniform(0.7, 1, (24, 16)) * np.asarray(feeder.p_demand)
    )
    exact = solve_with_cvxpy(scenarios)
    names = "cost", "price_p", "price_q", "flow_price", "voltage_price", "p_gen", "q_gen"
    target = surrogate.Prediction(**{name: getattr(exact, name) for name in names})
    examples = surrogate.Examples(scenarios=scenarios, target=target, ok=exact.ok)
    model = surrogate.Surrogate.create(feeder, examples)
    assert len(model.network.design.zones.lines) >= 2

    prediction = jax.device_get(model(scenarios))
    assert_allclose(prediction.cost[exact.ok], exact.cost[exact.ok], rtol=1e-3)
    # The corners are rounded, so only the scenarios that lie on one may differ.
    assert np.mean(abs(prediction.price_p - exact.price_p)[exact.ok] < 1e-3) > 0.9


def test_a_long_congested_chain_is_cut_at_its_dearest_lines():
    layout = random_feeder(0, 100, shape="chain").layout
    cut = zones.Zones.cut(layout, np.arange(99.0))
    assert sorted(cut.lines) == list(range(99 - zones.MOST_GENERATIONS, 99))
    assert cut.parent.tolist() == list(range(-1, zones.MOST_GENERATIONS))
