import inspect
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.feeders import random_feeder
from ldfjax import Feeder, InputError, sample_scenarios
from ldfjax.network import Storage
from ldfjax.network.fields import FIELDS


def build(**changes):
    fields = {
        **{"bus_ids": [10, 20, 30, 40], "slack_bus": 10, "p_demand": [0, 1, 2, -3]},
        **{"branch_from": [10, 30, 30], "branch_to": [20, 20, 40], "r": 0.01, "x": 0.01},
        **{"gen_bus": [10], "gen_cost": 5},
    }
    return Feeder.build(**fields | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"branch_from": [10, 30, 30, 40], "branch_to": [20, 20, 40, 20]}, "20, 30 and 40 form a"),
        ({"branch_from": [10], "branch_to": [20]}, "Buses 30 and 40 have no path"),
        ({"slack_bus": [10, 40]}, "Substations (10 and 40|40 and 10) are joined"),
        ({"branch_to": [20, 20, 50]}, "Line 30-50 is at bus 50"),
        ({"bus_ids": [10, 20, 20, 40]}, "Repeated: 20"),
        ({"gen_bus": []}, "Nothing supplies the feeder of substation 10"),
        ({"p_demand": [1, 2]}, "one entry per bus: 4"),
        ({"p_demand": [0, np.nan, 0, 0]}, "Bus 20 has p_demand = nan"),
        ({"p_demand": "high"}, "p_demand must hold real numbers"),
        ({"p_min": 2, "p_max": 1}, "at bus 10 has p_min = 2 MW and p_max = 1 MW"),
        ({"flow_limit": [[1, 1, 1], [1, -1, 1]]}, "Line 30-20 in scenario 1 has flow_limit = -1"),
        ({"r": np.ones((2, 3)), "x": np.ones((5, 3))}, r"r has \(2,\) and x has \(5,\)"),
    ],
)
def test_bad_input_is_named_in_the_users_labels(changes, message):
    with pytest.raises(InputError, match=message):
        build(**changes)


def test_replace_works_on_tracers_and_broadcasts_scalars():
    feeder = jax.jit(lambda limit: build().replace(flow_limit=limit))(2.0)
    assert feeder.flow_limit.tolist() == [2.0] * 3


def test_select_leaves_shared_fields_unbatched():
    batch = build(p_demand=np.arange(12).reshape(3, 4)).select(slice(1, None))
    assert (batch.batch_shape, batch.r.shape, batch.broadcast().r.shape) == ((2,), (3,), (2, 3))
    assert batch.p_demand[:, 0].tolist() == [4, 8]


def test_a_pickled_feeder_shares_compiled_programs_with_the_original():
    assert jax.tree.structure(pickle.loads(pickle.dumps(build()))) == jax.tree.structure(build())


def test_shedding_can_cancel_demand_of_either_sign():
    feeder = build(gen_names=["grid"]).with_load_shedding(100.0)
    assert feeder.gen_ids == (1, "shed at 20", "shed at 30", "shed at 40")
    cut_off = ldfjax.solve(feeder.replace(flow_limit=0.0))
    assert cut_off.p_gen[1:].tolist() == pytest.approx([1, 2, -3], abs=1e-6)
    assert cut_off.cost == pytest.approx(600)


@pytest.mark.parametrize("shape", ["tree", "chain", "star"])
def test_sums_along_the_tree_match_its_ancestor_matrix(shape):
    tree = random_feeder(0, 37, shape=shape, substations=2, shuffle=True, reverse=True).tree
    above = np.eye(37)
    for bus in tree.order[2:]:
        above[bus] += above[tree.parent[bus]]
    values = np.random.default_rng(0).normal(size=(2, 37))
    assert_allclose(jax.jit(tree.path_sum)(values), values @ above.T, atol=1e-12)
    assert_allclose(jax.jit(tree.subtree_sum)(values), values @ above, atol=1e-12)
    assert_allclose(tree.subtree_sum(values), values @ above, atol=1e-12)
    on_path = np.where(above > 0, values[:, None], -np.inf)
    assert_allclose(tree.path_max(values), on_path.max(axis=-1))
    assert sum(len(buses) for buses, _ in tree.rounds) <= 2 * 37


def test_sampled_scenarios_follow_the_stated_distribution():
    batch = sample_scenarios(build(p_demand=1.0, q_demand=0.5, flow_limit=2.0), 20_000)
    assert_allclose([batch.p_demand.min(), batch.p_demand.max()], [0.51, 1.3225], atol=0.01)
    assert_allclose(batch.p_demand.mean(), 0.875, atol=0.005)
    assert_allclose(batch.q_demand, 0.5 * batch.p_demand)
    assert_allclose([batch.flow_limit.min(), batch.flow_limit.max()], [1.8, 2.2], atol=0.001)


