"""Three-phase optima against IPOPT, and replayed in OpenDSS."""

import numpy as np
import pytest

import ldfjax
from experiments.phases import optimum
from experiments.phases.cases import MARKETS, scenarios, solar_case
from experiments.phases.replay import each_scenario
from experiments.phases.verdicts import HELD, OPTIMA, Judge, each_answer
from experiments.reliability import __main__ as campaign
from experiments.reliability import three_phases
from experiments.reliability.instances import PARTS
from experiments.reliability.phase_traps import TRAPS
from ldfjax.layer.three_phase.opf.problem import loosened
from ldfjax.layer.three_phase.opf.system import system_of
from tests.phases.scripts import MIXED, loaded, written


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


def test_a_ceiling_keeps_clear_of_a_jump_only_where_that_load_is(tmp_path):
    """A ceiling can be so dear that moving it by 1e-8 pu shows in the prices."""
    feeder = ldfjax.load(written(tmp_path, "Edit Load.ea model=3 vmaxpu=1.04"))
    ceiling = 1.04 * 7.2 / (12.47 / 3**0.5)
    feeder = feeder.edit(v_max=ceiling)
    batch = feeder.replace(**{name: x[None] for name, x in feeder.numbers().items()})
    moved = loosened(system_of(feeder.wiring), batch, np.ones((1, 1)), 0.0)["v_max"][0] - ceiling
    assert [feeder.node_ids[node] for node in np.flatnonzero(moved)] == ["end.1"]
    assert moved.min() == pytest.approx(-1e-8)


@pytest.mark.slow
def test_where_many_dispatches_are_optimal_a_price_lies_between_the_costs_two_slopes():
    """Two free inverters share a neutral at its rating, and IPOPT divides it otherwise."""
    feeder, judge, *_ = three_phases.draw(20270302, PARTS["three-phases"], 30)
    scenario, ours = each_scenario(feeder)[1], each_answer(ldfjax.solve(feeder))[1]
    assert judge.verdict(scenario, ours, "near").name == HELD

    node, step = feeder.node_ids.index("b9.1"), 1e-5
    drawn = np.array([-step, 0.0, step])[:, None]
    probed = feeder.select(1).add_generator(
        "b9.1", cost=0.0, p_min=-drawn, p_max=-drawn, q_min=0.0, q_max=0.0
    )
    left, right = np.diff(ldfjax.solve(probed).cost) / step
    assert right + 0.01 < ours.node_price_p[node] < left - 0.01

    ours.node_price_p = ours.node_price_p + 0.01 * (np.arange(len(feeder.node_ids)) == node)
    assert judge.verdict(scenario, ours, "near").name == "wrong price"
