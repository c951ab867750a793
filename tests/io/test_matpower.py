"""MATPOWER cases. expected.json and stock_cases.csv come from MATPOWER under Octave and CVXPY."""

import csv
import io
import json
import zlib

import numpy as np
import pytest
import scipy.io

from experiments.oracle import solve_with_cvxpy
from experiments.reading import as_matlab, chain_case
from ldfjax import InputError, InputWarning, Status, load
from ldfjax.io import limits
from ldfjax.io.matpower import read_case
from tests.io.feeder_files import CASES, CLEAN, HELD, assert_same_feeder, with_notes, write

EXPECTED = json.loads((CASES / "expected.json").read_text())
STOCK = list(csv.DictReader((CASES / "stock_cases.csv").read_text().splitlines()))
pytestmark = pytest.mark.filterwarnings(HELD)
quiet = pytest.mark.filterwarnings("ignore::ldfjax.errors.InputWarning")


@pytest.fixture
def edited(tmp_path):
    """Load clean.m with more statements at its end."""
    return lambda statements, **options: load(
        write(tmp_path, f"{CLEAN}define_constants;\n{statements}"), **options
    )


def mat_bytes(variables, **options):
    scipy.io.savemat(buffer := io.BytesIO(), variables, **options)
    return buffer.getvalue()


@quiet
@pytest.mark.parametrize("name", EXPECTED)
def test_a_sample_file_gives_its_cost_and_prices(name):
    feeder = load(CASES / name)
    solution = solve_with_cvxpy(feeder)
    assert list(feeder.bus_ids) == EXPECTED[name]["bus_ids"]
    for field in ("cost", "price_p", "price_q"):
        np.testing.assert_allclose(getattr(solution, field), EXPECTED[name][field], atol=5e-4)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("bad_loop.m", "2, 3, 6, 5 and 4 form a loop.*Opening one line"),
        ("bad_island.m", "Buses 4, 5 and 6"),
        ("bad_limits.m", "at bus 3 has p_min = 0.7 MW and p_max = 0.5 MW"),
        ("bad_statement.m", "line 33: apply_summer_loads.*mat file saved from MATLAB"),
    ],
)
def test_a_bad_sample_file_is_refused_with_its_name_and_cause(name, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        load(CASES / name)


@pytest.mark.parametrize("row", STOCK, ids=lambda row: row["case"])
def test_a_stock_case_has_the_totals_and_the_cost_that_matpower_gives(row):
    feeder, notes = with_notes(load, row["case"])
    totals = {
        "buses": len(feeder.bus_ids),
        "branches_in_service": len(feeder.branch_ids),
        "substations": len(feeder.layout.slack_buses),
        "base_mva": float(feeder.base_mva),
        "sum_pd_mw": np.asarray(feeder.p_demand).sum(),
        "sum_qd_mvar": np.asarray(feeder.q_demand).sum(),
        "sum_r_pu": np.asarray(feeder.r).sum(),
        "sum_x_pu": np.asarray(feeder.x).sum(),
    }
    assert totals == pytest.approx({name: float(row[name]) for name in totals}, rel=1e-7)
    assert ("no costs" in notes) == (row["has_costs"] == "no")
    solution = solve_with_cvxpy(feeder)
    if row["optimal_cost"] == "infeasible":
        assert solution.status == Status.INFEASIBLE
    else:
        assert solution.cost == pytest.approx(float(row["optimal_cost"]), rel=1e-6)


def test_the_default_feeder_has_its_reference_solution():
    feeder = load("case141_der")
    solution = solve_with_cvxpy(feeder)
    assert np.asarray(feeder.p_demand).sum() == pytest.approx(9.62625)
    assert solution.cost == pytest.approx(393.134, abs=1e-3)
    assert solution.price_p[feeder.bus_ids.index(20)] == pytest.approx(65.046, abs=1e-3)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_unicode_encodings_and_line_ends_change_nothing(tmp_path, encoding, line_end):
    text = (CASES / "hand_typed.m").read_text().replace("Mill", "Mühle 水")
    expected = load(write(tmp_path, text))
    actual = load(write(tmp_path, text.replace("\n", line_end).encode(encoding)))
    assert_same_feeder(actual, expected)
    assert actual.bus_names[1:4] == ("School; 50% solar", "Mühle 水", "O'Clock Lane")


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "cp932", "cp949"])
def test_a_code_page_in_a_comment_changes_nothing(tmp_path, encoding):
    data = CLEAN.replace("Six buses", "Сеть 表。").encode(encoding, "ignore") + b"\x1a"
    assert_same_feeder(load(write(tmp_path, data)), load(CASES / "clean.m"))


