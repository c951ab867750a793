"""The campaign's judge accepts other solvers' answers, and can say no. Nothing here compiles."""

import json
from functools import cache
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import ldfjax
from experiments.oracle import schedule_with_cvxpy, solve_with_cvxpy
from experiments.oracle.inputs import all_horizons, all_scenarios
from experiments.oracle.polar import schedule_with_ipopt, solve_with_ipopt
from experiments.reliability.__main__ import main
from experiments.reliability.instances import PARTS, Group, draw
from experiments.reliability.verdicts import Judge, ask_peer
from ldfjax import Feeder, Status, Storage

# The grid's power fills the first line, the plant at bus 3 its inverter, and bus 4 is at its floor.
CONGESTED = dict(
    bus_ids=[1, 2, 3, 4, 5], slack_bus=1, p_demand=[0, 1, 0.5, 1, 1], q_demand=0.2, shunt_p=0.05,
    branch_from=[1, 3, 2, 5], branch_to=[2, 2, 4, 1], r=0.02, x=0.01, tap=[1, 1.01, 0.99, 1],
    flow_limit=[1.5, 9, 9, 0.6], v_min=[0.9, 0.9, 0.9, 0.97, 0.9], gen_bus=[1, 3, 4, 5, 2],
    gen_cost=[20, 10, 90, 70, 60], gen_cost_quadratic=1.0, reactive_cost_quadratic=20.0,
    s_max=[9, 0.4, 9, 9, 9], fixed_cost=[0.0],
)  # fmt: skip
FIELDS = ("cost", "p_gen", "q_gen", "p_flow", "q_flow", "voltage", "price_p", "price_q")
MULTIPLIERS = ("flow_price", "voltage_price", "s_price")
OF_BATTERIES = ("charge", "discharge", "stored", "energy_price")


@cache
def case(model, kind):
    """A group of one, and a peer's answer to it."""
    feeder = Feeder.build(**CONGESTED)
    if kind == "scenario":
        solve = solve_with_cvxpy if model == "linear" else solve_with_ipopt
        return Group(model, feeder), vars(solve(feeder))
    feeder = feeder.replace(gen_cost=np.array([[[0.5], [1], [2]]]) * CONGESTED["gen_cost"])
    storage = Storage.build(
        bus=2, power=0.2, energy=0.3, efficiency=0.9, wear_cost=1.0, self_discharge=0.01
    )
    hours = np.array([[1.0, 0.5, 2.0]])
    schedule = schedule_with_cvxpy if model == "linear" else schedule_with_ipopt
    answer = vars(schedule(feeder, storage, hours=hours)) | {"is_global": np.array([True])}
    return Group(model, feeder, storage, hours), answer


def verdict(group, answer, **changes):
    return Judge(group).exact(SimpleNamespace(**answer | changes)).names.item()


def two_buses(**changes):
    fields = dict(bus_ids=[1, 2], slack_bus=1, branch_from=[1], branch_to=[2], r=0.1, x=0.0)
    fields |= dict(p_demand=[0.0, 1.0], gen_bus=[1], gen_cost=10.0, v_min=0.5)
    return Feeder.build(**fields | changes)


@pytest.mark.parametrize("kind", ["scenario", "horizon"])
@pytest.mark.parametrize("model", ["linear", "ac"])
def test_an_answer_with_any_field_off_by_a_thousandth_is_refused(model, kind):
    group, right = case(model, kind)
    assert verdict(group, right) == "ok"
    names = FIELDS + MULTIPLIERS + ("losses",) * (model == "ac")
    for name in names + OF_BATTERIES * (kind == "horizon"):
        for factor in (0.999, 1.001, -1, np.nan):
            found = verdict(group, right, **{name: right[name] * factor})
            assert found in ("not optimal", "breaks a constraint"), (name, factor)


