"""Feeders from tables. Those in tests/data/tables are clean.m's circuit, in ohms at 12.5 kV."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ldfjax import InputError, InputWarning, load
from ldfjax.io import limits
from tests.io.feeder_files import CASES, DATA, assert_same_feeder, with_notes, write

pytestmark = pytest.mark.filterwarnings("ignore::ldfjax.errors.InputWarning")

LINES, BUSES = DATA / "tables" / "lines.csv", DATA / "tables" / "buses.csv"
HEADER = "from,to,r_ohm,x_ohm,p_kw,q_kvar"
ROWS = "\n1,2,0.2,0.1,100,40\n2,3,0.4,0.2,80,30\n"
PLAIN = HEADER + ROWS


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: load(write(tmp_path, text, "feeder.csv"), **options)


@pytest.fixture
def plain(read):
    return read(PLAIN, base_kv=10)


def ohms(feeder, kv=10):
    return (feeder.r + 1j * feeder.x) * kv**2 / feeder.base_mva


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rows_of(path):
    frame = pd.read_csv(path).astype(object)
    return [list(frame), *frame.where(frame.notna(), None).to_numpy().tolist()]


def test_two_tables_give_the_circuit_of_the_case():
    (feeder, notes), case = with_notes(load, LINES, buses=BUSES), load(CASES / "clean.m")
    assert (feeder.bus_ids, feeder.branch_ids) == (case.bus_ids, case.branch_ids)
    np.testing.assert_allclose(ohms(feeder), ohms(case))
    for name in ("p_demand", "q_demand", "flow_limit"):
        np.testing.assert_allclose(getattr(feeder, name), getattr(case, name))
    assert (feeder.gen_ids, feeder.gen_bus, feeder.gen_cost[0]) == ((1,), (1,), 1)
    assert "bus 1 at 1 pu" in notes and "0.9 to 1.1 pu" in notes and "Left out" not in notes


def test_sheets_frames_and_tables_below_or_beside_each_other_read_alike(tmp_path, read):
    lines, buses, expected = rows_of(LINES), rows_of(BUSES), load(LINES, buses=BUSES)
    beside = [[*a, None, *b] for a, b in zip([*lines, [None] * 6], buses, strict=True)]
    for feeder in (
        load(workbook(tmp_path / "two.xlsx", Loads=buses, About=[["Ours"]], Lines=lines)),
        load(workbook(tmp_path / "below.xlsx", A=[["Lines"], *lines, [], ["Loads"], *buses])),
        load(workbook(tmp_path / "beside.xlsx", A=beside)),
        load(pd.read_csv(LINES), buses=pd.read_csv(BUSES, index_col=0)),
        load(BUSES, buses=LINES),
        read(f"Bus data\n{BUSES.read_text()}\nLine data\n{LINES.read_text()}"),
    ):
        assert_same_feeder(feeder, expected)


def test_the_tables_of_case33bw_give_case33bw(read):
    case = load("case33bw")
    z, at = ohms(case, 12.66).tolist(), [case.bus_ids.index(bus) for bus in case.branch_to]
    kw, kvar = (np.asarray(power)[at] * 1e3 for power in (case.p_demand, case.q_demand))
    rows = zip(case.branch_from, case.branch_to, np.real(z), np.imag(z), kw, kvar, strict=True)
    text = "".join(",".join(map(str, row)) + ",closed\n" for row in rows)
    feeder = read(f"33 buses at 12.66 kV\n{HEADER},status\n{text}21,8,2,2,,,open\n")
    assert feeder.branch_ids == case.branch_ids
    np.testing.assert_allclose(ohms(feeder), ohms(case))
    np.testing.assert_allclose(feeder.p_demand, case.p_demand)


@pytest.mark.parametrize(
    "text",
    [
        "From Bus,To Bus,Resistance (R) (ohms),Reactance [Ω],PL (kW),QL (kVAR)" + ROWS,
        "Sending end,Receiving end,R/Ω,X/Ω,Real load in kW,Reactive load at receiving end (kVAr)"
        + ROWS,
        "Bus1,Bus2,Rohm,Xohm,kW,kvar" + ROWS,
        "fbus,tbus,R,X,P,Q\n,,ohm,ohm,kW,kvar" + ROWS,
        "Impedances in ohms; loads in kW and kvar\nfrom,to,R,X,P,Q" + ROWS,
        "from,to,R,X,P,Q\n1,2,0.2 ohm,0.1 ohm,100 kW,40 kvar\n2,3,0.4 ohm,0.2 ohm,80 kW,30 kvar",
        "from,to,r_ohm,x_ohm,P,Q,unit\n1,2,0.2,0.1,100,40,kW/kvar\n2,3,0.4,0.2,80,30,kW/kvar",
        "from;to;r_mohm;x_mohm;p_mw;q_mvar\n1;2;200;100;0,1;0,04\n2;3;400;200;0,08;0,03",
        "from,to,length_m,r_ohm_per_km,x (Ω/km),p_w,q_var"
        "\n1,2,500,.4,.2,1e5,4e4\n2,3,1e3,.4,.2,8e4,3e4",
        "parent,bus,r_ohm,x_ohm,p_kw,q_kvar\n-,1,-,-,0,0" + ROWS,
        HEADER + "\n1.0,2.0,0.2,0.1,100,40\n2.0,3.0,0.4,0.2,80,30",
        PLAIN + "Summe,,0.6,0.3,180,70",
        PLAIN + ",,,Total,180,70",
        f"No,{HEADER}\n1,1,2,0.2,0.1,100,40\n2,2,3,0.4,0.2,80,30\nTotal,3,5,0.6,0.3,180,70",
        PLAIN + "Tie lines\nfrom,to,r_ohm,x_ohm\n1,3,2,2",
    ],
    ids=lambda text: text[:20] + text[-12:],
)
def test_other_spellings_give_the_same_feeder(read, plain, text):
    assert_same_feeder(read(text, base_kv=10), plain, rtol=1e-12)


@pytest.mark.parametrize(
    "title",
    [
        "A 10kV feeder",
        "Vbase (kV),10",
        "baseKV = 10",
        "Level,10000 V",
        '"3 buses, 10,0 kV, 180 kW"',
    ],
)
def test_the_voltage_level_may_stand_in_the_text(read, plain, title):
    feeder, notes = with_notes(read, f"{title}\n{PLAIN}")
    assert_same_feeder(feeder, plain)
    assert "voltage level is 10 kV" in notes


def test_per_unit_tables_take_their_base_from_the_text(read, plain):
    feeder = read(
        "Base 100 kVA\nfrom,to,r_pu,x_pu,p_pu,q_pu\n1,2,2e-4,1e-4,1,.4\n2,3,4e-4,2e-4,.8,.3"
    )
    np.testing.assert_allclose(ohms(feeder), ohms(plain))
    np.testing.assert_allclose(feeder.q_demand, plain.q_demand)


def test_columns_says_what_headings_mean(read, plain):
    columns = {
        "von": "from",
        "nach": "to",
        "R": "r [ohm]",
        "X": "x_ohm",
        "Last (kW)": "p",
        "Q": "kvar",
    }
    assert_same_feeder(read("von,nach,R,X,Last (kW),Q" + ROWS, base_kv=10, columns=columns), plain)
    assert not read(PLAIN, base_kv=10, columns={"q_kvar": ""}).q_demand.any()


def test_ratings_charging_capacitors_and_power_factors_are_converted(read):
    feeder = read(
        "from,to,r_ohm,x_ohm,Imax (A),B (µS),S (kVA),pf,Qc (kvar)\nA,B,1,1,100,40,500,0.8,50",
        base_kv=10,
    )
    assert (feeder.bus_ids, feeder.flow_limit[0]) == (("A", "B"), pytest.approx(np.sqrt(3)))
    np.testing.assert_allclose(feeder.shunt_q, [-0.002, -0.052])
    np.testing.assert_allclose([feeder.p_demand, feeder.q_demand], [[0, 0.4], [0, 0.3]])
    assert feeder.rating_kinds == ("current",)


def test_labels_that_end_like_a_unit_stay_whole(read):
    assert read(f"{HEADER}\nS,1A,1,1,1,1\n1A,2A,1,1,1,1", base_kv=10).bus_ids == (
        "S",
        "1A",
        "2A",
    )


def test_an_accent_is_the_same_however_it_is_stored(read):
    feeder = read(f"{HEADER}\nS,Caf\u00e9,1,1,1,1\nCafe\u0301,Mill,1,1,1,1", base_kv=10)
    assert feeder.bus_ids == ("S", "Café", "Mill")


def test_a_table_of_generators_gives_offers_and_inverter_limits(read):
    generators = "bus,name,Pmax (kW),s_max (kVA),cost (ct/kWh)\n3,roof,50,55,0\n2,diesel,90,,12\n"
    feeder = read(f"{PLAIN}\n{generators}", base_kv=10)
    assert (feeder.gen_ids, feeder.gen_names) == ((1, 2, 3), ("", "roof", "diesel"))
    expected = [[np.inf, 0.05, 0.09], [np.inf, 0.055, np.inf], [np.inf, np.inf, 0], [1, 0, 120]]
    np.testing.assert_allclose(
        [feeder.p_max, feeder.s_max, feeder.q_max, feeder.gen_cost], expected
    )
    assert read(f"{PLAIN}\n{generators}", base_kv=10, costs=False).gen_cost.tolist() == [1, 1, 1]


def test_the_substation_is_named_or_marked_where_the_lines_do_not_tell(read):
    lines = "from,to,r_ohm,x_ohm\n1,2,1,1\n3,2,1,1\n"
    with pytest.raises(InputError, match=r"No line runs to buses 1 and 3.*\(--substation\)"):
        read(lines, base_kv=10)
    assert read(lines, base_kv=10, substation="3").slack_bus == 3
    marked = read(f"{lines}bus,type,v_set,v_min\n1,PQ,,0.95\n2,Slack,1.03,", base_kv=10)
    assert (marked.slack_bus, marked.v_slack, marked.v_min.tolist()) == (2, 1.03, [0.95, 0.9, 0.9])
    two = read(f"{lines}4,5,1,1", base_kv=10, substation="1, 4")
    assert two.slack_bus == two.gen_bus == (1, 4)


@pytest.mark.parametrize(
    ("text", "report"),
    [
        (f"{HEADER},Owner,lat\n1,2,1,1,1,1,Town,52.1", "Left out the columns 'Owner' and 'lat'"),
        (f"{HEADER},length_km\n1,2,1,1,1,1,5", "Left out the columns 'length_km'"),
        (f"At 11 kV\n{PLAIN}", "base_kv = 10 holds, though the file says 11 kV"),
        (PLAIN + "Total,,,,180,70", "Left out totals or remarks in row 4"),
        (PLAIN + "2,3,0.4,0.2,80,30", "parallel circuits: 2-3"),
        (PLAIN + "2,3,0.4,0.2,80,30", "Several rows give demand to bus 3"),
        ("In ohms\nfrom,to,r,x\n1,2,1,1", "column 'r': The unit is the title's: ohm"),
        ("from,to,r_ohm,x_ohm\n1,2,1,1", r"no demand.*\(--bus-table\)"),
        ("from,to,r_ohm,x_ohm,p_kw\n1,2,1,1,1", "no reactive demand"),
        (f"{HEADER}\n1,2,1,1,1,", "no reactive demand"),
    ],
)
def test_what_is_assumed_or_left_out_is_reported(read, text, report):
    with pytest.warns(InputWarning, match=report):
        read(text, base_kv=10)


def test_a_sheet_of_numbers_is_left_out_only_on_purpose(tmp_path):
    sheets = {"Lines": rows_of(LINES), "Sun 2": [["hour", "share"], [12, 0.9]]}
    path = workbook(tmp_path / "feeder.xlsx", **sheets)
    with pytest.raises(InputError, match=r"sheet 'Sun 2'.*--ignore sun_2"):
        load(path, base_kv=12.5)
    assert_same_feeder(load(path, base_kv=12.5, ignore=["Sun 2"]), load(LINES, base_kv=12.5))


def test_a_tap_is_modelled_and_a_rating_in_mva_limits_the_power(read):
    feeder = read("from,to,r_ohm,x_ohm,ratio,Rating (MVA)\n1,2,1,1,0.975,2\n2,3,1,1,0,", base_kv=10)
    assert (feeder.tap.tolist(), feeder.is_current_rated.any()) == ([0.975, 1], False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "from,to,R,x_ohm,p_kw,q_kvar" + ROWS,
            r"'R': It has no unit.*--feeder-column 'R=r \[ohm\]'",
        ),
        ("from,to,r_ohm,x_ohm,P,q_kvar" + ROWS, "'P': It has no unit"),
        ("from,to,r_ohm,x_ohm,P (hp),q_kvar" + ROWS, "unit cannot be hp"),
        ("from,to,r_ohm (pu),x_ohm,p_kw,q_kvar" + ROWS, "unit cannot be ohm and pu"),
        ("In ohms or pu\nfrom,to,r,x,p_kw,q_kvar" + ROWS, "unit cannot be ohm and pu"),
        ("Peak 180 kW\nfrom,to,r_ohm,x_ohm,P,q_kvar" + ROWS, "'P': It has no unit"),
        (f"{HEADER},unit\n1,2,1,1,1,1,kW\n2,3,1,1,1,1,MW", "unit cannot be kW and MW"),
        ("from,to,r_pu,x_pu,p_kw,q_kvar" + ROWS, "does not give one base power"),
        ("from,to,r_ohm/km,x_ohm/km,p_kw,q_kvar" + ROWS, "needs a column for length"),
        ("from,to,r_ohm,x_ohm,p_kw,Load (kW)" + ROWS, "both mean p_demand"),
        ("von,nach,r_ohm,x_ohm,p_kw,q_kvar" + ROWS, "column for from and to.*'HEADING=from'"),
        (ROWS, "header is missing"),
        (HEADER, "needs a header, and rows below it"),
        (PLAIN + "3,1,2,2,0,0", "line 4: The line from bus 3 to bus 1 closes a loop.*status"),
        (PLAIN + "3,4,,2,0,0", "line 4, column 'r_ohm': The cell is empty"),
        (PLAIN + "3,,1,2,0,0", "line 4: This line lacks a bus"),
        (PLAIN + "Peak,,,,100,40", "line 4, column 'to': The row has no bus"),
        (f"{HEADER},status\n1,2,1,1,1,1,-1", "'-1' is not 1 or 0"),
        (f"{HEADER},v_min\n1,2,1,1,1,1,95", "voltage limit is in pu"),
        (PLAIN + "bus,p_kw\n2,5", "Two tables have a column for p_demand: .*line 2 and .*line 5"),
        (PLAIN + "Another\n" + PLAIN, "Two tables have a column for from"),
        (PLAIN + "bus,v_min\n9,0.9", "line 5, column 'bus': Bus 9 is not on any line"),
        (PLAIN + "bus,v_min\n9.5", "Bus '9.5' is not on any line"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_table_that_could_be_misread_is_refused_with_the_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, base_kv=10)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("From 110/10 kV\n" + PLAIN, {}, "mentions 110/10 kV. Give base_kv"),
        ("10 kV and 0.4 kV\n" + PLAIN, {}, "mentions 0.4 kV and 10 kV"),
        ("Level 12.660 V\n" + PLAIN, {}, "mentions 12.660 V"),
        (PLAIN + "bus,kV\n1,10\n2,10\n3,0.4", {}, "line 3: This line joins 10 kV to 0.4 kV"),
        (PLAIN, {"base_kv": 12660}, "12660 kV, which no feeder has"),
        (PLAIN, {"base_kv": 10, "substation": 7}, "substation 7 is not on any line"),
        (PLAIN, {"columns": {"R": "r [ohm]"}}, "No table has the heading 'R'"),
        (PLAIN, {"columns": {"to": "sink"}}, "cannot mean 'sink'"),
    ],
)
def test_a_doubtful_level_or_a_wrong_option_is_refused(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_a_workbook_from_pandapower_is_not_read_as_tables(tmp_path):
    sheets = {"bus": rows_of(BUSES), "line": rows_of(LINES), "ext_grid": [["bus"], [1]]}
    with pytest.raises(InputError, match=r"pandapower.to_excel.*to_json"):
        load(workbook(tmp_path / "net.xlsx", **sheets))


def test_the_limits_on_tables_apply(tmp_path, monkeypatch):
    path = workbook(tmp_path / "feeder.xlsx", Lines=rows_of(LINES))
    monkeypatch.setattr(limits, "TABLE_CELLS", 20)
    with pytest.raises(InputError, match="limit of 20 cells"):
        load(LINES, base_kv=10)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="limit"):
        load(path, base_kv=10)


def test_a_chain_of_20_000_buses_loads(read):
    rows = "".join(f"\n{bus},{bus + 1},1e-4,1e-4,2,1" for bus in range(19_999))
    feeder = read(HEADER + rows, base_kv=10)
    assert feeder.tree.depth.max() == 19_999
    assert np.asarray(feeder.p_demand).sum() == pytest.approx(39.998)
