import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ldfjax import InputError
from ldfjax.network import Storage
from tests.six_buses import six_buses


def batteries(**changes):
    return Storage.build(**{"bus": [6, 3], "power": 0.3, "energy": [1.0, 2.0]} | changes)


def test_a_battery_starts_half_full_and_ends_as_it_starts():
    storage = batteries(energy=[[1, 2], [4, 4], [4, 4]], efficiency=0.9).resolved()
    assert storage.initial.tolist() == storage.final.tolist() == [0.5, 1]
    assert storage.discharge_efficiency.tolist() == [0.9, 0.9]
    assert batteries(initial=0.2).resolved().final.tolist() == [0.2, 0.2]


def test_defaults_follow_the_energy_under_jit_grad_and_vmap():
    def final(energy):
        return batteries().replace(energy=energy).resolved().final.sum()

    assert_array_equal(jax.jit(jax.vmap(jax.grad(final)))(np.ones((3, 2))), np.full((3, 2), 0.5))


def test_time_is_the_last_batch_axis_and_the_start_has_none():
    assert batteries().batch_shape == ()
    assert batteries(initial=np.zeros((5, 2))).batch_shape == (5, 1)
    assert batteries(initial=np.zeros((5, 2)), power=np.ones((24, 1))).batch_shape == (5, 24)


def test_batteries_are_found_in_a_feeder():
    assert batteries().bus_indices(six_buses()).tolist() == [5, 2]
    with pytest.raises(InputError, match="Battery 2 is at bus 9"):
        batteries(bus=[6, 9]).bus_indices(six_buses())


def test_float32_batteries_stay_float32():
    storage = batteries(power=np.float32(1), energy=np.float32(2), efficiency=0.9).resolved()
    assert {leaf.dtype.name for leaf in jax.tree.leaves(storage)} == {"float32"}


def test_a_series_is_matched_by_label():
    storage = batteries(ids=["car", "shed"]).replace(power=pd.Series({"shed": 2.0, "car": 1.0}))
    assert storage.power.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"efficiency": 95}, "Battery 1 at bus 6 has efficiency = 95, but it is a share"),
        ({"power": [[1, 1], [1, -1]]}, "Battery 2 at bus 3 has power = -1 MW in period 1, but"),
        ({"energy": np.inf}, "must be finite"),
        ({"floor": 1.5}, "floor = 1.5 MWh and energy = 1 MWh"),
        ({"initial": [[0, 0], [0, 3]]}, "initial = 3 MWh and energy = 2 MWh in horizon 1"),
        ({"final_max": 0.1}, "by default it ends as it starts"),
        ({"energy": [[2, 2], [1, 1]], "final": 1.5}, "final cannot exceed energy"),
        ({"energy": np.ones((0, 2))}, "no periods"),
        ({"power": [1, 2, 3]}, "one entry per battery: 2"),
        ({"power": np.ones((3, 2)), "floor": np.zeros((4, 2))}, "do not broadcast"),
        ({"ids": ["a", "a"]}, "Repeated: a"),
    ],
)
def test_a_number_that_cannot_be_right_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        batteries(**changes)


def test_a_misspelt_field_is_named():
    with pytest.raises(TypeError, match="eficiency"):
        batteries().replace(eficiency=1)


def test_joined_batteries_keep_their_own_defaults_and_get_labels_of_their_own():
    joined = batteries(initial=0.1).join(batteries(bus=[2], energy=[[4], [2]]))
    assert (joined.ids, joined.bus) == ((1, 2, 3), (6, 3, 2))
    assert joined.initial.tolist() == [0.1, 0.1, 2]
    assert joined.energy.tolist() == [[1, 2, 4], [1, 2, 2]]


def test_a_battery_that_is_also_a_generator_is_refused():
    feeder = six_buses(gen_ids=["grid", "storage 0", "sun"])
    with pytest.raises(InputError, match="count twice"):
        batteries(ids=["car", "storage 0"]).bus_indices(feeder)


def test_a_battery_without_an_inverters_limit_joins_one_that_has_it():
    assert batteries().join(batteries()).s_max is None
    assert batteries().join(batteries(s_max=0.4)).s_max.tolist() == [np.inf, np.inf, 0.4, 0.4]


@pytest.mark.parametrize(
    ("changes", "stored", "wish", "expected"),
    [
        ({}, 0.5, (0.1, 0.1), (0.1, 0, 0.5 - 2 * 0.1 / 0.8)),
        ({}, 0.5, (9, 0), (0.5 * 0.8 / 2, 0, 0)),  # it empties
        ({}, 0.9, (-9, 0), (-0.1 / 0.8 / 2, 0, 1)),  # it fills
        ({}, 0.0, (-9, 0), (-0.3, 0, 2 * 0.3 * 0.8)),
        ({"discharge_power": 0}, 0.5, (9, 0), (0, 0, 0.5)),
        ({"floor": 0.4, "self_discharge": 0.5}, 0.8, (9, 0), (-0.2 / 0.8 / 2, 0, 0.4)),
        ({"s_max": 0.5}, 0.0, (-9, -9), (-0.3, -0.4, 2 * 0.3 * 0.8)),
        ({"s_max": 0.1}, 0.0, (-9, 9), (-0.1, 0, 2 * 0.1 * 0.8)),
    ],
)
def test_a_step_carries_out_what_it_can_of_a_wish(changes, stored, wish, expected):
    found = batteries(efficiency=0.8, **changes).step(stored, *wish, hours=2.0)
    assert [part[0] for part in found] == pytest.approx(expected)


def test_steps_follow_the_periods_under_scan_and_have_finite_derivatives():
    car = batteries(power=[[0.3], [0.0], [0.1]], s_max=0.3)

    def last(wish):
        def advance(stored, period):
            step = car.step(stored, wish, 1.0, period=period)
            return step.stored, step.q

        stored, q = jax.lax.scan(advance, np.zeros(2), np.arange(3))
        return stored[0] + 0 * q.sum()

    assert jax.value_and_grad(last)(-0.2) == pytest.approx((0.3, -1))
    assert jax.value_and_grad(last)(-0.5) == pytest.approx((0.4, 0))
    for period in None, 3:
        with pytest.raises(InputError, match="period must be from 0 to 2"):
            car.step(0.0, 0.0, period=period)