def test_names_in_windows_1252_are_read(tmp_path):
    text = (CASES / "hand_typed.m").read_text().replace("Mill", "Mühle")
    assert load(write(tmp_path, text.encode("cp1252"))).bus_names[2] == "Mühle"


@pytest.mark.parametrize(
    "statements",
    [
        "mpc.bus(:, 14:17) = 7; mpc.branch(:, 14:21) = 7; mpc.gen(:, 22:25) = 7;",
        "mpc.areas = [1 5]; mpc.gentype = {'ST'; 'PV'; 'WT'}; mpc.a.b = 'c'; mpc.dcline = [];",
        "mpc.branch = mpc.branch(:, 1:11);",
        "mpc.bus(:, BASE_KV) = 0;",
        "mpc.branch(:, SHIFT) = 30;",
        "mpc.branch(2, [RATE_A TAP]) = [Inf 1];",
        "mpc.gencost = [2 9 9 3 0 50 0; 2 0 0 2 35 0 0; 1 0 0 2 0 0 1]; mpc.gencost(3, 8) = 20;",
        "mpc.branch(end+1, 1:2) = [3 99];",
        "mpc.branch(:, ANGMIN) = -30; mpc.branch(:, ANGMAX) = 30;",
        "mpc.gen(2, PC1:QC2MAX) = [0 9 -9 9 -8 8];",
        "mpc.dcline = [2 6 0 5]; mpc.dclinecost = [2 0 0 2 1 0]; mpc.bus_coords = ones(6, 2);",
    ],
)
def test_what_does_not_matter_changes_nothing(edited, statements):
    assert_same_feeder(edited(statements), load(CASES / "clean.m"))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.partition("\n")[2],
        CLEAN.replace("function mpc", "function [baseMVA, bus, gen, branch, areas, gencost]")
        .replace("mpc.", ""),
    ],
    ids=["script", "version 1"],
)  # fmt: skip
def test_other_forms_of_case_file_load(tmp_path, text):
    assert_same_feeder(load(write(tmp_path, text)), load(CASES / "clean.m"))


@pytest.mark.parametrize(
    ("statements", "cause"),
    [
        (
            "mpc.gencost(3, :) = [];",
            "2 rows for 3 generators.*no cost row for generator 3 at bus 6",
        ),
        ("mpc.gen(2, :) = [];", "3 rows for 2 generators"),
        ("mpc.gencost(2, NCOST) = 3;", "Generator 2 at bus 3: .*needs 3 numbers"),
        ("mpc.gencost(2, 4:8) = [4 1 0 35 0];", "degree above 2"),
        ("mpc.gencost(2, 4:7) = [3 -1 35 0];", "gen_cost_quadratic = -1"),
        ("mpc.gencost(2, 1:10) = [1 0 0 3 0 0 1 50 2 60];", "falls from 50 to 10.*convex"),
        ("mpc.gencost(2, 1:8) = [1 0 0 2 1 0 1 50];", "must rise"),
        ("mpc.gencost(2, MODEL) = 3;", "model 3"),
        ("mpc.bus(1, BASE_KV) = 0; mpc.branch(:, 3) = 1 / mpc.bus(1, BASE_KV)^2;", "baseKV is 0"),
        ("mpc.baseMVA = 0;", "base power is 0"),
        ("mpc.baseMVA = '10';", "baseMVA must be"),
        ("mpc.bus(:, VMIN) = [];", "12 columns, but needs 13"),
        ("mpc.bus(3, BUS_I) = 2;", "Bus 2 is in the bus table twice"),
        ("mpc.bus(3, BUS_I) = 2.5;", "2.5"),
        ("mpc.bus(3, PD) = NaN;", "Bus 3 has p_demand = nan"),
        ("mpc.bus(1, BUS_TYPE) = PQ;", "no substation"),
        ("mpc.gen(1, GEN_STATUS) = 0;", "Substation 1 has no generator"),
        ("mpc.gen(2, GEN_BUS) = 9;", "Row 2 of gen is at bus 9"),
        ("mpc.branch(2, BR_STATUS) = -360;", "Row 2 of branch has status -360"),
        ("mpc.branch(2, RATE_A) = -1;", "Line 2-3 has flow_limit = -1"),
        ("mpc.branch(6, :) = mpc.branch(4, :); mpc.branch(6, TAP) = 1.1;", "4 and 5 differ in tap"),
    ],
)
def test_a_case_that_cannot_be_right_is_refused_with_the_cause(edited, statements, cause):
    with pytest.raises(InputError, match=cause):
        edited(statements)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("<!DOCTYPE html><title>case33bw.m</title>", "not a MATPOWER case"),
        ("function chgtab = contab\nchgtab = [1 0 3];", "not a MATPOWER case"),
        ("function mpc = f\n% mpc.bus = [1 3];\nmpc.baseMVA = 1;", "not a MATPOWER case"),
        ("function out = f\nmpc.bus = 1;", "returns out, but never sets it"),
        ("mpc.bus = [1 3];", "lacks baseMVA, gen and branch"),
        ("a.bus = 1; b = a;", "several cases: a and b"),
        ("mpc.bus = 1;".encode("utf-16-le"), "no byte-order mark"),
        (bytes(range(256)), "not a MATPOWER case"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "version 7.3.*-v7"),
        ("# Created by Octave 9.2.0\n# name: mpc", "Octave's own"),
    ],
)
def test_a_file_that_only_looks_like_a_case_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        load(write(tmp_path, content))


