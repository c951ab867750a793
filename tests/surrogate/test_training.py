import dataclasses
import itertools

import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

from ldfjax import InputError, InputWarning, parallel, surrogate
from ldfjax.surrogate import data, training
from ldfjax.surrogate.model import estimate
from tests.surrogate.cases import FEEDER, SETTINGS, WEAK, batch, weather


def weights(model):
    return np.concatenate([np.ravel(w) for w in jax.tree.leaves(nnx.state(model, nnx.Param))])


class Killed(BaseException):
    """Ends a run with no chance to save."""


def stop_after(steps, error):
    def on_progress(point):
        if point.steps >= steps:
            raise error

    return on_progress


def test_infeasible_scenarios_are_counted(run):
    assert run.scenarios == 2048
    # Bus 3 can get its line's rating and 0.5 MW more.
    rows = data.draw(FEEDER, 2048, 0, data.TRAINING)
    assert run.infeasible == np.sum(rows["p_demand"][:, 3] > rows["flow_limit"][:, 2] + 0.5) > 0


def test_a_failed_example_adds_nothing_even_if_it_holds_nan(model):
    state = surrogate.TrainState.create(model)
    results = [
        surrogate.train_step(state, labelled.select(np.arange(128)), np.float32(0.01), mesh=None)
        for labelled in jax.device_get([surrogate.label(batch([1.0, x])) for x in (9.0, np.nan)])
    ]
    assert 0 < results[0][1] == results[1][1]
    assert_array_equal(weights(results[0][0].model), weights(results[1][0].model))


def test_a_step_on_four_devices_is_the_step_on_one(model, unseen):
    state, examples = surrogate.TrainState.create(model), jax.device_get(unseen).select(slice(128))
    rate = np.float32(0.01)
    one, loss = surrogate.train_step(state, examples, rate, mesh=None)
    four, same = surrogate.train_step(state, examples, rate, mesh=parallel.data_mesh())
    assert len(same.sharding.device_set) == 4
    assert_allclose(same, loss, rtol=1e-4)
    moved = weights(one.model) - weights(model)
    assert np.linalg.norm(weights(four.model) - weights(one.model)) < 0.02 * np.linalg.norm(moved)
    with pytest.raises(InputError, match="does not split over 4 devices"):
        surrogate.train_step(state, examples.select(slice(6)), rate, mesh=parallel.data_mesh())


def test_training_takes_a_mesh_with_explicit_axes(run):
    mesh = jax.make_mesh((4,), ("scenario",))
    one, four = (
        surrogate.train(FEEDER, **SETTINGS | {"steps": 2}, mesh=given) for given in (None, mesh)
    )
    assert_allclose(weights(four.model), weights(one.model), atol=1e-4)


def test_an_interrupted_and_then_killed_run_ends_in_the_same_model(run, tmp_path, monkeypatch):
    def train(**changes):
        return surrogate.train(FEEDER, **SETTINGS | changes, directory=tmp_path)

    with pytest.raises(KeyboardInterrupt):
        train(on_progress=stop_after(100, KeyboardInterrupt))
    with pytest.raises(InputError, match="has not finished"):
        surrogate.load(tmp_path)
    with pytest.raises(InputError, match="unfinished run with other seed"):
        train(seed=1)

    monkeypatch.setattr(training, "_CHECKPOINT_SECONDS", 0.0)
    with pytest.raises(Killed):
        train(on_progress=stop_after(144, Killed))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint-112", "checkpoint-128"]
    (tmp_path / "checkpoint-128/manifest.json").write_text("{")

    monkeypatch.undo()
    seen = []
    with pytest.warns(InputWarning, match="checkpoint-128 is damaged"):
        resumed = train(on_progress=seen.append)
    assert seen[0].steps == 112
    assert_array_equal(weights(resumed.model), weights(run.model))
    assert (resumed.scenarios, resumed.infeasible) == (run.scenarios, run.infeasible)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_another_seed_gives_another_model(run):
    first, second = (
        surrogate.train(FEEDER, **SETTINGS | {"steps": 3, "seed": seed}).model for seed in (0, 1)
    )
    assert not np.allclose(weights(first), weights(second))


def test_a_timed_run_ends_when_its_clock_says_so(run, monkeypatch):
    class Clock:
        monotonic = staticmethod(itertools.count(step=1.0).__next__)

    monkeypatch.setattr(training, "time", Clock)
    history = surrogate.train(FEEDER, 2048, hidden=[16], minutes=0.5).history
    assert 23 <= history[-1].seconds <= 27  # and then it calibrates
    assert history[-1].done == 1
    assert history[-1].steps > 100


