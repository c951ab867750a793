import json

import numpy as np
import pytest

import ldfjax
from ldfjax.cli.main import main
from tests.cli.one_line import LINE

SOFT = "--soft-limits voltage=1e4,flow=1e3"
DEMANDS = [0.5, 2.0, 1.5]


@pytest.mark.parametrize(
    ("command", "noun"),
    [
        ("prices", "scenario"),
        ("sweep --out out --float64 --outputs price_p", "scenario"),
        ("schedule --battery bus=1,power=0.85,energy=0.85", "period"),
    ],
)
def test_the_worst_violations_are_named(run, command, noun):
    printed = run(f"{command} {SOFT}", DEMANDS, flow_limit=1.0)
    assert f"Soft limits are broken in 2 of 3 {noun}s" in printed
    assert f"In {noun} 01:00, line 1-2 is 1 MVA over its rating." in printed
    assert f"bus 2 is {0.9 - np.sqrt(0.8):.3g} pu beyond its limit." in printed


def test_limits_that_hold_cost_nothing(run):
    assert "No soft limit is broken." in run(f"prices {SOFT}", 0.5, flow_limit=1.0)
    record = json.loads(run(f"prices {SOFT} --json", 0.5, flow_limit=1.0))
    assert record["cost"] == pytest.approx([25] * 3)


def test_edit_saves_the_prices(tmp_path):
    ldfjax.save(LINE, old := tmp_path / "old.json")
    assert main(["edit", str(old), "--soft-limits=flow=7", "--out", f"{tmp_path}/new.json"]) == 0
    feeder = ldfjax.load(tmp_path / "new.json")
    assert feeder.flow_penalty == 7 and np.isinf(feeder.voltage_penalty).all()


@pytest.mark.parametrize("text", ["1e4", "volt=1", "flow=0", "flow=1,flow=2", "flow=1,000"])
def test_a_bad_price_is_refused(text, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["prices", "case33bw", "--soft-limits", text])
    assert "--soft-limits" in capsys.readouterr().err.splitlines()[-1]


def test_an_ac_sweep_without_a_dispatch_is_infeasible_even_if_unproven(tmp_path):
    ldfjax.save(LINE, line := tmp_path / "line.json")
    (table := tmp_path / "day.csv").write_text("scenario,p_demand:2\na,1.85\nb,1.86\nc,1.87\n")
    for command in (["prices"], ["sweep", "--float64", "--out", str(tmp_path / "out")]):
        assert main([*command, str(line), "--scenarios", str(table), "--model", "ac"]) == 3