@pytest.mark.parametrize(
    ("statements", "report"),
    [
        ("mpc.gencost = [];", "every generator costs 1"),
        ("mpc.gencost(2, 5:7) = [0.1 35 2];", "generators 2 have more numbers than their n"),
        ("mpc.options.step = 0.5;", "describe no element: options"),
        ("mpc.bus(3, BUS_TYPE) = PV;", "PV buses do not hold their Vg: 3"),
        ("mpc.bus_name = {'only one'};", "bus_name"),
        ("mpc.bus(6, BUS_TYPE) = NONE;", "type 4, with 0.25 MW of demand: 6.*go with them: 3"),
        ("mpc.bus(7, 1:2) = [7 PQ];", "no path to a substation, with 0 MW of demand: 7"),
    ],
)
def test_what_is_assumed_or_left_out_is_reported(edited, statements, report):
    with pytest.warns(InputWarning, match=f"case.m: .*{report}"):
        edited(statements)


@pytest.mark.parametrize(
    ("statements", "name"),
    [
        ("mpc.dcline = [2 6 1];", "dcline"),
        ("mpc.user_constraints.nli = {{'cap', 1, 'f', 'h', {'Pg'}, {}}};", "user_constraints"),
        ("mpc.tomorrow.plants = [1 2];", "tomorrow"),
        ("mpc.tomorrow = {1, 'wind', 0.5};", "tomorrow"),
        ("mpc.ndgen = [2 0.7 0 0 1 5 100];", "ndgen"),
        ("mpc.storage = ones(1, 17);", "storage"),
        ("mpc.switch = [2 3; 4 5];", "switch"),
        ("mpc.branch_g = [1 2];", "branch_g"),
        ("mpc.branch(2, ANGMAX) = 0.1;", "angle_limits"),
        ("mpc.branch(2, [SHIFT ANGMAX]) = [150 30];", "angle_limits"),
        ("mpc.gen(2, PC1:QC2MAX) = [0 0.5 -9 9 0 0];", "capability_curve"),
    ],
)
def test_what_is_not_modelled_is_refused_unless_it_is_ignored(edited, statements, name):
    with pytest.raises(InputError, match=rf"case.m: .*ignore=\['{name}'\] \(--ignore {name}\)"):
        edited(statements)
    assert_same_feeder(edited(statements, ignore=[name]), load(CASES / "clean.m"))


def test_a_substation_with_two_set_points_is_refused_unless_the_first_may_hold(edited):
    with pytest.raises(InputError, match=r"\(bus 1\).*--ignore Vg"):
        edited("mpc.gen(2, GEN_BUS) = 1;")
    assert edited("mpc.gen(2, GEN_BUS) = 1;", ignore="Vg").v_slack == 1.02


