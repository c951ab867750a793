import csv

import jax
import numpy as np
import pytest

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax import Feeder, InputError, InputWarning, Status, diagnose
from tests.six_buses import CASES, six_buses

with (CASES / "stock_cases.csv").open() as file:
    INFEASIBLE = [r["case"] for r in csv.DictReader(file) if r["optimal_cost"] == "infeasible"]


def two_buses(**changes):
    fields = {"bus_ids": ["grid", "farm"], "slack_bus": "grid", "p_demand": [0, 1.0], "r": 0.1}
    fields |= {"branch_from": ["grid"], "branch_to": ["farm"], "x": 0.1, "gen_bus": ["grid"]}
    return Feeder.build(**fields | {"gen_cost": 50, "v_min": 0.8} | changes)


def test_a_feasible_feeder_needs_no_move():
    diagnosis = diagnose(six_buses())
    assert diagnosis.feasible
    assert str(diagnosis) == "Feasible: every limit can be met."


def test_a_line_is_named_with_its_rating_and_what_it_must_carry():
    diagnosis = diagnose(six_buses().edit(flow_limit={"4-5": 0.25}))
    assert "line 4-5 must carry at least 0.300 MVA but is rated 0.250 MVA" in str(diagnosis)
    assert [move.amount for move in diagnosis.moves] == pytest.approx([0.05])
    np.testing.assert_array_equal(diagnosis.apply().flow_limit, [4, np.inf, np.inf, 0.301, np.inf])


@pytest.mark.parametrize(
    ("changes", "field", "label", "needed", "words"),
    [
        ({"p_max": 0.7}, "p_max", 1, 1.0, "exceeds all supply by 0.300 MW"),
        ({"p_min": 3.0}, "p_min", 1, 1.0, "must go down to 1.000 MW"),
        ({"q_demand": [0, 0.2], "q_max": 0}, "q_max", 1, 0.2, "reactive demand"),
        ({"q_demand": [0, -0.2], "q_min": 0}, "q_min", 1, -0.2, "-0.200 MVAr"),
        ({"q_demand": [0, 0.75], "s_max": 1, "x": 0}, "s_max", 1, 1.25, "at least 1.250 MVA"),
        ({"flow_limit": 0.0}, "flow_limit", "grid-farm", 1.0, "rated 0.000 MVA"),
        ({"flow_limit": 0.99999}, "flow_limit", "grid-farm", 1.0, "rated 0.99999"),
        ({"v_min": 0.95}, "v_min", "farm", 0.8**0.5, "bus farm falls to 0.894 pu"),
        ({"tap": 0.8}, "v_max", "farm", (1 / 0.64 - 0.2) ** 0.5, "rises to 1.167 pu"),
    ],
)
def test_each_kind_of_limit_moves_as_worked_out_by_hand(changes, field, label, needed, words):
    diagnosis = diagnose(two_buses(**changes))
    [move] = diagnosis.moves
    assert (move.field, move.label, move.needed) == (field, label, pytest.approx(needed))
    assert words in str(diagnosis)
    assert diagnose(diagnosis.apply()).feasible


def test_a_voltage_that_collapses_points_to_the_units_and_is_mended_by_less_demand():
    # The squared voltage is 1 − 0.2 p, so 1.8 MW keep it at 0.8².
    diagnosis = diagnose(two_buses(p_demand=[0, 1000.0], flow_limit=1.0, x=0))
    assert "collapses" in str(diagnosis) and "MW, not kW" in str(diagnosis)
    assert not diagnosis.mendable
    with pytest.warns(InputWarning, match="lowered, to as little as 0.179%"):
        mended = diagnosis.apply()
    np.testing.assert_allclose([mended.p_demand[1], mended.flow_limit[0]], [1.79, 1.8])
    assert solve_with_cvxpy(mended).ok


def test_a_transformer_is_not_called_a_line():
    words = str(diagnose(two_buses(branch_ids=["trafo 0"], flow_limit=0.5)))
    assert words.startswith("Infeasible: trafo 0 (from bus grid to bus farm) must carry")


def test_a_free_substation_does_what_it_can_before_a_floor_moves():
    feeder = two_buses(v_min=0.99)
    assert diagnose(feeder.with_free_voltage(v_max=1.1)).feasible
    [move] = diagnose(feeder.with_free_voltage(v_max=1.05)).moves
    assert (move.label, move.needed) == ("farm", pytest.approx((1.05**2 - 0.2) ** 0.5))


