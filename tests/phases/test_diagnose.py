"""`diagnose` on three phases. OpenDSS says what each limit is asked for."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.phases.opendss import OpenDSS
from ldfjax import InputWarning
from ldfjax.cli.main import main
from tests.phases.inverter import with_inverter
from tests.phases.scripts import PLAIN, loaded

FEEDER = with_inverter().edit(p_max={"roof": 0.0}, q_min={"roof": 0.0}, q_max={"roof": 0.0})


def needs(diagnosis):
    return {(move.field, move.label): move.needed for move in diagnosis.moves}


def in_opendss(mw=0.0, mvar=0.0):
    """The voltages, the source's MW and MVAr at its EMF, and the amperes of l2's fullest phase."""
    judge = OpenDSS(PLAIN, loaded(PLAIN))
    judge.run(
        f"new generator.roof bus1=end.2 phases=1 kv=7.2 kw={1e3 * mw} kvar={1e3 * mvar} "
        "vminpu=0.5 vmaxpu=1.5"
    )
    judge.solve()
    judge.circuit.SetActiveElement("vsource.source")
    current = -judge.circuit.ActiveCktElement.Currents.view(complex)[:3]
    emf = 1.02 * 12.47 / np.sqrt(3) * np.exp(-2j * np.pi / 3 * np.arange(3))
    judge.circuit.SetActiveElement("line.l2")
    amperes = abs(judge.circuit.ActiveCktElement.Currents.view(complex)).max()
    voltages = dict(zip(FEEDER.node_ids, abs(judge.voltages()), strict=True))
    return voltages, emf @ current.conj() / 1e3, amperes


@pytest.mark.slow
def test_with_no_freedom_each_limit_moves_to_the_power_flow():
    feeder = FEEDER.edit(
        p_max={"source": 1.5}, q_min={"source": 0.9}, s_max={"source": 1.0},
        flow_limit={"l2": 1.5}, v_min={"end.1": 0.98}, v_max={"end.2": 1.02},
    )  # fmt: skip
    voltages, supplied, amperes = in_opendss()
    diagnosis = ldfjax.diagnose(feeder)
    assert needs(diagnosis) == pytest.approx(
        {
            ("p_max", "source"): supplied.real,
            ("q_min", "source"): supplied.imag,
            ("s_max", "source"): abs(supplied),
            ("flow_limit", "line.l2"): np.sqrt(3) * 12.47 * amperes / 1e3,
            ("v_min", "end.1"): voltages["end.1"],
            ("v_max", "end.2"): voltages["end.2"],
        },
        rel=1e-6,
    )
    assert ldfjax.solve(diagnosis.apply()).ok
    text = str(diagnosis)
    assert "line.l2 (from bus mid to bus end)" in text and "at node end.1 falls to 0.9777" in text
    assert "not proven" in text and "nfeasible" not in text


def test_a_generator_helps_as_far_as_it_can():
    """Phase 2 is too high, and the inverter can absorb 0.1 MVAr. The source is 0.3 MW short."""
    absorbing = FEEDER.edit(q_min={"roof": -0.1}, v_max={"end.2": 1.01})
    expected = {("v_max", "end.2"): in_opendss(mvar=-0.1)[0]["end.2"]}
    assert needs(ldfjax.diagnose(absorbing)) == pytest.approx(expected, rel=1e-6)
    short = FEEDER.edit(p_max={"source": 1.0, "roof": 0.4})
    expected = {("p_max", "source"): in_opendss(mw=0.4)[1].real}
    assert needs(ldfjax.diagnose(short)) == pytest.approx(expected, rel=1e-6)


def test_a_generator_that_contradicts_itself_and_limits_that_are_soft():
    feeder = FEEDER.edit(
        p_min={"roof": 0.3}, p_max={"roof": 0.3}, q_max={"roof": -0.4}, q_min={"roof": -0.4},
        s_max={"roof": 0.2}, v_min=1.03, flow_limit=0.1,
    )  # fmt: skip
    diagnosis = ldfjax.diagnose(feeder.with_soft_limits(voltage=1e3, flow=1e2))
    assert needs(diagnosis) == pytest.approx({("s_max", "roof"): 0.5})
    assert ldfjax.solve(diagnosis.apply()).ok and ldfjax.diagnose(FEEDER).feasible


def test_a_rating_of_zero():
    expected = {("flow_limit", "line.l2"): np.sqrt(3) * 12.47 * in_opendss()[2] / 1e3}
    assert needs(ldfjax.diagnose(FEEDER.edit(flow_limit={"l2": 0.0}))) == pytest.approx(expected)


def test_kilowatts_read_as_megawatts_collapse():
    diagnosis = ldfjax.diagnose(FEEDER.edit(p_min={"roof": -300.0}, p_max={"roof": -300.0},
                                            s_max={"roof": np.inf}))  # fmt: skip
    assert not diagnosis.mendable and "node end.2 collapses" in str(diagnosis)
    with pytest.warns(InputWarning, match="collapses"):
        assert ldfjax.solve(diagnosis.apply()).ok


def test_the_command_names_the_scenarios_and_draws_the_worst(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ldfjax.save(FEEDER, "plain.json")
    (tmp_path / "day.csv").write_text("name,demand_scale\nnight,0.5\nevening,1\nlate,0.4\n")
    command = ["diagnose", "plain.json", "--set", "v_min:end=0.98"]
    assert main([*command, "--scenarios", "day.csv", "--json", "--figure", "worst.png"]) == 3
    record = json.loads(capsys.readouterr().out)
    [move] = record["moves"]
    assert (move["scenario"], move["label"], record["tap"]) == ("evening", "end.1", [])
    assert_allclose(move["needed"], in_opendss()[0]["end.1"], rtol=1e-6)
    assert (tmp_path / "worst.png").stat().st_size > 10_000

    assert main([*command, "--out", "mended.json"]) == 0
    assert "Voltages at fault, by phase" in capsys.readouterr().out
    assert ldfjax.load("mended.json").v_min[FEEDER.node_ids.index("end.1")] == 0.977
