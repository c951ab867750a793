"""Every command that gives a linear dispatch says what it does in AC."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli.one_line import voltage

pytestmark = pytest.mark.slow


def test_a_schedule_is_checked_with_its_batteries(run):
    command = "schedule --battery bus=2,power=0.85,energy=0.85,initial=0 --out out"
    printed = run(command, 1.0, prices=[20, 50, 80])
    assert "It breaks a limit in 1 of 3 periods" in printed
    assert f"In period 00:00, the voltage at bus 2 is {voltage(1.85):.4f} pu" in printed
    drawn = np.array([1.85, 1, 0.15])
    check = json.loads(Path("out/schedule.json").read_text())["ac_check"]
    assert_allclose(check["losses"], drawn / voltage(drawn) - drawn, atol=1e-6)
    assert pd.read_csv("out/periods.csv").ac_ok.tolist() == [False, True, True]


@pytest.mark.parametrize("outputs", ["", "--outputs p_gen"])
def test_a_sweep_is_checked_in_every_chunk(run, outputs):
    command = f"sweep --out out --chunk-size 1 --float64 {outputs}"
    printed = run(command, [1.85, 2.5, 1.89])  # the second is infeasible
    assert "It breaks a limit in 2 of 2 scenarios" in printed
    assert f"In scenario 02:00, the voltage at bus 2 is {voltage(1.89):.4f} pu" in printed
    counts = json.loads(run(f"{command} --json", [1.85, 2.5, 1.89]))["ac_check"]
    assert counts == {"checked": 2, "break_a_limit": 2, "collapsed": 0, "not_converged": 0}


@pytest.mark.parametrize("options", ["--outputs price_p", "--no-ac-check", "--model ac"])
def test_a_sweep_that_gives_no_linear_dispatch_or_declines_is_not_checked(run, options):
    assert json.loads(run(f"sweep --out out --json {options}", 1.0))["ac_check"] is None


def test_a_collapse_is_named(run):
    printed = run("sweep --out out --float64", [1.0, 6.0, 1.0], v_min=0.1)  # AC ends at 5 MW
    assert "The voltage collapses in 1 scenario: 01:00." in printed
    assert "It breaks no limit elsewhere" in printed


def test_a_current_is_held_against_its_rating(run):
    printed = run("prices", [0.5, 1.0, 0.5], flow_limit=1.02, rating_kinds=["current"])
    over = 100 * (1 / voltage(1.0) / 1.02 - 1)
    assert f"In scenario 01:00, the current in line 1-2 is {over:.3g}% over its rating" in printed


def test_a_plan_is_checked_with_its_upgrades(run):
    # The line grows to 1.5 MVA, which leaves no room for its own losses.
    printed = run("plan --upgrade-cost 1 --out out", [0.5, 1.2, 1.5], flow_limit=1.0)
    assert "It breaks a limit in 1 of 3 scenarios" in printed
    assert f"In scenario 02:00, line 1-2 carries {1.5 / voltage(1.5):.3f} MVA" in printed
    assert json.loads(Path("out/plan.json").read_text())["ac_check"]["ok"] == [True, True, False]


def test_a_batterys_reactive_power_is_shown_and_checked(run):
    # The grid sells no reactive power, so the battery covers all 0.5 MVAr, and the line loses less.
    command = "schedule --battery bus=2,power=0.1,energy=0,s_max=0.85"
    printed = run(command, 1.0, q_demand=[0, 0.5], q_min=0.0, q_max=0.0)
    assert "00:00 1.000 0.000 0.000 0.500 0.000" in " ".join(printed.split())
    assert f"no limit, and its lines lose up to {1e3 / voltage(1) - 1e3:.1f} kW" in printed
