"""On the six buses, the grid gives 1 MW and sets the price at bus 2. The day costs 4 × 34.5 for
the generators, and the sum of its prices, 240, for the grid.
"""

import json
import re

import pandas as pd
import pytest

import ldfjax
from ldfjax.cli.main import main
from tests.six_buses import CLEAN, six_buses

BATTERY = "--battery", "bus=2,power=0.2,energy=0.4,initial=0"
HOURS = [f"2026-06-01 0{hour}:00" for hour in range(4)]


@pytest.fixture
def schedule(tmp_path, capsys):
    """Run the command on a day of four periods: its status, squeezed output and messages."""

    ldfjax.save(six_buses(), feeder := tmp_path / "six.json")

    def run(*options, time=HOURS, **columns):
        table = {"time": time, "gen_cost:1": [40, 40, 80, 80]} | columns
        pd.DataFrame(table).to_csv(day := tmp_path / "day.csv", index=False)
        status = main(["schedule", *map(str, [feeder, "--scenarios", day, *options])])
        return status, *(re.sub(" +", " ", text) for text in capsys.readouterr())

    return run


def test_the_built_in_day_has_the_reference_values(tmp_path, capsys):
    assert main(["schedule", "case69_solar", "--bus", "65", "--out", str(tmp_path)]) == 0
    out = re.sub(" +", " ", capsys.readouterr().out)
    assert "costs 1052.32" in out and "1361.00 without" in out and "The saving is 308.68" in out
    assert "It breaks a limit in 2 of 24 periods" in out
    assert re.search(r"^19:00 .* 120.00 98.61$", out, re.M)
    assert json.loads((tmp_path / "schedule.json").read_text())["saving"] == pytest.approx(
        308.677, abs=1e-3
    )
    assert len(pd.read_csv(tmp_path / "batteries.csv")) == 24 * 6
    assert (tmp_path / "schedule.png").read_bytes().startswith(b"\x89PNG")


def test_a_battery_that_moves_no_price_earns_the_whole_saving(schedule):
    status, out, err = schedule(*BATTERY)
    assert status == 0 and "Warning" not in err
    assert (
        "costs 362.00 with the batteries, and 378.00 without" in out
        and "The saving is 16.00" in out
    )
    assert "1 2 0.200 0.400 0.000 0.400 0.400 0.000 16.00" in out
    assert "They change no bus's price" in out and "cheaper" not in out


@pytest.mark.parametrize(
    ("time", "options", "hours", "warning"),
    [
        (["00:00", "00:30", "01:00", "01:30"], [], 0.5, None),
        (list("abcd"), ["--hours", 0.25], 0.25, None),
        (list("abcd"), [], 1.0, "taken as 1 hour"),
        (HOURS, ["--hours", 0.5], 0.5, "periods of 1 h, but the hours given hold"),
    ],
)
def test_durations_come_from_the_option_or_the_stamps(schedule, time, options, hours, warning):
    _, out, err = schedule(*BATTERY, "--json", *options, time=time)
    record = json.loads(out)
    assert record["hours"] == [hours] * 4 and record["saving"] == pytest.approx(16 * hours)
    assert warning in err if warning else not err


def test_batteries_come_from_a_table_or_a_saved_file(schedule, tmp_path):
    table, saved = tmp_path / "batteries.csv", tmp_path / "batteries.json"
    table.write_text("bus,power [kW],Size [kWh],initial [kWh]\n2,200,400,0\n")
    ldfjax.save(ldfjax.Storage.build(bus=[2], power=0.2, energy=0.4, initial=0.0), saved)
    for options in [(table, "--storage-column", "Size [kWh]=energy"), (saved,)]:
        assert "The saving is 16.00" in schedule("--storage", *options)[1]


