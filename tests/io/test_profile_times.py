"""Time stamps, the durations that they give, and files that join on them."""

import pickle

import pandas as pd
import pytest
from pytest import approx

from ldfjax import InputError, InputWarning, Scenarios
from tests.io.profile_files import VILLAGE, kilowatts, priced, prices, quietly, read

LOAD = "time,p_demand:5 [kW]\n2026-06-13 23:00,1\n2026-06-14 00:00,2\n"


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("time", "2026-06-13T23:00:00.000", "2026-06-14"),
        ("time", "13.06.26 23:00", "14.6.26 0:00"),
        ("time", "13/06/2026 23h00", "14/06/2026 00h00"),
        ("time", "6/13/26 11:00 PM", "6/14/26 12:00 AM"),
        ("when", "Sat 13-JUN-2026 23:00", "Sun 14-JUN-2026 00:00"),
        ("Zeit", "13. Juni 2026 23:00 Uhr", "14. Juni 2026 00:00 Uhr"),
        ("time", '"June 13, 2026 11 pm"', '"June 14, 2026 12 am"'),
        ("time", "46186.958333", "46187"),
        ("date,time", "46186,23:00", "46187,00:00"),
        ("timestamp", "202606132300", "202606140000"),
        ("time", "2026-06-13 23:00-24:00", "2026-06-14 00:00-01:00"),
        ("MTU", "2026-06-13 23:00 – 2026-06-14 00:00", "2026-06-14 00:00 – 2026-06-14 01:00"),
        ("Interval End", "2026-06-14 00:00", "2026-06-14 01:00"),
        ("date,time", "2026-06-13,24:00", "2026-06-14,01:00"),
        ("Dato,Tid", "13.06.2026,23.00", "14.06.2026,00.00"),
        ("Date,Heure", "13/06/2026,23h", "14/06/2026,0h"),
        ("date,time", "20260613,2300", "20260614,0"),
        ("date,from,to", "2026-06-13,23:00,00:00", "2026-06-14,00:00,01:00"),
        ("Päivä,Klo", "13.6.2026,23:00 - 00:00", "14.6.2026,00:00 - 01:00"),
        ("date,hour", "2026-06-13,23", "2026-06-14,0"),
        ("date,hour", "2026-06-13 00:00:00,24", "2026-06-14 00:00:00,1"),
        ("Date,HE", "2026-06-13,HE24", "2026-06-14,HE01"),
        ("Fecha,Periodo", "13/06/2026,24", "14/06/2026,1"),
        ("Year,Month,Day,Hour,Minute", "2026,6,13,23,0", "2026,6,14,0,0"),
        ("Jahr,Monat,Tag,Stunde", "2026,Jun,13,23", "2026,Jun,14,0"),
    ],
)
def test_every_spelling_of_two_hours_joins_with_the_plain_one(tmp_path, header, first, second):
    scenarios = read(tmp_path, LOAD, priced(header, first, second))
    assert (prices(scenarios), scenarios.hours().tolist()) == ([31, 32], [1, 1])
    assert scenarios.labels == ("2026-06-13 23:00", "2026-06-14 00:00")


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("time", "2026-06-13T21:00Z", "2026-06-13T22:00Z"),
        ("time", "2026-06-13 16:00-05:00", "2026-06-13 17:00-05:00"),
        ("time", "2026-06-14 02:30 +0530", "2026-06-14 03:30 +0530"),
        ("time", "2026-06-13 22:00 BST", "2026-06-13 23:00 BST"),
        ("time", "2026-06-13T21:00Z/2026-06-13T22:00Z", "2026-06-13T22:00Z/2026-06-13T23:00Z"),
        ("HourUTC", "2026-06-13 21:00", "2026-06-13 22:00"),
        ("time (UTC+1)", "2026-06-13 22:00", "2026-06-13 23:00"),
        ("time [America/New_York]", "2026-06-13 17:00", "2026-06-13 18:00"),
        ("Times are in UTC\ntime", "2026-06-13 21:00", "2026-06-13 22:00"),
        ("timestamp", "1781384400", "1781388000"),
    ],
)
def test_stamps_in_another_zone_join_on_the_instant(tmp_path, header, first, second):
    scenarios = read(tmp_path, LOAD, priced(header, first, second), timezone="Europe/Berlin")
    assert (prices(scenarios), kilowatts(scenarios)) == ([31, 32], [1, 2])


