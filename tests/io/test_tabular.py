"""Workbooks, Parquet files, archives and DataFrames, their limits, and damage to any of them."""

import datetime
import gzip
import io
import random
import re
import sys
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest
from pytest import approx

from ldfjax import Feeder, InputError, InputWarning, read_scenarios
from ldfjax.io import limits
from tests.io.feeder_files import write
from tests.io.profile_files import (
    EXPORTS,
    PROFILES,
    VILLAGE,
    kilowatts,
    priced,
    prices,
    quietly,
    read,
)

TIMES = [datetime.datetime(2026, 6, 1, 23, 30), datetime.datetime(2026, 6, 2)]
FRAME = pd.DataFrame({"time": TIMES, "p_demand:5 [kW]": [1.125, 2], "gen_cost:1": [30, 40]})
ROWS = [list(FRAME), *map(list, FRAME.itertuples(index=False))]
CSV = FRAME.to_csv(index=False).replace(":00,", ",").encode()


def workbook(formats=(), **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell, style in dict(formats).items():
            sheet[cell].number_format = style
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(files, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", compression) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, compression)
    return buffer.getvalue()


def parts_of(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def with_sheet_xml(old, new):
    parts, name = parts_of(FILES["workbook"]), "xl/worksheets/sheet2.xml"
    assert old in parts[name]
    return zipped(parts | {name: parts[name].replace(old, new, 1)})


FILES = {
    "workbook": workbook(day=ROWS),
    "workbook with a title and a margin": workbook(day=[["June"], [], *([None, *r] for r in ROWS)]),
    "workbook with a sheet each": workbook(a=[r[:2] for r in ROWS], b=[r[::2] for r in ROWS]),
    "Excel 2003": (PROFILES / "excel_2003.xls").read_bytes(),
    "Parquet": FRAME.to_parquet(),
    "Parquet with an index": FRAME.set_index("time").to_parquet(),
    "gzip": gzip.compress(CSV, mtime=0),
    "zip": zipped({"day.csv": CSV, "__MACOSX/._day.csv": b"\0\5"}),
}


def check(scenarios):
    assert scenarios.labels == ("2026-06-01 23:30", "2026-06-02 00:00")
    assert kilowatts(scenarios) + prices(scenarios) == approx([1.125, 2, 30, 40])
    assert scenarios.hours().tolist() == [0.5, 0.5]


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_scenarios(tmp_path, name):
    check(read(tmp_path, FILES[name]))


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.astype(str).replace(":00$", "", regex=True),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.set_index("time").rename_axis(None),
        FRAME.set_axis([7, 3]),
        FRAME.set_axis(
            pd.MultiIndex.from_tuples([("time", ""), ("p_demand [kW]", 5), ("gen_cost", 1)]), axis=1
        ),
        [FRAME.set_index("time")[name] for name in list(FRAME)[1:]],
    ],
)
def test_a_data_frame_is_read_like_a_file(source):
    check(read_scenarios(source, VILLAGE))


def test_a_frame_s_zone_and_gaps_count():
    times = pd.date_range("2026-10-25 01:00", periods=4, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({5: [1, 2, 3, 4.0]}, index=times)
    scenarios = read_scenarios(frame, VILLAGE, columns={5: "p_demand:5 [kWh]"})
    assert kilowatts(scenarios) + scenarios.hours().tolist() == approx([1, 2, 3, 4, 1, 1, 1, 1])
    with pytest.raises(InputError, match="DataFrame, row 4, column '5': The cell is empty"):
        read_scenarios(frame[frame < 4], VILLAGE, columns={5: "p_demand:5"})


def test_a_cell_counts_as_its_format_shows_it(tmp_path):
    rows = [["date", "time", "demand_scale [%]", "p_demand:5"]]
    rows += [[datetime.date(2026, 6, 1), datetime.time(23, 45), 0.5, 8], [None, 1, 0.25, 8]]
    formats = {"B3": "[h]:mm", "C2": "0%", "C3": "0%", "D2": '0 "kW"', "D3": '0 "kW"'}
    scenarios = read(tmp_path, workbook(formats, day=rows))
    assert kilowatts(scenarios) + scenarios.hours().tolist() == approx([4, 2, 0.25, 0.25])


def test_a_stored_number_is_exact_beside_numbers_typed_as_text(tmp_path):
    rows = [["gen_cost:1"], [1.125], ["1.234,5"], ["2.500"]]
    assert prices(read(tmp_path, workbook(day=rows))) == [1.125, 1234.5, 2500]


def test_a_sheet_of_notes_may_state_the_unit(tmp_path):
    content = workbook(notes=[["All values are in kW"]], day=[["p_demand:5"], [8]])
    with pytest.warns(InputWarning, match="read in kW"):
        assert kilowatts(read(tmp_path, content)) == approx([8])


def test_a_sheet_of_numbers_under_a_misspelt_heading_is_refused(tmp_path):
    content = workbook(day=ROWS, costs=[["gen_cots:1"], [31.5], [40]])
    with pytest.raises(InputError, match=r"sheet 'costs'.*'gen_cots:1' holds numbers"):
        read(tmp_path, content)
    check(read(tmp_path, content, sheet="day"))


def test_sheets_that_are_left_out_are_named_and_one_can_be_chosen(tmp_path):
    with pytest.warns(InputWarning, match="Left out .*sheet 'notes'"):
        check(read(tmp_path, workbook(notes=[["Made", "here"], ["In", "June"]], day=ROWS)))
    twice = workbook(old=[ROWS[0], [TIMES[0], 9, 9]], new=ROWS)
    check(read(tmp_path, twice, sheet="New"))
    with pytest.raises(InputError, match="must cover different times"):
        read(tmp_path, twice)
    with pytest.raises(InputError, match=r"no sheet 'newest'.*'old' and 'new'"):
        read(tmp_path, twice, sheet="newest")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workbook(day=[["gen_cost:1"], [30], ["#DIV/0!"]]), "row 3.*'#DIV/0!' is not a number"),
        (workbook(day=[["time", "gen_cost:1"], ["a", "=1+1"]]), "The cell is empty"),
        (workbook(day=[["gen_cost:1"], [True]]), "'True' is not a number"),
        (with_sheet_xml(b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'), "Entities"),
        (zipped({"inner.zip": FILES["zip"]}), "inside another"),
        (zipped({"day.csv": CSV}, zipfile.ZIP_BZIP2), "unusual compression"),
        (zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}), "as .xlsx"),
        (pd.DataFrame({"gen_cost:1": [[1, 2]]}).to_parquet(), "nested"),
        ("<?xml version='1.0'?><feed/>", "XML, HTML or JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "file",
)
def test_a_file_that_cannot_be_a_table_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("limit", "value", "name"),
    [
        *(("UNPACKED_BYTES", 50, name) for name in ("workbook", "Parquet", "gzip", "zip")),
        *(("TABLE_CELLS", 5, name) for name in ("workbook", "Excel 2003", "Parquet", "gzip")),
        ("TABLE_COLUMNS", 2, "gzip"),
        ("SHEETS", 3, "workbook"),
    ],
)
def test_a_file_past_a_limit_is_refused(tmp_path, monkeypatch, limit, value, name):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=r"a\.csv.*the limit"):
        read(tmp_path, FILES[name])