def test_the_solar_recipe_varies_the_sun_the_price_and_the_demand():
    feeder = build(p_demand=1.0, flow_limit=2.0).add_generator([20, 30], cost=[0, 90], p_max=2)
    batch = sample_scenarios(feeder, 20_000, recipe="solar")
    grid, solar, diesel = np.asarray(batch.p_max).T
    assert_allclose([(solar == 0).mean(), solar.mean()], [0.4 / 1.4, 2 * 0.9 / 2.8], atol=0.01)
    assert (grid == np.inf).all() and (diesel == 2).all() and batch.flow_limit.shape == (3,)
    assert_allclose(np.quantile(batch.gen_cost, [0, 1], axis=0), [[20, 0, 90], [100, 0, 90]], 1e-3)
    assert_allclose([batch.p_demand.min(), batch.p_demand.max()], [0.255, 1.38], atol=0.01)
    with pytest.raises(InputError, match="needs a solar plant"):
        sample_scenarios(build(), 2, recipe="solar")


def test_build_shows_every_field_with_its_default():
    shown = inspect.signature(Feeder.build).parameters
    for name, field in FIELDS.items():
        assert shown[name].default == (
            shown[name].empty if field.default is None else field.default
        )


def test_a_generator_sheds_by_its_kind_and_not_by_its_label():
    feeder = build(gen_ids=["shed at 10"]).with_load_shedding(9.0, buses=[20])
    assert feeder.add_generator(30, cost=1, p_max=1).is_shedding.tolist() == [False, True, False]


def test_a_program_that_replaces_every_generator_need_not_know_of_later_fields():
    feeder = build().replace(gen_bus=[10, 20], gen_cost=[5, 6])
    assert feeder.s_max.tolist() == [np.inf] * 2


def test_only_a_free_substation_has_voltage_limits():
    crossed = build(v_min=[1.2, 0.9, 0.9, 0.9])
    with pytest.raises(InputError, match=r"Bus 10 has v_min = 1\.2"):
        crossed.with_free_voltage()
    free = crossed.with_free_voltage(v_min=0.95, v_max=[1.0, 1.05])
    assert (free.free_voltage, free.v_max[:, 0].tolist()) == ((10,), [1.0, 1.05])
    assert free.with_free_voltage(False).free_voltage == ()
    with pytest.raises(InputError, match="only a substation's voltage"):
        build().with_free_voltage([20])


def test_pandas_is_matched_by_label():
    demand = pd.Series({40: 4.0, "10": 1.0, 30: 3.0, 20: 2.0})
    assert build().replace(p_demand=demand).p_demand.tolist() == [1, 2, 3, 4]
    frame = pd.DataFrame([demand, 2 * demand])
    assert build(q_demand=frame).q_demand.tolist() == [[1, 2, 3, 4], [2, 4, 6, 8]]
    assert build().replace(p_demand=pd.Series([4, 3, 2, 1])).p_demand.tolist() == [4, 3, 2, 1]
    table = pd.DataFrame({"bus": [10, 20, 30, 40], "mw": [1, 2, 3, 4]}, index=[40, 30, 20, 10])
    assert build(bus_ids=table.bus, p_demand=table.mw).p_demand.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pd.Series({10: 1, 20: 1, 30: 1, 50: 1}), "has the unknown 50"),
        (pd.Series({20: 1}), "lacks 10, 30 and 40"),
        (pd.Series(1, [10, 20, 20, 30, 40]), "repeats one"),
        (pd.DataFrame({"mw": [1, 2, 3, 4]}), "frame of one column"),
    ],
)
def test_pandas_that_does_not_match_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        build().replace(p_demand=value)


def test_edits_of_a_feeder_of_a_new_size_compile_nothing(caplog):
    with jax.log_compiles():
        feeder = random_feeder(0, 43).add_generator([5, 6], cost=1, p_max=1, s_max=1)
        feeder = feeder.edit(p_max={2: [1, 2, 3]}).replace(v_min=0.8).with_free_voltage()
        feeder.with_load_shedding(100).replace(bus_names=range(43))
        Storage.build(bus=range(1, 42), power=1, energy=2).replace(floor=0.1).resolved()
        assert not caplog.records
        feeder.p_max + 1
        assert caplog.records


def test_a_function_of_a_feeder_and_batteries_can_be_serialised():
    arguments = build().with_free_voltage(), Storage.build(bus=[20], power=1, energy=3)
    function = jax.jit(lambda feeder, storage: (feeder.replace(r=storage.energy), storage))
    restored = jax.export.deserialize(jax.export.export(function)(*arguments).serialize())
    feeder, storage = restored.call(*arguments)
    assert (feeder.layout, feeder.r.tolist()) == (arguments[0].layout, [3] * 3)
    assert (storage.bus, storage.initial) == ((20,), None)


def test_half_precision_of_both_kinds_makes_a_feeder_or_a_clear_error():
    half = {"p_demand": np.ones(4, "float16"), "x": np.float16(0.01), "gen_cost": np.float16(5)}
    assert build(**half, r=jax.numpy.bfloat16(0.01)).v_min.dtype == np.float32
    assert build(p_demand=half["p_demand"]).with_load_shedding(1e5).gen_cost[-1] == 1e5
    with pytest.raises(InputError, match="does not fit in float16"):
        build(**half).with_load_shedding(1e5)
