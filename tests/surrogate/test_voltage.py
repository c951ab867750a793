"""A feeder whose voltage limits bind, with moving sun and prices, in the AC model."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ldfjax import InputError, surrogate
from tests.surrogate.cases import WEAK, weather

# At night the floor binds, in some sun nothing does, and in full sun the ceiling.
THREE = weather(demand=[1.5, 1.0, 0.6], sun=[0.0, 0.5, 3.0], price=[40.0, 70.0, 50.0])
# With no reactance, the line delivers V (1 − V) / r at a voltage V, and draws (1 − V) / r.
VOLTAGE = np.array([0.95, (1 + np.sqrt(1 - 4 * 0.05 * 0.5)) / 2, 1.05])
DRAWN = (1 - VOLTAGE) / 0.05
PRICES = [150, 70 / (2 * VOLTAGE[1] - 1), 0]
DISPATCH = np.column_stack([DRAWN, [0, 0.5, 0.6 + 1.05], [1.5 - 0.95, 0, 0]])


@pytest.fixture(scope="module")
def solar():
    return surrogate.train(WEAK, model="ac", recipe="solar", steps=1000, hidden=[16, 16])


@pytest.mark.slow
def test_it_learns_prices_with_losses_and_the_dispatch(solar):
    assert solar.history[0].validation_error > 0.3
    prediction = solar.model(THREE)
    assert_allclose(prediction.price_p[:3, 1], PRICES, atol=1.0)  # losses add 3.8 to the second
    assert_allclose(prediction.p_gen[:3], DISPATCH, atol=0.03)
    assert_allclose(prediction.cost[:3], [40 + 150 * 0.55, 70 * DRAWN[1], -50], atol=1.5)
    # The cost is (price × (1 − V) − the far price × V (1 − V)) / r, and a constant.
    by_voltage = [(-40 + 150 * 0.9) / 0.05, 0, -50 / 0.05]
    assert_allclose(prediction.voltage_price[:3, 1], by_voltage, rtol=0.1, atol=1)


def test_every_derivative_is_the_trained_one_or_zero(solar):
    def outputs(feeder):
        prediction = solar.model(feeder)
        return prediction.cost.sum(), prediction.price_p[:, 1].sum()

    of_cost, of_price = jax.jit(jax.jacrev(outputs))(THREE)
    assert_allclose(of_cost.gen_cost[:3], DISPATCH, atol=0.03)  # also by offers that never varied
    assert_allclose(of_cost.p_max[:3], np.outer(PRICES, [0, -1, 0]), atol=1.0)
    assert not np.any(of_cost.r)
    assert_allclose(of_price.gen_cost[:3, 0], [0, PRICES[1] / 70, 0], atol=0.1)
    assert not np.any(of_price.gen_cost[:, 1:])


def test_the_checks_keep_their_promise_and_the_report_its_baselines(solar):
    report = surrogate.evaluate(solar.model)
    (promise,), (handover,) = (
        [row for row in rows if row.tolerance == 0.01]
        for rows in (report.promises, report.handover)
    )
    assert promise.within >= 0.99
    assert promise.within_twice >= 0.999
    assert handover.share == pytest.approx(solar.model.handed_over(), abs=0.03)
    assert handover.share < 0.3

    errors = {name: each.mean for name, each in report.errors.items()}
    assert errors["price_p_untrained"] == pytest.approx(errors["price_p_substation"], rel=1e-3)
    assert list(report.by_binding) == ["ceiling", "floor", "nothing"]
    assert sum(row.share for row in report.by_binding.values()) == pytest.approx(1)
    assert {"flow_price", "price_p_uncongested"} <= set(report.omitted)
    assert report.unproven == {"theorem1": 1, "path": 1}


def test_it_is_saved_as_a_model_of_ac_to_which_shunts_matter(solar, tmp_path):
    surrogate.save(solar, tmp_path)
    loaded = surrogate.load(tmp_path)
    assert (loaded.model, loaded.handed_over()) == ("ac", solar.model.handed_over())
    assert_allclose(loaded(THREE).p_gen, solar.model(THREE).p_gen)
    with pytest.raises(InputError, match="shunt_q is not the one"):
        loaded(THREE.replace(shunt_q=-0.1))
