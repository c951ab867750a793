import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.feeders import random_feeder
from ldfjax import Feeder, InputError, sample_scenarios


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
        ({"flow_limits": 1}, "Did you mean flow_limit?"),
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
    assert feeder.p_max[1:].tolist() == [1, 2, 0]
    assert feeder.p_min[1:].tolist() == [0, 0, -3]
    assert feeder.gen_cost[1:].tolist() == [100, 100, -100]


@pytest.mark.parametrize("shape", ["tree", "chain", "star"])
def test_sums_along_the_tree_match_its_ancestor_matrix(shape):
    tree = random_feeder(0, 37, shape=shape, substations=2, shuffle=True, reverse=True).tree
    above = np.eye(37)
    for bus in tree.order[2:]:
        above[bus] += above[tree.parent[bus]]
    values = np.random.default_rng(0).normal(size=(2, 37))
    assert_allclose(jax.jit(tree.path_sum)(values), values @ above.T, atol=1e-12)
    assert_allclose(jax.jit(tree.subtree_sum)(values), values @ above, atol=1e-12)
    assert sum(len(buses) for buses, _ in tree.rounds) <= 2 * 37


def test_sampled_scenarios_follow_the_stated_distribution():
    batch = sample_scenarios(build(p_demand=1.0, q_demand=0.5, flow_limit=2.0), 20_000)
    assert_allclose([batch.p_demand.min(), batch.p_demand.max()], [0.51, 1.3225], atol=0.01)
    assert_allclose(batch.p_demand.mean(), 0.875, atol=0.005)
    assert_allclose(batch.q_demand, 0.5 * batch.p_demand)
    assert_allclose([batch.flow_limit.min(), batch.flow_limit.max()], [1.8, 2.2], atol=0.001)
