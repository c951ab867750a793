"""A slice of the reliability campaign, and the feeders on which the solver once failed."""

from pathlib import Path

import numpy as np
import pytest

import ldfjax
from experiments.reliability.__main__ import main
from experiments.reliability.instances import PARTS, Group, draw
from experiments.reliability.verdicts import LIES, Judge


def awkward(name):
    """A feeder on which the solver once failed, as a batch of one."""
    feeder = ldfjax.load(Path(__file__).parents[1] / "data" / "awkward" / f"{name}.json")
    return Group("linear", feeder.replace(fixed_cost=np.reshape(feeder.fixed_cost, 1)))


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


@pytest.mark.parametrize(
    ("part", "number"),
    [("ac-horizons", 174), ("ac", 442), ("linear-horizons", 49)],
    ids=[
        "a ray with no feasible point is not unbounded",
        "losses that pay prove nothing infeasible",
        "a flow does not part from its rating's slack",
    ],
)
def test_a_group_that_the_solver_once_got_wrong(part, number):
    group = draw(20270101, PARTS[part], number)
    assert set(Judge(group).exact(group.solve()).names).isdisjoint(LIES)


def test_a_tie_that_only_wear_breaks_does_not_stall():
    group = draw(20270101, PARTS["ac-horizons"], 5)
    assert Judge(group).exact(group.solve()).names[6] == "ok"


def test_smoothing_keeps_its_promise_where_batteries_outnumber_the_generators():
    group = draw(20270101, PARTS["ac-horizons"], 225)
    smoothed = group.solve(smoothing=group.smoothing)
    assert set(Judge(group).smoothed(smoothed, group.smoothing, group.solve()).names) == {"ok"}
