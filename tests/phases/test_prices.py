"""The parts of three-phase prices, their tables and files, and `ldfjax prices`."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.phases.opendss import OpenDSS
from ldfjax import InputError, pricing
from ldfjax.cli.main import main
from ldfjax.files import formats
from ldfjax.io import results
from tests.pair import pair
from tests.phases.inverter import COST, END, OPTIONS, with_inverter
from tests.phases.scripts import INPUTS, MIXED, PLAIN, SUBURB, loaded

FEEDER = with_inverter()
PARTS = "energy", "loss", "congestion", "voltage"
STORED = INPUTS.parent / "three-phase-results-v1"


def parts_of(feeder, per="node"):
    solution = ldfjax.solve(feeder)
    return solution, ldfjax.price_components(feeder, solution, per=per)


@pytest.mark.slow
def test_each_kind_of_limit_has_its_own_part():
    solution, parts = parts_of(FEEDER)
    assert_allclose(sum(parts.p), solution.node_price_p, atol=1e-6)
    assert_allclose(sum(parts.q), solution.node_price_q, atol=1e-6)
    assert_allclose(parts.p.energy, 50)
    binding = pricing.binding_limits(FEEDER, solution)
    assert np.array(FEEDER.node_ids)[binding.voltages].tolist() == ["end.2"]

    solution, parts = parts_of(FEEDER.edit(v_min=0.8, v_max=1.2), "load")
    assert_allclose(sum(parts.p), solution.price_p, atol=1e-6)
    assert_allclose(parts.voltage, 0, atol=1e-6)
    assert parts.p.congestion[FEEDER.load_ids.index("eb")] < -30
    with pytest.raises(InputError, match="prices by bus"):
        ldfjax.price_components(pair(), None, per="load")


def test_the_command_gives_the_prices_of_ipopt(tmp_path, capsys):
    assert main(["prices", str(PLAIN), *OPTIONS, "--bus", "END.3", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    rows = [line.split() for line in printed.splitlines()]
    assert ["=", "Price", "57.07", "10.00", "48.71", "0.37", "0.00", "5.41"] in rows
    assert ["roof", "end.2", "1628.3", "2500.0", "-389.8"] in rows
    assert "not proven global" in printed and "not unique" not in printed

    nodes = pd.read_csv(tmp_path / "nodes.csv").query("bus == 'end'")
    assert_allclose(nodes.price_p_per_mwh + 1j * nodes.price_q_per_mvarh, END, atol=1e-4)
    loads = pd.read_csv(tmp_path / "loads.csv", index_col="load").loc[["ea", "eb", "ec"]]
    assert_allclose(sum(loads[f"price_p_{x}_per_mwh"] for x in PARTS), np.real(END), atol=1e-4)
    record, kept = (
        formats.THREE_PHASE_RESULTS.read(x / "results.json") for x in (tmp_path, STORED)
    )
    assert record.keys() >= kept.keys()
    assert_allclose([record["cost"], kept["cost"]], COST, rtol=1e-7)
    for path in STORED.glob("*.csv"):
        assert {*pd.read_csv(path)} <= {*pd.read_csv(tmp_path / path.name)}
    assert (tmp_path / "prices.png").stat().st_size > 10_000


def test_a_plant_that_just_reaches_the_ceiling_has_no_unique_price(capsys):
    """Its price may then be anything from its own cost to what the power is worth to the grid."""
    at_one_power_factor = FEEDER.edit(q_min={"roof": 0.0}, q_max={"roof": 0.0})
    output = float(ldfjax.solve(at_one_power_factor).p_gen[1])
    changes = [x for name in ("q_min", "q_max") for x in ("--set", f"{name}:roof=0")]
    command = ["prices", str(PLAIN), *OPTIONS, *changes, "--set", f"p_max:roof={output!r}"]
    assert main([*command, "--json"]) == 0
    assert not json.loads(capsys.readouterr().out)["unique"][FEEDER.node_ids.index("end.2")]


def test_an_infeasible_script_is_diagnosed(capsys):
    assert main(["prices", str(PLAIN), *OPTIONS, "--rating", "l3=0.1"]) == 3
    assert "line.l3 (from bus mid to bus spur)" in capsys.readouterr().err
    soft = "--soft-limits", "flow=100"
    assert main(["prices", str(PLAIN), *OPTIONS, "--rating", "l3=0.1", *soft]) == 0
    assert "Line.l3 is 0.15" in capsys.readouterr().out


@pytest.mark.slow
def test_a_day_of_the_stock_feeder_at_the_taps_of_its_controls(tmp_path, capsys):
    assert main(["prices", "suburb", "--shapes", "--out", str(tmp_path)]) == 0
    assert "off to on" in capsys.readouterr().out
    record = formats.THREE_PHASE_RESULTS.read(tmp_path / "results.json")
    judge = OpenDSS(SUBURB, loaded(SUBURB))
    judge.run("set mode=daily stepsize=1h number=1")
    is_curtailed = np.abs(record["voltage_price"]).max(axis=1) > 1e-3
    for hour, curtailed in enumerate(is_curtailed):
        judge.set_controls(record["tap"][hour], record["capacitor_state"][hour])
        judge.solve()
        assert not judge.would_act()
        assert curtailed == (abs(judge.voltages()).max() > 1.05)
        if not curtailed:
            assert_allclose(record["voltage"][hour], abs(judge.voltages()), atol=1e-6)
    assert is_curtailed.any() and np.max(record["voltage"]) < 1.05 + 1e-8


def test_results_of_one_kind_replace_the_other_but_no_file_of_the_user(tmp_path):
    (tmp_path / "loads.csv").write_text("the user's own")
    (tmp_path / "results.json").write_bytes(
        (STORED.parent / "results_v3/results.json").read_bytes()
    )
    assert "loads.csv" not in results.replaced(results.FILES, tmp_path)
    (tmp_path / "buses.csv").write_text("of those results")
    solution, parts = parts_of(FEEDER)
    ldfjax.save_results(FEEDER, solution, tmp_path, components=parts, overwrite=True)
    assert not (tmp_path / "buses.csv").exists()
    assert "nodes.csv" in results.replaced(results.FILES, tmp_path)

    frames = ldfjax.to_frames(FEEDER, solution)
    assert_allclose(frames.lines.loc["line.l2", "current_2_a"], solution.current[1, 1])
    with pytest.raises(InputError, match="parts given for it"):
        ldfjax.to_frames(FEEDER, solution, load_components=parts)


def test_edit_sets_numbers_by_label_and_holds_a_tap_that_is_set(tmp_path):
    settings = "tap:RB=1.0125", "v_min:lat=0.9", "p_demand:farm [kW]=300", "demand_scale=2"
    options = [x for setting in settings for x in ("--set", setting)]
    out = tmp_path / "new.json"
    assert main(["edit", str(MIXED), *options, "--rating", "l2=3", "--out", str(out)]) == 0
    old, new = loaded(MIXED), ldfjax.load(out)
    assert np.array(new.node_ids)[new.v_min == 0.9].tolist() == ["lat.1", "lat.3"]
    assert_allclose(new.p_demand[:3], [3.0, 0.5, 0.6])
    assert new.flow_limit[new.branch_ids.index("line.l2")] == 3
    assert new.tap[new.transformer_ids.index("transformer.rb")] == 1.0125
    assert new.wiring == old.with_fixed_controls("rb").wiring
