"""Three-phase optima against IPOPT, and replayed in OpenDSS."""

import numpy as np
import pytest

import ldfjax
from experiments.phases import optimum
from experiments.phases.cases import MARKETS, scenarios, solar_case
from experiments.phases.replay import each_scenario
from experiments.phases.verdicts import OPTIMA, Judge, each_answer
from experiments.reliability import __main__ as campaign
from experiments.reliability.phase_traps import TRAPS
from tests.phases.scripts import MIXED, loaded


def test_solar_at_the_ceiling_in_every_market():
    """With regulators, a centre tap, and loads whose curves have kinks and jumps."""
    case = solar_case(loaded(MIXED), inverters=6)
    judge, binds = Judge(MIXED, case), []
    for market in MARKETS:
        batch = scenarios(case, 4, market=market)
        for scenario, ours in zip(
            each_scenario(batch), each_answer(ldfjax.solve(batch)), strict=True
        ):
            assert judge.verdict(scenario, ours).name in OPTIMA, market
            binds.append([-ours.voltage_price.min(), ours.flow_price.max(), ours.s_price.max()])
    assert (np.max(binds, axis=0) > 0.1).all()


@pytest.mark.slow
def test_the_comparison_passes_on_a_seeded_script(capsys):
    assert (
        optimum.main(
            ["--random", "1", "--scenarios", "20", "--compared", "20", "--markets", "ordinary"]
        )
        == 0
    )
    assert "| random, taps |" in capsys.readouterr().out


@pytest.mark.slow
def test_every_trap_is_survived_on_a_floating_delta(tmp_path, capsys):
    groups = [str(2 * turn) for turn in range(len(TRAPS))]
    options = [
        "--part",
        "three-phases",
        "--seed",
        "1",
        "--size",
        "4",
        "--smoothed",
        "1",
        "--by-trap",
        "--faults",
    ]
    status = campaign.main([*options, str(tmp_path), "--group", *groups])
    printed = capsys.readouterr()
    assert status == 0, printed.err
    assert all(f"| three-phases: {trap} | 4 |" in printed.out for trap in TRAPS)