CHANGES = [
    ("Europe/Berlin", "2026-03-28", 15),
    ("Europe/Berlin", "2026-10-24", 15),
    ("Europe/London", "2025-03-29", 60),
    ("Europe/London", "2025-10-25", 60),
    ("America/Chicago", "2026-03-07", 60),
    ("America/Chicago", "2026-10-31", 30),
    ("Australia/Sydney", "2026-04-04", 60),
]
FORM = "%Y-%m-%d %H:%M"


@pytest.mark.parametrize(("zone", "day", "minutes"), CHANGES)
def test_every_convention_keeps_its_periods_through_a_clock_change(tmp_path, zone, day, minutes):
    """pandas writes three local days in each convention, and each must line up with UTC."""
    step, last = pd.Timedelta(minutes=minutes), pd.Timestamp(day) + pd.Timedelta(days=3)
    starts = pd.date_range(day, last, freq=step, tz=zone, inclusive="left")
    numbers = pd.Series(starts.date).groupby(starts.date).cumcount() + 1
    conventions = {
        "time": starts.strftime(FORM),
        "offset time": starts.map(pd.Timestamp.isoformat),
        "end": (starts + step).strftime(FORM),
        "time ending": (starts.tz_localize(None) + step).strftime(FORM),
        "from,to": starts.strftime(f"{FORM},") + (starts + step).strftime(FORM),
        "date,period": starts.strftime("%Y-%m-%d,") + numbers.astype(str).to_numpy(),
    }
    utc = priced("time", *starts.tz_convert("UTC").strftime(f"{FORM}Z"))
    for header, stamps in conventions.items():
        text = priced(header, *stamps).replace("gen_cost:1", "p_demand:5 [kWh per period]")
        joined = read(tmp_path, text, utc, timezone=zone)
        assert joined.hours().tolist() == [minutes / 60] * len(starts), header
        assert kilowatts(joined) == approx([p * 60 / minutes for p in prices(joined)]), header


@pytest.mark.parametrize(
    ("header", "stamps", "hours"),
    [
        ("time", ["03:00", "12:00", "19:00"], [9, 7, 7]),
        ("time", ["23:00", "23:30", "00:00"], [0.5, 0.5, 0.5]),
        ("hour", ["0", "6", "12"], [6, 6, 6]),
        ("day,hour", ["1,23", "2,0"], [1, 1]),
        ("hours", ["2", "0.5"], [2, 0.5]),
        ("date", ["2026-01-01", "2026-02-01", "2026-03-01"], [744, 672, 672]),
        ("date (CET)", ["2026-03-28", "2026-03-29", "2026-03-30", "2026-03-31"], [24, 23, 24, 24]),
        ("date,hour", ["2026-06-01,22", ",23", "2026-06-02,0"], [1, 1, 1]),
        ("time", [f"0{d}/06/2026 {h}:00" for d in (1, 2) for h in (0, 8, 16)], [8] * 6),
        ("time (CET)", ["2026-03-29 01:00", "2026-03-29 03:00"], [1, 1]),
        ("time", ["2026-03-22 01:00", "2026-03-22 03:00"], [2, 2]),
        ("time (UTC)", ["2026-03-29 01:00", "2026-03-29 03:00"], [2, 2]),
        ("time", ["2026-03-29 01:00", "2026-03-29 02:00", "2026-03-29 03:00"], [1, 1, 1]),
        ("date,HE (CPT)", ["2026-03-08,1", "2026-03-08,2", "2026-03-08,4"], [1, 1, 1]),
        ("date,HE (CPT)", ["2026-03-08,1", "2026-03-08,3", "2026-03-08,4"], [1, 1, 1]),
        ("time", ["00:00 - 24:00"], [24]),
        ("from,to", ["2026-06-01 00:00,2026-06-01 01:00"], [1]),
        ("date", ["2025-01-01", "2026-01-01"], [8760, 8760]),
        ("time", ["2026. 06. 01. 8:00", "2026. 06. 01. 9:00"], [1, 1]),
        ("Exchange time", ["1st June 2026", "2nd June 2026"], [24, 24]),
        ("time", [f"2026-04-12 0{hour}:00" for hour in (0, 2, 5, 7)], [2, 3, 2, 2]),
        ("time", ["08:00 - 08:15"], [0.25]),
    ],
)
def test_durations_follow_from_the_stamps(tmp_path, header, stamps, hours):
    assert read(tmp_path, priced(header, *stamps)).hours().tolist() == hours


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["low", "high"], "no time stamps"),
        (["08:00"], "One time stamp"),
        (["09:00", "08:00"], "out of order: '08:00' follows '09:00'"),
        (["2026-06-01 02:00", "2026-06-01 02:00"], "the same time"),
        (["08:00-09:00", "08:30-09:30"], "overlap"),
        (["01/02/2026", "01/03/2026"], "--day-first or --month-first"),
    ],
)
def test_stamps_that_give_no_durations_are_refused_only_when_asked(tmp_path, stamps, message):
    with quietly():
        scenarios, told = (read(tmp_path, priced("time", *stamps), hours=h) for h in (None, 2))
    assert scenarios.labels == tuple(stamps)
    with pytest.raises(InputError, match=message):
        scenarios.hours()
    with quietly():
        assert told.hours().tolist() == [2] * len(stamps)


