"""The judge of three-phase optima finds the known one, and can say no. Nothing here compiles."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.phases.held import held_at
from experiments.phases.ipopt import TIGHT
from experiments.phases.random_scripts import random_script
from experiments.phases.replay import Replay, each_scenario
from experiments.phases.verdicts import Judge
from ldfjax import Status
from tests.phases.scripts import MIXED, PLAIN, loaded, written

INVERTER = dict(cost=10, p_max=2.5, s_max=3, q_min=-np.inf, q_max=np.inf)


def with_inverter(feeder, place, **limits):
    feeder = feeder.add_generator(place, **INVERTER).edit(gen_cost={"source": 50})
    return feeder.edit(**dict(v_min=0.95, v_max=1.04) | limits)


def changed(record, **fields):
    return SimpleNamespace(**vars(record) | fields)


def as_ours(scenario, found):
    assert found.ok
    settings = dict(tap=scenario.tap, capacitor_state=scenario.capacitor_state)
    return changed(found, status=Status.OK, is_global=False, **settings)


def judged(script, feeder):
    judge, (scenario,) = Judge(script, feeder), each_scenario(feeder)
    return judge, scenario, as_ours(scenario, judge.peer(scenario).solve(scenario))


@cache
def plain():
    return judged(PLAIN, with_inverter(loaded(PLAIN), "end.2"))


def test_ipopt_finds_the_reference_values():
    judge, scenario, best = plain()
    assert_allclose(
        [best.cost, best.p_gen[1], best.q_gen[1]], [26.512811, 1.628347, -0.38984], atol=1e-6
    )
    prices = [57.0688 + 0.3731j, 10, 48.7109 + 5.4094j]
    assert_allclose((best.price_p + 1j * best.price_q)[1:4], prices, atol=1e-4)
    assert_allclose((best.node_price_p + 1j * best.node_price_q)[6:9], prices, atol=1e-4)
    assert judge.verdict(scenario, best).name == "same"


@pytest.mark.parametrize("penalty", [np.inf, 20.0])
def test_ipopts_prices_are_the_slopes_of_its_cost(penalty):
    """On a centre tap and a delta, at a ceiling, a rating and an inverter's limit."""
    feeder = with_inverter(
        loaded(MIXED), ["lat.1", "plant.2.3", "house.1.2"], v_min=0.9, v_max=1.06
    )
    feeder = feeder.edit(s_max={"2": 0.8}, flow_limit={"drop": 0.02})
    judge, (scenario,) = Judge(MIXED, feeder), each_scenario(feeder)
    scenario.flow_penalty = scenario.flow_penalty.clip(max=penalty)
    scenario.s_max = scenario.s_max.clip(max=[np.inf, 3, 3, 0.04])
    peer = judge.peer(scenario)
    best = as_ours(scenario, peer.solve(scenario))
    assert judge.verdict(scenario, best).name == "same"
    slopes = dict(p_demand=best.price_p, q_demand=best.price_q, s_max=-best.s_price)
    slopes |= dict(flow_limit=-best.flow_price, v_max=best.voltage_price.clip(max=0))
    for name, slope in slopes.items():
        value = getattr(scenario, name)
        step = 1e-5 * np.nan_to_num(value, posinf=0) * np.linspace(0.5, 1, len(value))
        up, down = (
            peer.from_point(changed(scenario, **{name: value + x}), best) for x in (step, -step)
        )
        assert abs(slope).max() > 0.1
        assert (up.cost - down.cost) / 2 == pytest.approx(slope @ step, rel=1e-4), name


@pytest.mark.parametrize(
    ("expected", "names"),
    [
        ("not a power flow", ["voltage", "angle", "p_gen", "q_gen"]),
        ("misreported", ["cost"]),
        ("wrong price", ["price_p", "price_q", "node_price_p", "node_price_q", "voltage_price"]),
    ],
)
def test_an_answer_with_any_field_off_by_a_thousandth_is_refused(expected, names):
    judge, scenario, best = plain()
    for name in names:
        for factor in (0.999, 1.001):
            wrong = changed(best, **{name: factor * getattr(best, name)})
            assert judge.verdict(scenario, wrong).name == expected, (name, factor)


