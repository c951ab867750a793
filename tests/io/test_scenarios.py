import random

import numpy as np
import pytest

from ldfjax import InputError, InputWarning
from ldfjax.io import limits
from ldfjax.io.scenarios import checks, read_scenarios
from tests.io.feeder_files import write
from tests.io.profile_files import quietly
from tests.six_buses import six_buses

FEEDER = six_buses(bus_names=["grid", "Süd", "mill (old)", "d", "e", "f"])
WIDE = """time,weight,p_demand:5,flow_limit:4-5,p_max:3,gen_cost:1
08:00,3,0.18,0.5,1.25,50
09:00,1,1.25,inf,0,1250.5
"""
LONG = """time,weight,bus,line,generator,p_demand,flow_limit,p_max,gen_cost
08:00,3,5,,,0.18,,,
09:00,1,5,,,1.25,,,
08:00,3,,4-5,3,,0.5,1.25,
09:00,1,,4-5,3,,inf,0,
09:00,,,,1,,,,1250.5
08:00,,,,1,,,,50
"""
GERMAN = WIDE.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    return lambda content, feeder=FEEDER: read_scenarios(
        write(tmp_path, content, "day.csv"), feeder
    )


SPELLINGS = {
    "wide": WIDE,
    "long": LONG,
    "byte-order mark": WIDE.encode("utf-8-sig"),
    "UTF-16 with tabs": WIDE.replace(",", "\t").encode("utf-16"),
    "Windows-1252": WIDE.replace("time", "Période").encode("cp1252"),
    "CRLF": WIDE.replace("\n", "\r\n"),
    "CR": WIDE.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "grouped digits": GERMAN.replace("1250,5", "1.250,5"),
    "quoted groups": WIDE.replace("1250.5", '"1,250.5"'),
    "three decimals": GERMAN.replace("1,25;", "1,250;"),
    "title and comments": f"sep=,\nSummer, 2026\n\n{WIDE}# the end\n,,,\n",
    "padding": WIDE.replace(",", " , ").replace("\n", ",,\n"),
    "capitals": WIDE.replace("time", "Time").replace("p_demand", "P Demand"),
    "commented header": f"# {WIDE}",
    "another language": WIDE.replace("time", "Zeit"),
    "pandas index": "," + WIDE.replace("\n0", "\n7,0"),
    "percent weights": WIDE.replace(",3,", ",75%,").replace(",1,", ",25%,"),
    "aliases": WIDE.replace(":4-5", ":5-4").replace("x:3", "x:bus 6").replace(":5,", ":e,"),
    "units": "time,weight,p_demand [kW]:5,rating:4-5 (kVA),p_max:3 [MW],gen_cost:1 [€/kWh]\n"
    "08:00,3,180,500,1.25,0.05\n09:00,1,1250,Inf,0,1.2505\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_file_gives_the_same_scenarios(read, spelling):
    feeder, weights, labels, _ = read(SPELLINGS[spelling])
    assert labels == ("08:00", "09:00")
    np.testing.assert_allclose(weights, [0.75, 0.25])
    np.testing.assert_allclose(feeder.p_demand[:, 3:], [[0.5, 0.18, 0.25], [0.5, 1.25, 0.25]])
    np.testing.assert_allclose(feeder.flow_limit[:, 3], [0.5, np.inf])
    np.testing.assert_allclose(feeder.p_max, [[10, 0.5, 1.25], [10, 0.5, 0]])
    np.testing.assert_allclose(feeder.gen_cost, [[50, 35, 20], [1250.5, 35, 20]])
    assert feeder.q_demand.shape == (6,)


def test_factors_multiply_what_other_columns_set(read):
    feeder, weights, labels, _ = read("demand_scale,p_demand:2,rating_scale [%]\n2,1,50\n0,1,100\n")
    np.testing.assert_allclose(feeder.p_demand[:, :3], [[0, 2, 1.2], [0, 0, 0]])
    np.testing.assert_allclose(feeder.q_demand[0, :3], [0, 0.6, 0.4])
    np.testing.assert_allclose(feeder.flow_limit[0], [2, np.inf, np.inf, 0.25, np.inf])
    assert (labels, weights.tolist()) == (("1", "2"), [0.5, 0.5])


def test_shunts_stay_as_they_are_when_demand_is_scaled_or_replaced(read):
    capacitor = FEEDER.replace(shunt_q=[0, 0, 0, 0, -0.3, 0])
    feeder = read("demand_scale,q_demand:5\n0.5,0.2\n", capacitor).feeder
    assert (feeder.q_demand[0, 4], feeder.shunt_q[4]) == pytest.approx((0.1, -0.3))


def test_a_column_for_all_generators_leaves_the_price_of_shedding_alone(read):
    feeder = read("gen_cost\n40\n", FEEDER.with_load_shedding(9000)).feeder
    assert feeder.gen_cost[0].tolist() == np.where(feeder.is_shedding, 9000, 40).tolist()


def test_a_labelled_column_wins_over_one_for_all(read):
    feeder = read("v_min:mill (old),v_min,v_slack\n0.97,0.9,1.01\n").feeder
    np.testing.assert_array_equal(feeder.v_min, [[0.9, 0.9, 0.97, 0.9, 0.9, 0.9]])
    np.testing.assert_array_equal(feeder.v_slack, [1.01])


def test_a_fixed_output_moves_both_limits(read):
    fixed = FEEDER.replace(p_min=[0, 0.5, 0])
    feeder = read("p_gen_scale:2,p_gen:3\n0.4,1.5\n", fixed).feeder
    np.testing.assert_allclose(feeder.p_min, [[0, 0.2, 1.5]])
    np.testing.assert_allclose(feeder.p_max, [[10, 0.2, 1.5]])
    with pytest.raises(InputError, match="p_gen"):
        read("p_max:2\n0.2\n", fixed)


def test_scenarios_keep_the_precision_of_the_feeder(read):
    single = FEEDER.replace(p_demand=np.asarray(FEEDER.p_demand, np.float32))
    assert read(WIDE, single).feeder.p_demand.dtype == np.float32


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no rows"),
        ("time,p_demand:5\n", "has no rows"),
        ("time,weight\na,1\n", "No column changes the feeder"),
        ("time,2,3\na,0.1,0.2\n", "'2' and '3' name no field.*p_demand:5"),
        ("p_demnd:5\n1\n", "Did you mean p_demand"),
        ("p_demand:9\n1\n", "column 'p_demand:9': The feeder has no bus '9'"),
        ("p_demand\n1\n", "could be a total"),
        ("p_demand:5 [kVA]\n1\n", "cannot be in 'kVA'. It takes MW, kW or W"),
        ("gen_cost:1 [bani/kWh]\n1\n", "cannot be in 'bani/kWh'"),
        ("Demand in kW\ntime,q_demand:5\na,180\n", "speaks of another unit"),
        ("p_demand:5,p_demand:e\n1,2\n", "earlier column sets the same"),
        ("p_gen:2,p_max:2\n1,2\n", "earlier column sets the same"),
        ("time;p_demand:5\na;1.250\n", "line 2.*could be 1.25 or 1250"),
        ('time,p_demand:5\na,0.5\nb,"1,250"\n', "line 3.*could be 1.25 or 1250"),
        ("time;p_demand:5\na;0,5\nb;1.250\n", "line 3.*could be 1.25 or 1250"),
        ("time,p_demand:5\na,0,5\n", "line 2.*decimal comma"),
        ("time,p_demand:5\na,1\nb,\n", "line 3, column 'p_demand:5': The cell is empty"),
        ("time,p_demand:5\na,NaN\n", "'NaN' is not a number"),
        ("time,p_demand:5\na,180 kW\nb,1 MW\n", "A unit goes in the heading"),
        ("time,p_demand:5\na,5%\n", "cannot be in '%'"),
        ("p_demand:5\n1\n#N/A\n", "line 3.*'#N/A' is not a number"),
        ('time,p_demand:5,note\na,1,"oops\nb,2,\n', "line 2.*quotation"),
        ("flow_limit:4-5\n0\n", "rating of 0 is ambiguous"),
        ("time,p_max:2\na,1\nb,1\nc,-1\nd,-2\n", "line 4: In scenario c: Generator 2 at bus 3"),
        ("weight,demand_scale\n1,1\n-1,1\n", "line 3.*not negative"),
        ("weight,demand_scale\n0,1\n", "Every weight is zero"),
        ("time,bus,p_demand\na,5,1\na,5,2\n", "Scenario a has more than one number for 5"),
        ("time,bus,p_demand\na,5,1\nb,6,2\n", "No number for 5 in scenario b"),
        ("time,bus,p_max\na,3,1\n", "No column headed generator"),
        ("time,weight,bus,p_demand\na,1,5,1\na,2,6,1\n", "Scenario a has more than one number"),
        (b"PK\x03\x04\x14\x00", "damaged"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=rf"day\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,p_demand:5,note\na,1,windy\n", "'note' is ignored"),
        ("time,p_demand:5\na,1\na,2\n", "share a label"),
    ],
)
def test_what_may_surprise_gets_a_warning(read, content, message):
    with pytest.warns(InputWarning, match=message):
        read(content)


def test_files_past_the_limits_are_refused(read, monkeypatch):
    monkeypatch.setattr(checks, "MAX_VALUES", 20)
    with pytest.raises(InputError, match="parts of at most 1"):
        read(WIDE)
    monkeypatch.setattr(limits, "FILE_BYTES", 20)
    with pytest.raises(InputError, match="more than the limit"):
        read(WIDE)


def test_a_changed_cell_gives_its_own_number_or_a_refusal_that_names_its_line(read):
    """Python's `float` is the judge of what a cell with no separators in it means."""
    numbers = 0
    for seed in range(150):
        rng = random.Random(seed)
        cell = "".join(rng.choices("0123456789" * 3 + ".-+e x#%\0ü", k=rng.randint(1, 4)))
        text = WIDE.replace("gen_cost:1", "gen_cost:1 [per MWh]").replace("1250.5", cell)
        try:
            expected = float(cell[-1] + cell[:-1] if cell.endswith("-") else cell)
        except ValueError:
            with pytest.raises(InputError, match="line 3"), quietly():
                read(text)
        else:
            assert read(text).feeder.gen_cost[:, 0].tolist() == [50, expected], cell
            numbers += 1
    assert 50 < numbers < 130
