import json

import pytest

from ldfjax.cli.main import main
from ldfjax.files import formats
from tests.six_buses import CASES, CLEAN


def test_the_saved_feeder_is_feasible(tmp_path, capsys):
    mended = str(tmp_path / "mended.json")
    assert main(["diagnose", "case10ba"]) == 3
    assert "v_min of bus 9" in capsys.readouterr().out
    assert main(["diagnose", "case10ba", "--out", mended]) == 0
    assert main(["diagnose", mended]) == 0


def test_json_holds_all_that_version_1_did(capsys):
    assert main(["diagnose", str(CASES / "infeasible_line.m"), "--json"]) == 3
    record = json.loads(capsys.readouterr().out)
    stored = formats.DIAGNOSIS.read(CASES.parent / "diagnosis_v1.json")
    assert record.pop("moves") == [pytest.approx(move) for move in stored.pop("moves")]
    assert "line 4-5" in record["explanation"]
    assert stored.items() <= record.items()


def test_scenarios_are_named_by_their_labels(tmp_path, capsys):
    (tmp_path / "day.csv").write_text("time,q_demand:5\nnight,0.4\nnoon,0.9\nlate,0.4\n")
    assert main(["diagnose", CLEAN, "--scenarios", str(tmp_path / "day.csv")]) == 3
    assert "In scenario noon, line 4-5 must carry at least 0.800 MVA" in capsys.readouterr().out


def test_a_collapse_saves_nothing(tmp_path):
    heavy, mended = str(tmp_path / "heavy.json"), tmp_path / "mended.json"
    assert main(["edit", CLEAN, "--set", "demand_scale=1000", "--out", heavy]) == 0
    assert main(["diagnose", heavy, "--out", str(mended)]) == 3
    assert not mended.exists()


def test_a_limit_that_only_losses_break_is_found_and_mended_in_ac(tmp_path, capsys):
    # Baran and Wu's feeder falls to 0.9131 pu, and to 0.9159 without losses.
    tight, mended = str(tmp_path / "tight.json"), str(tmp_path / "mended.json")
    assert main(["edit", "case33bw", "--set", "v_min:18=0.915", "--out", tight]) == 0
    assert main(["diagnose", tight]) == 0
    capsys.readouterr()
    assert main(["diagnose", tight, "--model", "ac", "--json", "--out", mended]) == 0
    record = json.loads(capsys.readouterr().out)
    [move] = record["moves"]
    assert (record["model"], move["label"]) == ("ac", 18)
    assert move["needed"] == pytest.approx(0.91309, abs=1e-5)
    assert main(["diagnose", mended, "--model", "ac"]) == 0
