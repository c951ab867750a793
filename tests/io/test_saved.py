"""Saving a feeder and loading it back."""

import json

import jax
import numpy as np
import pytest

from ldfjax import Feeder, InputError, load, save
from ldfjax.io import limits
from ldfjax.io.saved import fingerprint, read_saved_storage
from ldfjax.network import Storage
from tests.files.one_line import with_shunts
from tests.io.feeder_files import DATA, assert_same_feeder, write

VERSION_1 = DATA / "feeder-v1.json"


def awkward_feeder():
    return Feeder.build(
        bus_ids=[1, "1", "Süd", 2**60],
        bus_names=["=1+1", 'a "b"\n', "水", "\ud800"],
        branch_from=[1, "Süd"],
        branch_to=["1", 2**60],
        branch_ids=[7, "cable"],
        gen_bus=[1, "Süd", "Süd"],
        gen_ids=["grid", 2, 2],
        gen_names=["", "CHP", "CHP"],
        slack_bus=[1, "Süd"],
        v_slack=[1.0, 1.02],
        p_demand=np.arange(24).reshape(2, 3, 4) / 3,
        r=np.float32([0.1, 0.2]),
        x=1e-300,
        flow_limit=[np.inf, 0.1 + 0.2],
        gen_cost=[50.0, 20.0, 30.0],
        fixed_cost=[1.0, 2.0, 3.0],
    )


@pytest.mark.parametrize(
    "make",
    [
        awkward_feeder,
        lambda: load("case141_der"),
        lambda: load("case33bw").replace(slack_bus=[1]),
        lambda: load("case33bw").replace(p_demand=np.zeros((0, 33))),
    ],
    ids=["awkward", "default", "list of one substation", "empty batch"],
)
def test_a_saved_feeder_loads_back_bit_for_bit(tmp_path, make):
    save(make(), path := tmp_path / "feeder.json")
    assert_same_feeder(load(path), make())
    json.loads(path.read_bytes(), parse_constant=pytest.fail)  # no Infinity, which is not JSON


def test_version_1_still_loads():
    assert_same_feeder(load(VERSION_1), awkward_feeder())


def later_feeder():
    feeder = awkward_feeder().replace(s_max=[np.inf, 0.5, 0.5], shunt_q=-0.25, shunt_p=0.125)
    return feeder.replace(gen_kinds=["generator", "generator", "shedding"], free_voltage=["Süd"])


def latest_feeder():
    shares = {"const_z_p": 0.5, "const_z_q": 0.25, "const_i_p": 0.125, "const_i_q": -0.5}
    lines = {"rating_kinds": ["power", "current"], "charging_p": 0.01, "charging_q": -0.02}
    feeder = later_feeder().replace(**shares, **lines, q_per_p=[0.0, 0.75, 0.0])
    return feeder.with_soft_limits(voltage=1e4, flow=[np.inf, 500.0])


def batteries():
    power = np.float32([[0.3, 0.1], [0.0, 0.1], [0.3, 0.1]])
    return Storage.build(bus=[1, "Süd"], ids=["van", 2], power=power, energy=0.1 + 0.2, final=0.0)


def test_version_2_had_its_shunts_in_its_demand():
    feeder = later_feeder()
    demand = {"p_demand": feeder.p_demand - 0.125, "q_demand": feeder.q_demand + 0.25}
    expected = feeder.replace(**demand, p_min=[0, 0, -np.inf])  # its shedding had no floor but 0
    assert_same_feeder(load(DATA / "feeder-v2.json"), expected)


def test_version_3_still_loads():
    assert_same_feeder(load(DATA / "feeder-v3.json"), latest_feeder())