def test_a_battery_in_the_feeders_file_is_no_generator_as_well(tmp_path, capsys):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    start, end = pp.create_buses(net, 2, vn_kv=20)
    pp.create_poly_cost(net, pp.create_ext_grid(net, start), "ext_grid", cp1_eur_per_mw=50)
    pp.create_line(net, start, end, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, end, p_mw=1)
    pp.create_storage(net, end, 0.1, 0.4, soc_percent=0, min_p_mw=-0.2, max_p_mw=0.2)
    pp.to_json(net, path := tmp_path / "net.json")
    (day := tmp_path / "prices.csv").write_text("time,gen_cost\n00:00,40\n01:00,80\n")
    assert main(["schedule", str(path), "--scenarios", str(day), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["cost"] == pytest.approx(1.2 * 40 + 0.8 * 80)


def test_a_full_battery_wastes_no_energy_at_a_negative_price(schedule, tmp_path):
    battery = "bus=2,power=0.2,energy=0.4,initial=0.4,efficiency=0.9"
    prices = {"gen_cost:1": [-40, 40, 40, 40]}
    status, out, _ = schedule("--battery", battery, "--out", tmp_path / "out", **prices)
    record = json.loads((tmp_path / "out/schedule.json").read_text())
    assert status == 0 and record["saving"] == pytest.approx(0, abs=1e-5)
    assert ("a cheaper one may exist" in out) == (not record["is_global"])


def test_a_surplus_that_only_wasting_could_absorb_is_infeasible(schedule):
    # Line 4-5 can export 0.4 MW, so 0.01 MW is left over in every period, and the battery is full.
    battery = "bus=6,power=0.2,energy=0.4,initial=0.4,efficiency=0.9"
    status, _, err = schedule("--battery", battery, **{"p_min:3": 0.86})
    assert status == 3 and ("line 4-5" in err or "generator 3" in err)


def test_a_high_price_of_shedding_leaves_the_saving_alone(capsys):
    assert main(["schedule", "case69_solar", "--shed-load", "1e8"]) == 0
    out = capsys.readouterr().out
    assert "The saving is 308.68" in out and "No load is shed" in out


def test_an_infeasible_horizon_names_the_period_and_the_limit(schedule, tmp_path):
    overload = {"rating:4-5": [0.5, 0.5, 0.25, 0.5]}
    status, out, err = schedule(*BATTERY, "--out", tmp_path / "out", **overload)
    assert (status, out) == (3, "") and not (tmp_path / "out").exists()
    assert HOURS[2] in err and HOURS[1] not in err and "line 4-5" in err


def test_periods_that_need_the_batteries_are_named_in_place_of_a_saving(schedule):
    short = {"p_max:1": [9, 9, 9, 0.9]}
    status, out, err = schedule(*BATTERY, **short)
    assert status == 0 and "costs 362.00 with the batteries." in out and "saving" not in out
    assert f"no solution is found in 1 period: {HOURS[3]}" in err


def test_the_ac_model_pays_for_losses(schedule):
    record = json.loads(schedule(*BATTERY, "--model", "ac", "--json")[1])
    generated = [sum(period) for period in record["p_gen"]]
    used = [
        2.35 + move + loss
        for move, loss in zip([0.2, 0.2, -0.2, -0.2], record["losses"], strict=True)
    ]
    assert record["model"] == "ac" and min(record["losses"]) > 1e-3
    assert generated == pytest.approx(used, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "There are no batteries"),
        (["--battery", "bus=9,power=1,energy=1"], "no bus"),
        (["--battery", "bus=2,power=1"], "energy"),
        ([*BATTERY, "--bus", 9], "no bus"),
    ],
)
def test_bad_input_is_explained(schedule, options, message):
    status, _, err = schedule(*options)
    assert status == 2 and message in err


def test_a_horizon_is_needed_and_must_be_in_order(schedule, capsys):
    assert main(["schedule", CLEAN, *BATTERY]) == 2
    assert "needs periods" in capsys.readouterr().err
    assert schedule(*BATTERY, time=[HOURS[at] for at in (0, 2, 1, 3)])[0] == 2