def test_the_price_of_a_rating_must_be_at_the_end_that_is_full():
    group, right = case("ac", "scenario")
    for at_to in (0 * right["flow_price"], right["flow_price"]):
        assert verdict(group, right, flow_price_to=at_to) == "not optimal"


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_the_optimum_of_another_problem_is_refused(model):
    group, right = case(model, "scenario")
    for name, factor, expected in [
        *((name, 1.001, "not optimal") for name in ("flow_limit", "s_max")),
        *((name, 0.999, "breaks a constraint") for name in ("flow_limit", "s_max", "v_slack")),
        ("v_min", 0.999, "not optimal"),
        ("v_min", 1.001, "breaks a constraint"),
    ]:
        other = group.feeder.replace(**{name: factor * np.asarray(getattr(group.feeder, name))})
        assert verdict(group._replace(feeder=other), right) == expected, (name, factor)


def test_ratings_in_current_and_shedding_are_judged():
    feeder = Feeder.build(**CONGESTED, rating_kinds="current").with_load_shedding(65, buses=[4, 5])
    group, right = Group("ac", feeder), vars(solve_with_ipopt(feeder))
    assert right["p_gen"][0, -1] > 0.01 and right["flow_price"].max() > 1
    assert verdict(group, right) == "ok"
    for name in ("flow_price", "price_q"):
        assert verdict(group, right, **{name: 1.001 * right[name]}) == "not optimal"
    in_power = Feeder.build(**CONGESTED).with_load_shedding(65, buses=[4, 5])
    assert verdict(Group("ac", in_power), right) != "ok"


def test_a_soft_limit_must_be_worth_its_penalty():
    """By hand: 1 MW through a rating of 0.8 leaves v = 0.8, under a floor of 0.95²."""
    hard = two_buses(flow_limit=0.8, v_min=0.95, fixed_cost=[0.0])
    answer = vars(solve_with_cvxpy(two_buses(fixed_cost=[0.0])))

    def at(voltage, flow):
        per_v, per_square = voltage / 1.9, flow / 1.6
        return dict(
            cost=answer["cost"] + per_v * (0.95**2 - 0.8) + per_square * (1 - 0.8**2),
            price_p=np.array([[10, 10 + 0.2 * per_v + 2 * per_square]]),
            voltage_price=np.array([[0, 2 * 0.8**0.5 * per_v]]),
            flow_price=np.array([[per_square * (1 + 0.8**2) / 0.8]]),
        )

    group, right = Group("linear", hard.with_soft_limits(voltage=100, flow=20)), at(100, 20)
    assert verdict(group, answer | right) == "ok"
    assert verdict(Group("linear", hard), answer | right) == "breaks a constraint"
    for other in at(99, 20), at(101, 20), at(100, 19), at(100, 21):
        assert verdict(group, answer | other, cost=right["cost"]) == "not optimal"
    assert verdict(group, answer, status=np.array([Status.INFEASIBLE])) == "called infeasible"


def test_the_peer_knows_a_rating_in_current():
    """By hand: V² − 2V + rP = 0 at a source of 2 pu, and the current is P / V at both ends."""
    for factor, expected in [(1 + 1e-6, "feasible"), (1 - 1e-6, "infeasible")]:
        limit = factor / (1 + 0.6**0.5)
        feeder = two_buses(flow_limit=limit, v_slack=2.0, r=0.4, v_max=3, rating_kinds="current")
        assert ask_peer(all_scenarios(feeder), "ac") == expected


def test_an_optimum_whose_losses_pay_cannot_be_proven_global():
    feeder = two_buses(gen_cost=-10.0, fixed_cost=[0.0])
    group, right = Group("ac", feeder), vars(solve_with_ipopt(feeder))
    assert verdict(group, right) == "ok"
    assert verdict(group, right, is_global=np.array([True])) == "not optimal"


@pytest.mark.parametrize("kind", ["scenario", "horizon"])
@pytest.mark.parametrize("model", ["linear", "ac"])
def test_a_false_status_is_found_out(model, kind):
    group, right = case(model, kind)
    for status, expected in [
        (Status.INFEASIBLE, "called infeasible"),
        (Status.NOT_CONVERGED, "unsolved, feasible"),
        (Status.INVALID, "wrong about NaN"),
    ]:
        assert verdict(group, right, status=np.array([status])) == expected