def test_hours_that_are_given_hold_against_the_stamps_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="periods of 0.5 h, but the hours given hold"):
        assert read(tmp_path, priced("time", "08:00", "08:30"), hours=2).hours().tolist() == [2, 2]


def test_the_order_of_day_and_month_is_given_or_settled_by_another_file(tmp_path):
    text = priced("time", "01/02/2026", "01/03/2026")
    assert [read(tmp_path, text, day_first=f).hours()[0] for f in (True, False)] == [28 * 24, 24]
    load = "time,p_demand:5\n2026-01-02,1\n2026-01-03,1\n"
    assert read(tmp_path, text, load).hours().tolist() == [24, 24]


def test_missing_time_gets_a_warning(tmp_path):
    scenarios = read(tmp_path, priced("time", *(f"{hour}:00" for hour in range(12) if hour != 5)))
    with pytest.warns(InputWarning, match="Time is missing after '4:00'"):
        assert scenarios.hours().tolist() == [1] * 11


def test_sample_days_do_not_last_until_the_next(tmp_path):
    stamps = [f"2026-{month}-15 {hour}:00" for month in ("01", "07") for hour in ("00", "12")]
    with pytest.warns(InputWarning, match="Time is missing after '2026-01-15 12:00'"):
        assert read(tmp_path, priced("time", *stamps)).hours().tolist() == [12] * 4


def test_the_hours_of_several_months_all_stay(tmp_path):
    scenarios = read(tmp_path, priced("month,hour", "1,0", "1,12", "2,0", "2,12"))
    assert scenarios.labels == ("1 0", "1 12", "2 0", "2 12")


def test_an_empty_row_for_the_numbered_hour_that_is_skipped_is_left_out(tmp_path):
    text = priced("date,hour", *(f"2026-03-29,{hour}" for hour in range(1, 25)))
    with pytest.warns(InputWarning, match="line 4 '2026-03-29 3': the clocks skip"):
        scenarios = read(tmp_path, text.replace(",33", ","), timezone="CET")
    assert scenarios.hours().tolist() == [1] * 23


def test_durations_survive_copies(tmp_path):
    scenarios = read(tmp_path, priced("Date,Settlement Period", "2026-06-01,1", "2026-06-01,2"))
    copy = pickle.loads(pickle.dumps(scenarios._replace(feeder=None)))
    assert copy.hours().tolist() == [0.5, 0.5]
    with pytest.raises(InputError, match="no time stamps"):
        Scenarios.of(VILLAGE).hours()


def test_files_join_in_any_order_of_rows_and_months_follow_on(tmp_path):
    late, early = priced("time", "2026-06-14 00:00"), "time,gen_cost:1\n2026-06-13 23:00,70\n"
    backwards = "time,p_demand:5 [kW]\n2026-06-14 00:00,2\n2026-06-13 23:00,1\n"
    scenarios = read(tmp_path, late, backwards, early)
    assert (prices(scenarios), kilowatts(scenarios)) == ([70, 31], [1, 2])


def test_files_with_no_times_join_on_their_labels(tmp_path):
    load = "name,weight,p_demand:5 [kW]\nwet,3,2\ndry,1,1\n"
    scenarios = read(tmp_path, priced("name", "dry", "wet"), load)
    assert (kilowatts(scenarios), scenarios.weights.tolist()) == ([1, 2], [0.25, 0.75])
    with pytest.raises(InputError, match="Only one has 'cold' and 'wet'"):
        read(tmp_path, priced("name", "dry", "cold"), load)


