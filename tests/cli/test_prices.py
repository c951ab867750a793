import json
import re

import pandas as pd
import pytest

import ldfjax
from ldfjax.cli.main import main
from ldfjax.pricing import running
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
    assert re.fullmatch(r"Warning: .*Substation 1 stays at its set point.*\n", err)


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
    # Each MW shed at bus 5 costs 1000 - 20 and takes 2 MVAr off the line. Nothing real flows until
    # 0.05 MVAr is gone, and a little more frees room for export: the reactive price is 980 / 2.
    status, out, _ = prices(CASES / "infeasible_line.m", "--shed-load", 1000)
    assert status == 0
    assert "Load is shed: 0.025 MW and 0.050 MVAr" in out
    assert "5, 6 490.00" in out


def test_labels_are_shown_as_text(prices, tmp_path):
    label = "[bold]:smile:\x1b[2J"
    ldfjax.save(six_buses(branch_ids=[1, 2, 3, label, 5]), tmp_path / "odd.json")
    _, out, _ = prices(tmp_path / "odd.json")
    assert r"Line [bold]:smile:\x1b[2J" in out
    assert "\x1b" not in out


def test_out_must_be_a_directory(prices, day):
    status, _, err = prices(CLEAN, "--out", day / "results")
    assert status == 2 and "is a file" in err


@pytest.fixture
def two_buses(tmp_path):
    """1 MW at the end of 0.1 pu of resistance. In AC, V (1 - V) = 0.1 there, so V = 0.8873, the
    grid gives 1 / V = 1.1270 MW, and 1 / √0.6 = 1.2910 for each MW more. The linear V is 0.8944.
    """

    def save(**changes):
        fields = {"bus_ids": [1, 2], "slack_bus": 1, "branch_from": [1], "branch_to": [2]}
        fields |= {"r": 0.1, "x": 0.0, "p_demand": [0, 1.0], "v_min": 0.5, "gen_bus": [1, 2]}
        fields |= {"gen_cost": [50, 90], "q_min": [-9, 0], "q_max": [9, 0]}
        ldfjax.save(ldfjax.Feeder.build(**fields | changes), tmp_path / "two.json", overwrite=True)
        return tmp_path / "two.json"

    return save


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "It breaks no limit, and its lines lose 127.0 kW."),
        ({"v_min": 0.89}, "The voltage at bus 2 is 0.8873 pu, 0.0027 below its v_min."),
        ({"flow_limit": 1.1}, "Line 1-2 carries 1.127 MVA, 0.027 over its rating."),
        ({"p_max": 1.1}, "Generator 1 must go 0.027 MVA beyond its limits."),
        ({"p_max": 1.1, "flow_limit": 1.1}, "It breaks 2 limits"),
        ({"p_max": 1.1, "gen_bus": [1, 1]}, "It breaks no limit"),  # the second offer has room
        ({"p_demand": [0, 3.0]}, "The voltage collapses."),
    ],
)
def test_a_linear_dispatch_is_checked_in_ac(prices, two_buses, changes, expected):
    status, out, _ = prices(two_buses(**changes))
    assert status == 0 and expected in out


def test_the_check_in_ac_holds_a_free_substation_where_the_dispatch_put_it(prices, two_buses):
    # At 1.05 pu, 0.89² leaves room for 1.552 MW. Then V (1.05 - V) = 0.1552, so V = 0.8720.
    path = two_buses(p_demand=[0, 2.0], v_min=0.89, v_max=1.05)
    _, out, _ = prices(path, "--free-voltage")
    assert "Substation 1 sets its voltage to 1.0500 pu." in out and "is 0.8720 pu" in out


def test_ac_prices_have_four_parts_in_the_tables_the_json_and_the_files(
    prices, two_buses, tmp_path
):
    status, out, _ = prices(two_buses(), "--model", "ac", "--out", tmp_path / "out")
    assert status == 0 and "costs 56.35 per hour, with AC losses of 127.0 kW" in out
    assert "is proven global" in out and "2 64.55 50.00 14.55 0.00 0.00" in out
    record = json.loads(prices(two_buses(), "--model", "ac", "--json")[1])
    assert record == json.loads((tmp_path / "out/results.json").read_text())
    assert (record["model"], record["is_global"]) == ("ac", True) and "ac_check" not in record
    buses = pd.read_csv(tmp_path / "out/buses.csv")
    assert buses.price_p_loss_per_mwh.tolist() == pytest.approx([0, 50 / 0.6**0.5 - 50], abs=1e-5)


def test_an_optimum_that_is_paid_for_its_losses_is_not_called_global(prices, two_buses):
    assert "is not proven global" in prices(two_buses(gen_cost=[-50, 90]), "--model", "ac")[1]


def test_what_only_losses_make_infeasible_is_diagnosed_in_ac(prices, two_buses):
    status, _, err = prices(two_buses(flow_limit=1.1, p_max=[9, 0]), "--model", "ac")
    assert status == 3 and "line 1-2 must carry at least 1.127 MVA" in err and "--model ac" in err


def test_a_price_is_starred_only_where_it_is_not_unique(prices, two_buses):
    # The line is just full, so anything from 50 to 90 is a price at bus 2.
    out = prices(two_buses(flow_limit=1.0))[1]
    assert re.search(r"^2 \d+\.\d+\* ", out, re.M) and "\n1 50.00 50.00" in out
    assert json.loads(prices(two_buses(flow_limit=1.0), "--json")[1])["unique"] == [True, False]
    assert "*" not in prices(two_buses(flow_limit=0.9))[1]


def test_an_inverter_that_binds_is_named(prices, two_buses):
    assert "2 2 30.00" in prices(two_buses(gen_cost=[50, 20], s_max=[9, 0.5]))[1]


def test_chunks_change_nothing(prices, day, tmp_path, monkeypatch):
    whole = prices(CLEAN, "--scenarios", day, "--out", tmp_path / "whole")
    monkeypatch.setattr(running, "BUSES_AT_A_TIME", 12)
    assert prices(CLEAN, "--scenarios", day, "--out", tmp_path / "cut")[:2] == whole[:2]
    for name in ("summary.csv", "buses.csv", "lines.csv"):
        tables = [pd.read_csv(tmp_path / run / name) for run in ("whole", "cut")]
        pd.testing.assert_frame_equal(*tables, atol=1e-6)


def test_published_tables_are_joined_as_they_come(prices, tmp_path):
    market, meter = tmp_path / "market.csv", tmp_path / "meter.csv"
    market.write_text("time,Price [EUR/MWh],Volume\n2026-06-01 00:00,40,7\n2026-06-01 01:00,80,9\n")
    meter.write_text("time,Load [kW]\n2026-06-01 00:00,800\n2026-06-01 01:00,900\n")
    columns = "--column", "Price [EUR/MWh]=gen_cost:1", "--column", "Load [kW]=p_demand:2"
    status, out, _ = prices(CLEAN, "--scenarios", market, meter, *columns, "--only-named-columns")
    assert status == 0 and "01:00 2.450 122.50 20.00 80.00" in out  # 84.5 + 1 * 30 + 0.1 * 80
    assert "needs --scenarios" in prices(CLEAN, *columns)[2]
