"""The experiments on reading and on the gap to AC, at their smallest."""

import json

import pytest

pytest.importorskip("pandapower")

from experiments import accuracy, reading


def test_the_gap_to_ac_on_case33bw_is_what_pandapower_finds(capsys):
    accuracy.main(["feeders", "--only", "case33bw"])
    cells = [cell.strip() for cell in capsys.readouterr().out.splitlines()[-1].split("|")]
    assert cells[3:6] + cells[7:9] == ["202.7", "0.913", "0.0028", "7.6%", "13.6%"]


def test_every_format_is_measured(tmp_path):
    reading.main(["--buses", "20", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "reading.json").read_text())
    assert [row["format"] for row in results] == [".m", ".mat", "saved", "pandapower"]
    assert all(row["peak_bytes"] > row["file_bytes"] for row in results)