def test_the_optimum_of_another_problem_is_refused():
    judge, scenario, best = plain()
    for name, factor, expected in [
        ("v_max", 0.9999, "breaks a constraint"),
        ("flow_limit", 0.5, "breaks a constraint"),
        ("s_max", 0.5, "breaks a constraint"),
        ("v_max", 1.0001, "not a minimum"),
        ("v_slack", 1.0001, "not a power flow"),
        ("v_max", np.nan, "wrong about NaN"),
    ]:
        other = changed(scenario, **{name: factor * getattr(scenario, name)})
        assert judge.verdict(other, best).name == expected, (name, factor)
    assert judge.verdict(scenario, changed(best, is_global=True)).name == "called global"


def test_a_false_status_is_found_out():
    judge, scenario, best = plain()
    hopeless = changed(scenario, v_min=scenario.v_min + 0.08)
    forced = changed(scenario, p_min=np.array([-np.inf, 2.0]), s_max=np.array([np.inf, 1.0]))
    for problem, status, expected in [
        (scenario, Status.INFEASIBLE, "called infeasible"),
        (scenario, Status.LOCALLY_INFEASIBLE, "called locally infeasible"),
        (scenario, Status.NOT_CONVERGED, "unsolved, feasible"),
        (hopeless, Status.LOCALLY_INFEASIBLE, "locally infeasible"),
        (hopeless, Status.INFEASIBLE, "called infeasible"),  # there is no proof
        (forced, Status.INFEASIBLE, "infeasible"),
    ]:
        assert judge.verdict(problem, changed(best, ok=False, status=status)).name == expected


def test_ipopt_is_helped_onto_a_kink_and_a_tie_is_excused(tmp_path):
    """Above its band the load grows so fast that raising the voltage no longer pays.

    The unloaded stub has the voltage of the node that feeds it, so the two share one ceiling.
    """
    script = written(
        tmp_path,
        "Edit Load.ea vmaxpu=1.0",
        "New Line.stub bus1=end.2 bus2=stub.2 phases=1 rmatrix=[1] xmatrix=[1] cmatrix=[0]",
        "Calcvoltagebases",
    )
    feeder = with_inverter(ldfjax.load(script), "end.2")
    judge, scenario, best = judged(script, feeder.add_generator("end.1", **INVERTER | {"p_max": 0}))
    assert not judge.peer(scenario).plain(scenario, TIGHT | {"max_iter": 60}).ok
    assert best.voltage[6] * 12.47 / 3**0.5 / 7.2 == pytest.approx(1.0, abs=1e-8)

    ends = [feeder.node_ids.index(node) for node in ("end.2", "stub.2")]
    assert best.voltage_price[ends].max() < -1
    moved = best.voltage_price.copy()
    moved[ends] += [0.5, -0.5]
    assert judge.verdict(scenario, changed(best, voltage_price=moved)).name == "same where unique"
    assert (
        judge.verdict(scenario, changed(best, price_p=1.001 * best.price_p)).name == "wrong price"
    )


def test_ipopt_can_be_held_at_an_optimum_and_nowhere_else():
    judge, scenario, best = plain()
    peer = judge.peer(scenario)
    held = held_at(peer, scenario, best)
    assert held.ok
    assert_allclose(held.node_price_p, best.node_price_p, atol=1e-5)
    for name, change in [("flow_limit", -5e-4), ("v_max", -1e-5)]:
        other = peer.solve(changed(scenario, **{name: getattr(scenario, name) + change}))
        assert other.ok and other.cost == pytest.approx(best.cost, abs=0.01)
        assert not held_at(peer, scenario, other).ok, name


@pytest.mark.filterwarnings("ignore::ldfjax.InputWarning")
def test_a_floating_delta_near_resonance_is_rid_of_rounding_but_of_no_real_error(tmp_path):
    (script := tmp_path / "floating.dss").write_text(random_script(2011))
    feeder = ldfjax.load(script).with_fixed_controls()
    replay, (scenario,) = Replay(script, feeder), each_scenario(feeder)
    network, floats = replay.network(scenario), feeder.wiring.island >= 0
    voltage = replay.voltages()
    refined = network.refined(voltage, scenario.v_slack)
    assert floats.any() and np.array_equal(refined[~floats], voltage[~floats])
    assert_allclose(refined, voltage, atol=1e-5)
    assert_allclose(network.refined(voltage + 0.01j * floats, scenario.v_slack), refined, atol=1e-8)