def test_aligned_files_cannot_multiply_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_CELLS", 50)
    day = "time,p_demand:4,p_demand:5,p_demand:6\n00:00-24:00,0.5,0.2,0.2\n"
    with pytest.raises(InputError, match="the limit of 50 cells"):
        read(tmp_path, day, priced("hour", *range(24)), align=True)


def test_a_small_file_cannot_unpack_past_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100_000)
    monkeypatch.setattr(limits, "TABLE_CELLS", 10_000)
    size = (200_000).to_bytes(4, "little")
    understated = zipped({"day.csv": b"1" * 200_000}).replace(size, (9).to_bytes(4, "little"))
    repeated = pd.DataFrame({"note": ["x" * 1000] * 200}).to_parquet()
    far_row = with_sheet_xml(b'<row r="3"', b'<row r="999999999"')
    far_column = with_sheet_xml(b'r="C3"', b'r="XFD3"')
    with pytest.raises(InputError, match=r"the limit|damaged"):
        read(tmp_path, understated)
    for content in (repeated, far_row, far_column):
        with pytest.raises(InputError, match="the limit"):
            read(tmp_path, content)


def outcomes(tmp_path, mutate, rounds, **options):
    ends = set()
    for seed in range(rounds):
        try:
            with quietly():
                read(tmp_path, *mutate(random.Random(seed)), **options).hours()
            ends.add("scenarios")
        except InputError:
            ends.add("refusal")
        except Exception as error:
            error.add_note(f"The seed was {seed}.")
            raise
    return ends


