"""A slice of the reliability campaign, and the feeders on which the solver once failed."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import ldfjax
from experiments.reliability.__main__ import main
from experiments.reliability.instances import PARTS, Group, draw
from experiments.reliability.verdicts import Judge

pytestmark = pytest.mark.slow

AWKWARD = Path(__file__).parents[1] / "data" / "awkward"


def awkward(name, model="linear"):
    """A feeder on which the solver once failed, as a batch of one."""
    feeder = ldfjax.load(AWKWARD / f"{name}.json")
    return Group(model, feeder.replace(fixed_cost=np.reshape(feeder.fixed_cost, 1)))


def awkward_horizon(name, model):
    """The same with batteries."""
    feeder = ldfjax.load(AWKWARD / f"{name}.json")
    hours = np.array([json.loads((AWKWARD / f"{name}.hours.json").read_text())])
    feeder = feeder.replace(fixed_cost=feeder.fixed_cost + np.zeros_like(hours))
    return Group(model, feeder, ldfjax.read_storage(AWKWARD / f"{name}.storage.json"), hours)


def verdict(group, backend):
    return Judge(group).exact(group.solve(backend=backend)).names.item()


@pytest.mark.parametrize(
    ("part", "size", "options"),
    [
        ("linear", 12, "--buses 14 --smoothed 0.5"),
        ("linear", 12, "--buses 14 --smoothed 0.5 --backend xla --shape binary"),
        ("ac", 4, "--buses 9 --smoothed 0.5"),
        ("linear-horizons", 2, "--buses 5 --smoothed 0"),
        ("ac-horizons", 2, "--buses 5 --smoothed 0"),
    ],
    ids=["linear", "linear on xla", "ac", "linear horizons", "ac horizons"],
)
def test_every_trap_is_survived(part, size, options, tmp_path, capsys):
    traps = PARTS[part].traps
    share = size * len(traps) / PARTS[part].instances
    arguments = f"--part {part} --size {size} --share {share} --by-trap {options}".split()
    status = main([*arguments, "--faults", str(tmp_path)])
    printed = capsys.readouterr()
    assert status == 0, printed.err
    assert all(f"| {part}: {trap} | {size} |" in printed.out for trap in traps)


@pytest.mark.parametrize("backend", ["cpu", "xla"])
@pytest.mark.parametrize("habit", ["overshoots", "drifts", "cycles"])
def test_an_output_with_no_bound_near_it_settles(habit, backend):
    assert verdict(awkward(f"unbounded_output_{habit}"), backend) == "ok"


def test_an_overload_that_neither_end_settles_is_not_passed_off_as_optimal():
    assert verdict(awkward("both_ends_overloaded_alike", "ac"), "cpu") == "unsolved, feasible"


@pytest.mark.parametrize("backend", ["cpu", "xla"])
@pytest.mark.parametrize("name", ["zero_rating", "equal_bounds"])
def test_rounding_errors_at_the_final_gap_die_down(name, backend):
    assert verdict(awkward(name), backend) == "ok"


@pytest.mark.parametrize(
    "name",
    ["smoothed_infinite_bounds", "smoothed_fixed_voltages"],
    ids=["outputs are not flung to infinity", "fixed voltages do not magnify rounding"],
)
def test_heavy_smoothing_converges(name):
    group = awkward(name)
    assert Judge(group).smoothed(group.solve(smoothing=1), 1, group.solve()).names.item() == "ok"


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_solve_jammed_at_the_edge_of_feasibility_finds_its_proof(backend):
    assert verdict(awkward("barely_infeasible"), backend) == "infeasible"


def test_losses_that_pay_prove_nothing_infeasible():
    group = awkward("losses_that_pay", "ac")
    solve = jax.jit(lambda feeder: ldfjax.solve(feeder, model="ac"))  # with its limits traced
    assert solve(group.feeder).status in (ldfjax.Status.OK, ldfjax.Status.NOT_CONVERGED)
    # It is its ratings of zero that can defeat the method. IPOPT's cost with them is -34.066.
    opened = solve(group.feeder.replace(flow_limit=group.feeder.flow_limit.clip(1e-4)))
    assert opened.is_global and opened.cost.item() == pytest.approx(-34.066, abs=5e-3)


def test_a_ray_without_a_feasible_point_is_not_unbounded():
    found = verdict(awkward_horizon("ray_without_a_feasible_point", "ac"), "cpu")
    assert found in ("infeasible", "locally infeasible")


@pytest.mark.parametrize(
    ("name", "model"),
    [("flow_parts_from_its_slack", "linear"), ("tie_that_only_wear_breaks", "ac")],
)
def test_a_horizon_that_once_failed(name, model):
    assert verdict(awkward_horizon(name, model), "cpu") == "ok"


def test_smoothing_keeps_its_promise_where_batteries_outnumber_the_generators():
    group = awkward_horizon("more_batteries_than_generators", "ac")
    assert Judge(group).smoothed(group.solve(smoothing=0.01), 0.01, group.solve()).names == "ok"


def test_the_feasible_point_of_a_restoration_is_not_passed_off_as_optimal():
    group = draw(20270301, PARTS["ac-horizons"], 15)
    assert Judge(group).exact(group.solve()).names[8] in ("ok", "unsolved, feasible")


def test_smoothing_settles_with_batteries_that_have_power_but_no_energy():
    group = draw(20270401, PARTS["linear-horizons"], 235)
    found = Judge(group).smoothed(group.solve(smoothing=1e-5), 1e-5, group.solve())
    assert set(found.names) == {"ok", "infeasible"}


@pytest.mark.parametrize("number", [35, 170])
def test_what_the_barrier_leaves_closes_no_direction_of_such_a_battery(number):
    group = draw(20270401, PARTS["linear-horizons"], number)
    assert set(Judge(group).exact(group.solve()).names) <= {"ok", "infeasible"}
