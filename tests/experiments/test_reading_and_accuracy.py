"""The experiments on reading and on the gap to AC, at their smallest."""

import json

import pytest

pytest.importorskip("pandapower")

from experiments import accuracy, reading


def test_adding_losses_closes_the_gap_to_ac_on_case33bw(tmp_path):
    accuracy.main(["--feeders", "case33bw", "--out", str(tmp_path)])
    result = json.loads((tmp_path / "accuracy.json").read_text())["case33bw"]
    assert result["loss_share"] == pytest.approx(100 * 0.2027 / 3.715, rel=1e-3)  # as published
    for measure, gap in result["linear"].items():
        assert result["with_losses"][measure] < gap / 100


def test_every_format_is_measured(tmp_path):
    reading.main(["--buses", "20", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "reading.json").read_text())
    assert [row["format"] for row in results] == [".m", ".mat", "saved", "pandapower"]
    assert all(row["peak_bytes"] > row["file_bytes"] for row in results)
