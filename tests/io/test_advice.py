"""A file that has two readings is refused, and each option that the refusal gives leads to one.

The options are cut from the message and parsed as a command would parse them.
"""

import argparse
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from ldfjax import InputError, read_scenarios
from ldfjax.cli import options
from ldfjax.io.storage import gather_storage
from tests.io.feeder_files import DATA, with_notes, write
from tests.io.profile_files import EXPORTS, PROFILES, VILLAGE, kilowatts, priced, prices

pytestmark = pytest.mark.filterwarnings("ignore::ldfjax.errors.InputWarning")

INPUTS = DATA / "inputs"
OPTION = (
    r"--(?:(?:\w+-)?column|where) '[^']*'|--(?:hours|timezone|ignore) [\w/,.]*\w"
    r"|--decimal [.,]|--(?:align|day-first|month-first|only-named-columns|base-kv|base-mva)"
    r"|--substation|--bus-table"
)
PARSER = argparse.ArgumentParser()
options.add_feeder(PARSER)
options.add_scenarios(PARSER)
PARSER.add_argument("--storage-column", type=options.meaning, action="append")


def advice(read, *words):
    """The ways out in a refusal. Options that stand together are one."""
    with pytest.raises(InputError) as refusal:
        read(*words)
    return re.findall(rf"(?:{OPTION})(?: (?:{OPTION}))*", str(refusal.value))


def scenarios(*words):
    return options.read_scenarios(PARSER.parse_args(["-", *shlex.split(" ".join(words))]), VILLAGE)


def horizon(*words):
    found = scenarios(*words)
    return prices(found), found.hours().tolist()


def feeder(*words):
    return options.load_feeder(PARSER.parse_args(shlex.split(" ".join(words))))


def battery(*words):
    args = PARSER.parse_args(shlex.split(" ".join(words)))
    columns = options.meanings(args.storage_column)
    return gather_storage(VILLAGE, args.feeder, columns=columns, ignore=args.ignore).resolved()


@pytest.fixture
def saved(tmp_path):
    """The quoted paths of files: those that are given, or new ones that hold texts."""
    return lambda *files: " ".join(
        shlex.quote(str(file if isinstance(file, Path) else write(tmp_path, file, f"{name}.csv")))
        for name, file in zip("abc", files, strict=False)
    )


def day(date, *clocks):
    return [f"{date} {clock}" for clock in clocks]


SPRING, AUTUMN = "2026-03-29", "2026-10-25"
LATE = ["2026-06-01 08:00,2026-06-01 08:10", "2026-06-01 09:00,2026-06-01 11:10"]
ZONES = ["08:00,North", "08:00,South", "09:00,North", "09:00,South"]