def with_dispatchable_load(q_min, q_max, *costs):
    """A load of up to 4 MW behind a line of 2 MVA."""
    return {
        "baseMVA": 1.0,
        "bus": [
            [bus, kind, 0, 0, 0, 0, 1, 1, 0, 11, 1, 1.1, 0.9] for bus, kind in ((1, 3), (2, 1))
        ],
        "gen": [[1, 0, 0, 9, -9, 1, 1, 1, 9, 0], [2, 0, 0, q_max, q_min, 1, 1, 1, 0, -4]],
        "branch": [[1, 2, 0.001, 0.001, 0, 2, 0, 0, 0, 0, 1]],
        "gencost": [[2, 0, 0, 2, cost, 0] for cost in costs],
    }


@pytest.mark.parametrize(("q_min", "q_max", "ratio"), [(-3, 0, 0.75), (0, 3, -0.75)])
def test_a_dispatchable_load_keeps_its_power_factor(q_min, q_max, ratio):
    solution = solve_with_cvxpy(load(with_dispatchable_load(q_min, q_max, 50, 100, 0, 8)))
    assert (solution.p_gen[1], solution.q_gen[1]) == pytest.approx((-1.6, -1.6 * ratio))
    assert solution.cost == pytest.approx(1.6 * (50 - 100 - 8 * ratio))


@quiet
def test_a_dispatchable_load_needs_one_power_factor_and_with_no_costs_is_served():
    with pytest.raises(InputError, match=r"generator 2.*--ignore power_factor"):
        load(with_dispatchable_load(-3, 3, 50, 100))
    feeder = load(with_dispatchable_load(-3, 0))
    assert (feeder.p_min[1], feeder.p_max[1], feeder.q_per_p[1]) == (-4, -4, 0.75)


def test_shunts_and_charging_stand_apart_from_demand(edited):
    feeder = edited("mpc.bus(4, [GS BS]) = [0.1 0.2]; mpc.branch(2, BR_B) = 0.02;")
    np.testing.assert_allclose(feeder.p_demand, [0, 0.8, 0.6, 0.5, 0.2, 0.25])
    np.testing.assert_allclose(feeder.q_demand, [0, 0.3, 0.2, 0.15, 0.4, 0.1])
    np.testing.assert_allclose(feeder.charging_q, [0, -0.2, 0, 0, 0])
    np.testing.assert_allclose(feeder.shunt_p, [0, 0, 0, 0.1, 0, 0])
    np.testing.assert_allclose(feeder.shunt_q, [0, -0.1, -0.1, -0.2, 0, 0])


@quiet
def test_charging_on_the_from_side_lies_behind_the_tap(edited):
    feeder = edited("mpc.branch(2, [BR_B TAP]) = [0.02 0.8];")
    np.testing.assert_allclose(feeder.shunt_q, [0, -0.1 / 0.64, -0.1, 0, 0, 0])


@pytest.mark.parametrize("version", ["mpc.version = '1';", ""])
def test_the_results_in_a_solved_case_of_version_1_are_not_limits(tmp_path, version):
    results = "mpc.gen(:, 11:14) = repmat(1:4, 3, 1); mpc.branch(:, 12:17) = 0.5;"
    text = CLEAN.replace("mpc.version = '2';", version) + results
    assert_same_feeder(load(write(tmp_path, text)), load(CASES / "clean.m"))


def test_cells_that_repeat_each_other_take_no_time_to_pass_over(edited):
    feeder = edited("a = 'x';" + "a = {a, a};" * 2000 + "mpc.notes = a; mpc.version = a;")
    assert_same_feeder(feeder, load(CASES / "clean.m"))


def test_only_a_closed_switch_in_service_joins_its_buses(edited):
    feeder = edited(
        "mpc.branch(5, :) = []; mpc.switch = [3 6 0 0 0 9 1; 5 6 0 0 1 2 1; 1 6 0 0 1 9 0];"
    )
    assert (feeder.branch_ids[4:], feeder.r[4], feeder.flow_limit[4]) == (("switch 2",), 0, 2)


@pytest.mark.parametrize(
    "statements",
    [
        "mpc.gencost(3, :) = [];",
        "mpc.gencost(2, 4:7) = [3 -1 35 0];",
        "mpc.gencost(2, COST) = NaN;",
        "mpc.gencost(2, 1:10) = [1 0 0 3 0 0 1 50 2 60];",
        "mpc.gencost = 'none';",
    ],
)
def test_broken_costs_are_refused_with_the_way_to_load_without_them(tmp_path, statements):
    path = write(tmp_path, f"{CLEAN}define_constants;\n{statements}")
    with pytest.raises(InputError, match=r"costs=False \(--no-costs\)"):
        load(path)
    assert_same_feeder(load(path, costs=False), load(CASES / "clean.m").replace(gen_cost=1.0))