def test_a_heading_that_two_files_share_is_named_by_file(tmp_path):
    columns = {"a.csv:Value": "gen_cost:1", "b.csv:Value": "p_demand:5 [kW]"}
    scenarios = read(tmp_path, "time,Value\n08:00,30\n", "time,Value\n08:00,4\n", columns=columns)
    assert (prices(scenarios), kilowatts(scenarios)) == ([30], [4])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (priced("time", "2026-06-13 23:00", "2026-06-13 23:30"), "of 60 minutes.*of 30.*--align"),
        (priced("time", "2026-06-13 23:00"), r"b\.csv has 1 periods, from"),
        (priced("end", "2026-06-13 23:00", "2026-06-14 00:00"), "stamped at their ends"),
        (priced("time", "23:00", "00:00"), "with no date"),
        (priced("time", "2026-06-13 23:00Z", "2026-06-14 00:00Z"), r"a\.csv does not.*--timezone"),
        (priced("name", "x", "y"), "no time stamps to join"),
        (LOAD, "must cover different times"),
        ("time,p_demand:5,p_demand:6\n2026-06-13 23:00,1,1\n", "set the same thing"),
    ],
)
def test_files_that_do_not_line_up_get_a_message(tmp_path, other, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, LOAD, other)


def test_a_typical_year_keeps_its_own_zone(tmp_path):
    sun = priced("time (UTC)", "2011-05-31 23:00", "2019-06-01 00:00", "2019-06-01 01:00")
    load = "time,p_demand:5 [kW]\n2026-06-01 01:00,1\n2026-06-01 02:00,2\n"
    with pytest.warns(InputWarning, match="typical year"):
        assert prices(read(tmp_path, load, sun, align=True, timezone="Europe/Oslo")) == [31, 32]


@pytest.mark.parametrize(
    ("header", "more"),
    [
        ("time,Time", "2026-06-13 {}:00"),
        ("time,date,hour", "2026-06-13,{}"),
        ("time,year,month,day", "2026,6,13"),
        ("time (UTC+1),local", "2026-06-13 {}:30"),
        ("time,Last updated", "2026-01-01 03:{}"),
    ],
)
def test_a_time_that_is_told_twice_alike_needs_no_question(tmp_path, header, more):
    rows = [f"2026-06-13 {hour}:00,{more.format(hour)}" for hour in (10, 12, 14)]
    with quietly():
        assert read(tmp_path, priced(header, *rows)).hours().tolist() == [2, 2, 2]


def test_aligning_holds_long_periods_over_short_ones_and_trims(tmp_path):
    halves = priced(
        "time", "2026-06-13 23:30", *(f"2026-06-14 {t}" for t in ("0:00", "0:30", "1:00"))
    )
    with pytest.warns(InputWarning, match=r"b\.csv: Left out 1 period"):
        scenarios = read(tmp_path, LOAD, halves, align=True)
    assert (prices(scenarios), kilowatts(scenarios)) == ([31, 32, 33], [1, 2, 2])
    assert scenarios.hours().tolist() == [0.5] * 3
    with pytest.raises(InputError, match="share no time"):
        read(tmp_path, LOAD, priced("time", "2025-06-13 23:00"), align=True)


def test_aligning_leaves_out_rows_with_no_numbers(tmp_path):
    text = f"{LOAD}2026-06-14 01:00,n/e\n"
    with pytest.raises(InputError, match=r"'n/e' is not a number. --align"):
        read(tmp_path, text)
    with pytest.warns(InputWarning, match="line 4 '2026-06-14 01:00': numbers are missing"):
        assert kilowatts(read(tmp_path, text, align=True)) == [1, 2]


@pytest.mark.parametrize(
    ("typical", "offers"),
    [
        (priced("hour", *range(24)), [54, 31]),
        (priced("month,day,hour", "6,13,22", "6,13,23", "6,14,0"), [31, 32]),  # in standard time
    ],
)
def test_aligning_lays_a_typical_day_or_year_over_the_dates(tmp_path, typical, offers):
    with pytest.warns(InputWarning, match="typical"):
        assert prices(read(tmp_path, LOAD, typical, align=True, timezone="Europe/Oslo")) == offers