def test_old_shedding_follows_the_demand_and_keeps_a_cap_that_the_user_set(tmp_path):
    path = DATA / "feeder-v2-shedding.json"
    assert_same_feeder(load(path), with_shunts(2.0).with_load_shedding(1000.0), rtol=1e-15)
    document = json.loads(path.read_bytes())
    document["numbers"]["p_max"]["values"][1] = 0.5
    capped = load(write(tmp_path, json.dumps(document), "capped.json"))
    assert capped.p_max.tolist() == [np.inf, 0.5]
    document["numbers"]["shunt_p"]["values"] = ["0,1"]
    with pytest.raises(InputError, match="damaged"):
        load(write(tmp_path, json.dumps(document), "damaged.json"))


def test_version_1_knew_an_offer_to_shed_load_by_its_label(tmp_path):
    text = VERSION_1.read_text("utf-8").replace('"grid", 2, 2', '"grid", 2, "shed at Süd"')
    assert load(write(tmp_path, text, "old.json")).is_shedding.tolist() == [False, False, True]


def test_storage_loads_back_bit_for_bit_and_version_1_still_does(tmp_path):
    save(batteries(), path := tmp_path / "storage.json")
    for file in (path, DATA / "storage-v1.json"):
        storage = read_saved_storage(json.loads(file.read_bytes()))
        assert jax.tree.structure(storage) == jax.tree.structure(batteries())  # None stays None
        for name, value in batteries().numbers().items():
            np.testing.assert_array_equal(getattr(storage, name), value, strict=True)


def test_storage_of_version_2_has_the_limit_of_its_inverter():
    storage = read_saved_storage(json.loads((DATA / "storage-v2.json").read_bytes()))
    assert storage.s_max.tolist() == [0.5]


def test_each_later_field_changes_the_fingerprint_once_it_is_used():
    feeder = awkward_feeder()
    changes = [
        *({}, {"s_max": 1.0}, {"shunt_p": 1.0}, {"shunt_q": 1.0}, {"free_voltage": [1]}),
        {"gen_kinds": ["generator", "generator", "shedding"]},
        *({"rating_kinds": "current"}, {"const_z_p": 1.0}, {"q_per_p": 1.0}),
    ]
    assert len({fingerprint(feeder.replace(**change)) for change in changes}) == len(changes)


def test_a_file_is_replaced_only_when_asked(tmp_path):
    path = write(tmp_path, "results", "feeder.json")
    with pytest.raises(InputError, match="exists already"):
        save(awkward_feeder(), path)
    assert path.read_text() == "results"
    save(awkward_feeder(), path, overwrite=True)
    assert load(path).batch_shape == (2, 3)


def test_what_would_not_load_back_is_not_written(tmp_path, monkeypatch):
    feeder, path = awkward_feeder(), tmp_path / "feeder.json"
    with pytest.raises(InputError, match=r"should end in \.json"):
        save(feeder, tmp_path / "feeder.m")
    with pytest.raises(InputError, match="Line 7 has x = nan"):
        save(feeder.replace(x=np.nan), path)
    with pytest.raises(InputError, match="inside jit"):
        jax.eval_shape(lambda traced: save(traced, path), feeder)
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(InputError, match="in parts"):
        save(feeder, path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 99', "version 99 .*Upgrade"),
        ('"unit": "MVAr"', '"unit": "kVAr"', "q_demand is in 'kVAr', but must be in 'MVAr'"),
        ('"tap"', '"taps"', "'taps'"),
        ("50.0, 20.0", "50.0", "gen_cost has 2 values, but the shape \\[3\\]"),
        ("50.0", '"50,0"', "gen_cost holds '50,0'"),
        ("50.0", "true", "gen_cost holds True"),
        ("50.0", "1" * 400, "too large"),
        ('"float32"', '"object"', "dtype 'object'"),
        ('"grid"', "[1]", "gen_ids must hold"),
    ],
    ids=lambda text: text[:12],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, old, new, cause):
    text = VERSION_1.read_text("utf-8").replace(old, new, 1)
    with pytest.raises(InputError, match=cause):
        load(write(tmp_path, text, "feeder.json"))