PIECES = [*',;\n":#%[]()/-.', "", " - ", "0", "24", "25", "99", "1e999", "inf", "kWh", "Z", "Total"]


def with_other_words(rng, text):
    words = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 3)):
        words[rng.randrange(len(words))] = rng.choice(rng.choice([PIECES, words]))
    return "".join(words)


@pytest.mark.parametrize("name", ["workbook", "Excel 2003", "Parquet", "gzip", "zip"])
def test_a_damaged_file_ends_in_scenarios_or_an_input_error(tmp_path, name):
    def mutate(rng):
        data = bytearray(FILES[name])
        data[rng.randrange(len(data))] = rng.randrange(256)
        return [bytes(data[: rng.randrange(len(data))] if rng.random() < 0.1 else data)]

    assert outcomes(tmp_path, mutate, 60) == {"scenarios", "refusal"}


def test_a_workbook_with_mutated_xml_ends_in_scenarios_or_an_input_error(tmp_path):
    parts = parts_of(FILES["workbook"])

    def mutate(rng):
        name = rng.choice([*parts, *["xl/worksheets/sheet2.xml"] * 10])
        return [zipped(parts | {name: with_other_words(rng, parts[name].decode())})]

    assert outcomes(tmp_path, mutate, 60) == {"scenarios", "refusal"}


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("entsoe", "#4"),
        ("green_button", "#5"),
        ("elexon", "#3"),
        ("pvwatts", "#5"),
        ("epex", "value"),
    ],
)
def test_a_mutated_export_ends_in_scenarios_or_an_input_error(tmp_path, name, heading):
    text = (EXPORTS / f"{name}.csv").read_text()
    field = "p_demand:5" if heading == "#5" else "gen_cost:1"
    options = {"columns": {heading: field}, "only_named_columns": True, "align": True}
    options["timezone"] = "Europe/London" if name == "elexon" else "CET"
    ends = outcomes(tmp_path, lambda rng: [with_other_words(rng, text)], 40, **options)
    assert ends == {"scenarios", "refusal"}


def meters(periods, buses):
    times = pd.date_range("2026-03-28", periods=periods, freq="15min", tz="CET")
    rows = (f"{t:%d.%m.%Y;%H:%M};{bus};1,{bus}\n" for t in times for bus in range(1, buses + 1))
    return "Datum;Zeit;bus;p_demand [kWh]\n" + "".join(rows)


def chain(buses):
    ids = list(range(1, buses + 1))
    ends = {"branch_from": ids[:-1], "branch_to": ids[1:], "gen_bus": [1], "slack_bus": 1}
    return Feeder.build(bus_ids=ids, **ends, p_demand=0.01, r=1e-4, x=1e-4, gen_cost=50)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: (meters(n, 5), 5),
        lambda n: (meters(3, n), n),
        lambda n: (workbook(day=[["p_demand:2 [kW]"], *([i % 7 + 1.5] for i in range(n))]), 2),
        lambda n: (",".join(f"p_demand:{i + 1}" for i in range(n)) + f"\n{'0.01,' * n}" * 3, n),
    ],
    ids=["periods", "buses", "workbook", "columns"],
)
def test_the_work_grows_in_proportion_to_the_table(tmp_path, make):
    def calls(size):
        content, buses = make(size)
        path, feeder, count = write(tmp_path, content, "table"), chain(buses), 0

        def tally(*_):
            nonlocal count
            count += 1

        sys.setprofile(tally)
        try:
            read_scenarios(path, feeder, timezone="CET")
        finally:
            sys.setprofile(None)
        return count

    calls(10)  # fills the caches
    assert calls(480) < 4.4 * calls(120)


def test_a_long_table_takes_a_few_times_its_own_size(tmp_path):
    path, feeder = write(tmp_path, meters(200, 100), "meters.csv"), chain(100)
    tracemalloc.start()
    try:
        read_scenarios(path, feeder, timezone="CET")
        assert tracemalloc.get_traced_memory()[1] < 12 * path.stat().st_size
    finally:
        tracemalloc.stop()
