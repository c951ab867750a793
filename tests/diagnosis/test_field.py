"""Shunts, rated currents, loads that follow the voltage, `q_per_p`, shedding and real batteries."""

import numpy as np
import pytest

import ldfjax
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from experiments.oracle.polar import solve_with_ipopt
from ldfjax import InputWarning, diagnose
from ldfjax.diagnosis import diagnose_schedule
from tests.diagnosis.test_diagnose import two_buses
from tests.diagnosis.test_horizons import battery, day
from tests.pricing.cases import as_found_in_the_field

CURRENT = {"rating_kinds": ["current"], "flow_limit": 0.5}


@pytest.mark.parametrize(
    ("changes", "field", "needed"),
    [
        # A load of constant current draws 1 MW × V over 0.09 pu, so V is 0.91.
        ({"const_i_p": 1.0, "v_min": 0.95}, "v_min", 0.91),
        ({"const_z_p": 1.0, "v_min": 0.95}, "v_min", 1 / 1.09),
        # Sending 0.9 MW at 0.9 pu is a current of 1, and delivers 0.81 MW.
        ({"p_demand": [0, 0.81], "v_slack": 0.9} | CURRENT, "flow_limit", 1.0),
        # An open cable takes all of its charging current through its first end.
        (
            {"p_demand": 0, "r": 0, "v_slack": 1.05, "charging_q": -0.8, "shunt_q": -0.4} | CURRENT,
            "flow_limit",
            0.8 * 1.05,
        ),
    ],
)
def test_an_ac_limit_moves_as_worked_out_by_hand(changes, field, needed):
    diagnosis = diagnose(two_buses(**{"r": 0.09, "x": 0} | changes), model="ac")
    [move] = diagnosis.moves
    assert (move.field, move.needed) == (field, pytest.approx(needed, rel=1e-6))
    assert ("at 1 pu" in str(diagnosis)) == (field == "flow_limit")
    assert solve_with_ipopt(diagnosis.apply()).ok


@pytest.mark.parametrize("seed", range(4))
def test_ac_moves_are_enough_for_ipopt_and_the_largest_cannot_be_halved(seed):
    feeder = random_feeder(seed, 12, substations=2, reverse=True, taps=True, layout_seed=0)
    feeder = as_found_in_the_field(feeder)
    feeder = feeder.replace(p_demand=3 * feeder.p_demand, q_demand=3 * feeder.q_demand)
    diagnosis = diagnose(feeder, model="ac")
    mended = diagnosis.apply()
    assert solve_with_ipopt(mended).ok and ldfjax.solve(mended, model="ac").ok
    move = max(diagnosis.moves, key=lambda move: move.amount)
    halved = mended.edit(**{move.field: {move.label: (move.limit + move.needed) / 2}})
    assert not solve_with_ipopt(halved).ok


def test_a_generator_of_fixed_power_factor_brings_its_reactive_power():
    feeder = two_buses(flow_limit=0.5).add_generator("farm", cost=0, p_min=1, p_max=1, q_per_p=0.75)
    [move] = diagnose(feeder).moves
    assert (move.field, move.needed) == ("flow_limit", pytest.approx(0.75))
    # A free part of −0.5 MVAr takes back most of the 0.75.
    [move] = diagnose(feeder.edit(q_min={2: -0.5}, s_max={2: 1.0})).moves
    assert (move.field, move.needed) == ("s_max", pytest.approx(np.hypot(1, 0.25)))


def test_no_more_is_shed_than_there_is_and_a_shunt_never():
    feeder = two_buses(flow_limit=0.1).with_load_shedding(900)
    assert diagnose(feeder).feasible
    diagnosis = diagnose(feeder.replace(p_demand=[0, 0.2], shunt_p=[0, 0.3]))
    assert [move.needed for move in diagnosis.moves] == pytest.approx([0.3])
    assert solve_with_cvxpy(diagnosis.apply()).ok


@pytest.mark.parametrize(("shunt", "is_kept"), [(-0.2, True), (200.0, False)])
def test_a_collapse_lowers_a_shunt_only_if_that_is_to_blame(shunt, is_kept):
    diagnosis = diagnose(two_buses(p_demand=[0, 1000.0], shunt_q=[0, shunt]))
    with pytest.warns(InputWarning, match="collapses"):
        mended = diagnosis.apply()
    assert (mended.shunt_q[1] == shunt) == is_kept
    assert solve_with_cvxpy(mended).ok


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_a_battery_cannot_burn_a_forced_export(model):
    # Both ways at once it could take 0.05 MW for ever. It has room for 0.1 MWh / 0.9 in all.
    exports = day(-1.05, -1.05, -1.05, p_min=-9, r=0, x=0)
    storage = battery(energy=0.2, initial=0.1, efficiency=0.9)
    diagnosis = diagnose_schedule(exports, storage, model=model)
    assert {move.field for move in diagnosis.moves} == {"flow_limit"}
    assert sum(move.amount for move in diagnosis.moves) == pytest.approx(0.15 - 0.1 / 0.9, rel=1e-4)
    assert ldfjax.schedule(diagnosis.apply(), storage, model=model).ok


def test_a_battery_empties_beforehand_to_make_room():
    exports = day(0.0, -1.3, -1.0, p_min=-9, r=0, x=0)
    [move] = diagnose_schedule(exports, battery(energy=0.2, initial=0.1, efficiency=0.9)).moves
    assert (move.scenario, move.needed) == ((1,), pytest.approx(1.3 - 0.2 / 0.9))


def test_a_soft_limit_is_never_at_fault():
    feeder = two_buses(flow_limit=0.5, v_min=0.95, p_max=0.9)
    soft = feeder.with_soft_limits(voltage=1e4, flow=1e3)
    assert [move.field for move in diagnose(soft).moves] == ["p_max"]
    diagnosis = diagnose(feeder.with_soft_limits(flow=1e3))
    assert [move.field for move in diagnosis.moves] == ["p_max", "v_min"]


@pytest.mark.parametrize(("s_max", "needed"), [(0.5, 1.5), (np.inf, 2.0)])
def test_a_battery_with_an_inverter_gives_reactive_power(s_max, needed):
    coils = day(0.0, 0.0, q_demand=[0, 2.0], x=0.01)
    [first, _] = diagnose_schedule(coils, battery(s_max=s_max)).moves
    assert (first.field, first.needed) == ("flow_limit", pytest.approx(needed))
