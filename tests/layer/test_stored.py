"""Programs that a command keeps on disk for its next run."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from ldfjax.layer import stored
from ldfjax.network.programs import kept
from tests.chain import smooth_chain


def solved(feeder, model):
    solution = ldfjax.solve(feeder, model=model)
    return solution, None, ldfjax.power_flow(feeder, solution.p_gen, solution.q_gen, model="ac")


def labelled(feeder):
    return feeder.p_demand.sum() * len(feeder.bus_ids[-1])


def pair(label):
    return ldfjax.Feeder.build(
        bus_ids=["a", label], slack_bus="a", p_demand=[0.0, 1.0], branch_from=["a"],
        branch_to=[label], r=0.01, x=0.01, gen_bus=["a"], gen_cost=1.0,
    )  # fmt: skip


@pytest.fixture
def next_run(tmp_path, monkeypatch):
    """Call as a new process would, which has nothing but the folder."""
    monkeypatch.setattr(stored, "_folder", tmp_path)
    monkeypatch.setattr(stored, "kept", kept.__wrapped__)
    return stored.call


def test_a_second_run_compiles_nothing_and_solves_its_own_numbers(next_run, compilations):
    feeder = jax.device_get(smooth_chain())
    heavier = jax.device_get(feeder.replace(p_demand=1.1 * feeder.p_demand))
    first = next_run(solved, feeder, model="linear")
    compilations.clear()
    found = next_run(solved, heavier, model="linear")
    assert not compilations and found[0].cost > first[0].cost
    jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-7), found, solved(heavier, "linear"))


def test_other_labels_get_another_program_and_a_damaged_one_is_replaced(next_run, tmp_path):
    assert next_run(labelled, pair("bb")) == 2
    (path,) = tmp_path.iterdir()
    assert next_run(labelled, pair("ccc")) == 3
    path.write_bytes(path.read_bytes()[:200])
    assert next_run(labelled, pair("bb")) == 2
    assert path.stat().st_size > 200


def test_a_static_part_that_no_key_could_describe_is_not_stored(next_run, tmp_path):
    @jax.tree_util.register_static
    class Weights:
        values = np.ones(2)

    assert next_run(lambda x, weights: (x * weights.values).sum(), np.ones(2), Weights()) == 2
    assert not list(tmp_path.iterdir())