@pytest.mark.parametrize(
    ("file", "answers"),
    [
        (priced("valid,logged", *LATE), [([31, 32], [1, 1]), ([31, 32], [3, 3])]),
        (priced("SETTLEMENTDATE,logged", *LATE), [([31, 32], [3, 3]), ([31, 32], [1, 1])]),
        (
            priced("date,hour,stamp", *(f"2026-06-01,{h},2026-06-01 {2 * h}:05" for h in (5, 7))),
            [([31, 32], [4, 4]), ([31, 32], [2, 2])],
        ),
        (
            priced("time", "01/02/2026", "01/03/2026"),
            [([31, 32], [672, 672]), ([31, 32], [24, 24])],
        ),
        (
            priced("timestamp,end", *LATE).replace(":10,", ":12,"),
            [([31, 32], [1, 1]), ([31, 32], [3, 3])],
        ),
        (priced("time", "09:00", "08:00"), [([32, 31], [1, 1])]),
        (priced("time", *day(AUTUMN, "01:00", "02:00", "02:00")), [([31, 32, 33], [1, 1, 1])]),
        (
            priced("time", *day(SPRING, "00:00", "01:00", "03:00", "04:00")),
            [([31, 32, 33, 34], [1, 1, 1, 1]), ([31, 32, 33, 34], [1, 2, 1, 1])],
        ),
        (
            priced("time", *day(SPRING, "01:30 - 01:45", "01:45 - 03:00", "03:00 - 03:15")),
            [([31, 32, 33], [0.25] * 3), ([31, 32, 33], [0.25, 1.25, 0.25])],
        ),
        (priced("time (CET)", *day(SPRING, "01:00", "02:00", "03:00")), [([31, 32, 33], [1] * 3)]),
        (
            priced("date,hour (CET)", *(f"{SPRING},{hour}" for hour in range(1, 25))),
            [([*range(31, 55)], [1] * 24)],
        ),
        (PROFILES / "spring_clock_change.csv", [([60, 55], [1, 1])] * 2),
        ("time,gen_cost:1\n08:00,31\n09:00,n/e\n10:00,33\n", [([31, 33], [1, 1])]),
        (
            "time;gen_cost:1\n08:00;1.250\n09:00;2.500\n",
            [([1.25, 2.5], [1, 1]), ([1250, 2500], [1, 1])],
        ),
        (
            "time,gen_cost:1\n08:00,0.08\n09:00,0.125\n",
            [([80, 125], [1, 1]), ([0.08, 0.125], [1, 1]), ([0.8, 1.25], [1, 1])],
        ),
        (
            priced("time,Zone", *ZONES),
            [([31, 33], [1, 1])],
        ),
    ],
    ids=lambda value: str(value)[-24:] if isinstance(value, str | Path) else "",
)
def test_each_way_out_gives_its_own_horizon(saved, file, answers):
    given = f"--scenarios {saved(file)}"
    ways = [way for way in advice(horizon, given) if not way.endswith("=label'")]
    assert [horizon(given, way) for way in ways] == answers


def test_rows_of_one_time_can_all_be_kept_or_be_told_apart_by_their_hour(saved):
    given = f"--scenarios {saved(priced('time,Zone', *ZONES))}"
    assert scenarios(given, advice(scenarios, given)[1]).labels[:2] == (
        "08:00 North",
        "08:00 South",
    )
    given = f"--scenarios {saved(priced('date,Klo', *(f'2026-06-01,{h}' for h in (0, 2, 4))))}"
    [name, only] = advice(horizon, given)
    assert horizon(given, name.replace("FIELD", "hour")) == ([31, 32, 33], [2, 2, 2])
    assert horizon(given, only, advice(horizon, given, only)[0]) == ([31, 32, 33], [2, 2, 2])


