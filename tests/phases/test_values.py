"""Three-phase power flows against OpenDSS, the balanced model and closed forms."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ldfjax
from experiments.phases import __main__ as experiment
from experiments.phases.opendss import OpenDSS, phasors
from experiments.phases.random_scripts import random_script
from ldfjax import InputError, InputWarning, Status
from tests.phases.scripts import MIXED, PLAIN, loaded, written

LEVELS = np.array([1.0, 0.0, 0.3, 1.4, 2.5, 6.0, 0.6, 0.8, 1.2])[:, None]


def at_levels(feeder, levels=LEVELS):
    return feeder.replace(p_demand=levels * feeder.p_demand, q_demand=levels * feeder.q_demand)


def one(states, index):
    return jax.tree.map(lambda array: array[index], states)


@pytest.fixture(scope="module")
def mixed():
    return loaded(MIXED), jax.device_get(ldfjax.power_flow(at_levels(loaded(MIXED))))


def test_the_reference_values(mixed):
    feeder, states = mixed
    nodes = [
        feeder.node_ids.index(x) for x in ("plant.1", "plant.2", "plant.3", "house.1", "house.2")
    ]
    assert_allclose(
        states.voltage[0, nodes], [0.991950, 1.016940, 1.014022, 0.967337, 0.985868], atol=1e-6
    )
    assert_allclose(
        states.angle[0, nodes], [-34.8252, -154.3078, 87.6566, 87.2231, -92.4925], atol=1e-4
    )
    assert_allclose((states.tap[0, 1:4] - 1) / 0.00625, [14, 6, 6])


@pytest.mark.parametrize("index", range(6))
def test_controls_and_voltages_follow_opendss_at_any_demand(mixed, index):
    """At six times the demand the loads are far below their bands."""
    (feeder, states), judge = mixed, OpenDSS(MIXED, mixed[0])
    scenario, state = at_levels(feeder).select(index), one(states, index)
    judge.set_demand(np.asarray(scenario.p_demand), np.asarray(scenario.q_demand))
    judge.solve()
    assert_allclose(state.tap[1:4], list(judge.taps().values()))
    assert_allclose(phasors(state), judge.voltages(), atol=1e-8)


def test_every_output_is_opendsss(mixed):
    feeder, state = mixed[0], one(mixed[1], 0)
    circuit = OpenDSS(MIXED, feeder).circuit
    element = circuit.ActiveCktElement
    for at, label in enumerate(feeder.branch_ids):
        circuit.SetActiveElement(label)
        amps = abs(element.Currents.view(complex)).reshape(element.NumTerminals, -1)
        power = element.Powers.view(complex).reshape(amps.shape) / 1e3
        rated = amps[: 2 if label in feeder.line_ids else 1, : element.NumPhases]
        assert_allclose(state.current[at, : amps.shape[1]], amps[0], rtol=1e-7, atol=1e-5)
        assert not state.current[at, amps.shape[1] :].any()
        assert_allclose(state.p_flow[at] + 1j * state.q_flow[at], power[0].sum(), atol=1e-7)
        assert_allclose(state.p_loss[at] + 1j * state.q_loss[at], power.sum(), atol=1e-7)
        assert_allclose(state.loading[at], rated.max() / element.NormalAmps, rtol=1e-6)
    for at, label in enumerate(feeder.load_ids):
        circuit.SetActiveElement(f"load.{label}")
        drawn = element.Powers.view(complex).sum() / 1e3
        assert_allclose(state.p_load[at] + 1j * state.q_load[at], drawn, atol=1e-8)
    circuit.SetActiveBus("plant")
    _, positive, negative = circuit.ActiveBus.SeqVoltages
    assert_allclose(state.unbalance[feeder.bus_ids.index("plant")], negative / positive, rtol=1e-6)
    assert state.unbalance[feeder.bus_ids.index("lat")] == 0
    assert_allclose(state.losses, circuit.Losses[0] / 1e6, rtol=1e-6)
    assert_allclose(state.p_gen[0] - state.other_losses, -circuit.TotalPower[0] / 1e3, rtol=1e-7)


def test_violations(mixed):
    feeder, state = mixed[0], one(mixed[1], 4)
    excess = np.maximum(0.95 - state.voltage, state.voltage - 1.05).clip(0)
    assert excess.any() and state.flow_violation.any()
    assert_allclose(state.voltage_violation, excess, atol=1e-14)
    assert_allclose(
        state.flow_violation, (state.loading - 1).clip(0) * feeder.flow_limit, atol=1e-12
    )
    assert_allclose(feeder.flow_limit[0], 3**0.5 * 12.47 * 0.2)


def test_held_controls_stay_and_the_others_act(mixed):
    feeder, free = mixed
    held = at_levels(feeder.with_fixed_controls(["RA", "transformer.rb"]).edit(tap={"ra": 1.013}))
    states = jax.device_get(ldfjax.power_flow(held))
    assert_array_equal(states.tap[:, 1:3], np.tile(held.tap[1:3], (len(LEVELS), 1)))
    assert np.ptp(states.tap[:, 3]) > 0.05 and np.ptp(free.tap[:, 1]) > 0.05
    assert OpenDSS(MIXED, feeder).replay(held.select(2), one(states, 2)) < 1e-8
    with pytest.raises(
        InputError, match=r"No control acts on 'sub'\. Controls act on transformer.ra"
    ):
        feeder.with_fixed_controls("sub")


def test_the_judge_leaves_voltages_that_are_no_solution(mixed):
    feeder, state = mixed[0], one(mixed[1], 0)
    wrong = dataclasses.replace(state, voltage=state.voltage * 1.001)
    assert OpenDSS(MIXED, feeder).replay(feeder, wrong, from_ours=True) > 1e-3


def test_a_scenario_does_not_depend_on_its_neighbours(mixed, monkeypatch):
    monkeypatch.setattr("ldfjax.layer.three_phase.state._BLOCK_NUMBERS", 1)  # blocks of eight
    (feeder, states), order = mixed, np.arange(19)[::-1] % len(LEVELS)
    shuffled = ldfjax.power_flow(ldfjax.Scenarios.of(at_levels(feeder, LEVELS[order])))
    assert_array_equal(shuffled.voltage, states.voltage[order])
    for name, value in vars(shuffled).items():
        assert_allclose(value, getattr(states, name)[order], atol=1e-9, err_msg=name)


def test_a_balanced_feeder_is_the_ac_model(tmp_path):
    line = "r1={0} x1={1} r0={0} x0={1} c1=0 c0=0".format
    script = written(
        tmp_path,
        "New Circuit.even bus1=1 basekv=10 pu=1.02 r1=0 x1=1e-7 r0=0 x0=1e-7",
        f"New Line.a bus1=1 bus2=2 {line(2, 3)}",
        f"New Line.b bus1=2 bus2=3 {line(4, 1)}",
        "New Load.two bus1=2 kv=10 kw=900 kvar=300 conn=delta vminpu=0.5",
        "New Load.three bus1=3 kv=10 kw=1200 kvar=200 model=5 vminpu=0.5",
        base=None,
    )
    with pytest.warns(InputWarning, match="gives 3 buses no voltage base"):
        feeder = ldfjax.load(script).add_generator("3", cost=0, p_max=0.4, q_per_p=0.25)
    numbers = dict(p_demand=[0, 0.9, 1.2], q_demand=[0, 0.3, 0.2], r=[0.02, 0.04], x=[0.03, 0.01])
    numbers |= dict(const_i_p=[0, 0, 1], const_i_q=[0, 0, 1], v_slack=1.02, gen_cost=1.0)
    ends = dict(branch_from=[1, 2], branch_to=[2, 3], gen_bus=[1, 3])
    balanced = ldfjax.Feeder.build(bus_ids=[1, 2, 3], slack_bus=1, **ends, **numbers)
    found, expected = ldfjax.power_flow(feeder), ldfjax.power_flow(balanced, 0.4, 0.1)
    assert_allclose(found.voltage, np.repeat(expected.voltage, 3), atol=1e-8)
    for name in ("p_flow", "q_flow", "p_loss", "losses", "p_gen", "q_gen"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)


def test_collapse_and_impossible_numbers_fail_alone():
    """A constant power P behind z from E has a solution up to E² / (2 (|z| + r))."""
    plain = loaded(PLAIN).replace(p_demand=0.0, q_demand=0.0)
    feeder = plain.add_generator("sub.1", cost=0, p_min=-np.inf, p_max=0.0)
    z, emf = (2 * (0.05 + 0.4j) + (0.1 + 0.8j)) / 3, 1.02 * 12.47 / 3**0.5
    most = emf**2 / (2 * (abs(z) + z.real))
    p_gen = np.outer([-0.5, -0.999, -1.001, -3, np.nan, -0.5], [0, most])
    states = ldfjax.power_flow(feeder.replace(v_slack=[1.02] * 5 + [-1]), p_gen)
    assert states.status.tolist() == [Status.OK] * 2 + [Status.COLLAPSED] * 2 + [Status.INVALID] * 2
    middle = emf**2 / 2 + z.real * p_gen[:2, 1]
    high = np.sqrt(middle + np.sqrt(middle**2 - abs(z * p_gen[:2, 1]) ** 2))
    assert_allclose(
        states.voltage[:2, 0], high / emf * 1.02, rtol=1e-4
    )  # the lines' charging aside
    assert np.isnan(states.voltage[2:]).all() and np.isnan(states.tap[2:]).all()


AWKWARD = (
    # A neutral that only loads hold, and a three-phase delta regulator with a remote bus
    *(f"New Load.star{k} bus1=mid.{k}.4 phases=1 kv=7.2 kw={40 * k} model=2" for k in (1, 2, 3)),
    "New Transformer.dd buses=[mid d] conns=[delta delta] kvs=[12.47 12.47] kvas=[900 900] xhl=1",
    "New Line.d bus1=d bus2=far linecode=trunk length=9 units=km",
    "New Load.far bus1=far conn=delta kv=12.47 kw=700 model=8 zipv=[.2 .3 .5 .1 .1 .8 .97]",
    "New RegControl.dd transformer=dd winding=2 vreg=124 band=1.5 ptratio=104 bus=far.1.2",
    # One with its taps on the other winding, whose target is above its ceiling
    "New Transformer.up buses=[mid up] conns=[wye delta] kvs=[12.47 4.16] kvas=[900 900] xhl=3",
    "New Load.up bus1=up conn=delta kv=4.16 kw=300",
    "New RegControl.up transformer=up winding=2 tapwinding=1 vreg=125 band=2 ptratio=34.67 r=2 x=1",
    # A loop, a line with an open wire, a dead end, and an autotransformer
    "New Line.tie bus1=sub bus2=end linecode=trunk length=7 units=km",
    "New Line.broken bus1=mid bus2=end linecode=trunk length=3 units=km",
    "Open Line.broken 1 2",
    "New Line.off bus1=end bus2=dead switch=yes",
    "New Load.dead bus1=dead kv=12.47 kw=50",
    "New SwtControl.off switchedobj=line.off action=open",
    "New Fuse.f line.l1 1",
    "New AutoTrans.a buses=[end low] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900] xhx=4",
    "New Load.low bus1=low kv=4.16 kw=200",
    "New Capacitor.pf bus1=end kv=12.47 kvar=300 states=[0]",
    "New CapControl.pf capacitor=pf element=line.l1 type=pf onsetting=0.97 offsetting=-0.97",
    "New Capacitor.steps bus1=mid kv=12.47 kvar=300 numsteps=3 conn=delta states=[1 1 0]",
    "Set voltagebases=[12.47 4.16] loadmult=0.9",
    "Calcvoltagebases",
)


def test_awkward_connections(tmp_path):
    with pytest.raises(ldfjax.InputError, match=r"no closed path feeds \(dead\).*'unfed'"):
        ldfjax.load(written(tmp_path, *AWKWARD))
    with pytest.warns(InputWarning, match="No closed path feeds dead.1, dead.2 and dead.3"):
        feeder = ldfjax.load(written(tmp_path, *AWKWARD), ignore=["unfed"])
    assert "dead" not in feeder.load_ids
    assert np.compress(feeder.is_neutral, feeder.node_ids).tolist() == ["mid.4"]
    judge = OpenDSS(written(tmp_path, *(x for x in AWKWARD if "Fuse" not in x)), feeder)
    batch = at_levels(feeder, np.array([[1.0], [0.1], [1.5]]))
    states = jax.device_get(ldfjax.power_flow(batch))
    assert_allclose(phasors(states)[0], judge.voltages(), atol=1e-7)
    assert states.capacitor_state[:, 0].tolist() == [1, 0, 1] and np.ptp(states.tap, axis=0).all()
    assert not states.voltage_violation[:, feeder.is_neutral].any()
    for index in (1, 2):
        assert judge.replay(batch.select(index), one(states, index)) < 1e-7
        assert not judge.would_act()


@pytest.mark.slow
def test_controls_that_opendss_cannot_settle_come_to_rest(tmp_path):
    hunting = (
        "RegControl.ra.vreg=126 vlimit=122",
        "New CapControl.c capacitor=c1 element=line.l2 type=voltage onsetting=122 offsetting=122.1",
    )
    feeder = ldfjax.load(written(tmp_path, *hunting, base=MIXED))
    state = ldfjax.power_flow(feeder)
    volts = state.voltage[feeder.node_ids.index("regout.1")] * 12470 / 3**0.5 / 60
    assert state.ok and 120 < volts < 122.4


@pytest.mark.filterwarnings("ignore::ldfjax.InputWarning")
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(1, 12))]
)
def test_random_scripts(tmp_path, seed):
    script = written(tmp_path, random_script(seed), base=None)
    feeder = ldfjax.load(script)
    published, varied, restless, *_ = experiment.agreement(feeder, OpenDSS(script, feeder))
    assert published < 1e-6 and varied < 1e-6 and not restless


@pytest.mark.slow
def test_the_experiment_takes_a_folder(tmp_path, capsys, monkeypatch):
    written(
        tmp_path,
        "New Circuit.low basekv=11",
        "New Transformer.t buses=[sourcebus a] conns=[delta wye] kvs=[11 0.4] kvas=[400 400] xhl=4",
        "New Line.l bus1=a bus2=b r1=0.03 x1=0.01 r0=0.1 x0=0.02 c1=0 c0=0",
        "New Load.b bus1=b.2 phases=1 kv=0.23 kw=20 vminpu=0.6",
        "Set voltagebases=[11 0.4]",
        "Calcvoltagebases",
        base=None,
    )
    monkeypatch.setattr(experiment, "_TIMED_NODES", 0)
    monkeypatch.setattr(experiment, "_BATCH_NODES", 200)
    assert experiment.main([str(tmp_path)]) == 0
    difference = capsys.readouterr().out.partition("differ by ")[2].split()[0]
    assert float(difference) < 1e-5
