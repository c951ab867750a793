"""The three-phase optimum: its values, its verdicts, its prices and their parts."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from ldfjax import InputError, Status
from ldfjax.layer.three_phase.components import split
from tests.phases.scripts import INPUTS, PLAIN, loaded, tangle, written

AMPERE = 12.47 * np.sqrt(3) / 1e3  # in MVA
END = slice(6, 9)  # the nodes of that bus
ROWS = 10


@cache
def reference():
    feeder = loaded(PLAIN).add_generator(
        "end.2", cost=10, p_max=2.5, s_max=3, q_min=-np.inf, q_max=np.inf, label="solar"
    )
    feeder = feeder.replace(v_min=0.95, v_max=1.04, flow_limit=np.inf)
    return feeder.edit(gen_cost={"source": 50}, flow_limit={"l2": 200 * AMPERE})


def batch_of(*feeders):
    """All of one shape, so that they share a program."""
    feeders += feeders[-1:] * (ROWS - len(feeders))
    return jax.tree.map(lambda *arrays: np.stack(arrays), *feeders)


def solved(*feeders):
    found = jax.device_get(ldfjax.solve(batch_of(*feeders)))
    return [jax.tree.map(lambda array, at=at: array[at], found) for at in range(len(feeders))]


def test_the_values_that_ipopt_gives():
    (found,) = solved(reference())
    assert found.ok
    assert not found.is_global
    assert_allclose(found.cost, 26.512811, atol=1e-6)
    assert_allclose([found.p_gen[1], found.q_gen[1]], [1.628347, -0.389840], atol=1e-6)
    assert_allclose(found.voltage[END], [1.026614, 1.04, 0.957142], atol=1e-6)
    assert_allclose(found.node_price_p[END], [57.0688, 10, 48.7109], atol=1e-4)
    assert_allclose(found.node_price_q[END], [0.3731, 0, 5.4094], atol=1e-4)
    assert_allclose(found.price_p[1:4], found.node_price_p[END], atol=1e-9)
    assert np.flatnonzero(found.voltage_price).tolist() == [7]
    assert found.flow_price[1] > 0 == found.flow_price[0] == found.s_price[1]
    assert_allclose(found.loading[1], 1, rtol=1e-8)
    assert found.wire_price[1].tolist() == [0, found.flow_price[1], 0]


def test_each_scenario_gets_its_own_verdict():
    feeder = reference()
    found = solved(
        feeder.replace(v_min=1.03),
        feeder.edit(flow_limit={"l3": 0.1}),
        feeder.edit(p_max={"source": -3.0}),
        feeder.edit(p_min={"solar": 2.0}, s_max={"solar": 1.0}),
        feeder.replace(v_slack=np.nan),
        feeder.replace(p_min=3.0, p_max=2.0),
        feeder,
    )
    expected = [Status.LOCALLY_INFEASIBLE] * 3 + [Status.INFEASIBLE] + [Status.INVALID] * 2
    assert [x.status for x in found] == [*expected, Status.OK]
    assert all(np.isnan(x.price_p).all() for x in found[:-1])
    assert found[-1].cost == solved(feeder)[0].cost  # whatever its neighbours are


def test_a_soft_limit_costs_its_penalty_and_a_dear_one_changes_nothing():
    feeder, idle = reference(), reference().edit(p_max={"solar": 0}, q_min=0, q_max={"solar": 0})
    idle = idle.edit(q_min={"source": -np.inf}, v_min={"end.1": 0.99}, flow_limit={"l3": 0.2})
    hard, dear, soft = solved(
        feeder,
        feeder.with_soft_limits(voltage=1e5, flow=1e3),
        idle.with_soft_limits(voltage=100.0, flow=10.0),
    )
    assert_allclose(dear.price_p, hard.price_p, atol=1e-6)
    assert not dear.voltage_violation.any()
    # With nothing to dispatch, it is the power flow. The lateral has 250 kW and 80 kvar at 1.02 pu.
    assert_allclose(soft.voltage_violation[6], 0.99 - 0.977749, atol=1e-6)
    carried = np.hypot(0.25, 0.08) / soft.voltage[9]
    assert_allclose(soft.flow_violation[2], carried - 0.2, atol=1e-6)
    paid = 100 * (0.99**2 - 0.977749**2) / (2 * 0.99) + 10 * (carried**2 - 0.04) / 0.4
    assert_allclose(soft.cost - 50 * soft.p_gen[0], paid, rtol=1e-3)  # the two ends differ a little


def test_a_source_may_have_limits_and_a_rising_cost():
    feeder = reference().replace(v_min=0.0, v_max=np.inf, flow_limit=np.inf)
    no_export, rising = solved(
        feeder.edit(p_min={"source": 0.0}),
        feeder.edit(gen_cost={"source": 5}, gen_cost_quadratic={"source": 2}),
    )
    assert no_export.p_gen[0] == pytest.approx(0, abs=1e-8)
    assert_allclose([no_export.node_price_p[7], rising.node_price_p[7]], 10, atol=1e-6)
    assert_allclose(rising.node_price_p[:3].mean(), 5 + 4 * rising.p_gen[0], rtol=2e-3)


def test_a_solution_of_low_voltage_is_never_ok():
    """Paid to burn power, and with no floor, the solver heads beyond the point of collapse."""
    feeder = reference().replace(v_min=0.0, v_max=np.inf, flow_limit=np.inf, s_max=np.inf)
    feeder = feeder.edit(gen_cost={"source": -50, "solar": -50})
    cases = [feeder.edit(q_min={"solar": -q}, q_max={"solar": 0}) for q in (1, 3, 5, 10, 30)]
    found, batch = solved(*cases), batch_of(*cases)
    p, q = (np.nan_to_num([*x, *x]) for x in zip(*((x.p_gen, x.q_gen) for x in found), strict=True))
    replayed = ldfjax.power_flow(batch, p, q)
    for at, own in enumerate(found):
        assert not own.ok or np.allclose(own.voltage, replayed.voltage[at], atol=1e-6)
    assert found[0].ok


def test_a_warm_start_is_shorter_and_a_useless_one_does_no_harm():
    feeder = reference()
    batch = batch_of(feeder, feeder.replace(v_slack=np.nan), feeder.edit(p_max={"solar": 0.1}))
    first = ldfjax.solve(batch)
    later = batch_of(feeder.replace(p_demand=1.02 * feeder.p_demand))
    cold, warm = ldfjax.solve(later), ldfjax.solve(later, start=first)
    assert_allclose(warm.price_p, cold.price_p, atol=1e-6)
    assert warm.iterations[0] < cold.iterations[0] == warm.iterations[1]
    with pytest.raises(InputError, match="other nodes, lines, loads or generators"):
        ldfjax.solve(loaded(PLAIN), start=first)
    with pytest.raises(InputError, match="which the problem lacks"):
        ldfjax.solve(feeder, start=first)


@pytest.mark.slow
def test_passive_buses_have_the_prices_that_they_would_have_with_a_load(tmp_path):
    nodes = "a.1", "a.2", "a.3", "b.1", "b.2", "b.3", "dead.1", "dead.3"
    idle = "New Load.at{} bus1={} phases=1 kv=7.2 kw=0 kvar=0 vminpu=0.6 vmaxpu=1.4"
    lines = [idle.format(*pair) for pair in enumerate(nodes)]
    ceiling = {"v_max": {"b.2": 1.035, "dead.1": 1.012}, "flow_limit": {"back": 1.2}}
    feeder = tangle().edit(**ceiling)
    whole = tangle(written(tmp_path, *lines, base=INPUTS / "tangle.dss")).edit(**ceiling)
    found, expected = (jax.device_get(ldfjax.solve(x)) for x in (feeder, whole))
    at = [feeder.node_ids.index(node) for node in nodes]
    assert found.voltage_price[at].min() < -1
    assert found.flow_price[feeder.branch_ids.index("line.back")] > 1
    assert_allclose(found.node_price_p[at], expected.price_p[-len(nodes) :], atol=1e-5)
    assert_allclose(found.node_price_q[at], expected.price_q[-len(nodes) :], atol=1e-5)
    for name in ("cost", "voltage", "angle", "current", "p_loss", "voltage_price", "flow_price"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-4, err_msg=name)


@pytest.mark.slow
def test_the_parts_of_a_price_are_what_a_load_does_to_each_limit():
    feeder = tangle()
    found = ldfjax.solve(feeder)
    parts = jax.device_get(split(feeder, found, per="load"))
    found, step = jax.device_get(found), 1e-5 * np.eye(len(feeder.load_ids))
    moved = feeder.replace(p_demand=np.asarray(feeder.p_demand) + np.stack([step, -step]))
    flows = jax.device_get(ldfjax.power_flow(moved, found.p_gen, found.q_gen))
    slope = jax.tree.map(lambda x: (1.0 * x[0] - x[1]) / 2e-5, flows)
    per_ampere = (found.loading * feeder.flow_limit / found.current.max(axis=1).clip(1e-9))[:, None]
    congestion = (slope.current * np.nan_to_num(per_ampere) * found.wire_price).sum(axis=(1, 2))
    voltage = -slope.service_voltage @ found.voltage_price
    assert min(abs(congestion).max(), abs(voltage).max()) > 1
    assert_allclose(parts["congestion"][0], congestion, atol=1e-4)
    assert_allclose(parts["voltage"][0], voltage, atol=1e-4)
    assert_allclose(parts["energy"], np.outer([50, 0], np.ones(len(step))), atol=1e-7)
    assert_allclose(parts["loss"][0], 50 * (slope.p_gen[:, 0] - 1), atol=1e-4)
    assert_allclose(flows.voltage.mean(axis=0)[0], found.voltage, atol=1e-7)


def test_limits_on_a_floating_delta_are_between_its_phases(tmp_path):
    """With no charging, only the windings' parts per million hold its voltage to ground."""
    bare = "Edit Line.yard linecode=bare", "Edit Transformer.plant ppm_antifloat=0.1"
    feeder = tangle(written(tmp_path, *bare, base=INPUTS / "tangle.dss")).edit(
        v_max={"works.1": 0.985}
    )
    found, at = jax.device_get(ldfjax.solve(feeder)), feeder.node_ids.index("works.1")
    phasor = found.voltage[at : at + 3] * np.exp(1j * np.radians(found.angle[at : at + 3]))
    between = abs(phasor - np.roll(phasor, -1)) / np.sqrt(3)
    assert_allclose(found.service_voltage[at : at + 3], between, rtol=1e-12)
    assert_allclose(found.service_voltage[:at][:6], found.voltage[:6], rtol=1e-12)
    assert_allclose(between[0], 0.985, atol=1e-8)
    flow = ldfjax.power_flow(feeder, found.p_gen, found.q_gen)
    assert_allclose(found.voltage, flow.voltage, atol=1e-6)
    with pytest.raises(InputError, match="Put it between two nodes"):
        feeder.add_generator("works.1", cost=0, p_max=1)


