"""Batteries from tables, texts and feeders' own files. Expected values are worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from ldfjax import InputError, InputWarning, load, save
from ldfjax.io import read_storage
from ldfjax.io.storage import gather_storage
from ldfjax.network import Storage
from tests.io.feeder_files import CASES, DATA, PUBLISHED, with_notes, write
from tests.io.nets import pp, small_net

pytestmark = pytest.mark.filterwarnings("ignore::ldfjax.errors.InputWarning")

TABLE = DATA / "tables" / "batteries.csv"
THREE = {
    "ids": ["School", "Farm", "Mill"],
    "bus": [2, 5, 3],
    "power": [0.3, 0.1205, 0.05],
    "energy": [0.9, 0.4, 0.075],
    "efficiency": [0.95, 0.9, 0.92],
    "wear_cost": [2.5, 0, 1.25],
}


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: read_storage(write(tmp_path, text, "storage.csv"), **options)


def assert_storage(storage, **fields):
    actual, expected = storage.resolved(), Storage.build(**fields).resolved()
    assert (actual.bus, actual.ids) == (expected.bus, expected.ids)
    for name, value in expected.numbers().items():
        np.testing.assert_allclose(getattr(actual, name), value, rtol=1e-12, err_msg=name)


def test_a_table_reads_alike_in_every_format(tmp_path):
    frame = pd.read_csv(TABLE)
    frame.to_excel(tmp_path / "storage.xlsx", index=False)
    frame.to_parquet(tmp_path / "storage.parquet")
    save(Storage.build(**THREE), tmp_path / "storage.json")
    for source in (TABLE, frame, *tmp_path.glob("storage.*")):
        storage, notes = with_notes(read_storage, source)
        assert_storage(storage, **THREE)
        assert not notes
    with pytest.raises(InputError, match=r"holds batteries.*read_storage"):
        load(tmp_path / "storage.json")


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("bus,power,energy\n7,0.5,2", {}),
        ("Node;Rated power (kW);Capacity (kWh)\n7.0;500;2000", {}),
        ("Sizes in kW and kWh\nbus,power,energy\n7,500,2000", {}),
        ("bus,power_mw,duration_h\n7,0.5,4", {}),
        ("bus,power,energy,status\n7,0.5,2,1\n8,,,0", {}),
        ("bus,power,energy\n7,0.5,2\nTotal,0.5,2", {}),
        ("bus,power,energy,efficiency\n7,0.5,2,95%", {"efficiency": 0.95}),
        ("bus,power,energy,Round-trip efficiency [%]\n7,0.5,2,81", {"efficiency": 0.9}),
        (
            "bus,power,energy,SoC (%),min SoC,final\n7,0.5,2,75,0.1,0",
            {"initial": 1.5, "floor": 0.2, "final": 0},
        ),
        ("bus,power,energy,Owner,lat\n7,0.5,2,Town,52.1", {}),
        ("bus,power,energy,max SoC\n7,0.5,2.5,0.8", {"initial": 1.25}),
        (
            "bus,power,energy,efficiency_store\n7,0.5,2,0.9",
            {"efficiency": 0.9, "discharge_efficiency": 1},
        ),
        ("bus,power,energy,Inverter (kVA)\n7,0.5,2,550", {"s_max": 0.55}),
        ("bus,power,energy,wear_cost [€/kWh]\n7,0.5,2,0.02", {"wear_cost": 20}),
        (
            "bus,power,energy,self_discharge [%/day]\n7,0.5,2,10",
            {"self_discharge": 1 - 0.9 ** (1 / 24)},
        ),
        (
            "bus,charge_power,discharge_power,energy\n7,0.2,0.5,2",
            {"charge_power": 0.2, "discharge_power": 0.5},
        ),
    ],
    ids=str,
)
def test_units_and_other_ways_to_say_a_field_are_converted(read, text, fields):
    assert_storage(read(text), bus=[7], power=0.5, energy=2, **fields)


def test_a_row_of_totals_is_no_battery_even_if_it_adds_up_the_buses(read):
    with pytest.warns(InputWarning, match="totals or remarks in row 4"):
        storage = read("name,bus,power,energy\nA,2,1,3\nB,5,2,4\nTotal,7,3,7")
    assert storage.ids == ("A", "B")


def test_an_empty_cell_takes_the_default_of_its_own_battery(read):
    storage = read(
        "bus,power,energy,efficiency,discharge_efficiency,initial,final\n1,1,4,0.9,,3,\n2,1,6,,0.8,,1"
    )
    ends = {"initial": [3, 3], "final": [3, 1]}
    losses = {"efficiency": [0.9, 1], "discharge_efficiency": [0.9, 0.8]}
    assert_storage(storage, bus=[1, 2], power=1, energy=[4, 6], **ends, **losses)


def test_one_file_may_hold_a_feeder_and_its_batteries(tmp_path):
    text = "from,to,r_ohm,x_ohm,p_kw\n1,2,1,1,50\nBatteries\nbus,power (kW),energy (kWh)\n2,30,90"
    path = write(tmp_path, text, "both.csv")
    assert_storage(read_storage(path), bus=[2], power=0.03, energy=0.09)
    assert load(path, base_kv=10).p_demand.tolist() == [0, 0.05]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bus,power\n7,0.5", "needs a column for energy"),
        ("bus,energy\n7,2", "needs a column for power"),
        ("7,0.5,2\n8,0.5,2", "header is missing"),
        ("bus,power,capacity\n7,0.5,2", "'capacity': It has no unit"),
        ("bus,power [kW],energy\n7,500,2", "'energy': It has no unit"),
        ("bus,power [kWh],energy [kWh]\n7,500,2", "unit cannot be kWh"),
        ("bus,power,energy,self_discharge [%]\n7,1,2,3", "unit cannot be %"),
        ("bus,power,energy\n7,0.5,2\n8,,2", "line 3: This battery has no power"),
        ("bus,power,energy\n7,half,2", "line 2, column 'power': 'half' is not a number"),
        ("bus,power,energy,soc\n7,0.5,2,50", r"'soc': This is more than full.*\[%\]"),
        ("bus,power,energy,efficiency\n7,0.5,2,95", "Battery 1 at bus 7 has efficiency = 95"),
        ("bus,power,energy,status\n7,0.5,2,off", "There are no batteries"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_with_the_cause(read, text, cause):
    with pytest.raises(InputError, match=f"storage.csv.*{cause}"):
        read(text)


def test_powermodels_storage_is_read_from_its_case():
    storage, notes = with_notes(
        read_storage, PUBLISHED / "extra_tables.m", ignore="storage_reactive"
    )
    assert_storage(
        storage, ids=["storage 1"], bus=[3], power=0.5, energy=2, initial=1, efficiency=0.95
    )
    assert "PowerModels frees" in notes
    assert (
        "batteries"
        not in with_notes(load, PUBLISHED / "extra_tables.m", storage=False, ignore=["ndgen"])[1]
    )


def test_powermodels_reactive_range_is_modelled_or_refused(tmp_path):
    def case(rating_and_range):
        text = (PUBLISHED / "extra_tables.m").read_text()
        (path := tmp_path / "case.m").write_text(text.replace("0.5 -0.2 0.2", rating_and_range))
        feeder = with_notes(load, path, storage=False, ignore=["ndgen"])[0]
        return feeder, with_notes(read_storage, path)[0]

    feeder, storage = case("0.5 -0.5 0.6")
    assert storage.s_max.tolist() == [0.5] and "storage 1 inverter" not in feeder.gen_ids
    feeder, storage = case("1.0 -0.25 0.5")
    assert storage.s_max is None and feeder.gen_ids[-1] == "storage 1 inverter"
    assert [feeder.q_min[-1], feeder.q_max[-1], feeder.p_max[-1]] == [-0.25, 0.5, 0]
    with pytest.raises(InputError, match=r"thermal rating cuts off.*storage_reactive"):
        case("0.5 -0.2 0.2")


def test_pandapowers_storage_is_read_from_its_net_and_its_file(tmp_path):
    net = small_net()
    limits = {"min_p_mw": -0.4, "max_p_mw": 0.2, "controllable": True}
    pp.create_storage(net, 40, 0.0, 2.0, soc_percent=30.0, min_e_mwh=0.1, **limits)
    pp.create_storage(net, 40, 0.1, 2.0, in_service=False)
    pp.create_storage(net, pp.create_bus(net, 20.0), 0.1, 2.0)
    pp.to_json(net, str(tmp_path / "net.json"))
    for source in (net, tmp_path / "net.json"):
        storage, notes = with_notes(read_storage, source)
        powers = {"power": [0.15, 0.4], "charge_power": [np.inf, 0.2]}
        energies = {"energy": [1, 2], "initial": [0.5, 0.6], "floor": [0, 0.1]}
        assert_storage(storage, ids=["storage 0", "storage 1"], bus=[30, 40], **powers, **energies)
        assert "size of p_mw: storage 0" in notes and "Left out storage 3, as its bus" in notes


def test_a_battery_of_the_net_never_counts_twice():
    path = DATA / "pandapower-3.5.json"
    whole, bare = load(path), load(path, storage=False)
    assert [label for label in whole.gen_ids if label not in bare.gen_ids] == ["storage 0"]
    np.testing.assert_array_equal(bare.p_demand, whole.p_demand)
    assert gather_storage(bare, path).ids == ("storage 0",)
    with pytest.raises(InputError, match=r"count twice.*storage=False"):
        gather_storage(whole, path)


@pytest.mark.parametrize("source", ["case33bw", CASES / "clean.m", DATA / "feeder-v1.json"])
def test_a_feeder_with_no_batteries_says_how_to_give_some(source):
    with pytest.raises(InputError, match=r"There are no batteries.*--battery bus="):
        read_storage(source)


def test_texts_join_a_table_and_may_name_their_bus():
    feeder = load(CASES / "hand_typed.m")
    texts = ["bus=Wind, power=250 kW, energy=1MWh, efficiency=90%", "bus=4,power=1,energy=2,id=Big"]
    more = {"ids": [1, "Big"], "bus": [6, 4], "power": [0.25, 1], "energy": [1, 2]}
    more |= {"efficiency": [0.9, 1], "wear_cost": [0, 0]}
    assert_storage(gather_storage(feeder, None, texts), **more)
    assert_storage(gather_storage(feeder, TABLE, texts), **{k: THREE[k] + more[k] for k in more})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bus=2,power=0,3,energy=1", "'3' is not FIELD=VALUE"),
        ("bus=2,power=1", "needs an energy"),
        ("", "needs a bus, a power and an energy"),
        ("bus=2,power=1,energy=1,colour=red", "no field 'colour'"),
        ("bus=2,power=1,power=2,energy=1", "both mean power"),
        (
            "bus=2,power=300kW,energy=0.9",
            "energy: It has no unit. Put one of kWh and MWh after",
        ),
        ("bus=2,power=much,energy=1", "power: 'much' is not a number"),
        ("bus=2,power=-1,energy=1", "power = -1 MW"),
        ("bus=99,power=1,energy=1", "Battery 1: .*99"),
    ],
)
def test_a_text_that_is_no_battery_is_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        gather_storage(load(CASES / "clean.m"), None, [text])
