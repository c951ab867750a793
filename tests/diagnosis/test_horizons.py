import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.feeders import random_feeder
from experiments.oracle import schedule_with_cvxpy
from ldfjax import InputError, InputWarning
from ldfjax.diagnosis import diagnose_schedule
from ldfjax.network import Storage
from tests.diagnosis.test_diagnose import two_buses


def day(*demands, **changes):
    fields = {"p_demand": np.outer(demands, [0, 1]), "flow_limit": 1.0, "r": 0.01}
    return two_buses(**fields | changes)


def battery(**changes):
    return Storage.build(**{"bus": "farm", "power": 0.5, "energy": 1.0} | changes)


def is_mended(diagnosis, hours=1.0):
    return schedule_with_cvxpy(diagnosis.apply(), diagnosis.apply_to_storage(), hours=hours).ok


def test_a_peak_that_the_battery_covers_is_not_at_fault():
    assert str(diagnose_schedule(day(0.2, 1.4, 0.2), battery())).endswith("in every period.")
    assert not diagnose_schedule(day(0.2, 1.4, 0.2)).feasible


def test_the_period_and_the_line_are_named_with_what_the_battery_leaves():
    diagnosis = diagnose_schedule(day(0.2, 1.8, 0.2), battery())
    assert diagnosis.describe(["night", "noon", "evening"]).startswith(
        "Infeasible in 1 of 3 periods: noon.\n"
        "In period noon, line grid-farm must carry at least 1.300 MVA"
    )
    assert is_mended(diagnosis)


def test_a_long_peak_drains_the_battery():
    # It delivers 0.9 of its 1 MWh over 4 hours.
    hours, storage = [4, 4, 4], battery(efficiency=0.9)
    [move] = diagnose_schedule(day(0.2, 1.4, 0.2), storage, hours=hours).moves
    assert (move.scenario, move.needed) == ((1,), pytest.approx(1.4 - 0.9 / 4))


@pytest.mark.parametrize(
    ("changes", "field", "period", "needed"),
    [
        ({"initial": 0.0, "floor": [[0], [0.9], [0]]}, "floor", 1, 0.2),
        ({"initial": 0.0, "final": 1.0}, "final", 2, 0.3),
        ({"initial": 1.0, "final": 0.0, "final_max": 0.0}, "final_max", 2, 0.7),
        ({"initial": 1.0, "final": 0.0, "energy": [[1], [0.5], [1]]}, "energy", 1, 0.8),
    ],
)
def test_a_battery_that_is_too_slow_for_its_own_limits_is_named(changes, field, period, needed):
    diagnosis = diagnose_schedule(day(0.2, 0.2, 0.2), battery(power=0.1, **changes))
    [move] = diagnosis.moves
    assert (move.field, move.scenario, move.needed) == (field, (period,), pytest.approx(needed))
    assert f"battery 1 holds at {'most' if needed < 0.5 else 'least'} {needed}00" in str(diagnosis)
    assert is_mended(diagnosis)


def test_only_the_period_that_collapses_loses_demand():
    diagnosis = diagnose_schedule(day(0.2, 900, 0.3, flow_limit=np.inf, x=0), battery())
    assert list(diagnosis.demand_share) == [(1,)]
    with pytest.warns(InputWarning, match="collapses"):
        assert_allclose(diagnosis.apply().p_demand[:, 1], [0.2, 18, 0.3], rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_moves_mend_an_overloaded_day(seed):
    feeder = random_feeder(seed, 12, substations=2, shuffle=True, reverse=True, taps=True)
    level = np.array([1, 1, 3.5, 3, 1])[:, None]
    feeder = feeder.replace(p_demand=level * feeder.p_demand, q_demand=level * feeder.q_demand)
    storage = Storage.build(
        bus=feeder.bus_ids[:3], power=0.1, energy=0.2, efficiency=0.9, self_discharge=0.01
    )
    diagnosis = diagnose_schedule(feeder, storage, hours=0.5)
    assert not schedule_with_cvxpy(feeder, storage, hours=0.5).ok
    assert is_mended(diagnosis, hours=0.5)


@pytest.mark.parametrize(
    ("feeder", "options", "message"),
    [
        (two_buses(), {}, "needs periods"),
        (day(1, 1), {"hours": [1, 1, 1]}, "do not agree"),
        (day(1, 1), {"hours": 0}, "positive"),
        (day(1, 1), {"model": "dc"}, "linear"),
        (day(1, 1), {"storage": battery(bus="town")}, "at bus 'town'"),
    ],
)
def test_a_horizon_that_makes_no_sense_is_refused(feeder, options, message):
    with pytest.raises(InputError, match=message):
        diagnose_schedule(feeder, **options)
