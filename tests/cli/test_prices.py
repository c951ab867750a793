import json
import re

import pandas as pd
import pytest

import ldfjax
from ldfjax.cli.main import main
from tests.six_buses import CASES, CLEAN, six_buses

EXPECTED = json.loads((CASES / "expected.json").read_text())


@pytest.fixture
def prices(capsys):
    def prices(*arguments):
        status = main(["prices", *map(str, arguments)])
        out, err = capsys.readouterr()
        return status, re.sub(" +", " ", out), err

    return prices


@pytest.fixture
def day(tmp_path):
    path = tmp_path / "day.csv"
    path.write_text(
        "time,weight,gen_cost:1,rating:4-5\nnight,3,40,0.5\nnoon,1,80,0.5\nfault,4,50,0.25\n"
    )
    return path


@pytest.mark.parametrize("name", EXPECTED)
def test_json_is_one_object_with_the_known_answers(prices, name):
    status, out, _ = prices(CASES / name, "--json")
    record = json.loads(out)
    assert (status, record["ok"]) == (0, True)
    for field, expected in EXPECTED[name].items():
        assert record[field] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "expected", "words"),
    [
        ("bad_loop.m", 2, ["2, 3, 6, 5 and 4", "Opening one line"]),
        ("bad_island.m", 2, ["4, 5 and 6"]),
        ("bad_limits.m", 2, ["bus 3", "p_min", "p_max"]),
        ("bad_statement.m", 2, ["line", "apply_summer_loads", ".mat"]),
        ("missing.m", 2, ["missing.m"]),
        ("infeasible_line.m", 3, ["line 4-5", "0.250 MVA", "0.300 MVA", "--shed-load"]),
    ],
)
def test_a_bad_case_ends_with_its_status_and_its_cause(prices, name, expected, words):
    status, out, err = prices(CASES / name)
    assert (status, out) == (expected, "")
    assert all(word in err for word in words), err


def test_tables_split_the_price_and_name_the_line(prices):
    _, out, _ = prices(CLEAN)
    assert "costs 84.50 per hour" in out
    assert "5, 6 20.00 50.00 -30.00 0.00" in out
    assert "4-5 0.500 37.50 -30.00 22.50" in out
    assert "Line 4-5 -30.00 22.50" in out


def test_a_voltage_limit_is_named_as_a_cause_and_a_warning_is_one_plain_line(prices):
    _, out, err = prices(CASES / "tap_and_shunt.m", "--bus", 4)
    assert "Voltage limit at bus 3 4.83 9.67" in out
    assert re.fullmatch(r"Warning: .*[Ss]hunts.*\n", err)


def test_scenarios_that_solve_are_kept_when_another_does_not(prices, day, tmp_path):
    status, out, err = prices(CLEAN, "--scenarios", day, "--out", tmp_path / "out")
    assert status == 3
    assert "1 of 3 scenarios: fault" in err and "line 4-5 must carry" in err
    assert "1..4 50.00" in out  # (3 * 40 + 80) / 4
    buses = pd.read_csv(tmp_path / "out/buses.csv", index_col=[0, 1])
    assert buses.price_p_per_mwh["noon", 2] == pytest.approx(80)
    assert (tmp_path / "out/prices.png").read_bytes().startswith(b"\x89PNG")

    status, _, err = prices(CLEAN, "--out", tmp_path / "out")
    assert status == 2 and "--overwrite" in err


def test_shedding_load_prices_an_overload(prices):
    # Nothing real flows until 0.05 MVAr is shed. Shedding a little more frees room for export:
    # P / Q = 30 / 1000 on the circle of 0.25 MVA, so Q = 0.2499.
    status, out, _ = prices(CASES / "infeasible_line.m", "--shed-load", 1000)
    assert status == 0
    assert "Load is shed: 0.000 MW and 0.050 MVAr" in out
    assert "5, 6 1000.00" in out


def test_labels_are_shown_as_text(prices, tmp_path):
    label = "[bold]:smile:\x1b[2J"
    ldfjax.save(six_buses(branch_ids=[1, 2, 3, label, 5]), tmp_path / "odd.json")
    _, out, _ = prices(tmp_path / "odd.json")
    assert r"Line [bold]:smile:\x1b[2J" in out
    assert "\x1b" not in out


def test_out_must_be_a_directory(prices, day):
    status, _, err = prices(CLEAN, "--out", day / "results")
    assert status == 2 and "is a file" in err