def test_an_inverter_helps_only_within_its_circle():
    feeder = two_buses(p_demand=[0, 0.8], q_demand=[0, 0.6], flow_limit=0.5)
    feeder = feeder.add_generator("farm", cost=0, p_max=1, q_max=1, s_max=0.3)
    [move] = diagnose(feeder).moves
    assert (move.field, move.needed) == ("flow_limit", pytest.approx(0.7))
    [move] = diagnose(feeder.edit(p_min={2: 0.4}, q_min={2: 0.3}, flow_limit=0.6)).moves
    assert (move.field, move.label, move.needed) == ("s_max", 2, pytest.approx(0.5))


@pytest.mark.parametrize("name", INFEASIBLE)
def test_an_infeasible_stock_case_solves_after_the_suggested_change(name):
    diagnosis = diagnose(ldfjax.load(name))
    assert str(diagnosis).startswith("Infeasible: ")
    assert solve_with_cvxpy(diagnosis.apply()).ok


def test_the_default_solver_agrees_before_and_after():
    feeder = ldfjax.load("case10ba")
    assert ldfjax.solve(feeder).status == Status.INFEASIBLE
    assert ldfjax.solve(diagnose(feeder).apply()).cost == pytest.approx(20 * 12.368)


@pytest.mark.parametrize("seed", range(6))
def test_moves_are_enough_and_the_largest_cannot_be_halved(seed):
    feeder = random_feeder(
        seed, substations=2, shuffle=True, reverse=True, taps=True, odd_bounds=True
    )
    feeder = feeder.replace(p_demand=3 * feeder.p_demand, q_demand=3 * feeder.q_demand)
    diagnosis = diagnose(feeder)
    mended = diagnosis.apply()
    assert solve_with_cvxpy(mended).ok
    move = max(diagnosis.moves, key=lambda move: move.amount)
    halved = mended.edit(**{move.field: {move.label: (move.limit + move.needed) / 2}})
    assert solve_with_cvxpy(halved).status == Status.INFEASIBLE


def test_a_line_that_is_merely_full_is_not_blamed():
    feeder = random_feeder(0, 1000)
    moves = diagnose(feeder.replace(p_demand=1.8 * np.asarray(feeder.p_demand))).moves
    assert min(move.amount / move.limit for move in moves) > 1e-6


def test_a_shared_limit_moves_for_the_worst_scenario_and_a_batched_one_for_its_own():
    q_demand = np.tile(six_buses().q_demand, (3, 1))
    q_demand[:, 4] = [0.7, 0.4, 0.9]  # line 4-5 must carry 0.1 MVAr less than this
    feeder = six_buses(q_demand=q_demand)
    diagnosis = diagnose(feeder)
    assert diagnosis.describe(["a", "b", "c"]).startswith(
        "Infeasible in 2 of 3 scenarios: a and c.\n"
        "In scenario c, line 4-5 must carry at least 0.800 MVA"
    )
    assert diagnosis.apply().flow_limit[3] == 0.801
    own = diagnose(feeder.replace(flow_limit=np.tile(feeder.flow_limit, (3, 1)))).apply()
    np.testing.assert_array_equal(own.flow_limit[:, 3], [0.601, 0.5, 0.801])


def test_a_float32_feeder_stays_float32():
    with jax.enable_x64(False):
        mended = diagnose(two_buses(flow_limit=0.5)).apply()
        assert mended.flow_limit.dtype == np.float32
        assert diagnose(mended).feasible


def test_one_weak_line_is_found_among_thousands():
    feeder = random_feeder(0, 3000, shape="chain").replace(flow_limit=np.inf)
    feeder = feeder.edit(flow_limit={"2999-3000": 0.001}, p_max=[1e4] + [0] * 750)
    feeder = feeder.replace(q_min=[-1e4] + [0] * 750, q_max=[1e4] + [0] * 750, r=0, x=0)
    [move] = diagnose(feeder).moves
    assert move.label == "2999-3000"
    assert move.needed == pytest.approx(np.hypot(feeder.p_demand[-1], feeder.q_demand[-1]))


def test_tracers_are_refused():
    with pytest.raises(InputError, match="outside jit"):
        jax.jit(diagnose)(two_buses())