def test_a_ray_must_be_feasible_and_profitable():
    trade = dict(gen_bus=[1, 1], gen_cost=[10.0, 20.0], p_min=-np.inf, fixed_cost=[0.0])
    answer = vars(solve_with_cvxpy(two_buses(**trade))) | {"status": np.array([Status.UNBOUNDED])}
    for change, expected in [
        ({}, "unbounded"),
        ({"p_max": 5.0}, "called unbounded"),
        ({"flow_limit": 0.5}, "called unbounded"),
    ]:
        assert verdict(Group("linear", two_buses(**trade | change)), answer) == expected


def test_an_answer_to_a_nan_is_refused():
    group, right = case("linear", "scenario")
    spoilt = group._replace(feeder=group.feeder.replace(tap=np.nan))
    assert verdict(spoilt, right) == "wrong about NaN"
    assert verdict(spoilt, right, status=np.array([Status.INVALID])) == "invalid"


def test_smoothing_is_held_to_each_of_its_promises():
    group, right = case("linear", "scenario")

    def smoothed(smoothing, **changes):
        answer, exact = SimpleNamespace(**right | changes), SimpleNamespace(**right)
        return Judge(group).smoothed(answer, smoothing, exact).names.item()

    assert smoothed(0.1, cost=right["cost"] + 1) == "ok"
    assert smoothed(1e-4, cost=right["cost"] + 1) == "not optimal"
    assert smoothed(0.1, p_gen=right["p_gen"] * 1.001) == "breaks a constraint"
    assert smoothed(0.1, status=np.array([Status.INFEASIBLE])) == "changed by smoothing"
    assert smoothed(0.1, status=np.array([Status.COLLAPSED])) == "unsolved, feasible"


@pytest.mark.parametrize(("model", "voltage"), [("linear", 0.8**0.5), ("ac", 0.5 + 0.15**0.5)])
def test_the_peer_tells_the_two_sides_of_an_edge_apart(model, voltage):
    """By hand: V² = 1 − 2rP in the linear model, and V² − V + rP = 0 in AC."""
    for margin, expected in [(-1e-7, "feasible"), (1e-7, "infeasible")]:
        assert ask_peer(all_scenarios(two_buses(v_min=voltage + margin)), model) == expected


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_the_peer_knows_how_much_a_battery_can_take_in(model):
    for final, expected in [(0.17999, "feasible"), (0.18001, "infeasible")]:
        storage = Storage.build(bus=2, power=0.1, energy=1, efficiency=0.9, initial=0, final=final)
        assert ask_peer(all_horizons(two_buses(), storage, np.ones(2)), model) == expected


def test_groups_differ_in_their_trees_but_each_can_be_drawn_again():
    part = PARTS["linear"]._replace(traps=("ordinary",), size=3)
    first, again, other = (draw(0, part, group).feeder for group in (0, 0, len(part.plans)))
    assert jax.tree.all(jax.tree.map(np.array_equal, first, again))
    assert first.r.shape == other.r.shape
    assert sorted(first.tree.depth) != sorted(other.tree.depth)


@pytest.mark.parametrize(("status", "code"), [(Status.INFEASIBLE, 1), (Status.NOT_CONVERGED, 2)])
def test_the_command_fails_and_saves_the_horizon(status, code, monkeypatch, tmp_path):
    def refuse(group, **_):
        answer = schedule_with_cvxpy(group.feeder, group.storage, hours=group.hours)
        verdict = {"status": np.array([status]), "is_global": np.array([False])}
        return SimpleNamespace(**vars(answer) | verdict)

    monkeypatch.setattr(Group, "solve", refuse)
    arguments = "--part linear-horizons --group 0 --size 1 --buses 3 --smoothed 0 --faults"
    assert main([*arguments.split(), str(tmp_path)]) == code
    name = tmp_path / "linear-horizons-0-0-0-exact"
    feeder, storage = ldfjax.load(f"{name}.json"), ldfjax.read_storage(f"{name}.storage.json")
    hours = json.loads(name.with_suffix(".facts.json").read_text())["hours"]
    assert schedule_with_cvxpy(feeder, storage, hours=hours).ok
