"""Profiles as markets, meters and weather models publish them."""

import numpy as np
import pytest
from pytest import approx

from ldfjax import InputError, InputWarning, read_scenarios
from tests.io.profile_files import EXPORTS, PROFILES, VILLAGE, kilowatts, prices, quietly, read


def export(name, heading, field, **options):
    options |= {"columns": {heading: field}, "only_named_columns": True}
    with quietly():
        return read_scenarios(EXPORTS / f"{name}.csv", VILLAGE, **options)


@pytest.mark.parametrize(
    ("name", "heading", "hours", "options"),
    [
        ("entsoe", "Day-ahead Price (EUR/MWh)", 0.25, {}),
        ("entsoe_old", "Day-ahead Price", 1, {}),
        ("smard", "Deutschland/Luxemburg", 0.25, {"timezone": "Europe/Berlin"}),
        ("nordpool", "NO1 Price (EUR)", 1, {}),
        ("nordpool_old", "SYS", 1, {}),
        ("pjm", "total_lmp_da", 1, {}),
        (
            "ercot",
            "Settlement Point Price",
            1,
            {"where": ["Settlement Point=HB_NORTH"], "timezone": "US/Central"},
        ),
        ("ercot_real_time", "Settlement Point Price", 0.25, {}),
        ("nyiso", "LBMP", 1, {"where": {"Name": "WEST"}}),
        ("aemo", "RRP", 0.5, {}),
        ("aemo_report", "RRP", 0.5, {}),
        ("elexon", "System Sell Price(£/MWh)", 0.5, {"timezone": "Europe/London"}),
    ],
)
def test_a_market_s_export_gives_its_prices_and_periods(name, heading, hours, options):
    scenarios = export(name, heading, "gen_cost:1", **options)
    assert prices(scenarios) == [41.5, -2, 60]
    assert scenarios.hours().tolist() == [hours] * 3


@pytest.mark.parametrize(
    ("name", "heading", "hours"),
    [
        ("octopus", "Consumption", 0.5),
        ("green_button", "USAGE", 0.25),
        ("lastgang", "Wert", 0.25),
        ("ninja", "electricity", 1),
        ("pvgis", "P", 1),
        ("pvwatts", "AC System Output (W)", 1),
    ],
)
def test_a_meter_s_or_a_model_s_export_gives_its_power(name, heading, hours):
    scenarios = export(name, heading, "p_demand:5")
    assert kilowatts(scenarios) == approx([1, 0.5, 3])
    assert scenarios.hours().tolist() == [hours] * 3


def test_a_country_s_load_gives_a_shape():
    with pytest.raises(InputError, match=r"demand_scale \[of peak\]"):
        export("smard_load", "Total", "demand_scale")
    scenarios = export("smard_load", "Total", "demand_scale [of peak]")
    assert kilowatts(scenarios) == approx([160, 200, 100])
    assert scenarios.hours().tolist() == [1, 1, 1]


def test_a_row_for_each_day_unfolds_into_hours():
    scenarios = export("epex", "value", "gen_cost:1", align=True, timezone="CET")
    assert prices(scenarios) == [*range(1, 25), 101, 102, 103, 99, *range(104, 125)]
    assert scenarios.hours().tolist() == [1] * 49


def test_two_models_of_the_sun_agree_on_utc():
    columns = {"electricity": "p_demand:5", "P": "p_demand:6"}
    paths = [EXPORTS / "ninja.csv", EXPORTS / "pvgis.csv"]
    with quietly():
        both = read_scenarios(paths, VILLAGE, columns=columns, only_named_columns=True)
    assert kilowatts(both, 5) == approx(kilowatts(both, 6))


def test_a_zone_that_no_row_has_is_refused():
    with pytest.raises(InputError, match=r"No row holds 'EAST'. They hold 'WEST' and 'N.Y.C.'"):
        export("nyiso", "LBMP", "gen_cost:1", where={"Name": "EAST"})