@pytest.mark.parametrize(
    ("file", "answers"),
    [
        ("p_demand:5\n180\n", [[180], [180_000], [360]]),
        ("demand_scale\n40\n80\n", [[80, 160], [8000, 16000], [100, 200]]),
        ("Demand in kW or MW\np_demand:5\n3\n", [[3], [3000], [6]]),
        ("p_demand:5 [kVA]\n3\n", [[3], [3000], [6]]),
        ("p_demand:5 [MW],unit\n3,kW\n", [[3], [3000], [6]]),
        ("name,p_demand:5 [kW]\ndry,1\nwet,3\nAverage,2\n", [[1, 3, 2]]),
        ("p_demand:5 [kWh]\n5000\n5040\n5100\n", [[80, 120], [10_000, 10_080, 10_200]]),
        (
            "end,p_demand:5 [Wh]\n9:00,7e6\n8:30,6.98e6\n8:00,6.97e6\n",
            [[40, 20], [14e3, 13960, 13940]],
        ),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "",
)
def test_each_way_out_gives_its_own_demand(saved, file, answers):
    given = f"--scenarios {saved(file)} --hours 0.5"
    found = [kilowatts(scenarios(given, way)) for way in advice(scenarios, given)]
    assert found == [approx(answer) for answer in answers]


def test_a_voltage_of_an_unlikely_size_needs_its_unit(saved):
    given = "--scenarios " + saved("v_max:6\n104\n")
    limits = [scenarios(given, way).feeder.v_max[0, 5] for way in advice(scenarios, given)]
    assert limits == approx([1.04, 104])


@pytest.mark.parametrize(
    ("text", "advised", "old", "new", "kw"),
    [
        ("time;p_demand:5 [kW]\n8:00;1.250\n", "Write 1.2500 or 1250", "1.250", "1.2500", 1.25),
        ("time;p_demand:5 [kW]\n8:00;1.250\n", "Write 1.2500 or 1250", "1.250", "1250", 1250),
        ("p_demnd:5\n0.1\n", "Did you mean p_demand?", "p_demnd", "p_demand", 100),
        ("p_demand\n0.1\n", "Name a bus, as in p_demand:6", "p_demand", "p_demand:5", 100),
        ("p_demand:5,rating:4-5\n0.1,0\n", "Write inf for no limit", ",0\n", ",inf\n", 100),
        ("p_demand:5 [kW register]\n1\n3\n", "as in [kWh register]", "kW ", "kWh ", 2),
        ("time,bus,p_demand\n8:00,6,1\n,5,0.1\n", "Fill that in", "\n,5", "\n8:00,5", 100),
        ("name,p_demand:5\na,0.1\nAverage,0.1\n", "delete the row", "Average,0.1\n", "", 100),
    ],
)
def test_the_change_that_is_advised_mends_the_file(saved, text, advised, old, new, kw):
    with pytest.raises(InputError, match=re.escape(advised)):
        scenarios("--scenarios", saved(text), "--hours 1")
    mended = scenarios("--scenarios", saved(text.replace(old, new)), "--hours 1")
    assert kilowatts(mended) == approx([kw])


def test_rows_in_another_unit_can_be_left_out(saved):
    given = "--scenarios " + saved("p_demand:5,unit\n3,kW\n7,therms\n")
    way = advice(scenarios, given)[0].replace("HEADING=VALUE", "unit=kW")
    assert kilowatts(scenarios(given, way)) == approx([3])


def test_a_file_with_no_times_to_join_on_has_them_named(saved):
    other = priced("Updated", "2026-06-01 10:00", "2026-06-01 08:00")
    given = f"--scenarios {saved(LOAD, other)}"
    [way] = advice(scenarios, given)
    assert prices(scenarios(given, way.replace("HEADING", "Updated"))) == [32, 31]


def test_a_rating_of_an_unlikely_size_needs_its_unit(saved):
    given = "--scenarios " + saved("flow_limit:4-5\n500\n")
    limits = [scenarios(given, way).feeder.flow_limit[0, 3] for way in advice(scenarios, given)]
    assert limits == approx([0.5, 500])


def test_an_energy_and_a_horizon_with_no_times_ask_for_the_hours(saved):
    for text, read in (
        ("p_demand:5 [kWh]\n1\n", scenarios),
        ("gen_cost:1,p_demand:5 [kW]\n9,4\n", horizon),
    ):
        given = f"--scenarios {saved(text)}"
        [way] = advice(read, given)
        found = scenarios(given, way.replace("H", "0.25"))
        assert kilowatts(found) + found.hours().tolist() == approx([4, 0.25])


def test_a_long_table_asks_for_the_zone_of_its_repeated_hour(saved):
    given = f"--scenarios {saved(PROFILES / 'autumn_clock_change_long.csv')}"
    [way] = advice(scenarios, given)
    assert kilowatts(found := scenarios(given, way)) == approx([90, 100, 110])
    assert found.hours().tolist() == [1, 1, 1]


def test_a_number_above_a_column_could_be_its_heading(saved):
    given = "--scenarios " + saved("when,5\n08:00,31\n09:00,32\n")
    [way] = advice(horizon, given, "--column '#2=gen_cost:1'")
    assert horizon(given, way) == ([31, 32], [1, 1])


def test_columns_that_share_a_heading_are_named_by_their_place(saved):
    given = "--scenarios " + saved("time,Price,Price\n08:00,31,7\n09:00,32,8\n")
    ways = advice(horizon, given, "--column Price=gen_cost:1")
    assert [horizon(given, way, "--only-named-columns")[0] for way in ways] == [[31, 32], [7, 8]]


LOAD = "time,p_demand:5 [kW]\n2026-06-01 08:00,1\n2026-06-01 10:00,2\n"


@pytest.mark.parametrize(
    ("other", "pairs"),
    [
        (priced("time (UTC)", *day("2026-06-01", "06:00", "08:00")), [(1, 31), (2, 32)]),
        (priced("time", *day("2026-06-01", "09:00", "10:00")), [(1, 31), (2, 32)]),
        (priced("end", *day("2026-06-01", "08:00", "10:00")), [(1, 32)]),
    ],
)
def test_the_way_out_joins_the_files(saved, other, pairs):
    given = f"--scenarios {saved(LOAD, other)}"
    [way] = advice(scenarios, given)
    found = scenarios(given, way)
    assert list(zip(kilowatts(found), prices(found), strict=True)) == pairs


def test_stamps_that_run_up_to_midnight_could_be_starts_or_ends(saved):
    other = priced("Zeit", *day("2026-06-01", "08:00", "16:00"), "2026-06-02 00:00")
    given = f"--scenarios {saved(LOAD, other)} --align"
    assert [prices(scenarios(given, way)) for way in advice(scenarios, given)] == [
        [31] * 2,
        [32] * 2,
    ]


def test_a_typical_day_needs_the_zone_of_exact_stamps(saved):
    load = LOAD.replace(":00,", ":00Z,")
    given = f"--scenarios {saved(load, priced('hour', *range(0, 24, 2)))} --align"
    [way] = advice(scenarios, given)
    assert prices(scenarios(given, way)) == [36, 37]  # 10:00 and 12:00 in Berlin


def test_caiso_s_prices_ask_for_what_their_headings_do_not_say(saved):
    given = f"--scenarios {saved(EXPORTS / 'caiso.csv')} --only-named-columns --align"
    given += " --column MW=gen_cost:1 --where LMP_TYPE=LMP"
    for choice in (0, 1):  # the columns of times, and the unit
        given += " " + advice(horizon, given)[choice]
    assert horizon(given) == ([41.5, -2, 60], [1, 1, 1])


def test_the_time_of_a_record_s_last_change_is_not_that_of_its_period(saved):
    given = f"--scenarios {saved(INPUTS / 'end_and_last_changed.csv')} --column RRP=gen_cost:1"
    for more in ("", "--column SETTLEMENTDATE=time_end", "--column LASTCHANGED=ignore"):
        assert horizon(given, more) == ([40, 20, 90, 70], [0.5] * 4)
    assert scenarios(given).labels[0] == "2026/05/04 00:30:00"


@pytest.mark.parametrize("more", ["", "--align"])
def test_a_typical_year_runs_from_january_to_december(saved, more):
    found = scenarios("--scenarios", saved(INPUTS / "typical_year.csv"), more)
    lengths = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
    assert found.feeder.p_max[:, 1] == approx(np.repeat(np.arange(1, 13) / 100, lengths))
    assert found.hours().tolist() == [24] * 365


def test_sample_days_of_a_typical_year_keep_their_order(saved):
    given = "--scenarios " + saved(priced("date", "2019-01-01", "2012-02-01", "2015-03-01"))
    assert horizon(given, "--align") == ([31, 32, 33], [744, 672, 672])


@pytest.mark.parametrize("more", ["", "--align"])
def test_hourly_prices_in_rows_of_quarter_hours_ask_how_long_they_hold(saved, more):
    given = f"--scenarios {saved(INPUTS / 'hourly_on_quarter_grid.csv')} --column Preis=gen_cost:1"
    found = [horizon(given, more, way) for way in advice(horizon, given, more)]
    assert found == [([40.5, 20, 90, 70], [1] * 4), ([40.5, 20, 90, 70], [0.25] * 4)]


@pytest.mark.parametrize(
    ("name", "columns", "field", "values", "hours", "warning"),
    [
        ("hour_with_remark", None, "p_max", np.tile(np.arange(24) / 100, 2), [1] * 48, ""),
        ("two_sample_days", None, "gen_cost", None, [1] * 48, "missing after '2026-01-15 23:00'"),
        ("filled_spring_hour", None, "gen_cost", None, [1] * 5064, "line 4 '2026-03-29 02:00'"),
        ("pandas_index", None, "p_demand", [0.56, 0.64, 0.72], [1] * 3, ""),
        (
            "pivot_decimal_hours",
            {"value": "p_demand:2 [kW]"},
            "p_demand",
            np.r_[100:148, 200:248] / 1000,
            [0.5] * 96,
            "",
        ),
    ],
)
def test_an_ordinary_file_needs_no_advice(name, columns, field, values, hours, warning):
    def read():
        found = read_scenarios(INPUTS / f"{name}.csv", VILLAGE, columns=columns)
        return getattr(found.feeder, field)[:, 1], found.hours().tolist()

    (numbers, lengths), notes = with_notes(read)
    assert lengths == hours and warning in notes and bool(warning) == bool(notes)
    assert values is None or numbers == approx(values)


def test_a_table_with_no_header_has_its_columns_named_by_number(saved):
    given = f"--scenarios {saved(INPUTS / 'bare_curve.csv')}"
    [way] = advice(scenarios, given)
    assert kilowatts(scenarios(given, way.replace("FIELD", "demand_scale"))) == approx(
        [120, 100, 180, 200]
    )


def test_hours_across_the_header_answer_to_value(saved):
    given = f"--scenarios {saved(INPUTS / 'pivot_decimal_hours.csv')}"
    way = advice(scenarios, given)[1].replace("FIELD", "gen_cost:1")
    assert horizon(given, way) == ([*range(100, 148), *range(200, 248)], [0.5] * 96)


def test_a_line_s_ends_may_be_counted_from_zero(saved):
    given = f"{saved(INPUTS / 'bus0_bus1_lines.csv')} --base-kv 11"
    for more in ("", "--feeder-column bus0=from"):
        found = feeder(given, "--bus-table", saved(INPUTS / "bus0_bus1_loads.csv"), more)
        assert (found.slack_bus, found.branch_ids) == ("grid", ("grid-school", "school-farm"))


def test_a_table_of_buses_asks_which_column_is_the_bus(saved):
    given = f"{saved(INPUTS / 'chain_lines.csv')} --bus-table {saved(INPUTS / 'loads_at.csv')}"
    [way] = advice(feeder, given, "--base-kv 11")
    found = feeder(given, "--base-kv 11", way)
    assert (found.p_demand.sum(), found.q_demand.sum()) == approx((0.65, 0.18))


HEADER = "from,to,r_ohm,x_ohm,p_kw"


@pytest.mark.parametrize(
    ("file", "more", "value", "ohms", "kw"),
    [
        (INPUTS / "lines_in_pu.csv", "", "10", [0.605, 2.42], [0, 300, 150]),
        (f"{HEADER}\n1,2,2,1,50", "", "11", [2], [0, 50]),
        (f"{HEADER}\n1,2,2,1,50\n3,2,3,1,0", "--base-kv 11", "1", [2, 3], [0, 50, 0]),
        ("from,nach,r_ohm,x_ohm,p_kw\n1,2,2,1,50", "--base-kv 11", "", [2], [0, 50]),
        (f"Loads per phase\n{HEADER}\n1,2,2,1,50", "--base-kv 11", "", [2], [0, 50]),
        (f"{HEADER},v_set\n1,2,2,1,50,1.02", "--base-kv 11", "", [2], [0, 50]),
    ],
)
def test_the_way_out_gives_the_feeder(saved, file, more, value, ohms, kw):
    [way] = advice(feeder, saved(file), more)
    found = feeder(saved(file), more, way, value)
    assert found.r * 11**2 / found.base_mva == approx(ohms)
    assert found.p_demand * 1000 == approx(kw)


def test_a_column_that_would_change_the_flows_is_named_or_left_out_on_purpose(saved):
    rows = "1,2,2,1,50,closed,30\n2,3,2,1,0,closed,0\n2,3,2,1,0,open,0"
    given = saved(f"{HEADER},Schalter,Bank (kvar)\n{rows}") + " --base-kv 11"
    switch, bank, ignore = advice(feeder, given)
    without = feeder(given, ignore)
    assert (without.r[1] * 11**2, without.shunt_q[1]) == approx((1, 0))
    named = feeder(given, switch.replace("MEANING", "status"), bank.replace("MEANING", "capacitor"))
    assert (named.r[1] * 11**2, named.shunt_q[1]) == approx((2, -0.03))


def test_a_table_of_buses_with_other_headings_has_them_named(saved):
    lines, buses = shlex.split(saved(INPUTS / "chain_lines.csv", "bus,Last (kW)\n2,400\n"))
    given = f"{shlex.quote(lines)} --bus-table {shlex.quote(buses)} --base-kv 11"
    [way] = advice(feeder, given)
    assert feeder(given, way.replace("HEADING=MEANING", "Last (kW)=p")).p_demand.sum() == approx(
        0.4
    )


def test_a_tie_line_is_opened_by_a_column_for_the_status(saved):
    text = "from,to,r_ohm,x_ohm,status\n1,2,1,1,1\n2,3,1,1,1\n3,1,1,1,1\n"
    with pytest.raises(InputError, match=r"line 4.*give it a 0 in a column named status"):
        feeder(saved(text), "--base-kv 11")
    assert feeder(saved(text[:-2] + "0"), "--base-kv 11").branch_ids == ("1-2", "2-3")


def test_an_impedance_with_no_unit_has_an_option_for_each(saved):
    given = saved("from,to,R,x_ohm,length_m\n1,2,2,1,500") + " --base-kv 10 --base-mva 1"
    assert [feeder(given, way).r[0] for way in advice(feeder, given)] == approx([0.02, 2, 0.01])


def test_of_two_columns_with_one_meaning_either_can_be_left_out(saved):
    given = saved(f"{HEADER},Load (kW)\n1,2,2,1,50,70") + " --base-kv 11"
    assert [feeder(given, way).p_demand[1] for way in advice(feeder, given)] == approx([0.07, 0.05])


def test_pypsa_s_batteries_keep_their_losses_and_a_window_of_charge_is_kept(saved):
    lossy, window = (battery(saved(INPUTS / f"battery_{name}.csv")) for name in ("pypsa", "window"))
    assert (lossy.efficiency[0], lossy.discharge_efficiency[0]) == approx((0.95, 0.9))
    assert (window.floor[0], window.initial[0], window.energy[0]) == approx((0.1, 0.5, 0.9))


@pytest.mark.parametrize(
    ("file", "value", "field", "answers"),
    [
        (INPUTS / "battery_initial_mwh.csv", "", "initial", [0.0004, 0.4, 0.008, 0.8]),
        ("bus,power,energy,soc\n3,1,2,40", "", "initial", [0.8]),
        ("bus,power,energy,eficiency\n3,1,2,0.9", "efficiency", "efficiency", [0.9, 1]),
    ],
)
def test_each_way_out_gives_its_own_battery(saved, file, value, field, answers):
    ways = [way.replace("MEANING", value) for way in advice(battery, saved(file))]
    assert [getattr(battery(saved(file), way), field)[0] for way in ways] == approx(answers)
