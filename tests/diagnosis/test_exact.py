import numpy as np
import pytest

import ldfjax
from experiments.feeders import random_feeder
from ldfjax import InputWarning, Storage, diagnose
from ldfjax.diagnosis import diagnose_schedule, diagnosing
from tests.diagnosis.test_diagnose import two_buses

# With r = 0.09 and no reactance, sending 1 MW delivers 0.91 MW at 0.91 pu.
LOSSY = {"r": 0.09, "x": 0, "p_demand": [0, 0.91]}
BACKWARDS = {"branch_from": ["farm"], "branch_to": ["grid"]}


@pytest.mark.parametrize(
    ("changes", "field", "needed"),
    [
        ({"p_max": 0.95}, "p_max", 1.0),
        ({"flow_limit": 0.95}, "flow_limit", 1.0),
        ({"flow_limit": 0.95} | BACKWARDS, "flow_limit", 1.0),
        ({"v_min": 0.912}, "v_min", 0.91),
        ({"v_min": 0.92, "p_demand": [0, 0], "shunt_p": [0, 1]}, "v_min", 1 / 1.09),
    ],
)
def test_a_limit_that_only_losses_break_moves_as_worked_out_by_hand(changes, field, needed):
    diagnosis = diagnose(two_buses(**LOSSY | changes), model="ac")
    [move] = diagnosis.moves
    assert (move.field, move.needed) == (field, pytest.approx(needed, rel=1e-6))
    assert ldfjax.solve(diagnosis.apply(), model="ac").ok


def test_a_ceiling_is_not_met_by_losses_that_are_made_up():
    # 1.09 MW at 1.09 pu send 1 MW to the grid. The cone relaxation would burn power instead.
    feeder = two_buses(**LOSSY | {"p_demand": [0, -1.09], "p_min": -np.inf, "v_max": 1.05})
    [move] = diagnose(feeder, model="ac").moves
    assert (move.field, move.needed) == ("v_max", pytest.approx(1.09, rel=1e-6))


def test_the_voltage_collapses_sooner_than_the_linear_model_knows():
    feeder = two_buses(**LOSSY | {"p_demand": [0, 3.0]})  # the line delivers 1 / (4 r) at most
    assert diagnose(feeder).mendable
    with pytest.warns(InputWarning, match="collapses"):
        assert ldfjax.solve(diagnose(feeder, model="ac").apply(), model="ac").ok


def test_the_moves_mend_each_scenario_of_a_batch(monkeypatch):
    monkeypatch.setattr(diagnosing, "_SOLVED_AT_ONCE", 40)
    feeder = random_feeder(1, 12, substations=2, reverse=True, taps=True, odd_bounds=True)
    level = np.array([[3], [1], [0.01], [0.9], [4]])
    feeder = feeder.replace(
        p_demand=level * feeder.p_demand,
        q_demand=level * feeder.q_demand,
        v_max=np.where(level < 0.1, 1.0, feeder.v_max),
    )
    diagnosis = diagnose(feeder, model="ac")
    assert {move.scenario for move in diagnosis.moves} == {(0,), (2,), (4,)}
    assert diagnose(diagnosis.apply(), model="ac").feasible


def test_a_horizon_counts_losses():
    day = two_buses(**LOSSY | {"p_demand": [[0, 0.1], [0, 1.11], [0, 0.1]], "flow_limit": 0.95})
    battery = Storage.build(bus="farm", power=0.2, energy=1)
    assert diagnose_schedule(day, battery).feasible
    diagnosis = diagnose_schedule(day, battery, model="ac")
    [move] = diagnosis.moves
    assert (move.scenario, move.needed) == ((1,), pytest.approx(1.0, rel=1e-6))
    assert ldfjax.schedule(diagnosis.apply(), battery, model="ac").ok


def test_long_horizons_of_a_batch_are_examined_in_windows(monkeypatch):
    monkeypatch.setattr(diagnosing, "_SEARCHED_AT_ONCE", 48)
    demand = np.full((2, 72, 2), [0, 0.3])
    demand[1, [10, 60], 1] = 1.8, 1.9
    days, battery = (
        two_buses(p_demand=demand, r=0.01, flow_limit=1),
        Storage.build(bus="farm", power=0.5, energy=1),
    )
    diagnosis = diagnose_schedule(days, battery)
    found = {move.scenario: move.needed for move in diagnosis.moves}
    assert found == pytest.approx({(1, 10): 1.3, (1, 60): 1.4})
    assert ldfjax.schedule(diagnosis.apply(), battery).ok.all()