@pytest.mark.parametrize(
    ("name", "values", "expected", "warning"),
    [
        ("price_title_per_kwh", prices, [80, 90], "Tariff in EUR/kWh"),
        ("unit_column", lambda s: kilowatts(s, 5) + kilowatts(s, 6), [3.1, 2.5], None),
        ("percent_title", kilowatts, [70, 90], "Load in % of peak"),
        ("total_then_max", kilowatts, [100, 110], "line 4 'Total' and line 5 'Max'"),
        ("total_unlabelled", kilowatts, [100, 110], "line 4: a summary"),
        ("hour_ending", prices, [30, 40], None),
        ("long_with_id", lambda s: kilowatts(s, 6), [120, 120], None),
        ("german_date", prices, [30.5, 40.5], None),
        ("bus_as_float", lambda s: kilowatts(s, 5) + kilowatts(s, 6), [100, 110], None),
        ("scale_in_pu", kilowatts, [100], None),
        ("price_in_euro", prices, [31], None),
    ],
)
def test_an_everyday_file_gives_what_its_text_says(recwarn, name, values, expected, warning):
    assert values(read_scenarios(PROFILES / f"{name}.csv", VILLAGE)) == approx(expected)
    assert [warning in str(caught.message) for caught in recwarn] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("long_empty_column", "line 2, column 'q_demand .kVAr.': The cell is empty"),
        ("no_header", "The header is missing"),
        ("spare_number_column", "--column 'price in DKK=FIELD'.*--only-named-columns"),
    ],
)
def test_an_everyday_fault_is_refused_with_its_cause(name, message):
    with pytest.raises(InputError, match=message):
        read_scenarios(PROFILES / f"{name}.csv", VILLAGE)


def test_spare_columns_can_be_left_out_or_take_the_place_of_another():
    def offers(**options):
        return prices(read_scenarios(PROFILES / "spare_number_column.csv", VILLAGE, **options))

    assert offers(only_named_columns=True) == offers(columns=["price in dkk=ignore"]) == [30, 40]
    assert offers(columns={"#3": "gen_cost:1"}, only_named_columns=True) == [224, 298]


def test_a_heading_may_mean_several_things_or_label_a_long_table(tmp_path):
    both = read(tmp_path, "Load (kW)\n7\n", columns={"Load": ["p_demand:5", "p_demand:6"]})
    assert kilowatts(both, 5) + kilowatts(both, 6) == approx([7, 7])
    text = "When,Node,kWh\n08:00,5,1\n08:00,6,2\n08:30,6,4\n08:30,5,3\n"
    long = read(tmp_path, text, columns={"Node": "bus", "kWh": "p_demand"})
    np.testing.assert_allclose(long.feeder.p_demand[:, 4:], [[0.002, 0.004], [0.006, 0.008]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"Prise": "gen_cost:1"}}, "No column is headed 'Prise'. Did you mean 'Price'"),
        ({"columns": {"Price": "gen_cots:1"}}, "Did you mean gen_cost"),
        ({"columns": {"Price": "gen_cost:9"}}, "column 'Price': The feeder has no generator '9'"),
        ({"columns": ["Price"]}, "needs the form HEADING=FIELD"),
        ({"columns": {"Price": "time"}}, "No column changes the feeder"),
        ({"timezone": "Mars/Olympus"}, "no time zone 'Mars/Olympus'"),
        ({"hours": 0}, "one positive number"),
        ({"decimal": ";"}, "decimal mark"),
    ],
)
def test_a_wrong_option_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, "time,Price\n08:00,30\n", **options)


def test_what_is_left_out_is_named(tmp_path):
    with pytest.warns(InputWarning, match="Did you mean p_demand"):
        read(tmp_path, "gen_cost:1,p_demnd:5\n30,1\n", only_named_columns=True)
    with pytest.warns(InputWarning, match="line 3 on is read as a note"):
        read(tmp_path, "time,gen_cost:1\n08:00,30\nSource: the exchange\n")