def test_costs_that_cannot_be_evaluated_are_passed_over_too(tmp_path):
    path = write(tmp_path, f"{CLEAN}mpc.gencost = [2 0 0 2 50 0; 2 0 0 3 0 35 0; tariff(3)];")
    assert load(path, costs=False).gen_cost.tolist() == [1, 1, 1]


@pytest.mark.parametrize("value", ["ones([2 2 2])", "mpc.bus(1, 1, 1)", "sum(1, 3)", "sqrt(-1)"])
def test_good_matlab_that_is_not_evaluated_gets_the_way_out(edited, value):
    with pytest.raises(InputError, match="mat file saved from MATLAB"):
        edited(f"mpc.extra = {value};")


@quiet
def test_generators_are_labelled_by_their_row_and_segments_share_the_label():
    assert load(CASES / "relabelled.m").gen_ids == (1, 3, 4, 5)
    assert load(CASES / "piecewise_costs.m").gen_ids == (1, 1, 2, 2, 3, 3)
    assert load(CASES / "quadratic_costs.m").fixed_cost == 8


def test_unlike_parallel_circuits_are_rated_by_the_first_to_fill(edited):
    # The second has three times the impedance, so it takes a quarter of the flow: full at 0.4.
    with pytest.warns(InputWarning, match="Parallel circuits that differ.*: 4-5"):
        feeder = edited("mpc.branch(6, :) = [5 4 0.192 0.144 0 0.1 0 0 0 0 1 -360 360];")
    assert feeder.branch_ids == ("1-2", "2-3", "2-4", "4-5", "5-6")
    assert [feeder.r[3], feeder.x[3], feeder.flow_limit[3]] == pytest.approx([0.048, 0.036, 0.4])


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("as_struct", [False, True])
def test_a_mat_file_gives_the_same_feeder_as_its_source(tmp_path, compressed, as_struct):
    case = dict(read_case((CASES / "hand_typed.m").read_bytes()))
    case["bus_name"] = np.array(case["bus_name"], object if as_struct else str)
    case["gencost"] = case["gencost"].astype(np.uint8)  # as MATLAB stores small whole numbers
    case["unused"] = {"complex": 1j, "cube": np.ones((2, 2, 2)), "sparse": scipy.sparse.eye(2)}
    data = mat_bytes({"grid": case} if as_struct else case, do_compression=compressed)
    path = write(tmp_path, data, "case.mat")
    assert_same_feeder(load(path, ignore=["unused"]), load(CASES / "hand_typed.m"))
    with pytest.raises(InputError, match="unknown field unused"):
        load(path)


@pytest.mark.parametrize(("value", "at", "byte"), [(np.ones((2, 2)), 176, 8), ("text", 156, 0)])
def test_a_damaged_byte_that_would_crash_scipy_is_refused(tmp_path, value, at, byte):
    data = bytearray(mat_bytes({"a": value}))
    data[at] = byte  # the type of the numbers; the count of dimensions
    with pytest.raises(InputError, match="damaged"):
        load(write(tmp_path, bytes(data), "case.mat"))


def test_a_mat_file_cannot_inflate_or_nest_past_the_limits(tmp_path):
    packed = zlib.compress(bytes(limits.MATLAB_BYTES + 1), 1)
    bomb = mat_bytes({}) + np.array([15, len(packed)], np.uint32).tobytes() + packed
    nested = {"leaf": 1.0}
    for _ in range(limits.NESTING + 1):
        nested = {"inner": nested}
    for data in (bomb, mat_bytes(nested)):
        with pytest.raises(InputError, match="the limit of 64"):
            load(write(tmp_path, data, "case.mat"))


def test_a_dict_of_tables_loads():
    case = {name: np.asarray(table).tolist() for name, table in read_case(CLEAN.encode()).items()}
    assert_same_feeder(load(case), load(CASES / "clean.m"))


def test_a_chain_of_100_000_buses_loads(tmp_path):
    feeder = load(write(tmp_path, as_matlab(chain_case(100_000))))
    assert feeder.tree.depth.max() == 99_999
    assert np.asarray(feeder.p_demand).sum() == pytest.approx(100.0)