def test_own_scenarios_are_divided_and_drawn_by_their_weights():
    demand = np.linspace(0.8, 1.4, 256)
    given = data.Data(FEEDER, batch(demand), np.arange(256) % 2, seed=0, shed_price=None)
    page = given.page(0)
    parts = page.examples.scenarios.p_demand, given.validation().scenarios.p_demand
    trained, validation, test = (set(p[:, 3].tolist()) for p in (*parts, given.test["p_demand"]))
    assert (len(trained), len(validation), len(test)) == (206, 25, 25)
    assert len(trained | validation | test) == 256
    drawn = page.examples.scenarios.p_demand[page.probability > 0, 3]
    assert set(drawn.tolist()) == trained & set(demand[1::2].astype("f").tolist())
    assert given.page(1).scenarios == 0  # the same ones again


def test_drawn_scenarios_for_testing_are_never_trained_on():
    streams = [data.draw(FEEDER, 512, 0, stream)["p_demand"] for stream in range(3)]
    assert len(np.unique(np.vstack(streams), axis=0)) == 3 * 512


def test_the_solar_recipe_varies_the_sun_and_the_price_and_needs_a_plant():
    sunny = FEEDER.replace(gen_cost=[30.0, 0.0, 80.0])
    drawn = surrogate.unseen_scenarios(sunny, 256, recipe="solar")
    assert np.ptp(drawn.gen_cost, axis=0).tolist() == pytest.approx([80, 0, 0], rel=0.05)
    assert np.ptp(drawn.p_max[:, 1:], axis=0).tolist() == pytest.approx([3, 0], rel=0.15)
    with pytest.raises(InputError, match="needs a solar plant"):
        surrogate.train(FEEDER, recipe="solar")


@pytest.mark.slow
def test_any_field_that_varies_is_an_input_whose_slope_is_learned_and_load_can_be_shed():
    # At the floor the line brings 0.04875 / r MW. Diesel adds up to 2 MW, and the rest is shed.
    random = np.random.default_rng(0)
    scenarios = weather(random.uniform(1.5, 4.5, 256), 0.0, random.uniform(20, 60, 256))
    scenarios = scenarios.replace(r=random.uniform(0.04, 0.06, (256, 1)).astype("f"))
    run = surrogate.train(WEAK, scenarios, steps=500, shed_price=200, hidden=[16])
    assert run.infeasible == 0
    assert run.model.inputs == ("p_demand", "q_demand", "r", "flow_limit", "gen_cost", "p_max")

    tested = weather([2.0, 4.0], 0.0, [25.0, 55.0]).replace(r=np.full((256, 1), 0.05, "f"))
    slopes = jax.jit(estimate)(run.model, tested).slopes
    assert_allclose(slopes["p_demand"][:2], [[25, 150], [55, 200]], atol=2)
    by_r = np.array([150 - 25, 200 - 55]) * 0.04875 / 0.05**2
    assert_allclose(slopes["r"][:2, 0], by_r, rtol=0.05)


def test_examples_of_the_other_model_are_refused(model, unseen):
    with pytest.raises(InputError, match='Label them with model="linear"'):
        surrogate.loss(model, dataclasses.replace(unseen, model="ac"))


def test_a_feeder_that_cannot_be_served_is_refused_with_a_way_out(run):
    with pytest.raises(InputError, match=r"None of the first 256 .*--shed-load"):
        surrogate.train(dataclasses.replace(FEEDER, p_demand=5 * FEEDER.p_demand), 256, steps=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 10, "minutes": 1}, "not both"),
        ({"minutes": float("nan")}, "minutes must be a positive"),
        ({"steps": 2.5}, "steps must be a positive whole"),
        ({"scenarios": 0}, "scenarios must be a positive whole"),
        ({"model": "dc"}, "model must be"),
        ({"network": nnx.Linear}, "network must be an instance"),
        ({"scenarios": batch(1.0).with_load_shedding(200.0)}, "give their price as shed_price="),
        ({"scenarios": batch(1.0, const_z_q=[1.0] * 4), "model": "ac"}, "const_z_q is not zero"),
        ({"scenarios": batch(1.0).with_soft_limits(flow=100.0)}, "cannot learn soft limits"),
        ({"seed": -1}, "seed must be"),
        ({"shed_price": -5}, "shed_price must be a positive"),
        ({"weights": [1.0]}, "weights needs your own scenarios"),
        ({"scenarios": FEEDER}, "at least 10 scenarios"),
        ({"scenarios": batch(1.0), "weights": -np.ones(256)}, "not negative"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        surrogate.train(FEEDER, **arguments)
