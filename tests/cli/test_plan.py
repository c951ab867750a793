import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.image
import pandas as pd
import pytest

import ldfjax
from ldfjax.cli.main import main
from ldfjax.files import formats
from ldfjax.planning import upgrade_lines
from tests.planning.towns import DEMANDS, town

STORED = Path(__file__).parents[1] / "data/plan_v3.json"
ON_TOWN = ["plan", "town.json", "--scenarios", "days.csv"]


@pytest.fixture(autouse=True)
def town_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ldfjax.save(town(2.0), "town.json")
    rows = [f"day {number},{demand}" for number, demand in enumerate(DEMANDS)]
    Path("days.csv").write_text("\n".join(["time,p_demand:3", *rows]))


def test_lines_saving_and_prices_are_printed_and_drawn(capsys):
    assert main([*ON_TOWN, "--upgrade-cost", "22", "--out", "out"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert any(line.startswith("2-3 1.000 1.25") for line in lines)
    assert "Saving: 19.37 per hour" in lines
    assert "Largest fall: bus 3 70.00 38.75 -31.25" in lines
    table = pd.read_csv("out/upgrades.csv")
    assert table.line.tolist() == ["2-3"]
    assert table.added_capacity_mva[0] == pytest.approx(1.25, rel=1e-3)
    assert matplotlib.image.imread("out/plan.png").std() > 0

    assert main([*ON_TOWN, "--out", "out"]) == 2
    assert "exists already" in capsys.readouterr().err


def test_json_keeps_the_stored_format(capsys):
    Path("costs.csv").write_text("Line;Cost\n2-3;22,0\n")
    assert main([*ON_TOWN, "--upgrade-costs", "costs.csv", "--budget", "11", "--json"]) == 0
    record, stored = json.loads(capsys.readouterr().out), json.loads(STORED.read_text())
    assert record["added_capacity"] == pytest.approx([0, 0.5], rel=1e-3)
    assert record.keys() == stored.keys()
    assert record["after"].keys() == stored["after"].keys()
    for name in ("format", "version", "branch_ids", "upgrade_cost", "failed"):
        assert record[name] == stored[name]


def test_a_plan_of_version_1_reads_as_a_proven_linear_one():
    old, new = (formats.PLAN.read(STORED.with_name(f"plan_v{n}.json")) for n in (1, 2))
    assert old.keys() == new.keys()
    assert (old["model"], old["bound_proven"]) == ("linear", True)


def test_an_ac_plan_says_that_its_bound_is_unproven(capsys):
    assert main([*ON_TOWN, "--model", "ac", "--out", "out"]) == 0
    printed, record = capsys.readouterr().out, json.loads(Path("out/plan.json").read_text())
    assert ("is unproven" in printed, "No plan costs less" in printed) == (True, False)
    assert (record["model"], record["bound_proven"]) == ("ac", False)


def test_a_log_shows_progress_and_a_second_run_is_refused(capsys, monkeypatch):
    out, refused = "run[1] 10:30", []

    def plan_beside_another_run(*arguments, **options):
        with ThreadPoolExecutor(1) as other:
            refused.append(other.submit(main, [*ON_TOWN, "--out", out, "--overwrite"]).result())
        return upgrade_lines(*arguments, **options)

    monkeypatch.setattr("ldfjax.cli.plan.upgrade_lines", plan_beside_another_run)
    assert (main([*ON_TOWN, "--out", out]), refused) == (0, [2])
    log = capsys.readouterr().err
    assert all(words in log for words in ["Another run", "step 100 of 200", "lower bound"])
    assert {path.name for path in Path(out).iterdir()} == {"plan.json", "plan.png", "upgrades.csv"}


def test_scenarios_that_shed_or_fail_are_named_by_their_labels(capsys):
    ldfjax.save(town(2.0, p_max=[99, 0], q_max=0.0), "town.json", overwrite=True)
    rows = [f"[b]{n},{demand},{1.05 if n == 0 else 0.9}" for n, demand in enumerate(DEMANDS)]
    Path("days.csv").write_text("\n".join(["time,p_demand:3,v_min:2", *rows]))
    command = [*ON_TOWN, "--upgrade-cost", "80", "--shed-load", "500"]
    assert main(command) == 3
    message = capsys.readouterr().err
    assert "1 of 8 scenarios: [b]0" in message and "--drop-failed" in message
    assert main([*command, "--drop-failed"]) == 0
    printed = capsys.readouterr().out
    assert "even shedding cannot solve them: [b]0." in printed
    assert "Still shedding in: [b]7." in printed


def test_a_feeder_that_nothing_can_mend_exits_with_3(capsys):
    ldfjax.save(town(2.0, v_min=1.05, q_max=0.0), "town.json", overwrite=True)
    assert main(ON_TOWN) == 3
    assert "No solution in 8 of 8 scenarios" in capsys.readouterr().err


def test_a_feeder_without_ratings_is_told_so(capsys):
    ldfjax.save(town(2.0, flow_limit=float("inf")), "town.json", overwrite=True)
    assert main(ON_TOWN) == 0
    assert "No line has a rating" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("line,price\n2-3,1", "one headed cost"),
        ("line,cost\n3-4,1", "line 2: The feeder has no line '3-4'"),
        ("line,cost\n2-3,1\n2-3,2", "line 3: Line 2-3 has a cost already"),
        ("line,cost\n2-3,-1", "0 or more"),
        ("line,cost\n2-3,dear", "'dear' is not a number"),
    ],
)
def test_a_bad_table_of_costs_exits_with_2(text, message, capsys):
    Path("costs.csv").write_text(text)
    assert main([*ON_TOWN, "--upgrade-costs", "costs.csv"]) == 2
    assert message in capsys.readouterr().err
