"""`ldfjax flow`."""

import json

import pandas as pd
from numpy.testing import assert_allclose

import ldfjax
from experiments.phases.opendss import OpenDSS
from ldfjax.cli.main import main
from ldfjax.files import formats
from ldfjax.layer import flow_overview
from ldfjax.network.outline import Outline
from tests.phases.scripts import INPUTS, MIXED, SUBURB, loaded, written


def test_a_day_of_the_stock_feeder_in_chunks(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(flow_overview, "_CHUNK_NODES", 10 * 172)
    assert main(["flow", "suburb", "--shapes", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    judge = OpenDSS(SUBURB, loaded(SUBURB))
    voltages = pd.read_csv(tmp_path / "voltages.csv")
    settings = pd.read_csv(tmp_path / "settings.csv").groupby("scenario").setting.apply(list)
    losses = pd.read_csv(tmp_path / "scenarios.csv")["losses [MW]"]
    judge.run("set mode=daily stepsize=1h number=1")
    for hour, (label, rows) in enumerate(voltages.groupby("scenario")):
        judge.set_controls(settings[label][:-1], settings[label][-1:])
        judge.solve()
        assert_allclose(rows["voltage [pu]"], abs(judge.voltages()), atol=1e-8)
        assert_allclose(losses[hour], judge.circuit.Losses[0] / 1e6, rtol=1e-6)
    assert hour == 23
    for _, column in voltages.groupby("phase")["voltage [pu]"]:
        assert f"{column.min():.4f}" in printed and f"{column.max():.4f}" in printed
    assert "off to on" in printed and "No branch is overloaded" in printed
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("profile.png", "feeder.png"))


def test_a_centre_tap_counts_with_the_phase_that_feeds_it():
    feeder = loaded(MIXED)
    phases = dict(zip(feeder.node_ids, Outline.of(feeder).node_phase, strict=True))
    assert [phases[node] for node in ("regout.2", "lat.1", "svc.1", "house.2")] == [2, 1, 3, 3]


def test_a_balanced_feeder_with_an_overload(tmp_path, capsys):
    ldfjax.save(ldfjax.load("case33bw").edit(flow_limit={"1-2": 4.0}), tmp_path / "tight.json")
    assert main(["flow", str(tmp_path / "tight.json"), "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out  # Baran and Wu's figures: 3.918 MW and 2.435 MVAr flow in
    assert "202.7 kW" in printed and "0.9131" in printed and "115.3" in printed
    assert len(pd.read_csv(tmp_path / "out" / "branches.csv")) == 32


def test_json_and_a_scenario_that_fails(tmp_path, capsys):
    (tmp_path / "levels.csv").write_text("name,demand_scale\nusual,1\nhuge,9\n")
    assert main(["flow", "case33bw", "--scenarios", str(tmp_path / "levels.csv"), "--json"]) == 1
    printed = capsys.readouterr()
    found, kept = json.loads(printed.out), formats.FLOW.read(INPUTS.parent / "flow-v1.json")
    assert found["status"] == ["ok", "collapsed"] and found["losses"][1] is None
    assert_allclose(found["losses"][0], 0.2027, atol=1e-4)
    assert found.keys() == kept.keys()
    assert "No solution in 1 of 2 scenarios: huge" in printed.err


def test_what_a_script_names_is_never_replaced(tmp_path, capsys):
    (tmp_path / "voltages.csv").write_text("sub,1,2\n")
    script = written(tmp_path, "Buscoords voltages.csv")
    assert main(["flow", str(script), "--out", str(tmp_path), "--overwrite"]) == 2
    assert "is an input of this command" in capsys.readouterr().err