@pytest.mark.parametrize(
    "load", ["kw=900 kvar=0 model=1", "kw=900 kvar=0 model=4 cvrwatts=-1"], ids=["kink", "jump"]
)
def test_an_optimum_on_the_edge_of_a_loads_band(tmp_path, load):
    """Reactive power lowers the losses by raising the voltage, until the load starts to grow."""
    edge = f"New Load.edge bus1=end.2 phases=1 kv=7.2 {load} vminpu=0.5 vmaxpu=0.99"
    feeder = loaded(written(tmp_path, edge)).replace(v_min=0.8, v_max=1.2, flow_limit=np.inf)
    feeder = feeder.add_generator("end.2", cost=0, p_max=0, q_min=-2, q_max=2)
    found = jax.device_get(ldfjax.solve(feeder))
    assert_allclose(found.voltage[7] * 12.47 / np.sqrt(3) / 7.2, 0.99, atol=1e-6)
    tried = np.outer(found.q_gen[1] + np.linspace(-1, 1, 200), [0, 1])
    assert found.cost < ldfjax.power_flow(feeder, 0.0, tried).p_gen[:, 0].min()


def test_project_finds_the_nearest_dispatch_that_the_power_flow_allows():
    feeder = reference().edit(q_min={"solar": 0}, q_max={"solar": 0})
    found = ldfjax.project(feeder, p_gen=np.outer([0.3, 2.4], [0, 1]))
    assert_allclose(found.p_gen[0, 1], 0.3, atol=1e-8)
    assert_allclose(found.cost, found.p_gen @ np.array([50, 10]))
    flows = ldfjax.power_flow(feeder, found.p_gen[1] + np.outer([-1e-6, 1e-6], [0, 1]), 0.0)
    assert (flows.voltage_violation.max(axis=1) > 0).tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "linear"}, "only the exact model"),
        ({"backend": "cvxpylayers"}, 'backend is "auto", "cpu" or "cuda"'),
        ({"smoothing": -1.0}, "smoothing must be"),
        ({"start": 3}, "start must be a ThreePhaseSolution"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        ldfjax.solve(reference(), **options)
