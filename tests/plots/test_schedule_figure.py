from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.patches import StepPatch

from ldfjax import InputError, Storage
from ldfjax.plots import plot_schedule, save_figure
from tests.six_buses import six_buses


def daily_cycles(periods, batteries, hours=1.0, **storage):
    """Batteries of 0.1 MW that charge for the first half of each day, and discharge after that."""
    time = hours * np.arange(periods)[:, None]
    charge = 0.1 * np.broadcast_to(time % 24 < 12, (periods, batteries))
    plan = SimpleNamespace(
        ok=np.True_,
        charge=charge,
        discharge=0.1 - charge,
        stored=np.cumsum(hours * (2 * charge - 0.1), axis=0),
        simultaneous=np.zeros((periods, batteries), bool),
        price_p=40 + time % 24 + np.arange(6),
    )
    units = Storage.build(bus=[2] * batteries, power=0.1, energy=1.2, initial=0.0, **storage)
    return six_buses(), units, plan


def steps(ax, label):
    [patch] = [p for p in ax.patches if isinstance(p, StepPatch) and p.get_label() == label]
    return patch.get_data()


def test_periods_are_as_wide_as_they_are_long_and_batteries_are_stacked():
    power, energy, price = plot_schedule(*daily_cycles(4, 2, hours=6), hours=[6, 6, 3, 9]).axes
    top = steps(power, "Battery 2 at bus 2")
    np.testing.assert_allclose(top.values, [0, 0, 0.2, 0.2])
    np.testing.assert_allclose(top.edges, [0, 6, 12, 15, 24])
    np.testing.assert_allclose(steps(energy, "Capacity").values, 2.4)
    np.testing.assert_allclose(steps(price, "Bus 2").values, [41, 47, 53, 59])


def test_a_year_of_many_batteries_is_drawn_as_daily_means_beside_a_close_up():
    feeder, storage, plan = daily_cycles(8760, 100)
    plan.price_p[1000:1002] += [[50], [-50]]
    power, close_up, energy, _, price, _ = plot_schedule(feeder, storage, plan).axes
    assert close_up.get_xlim() == (960, 1056) and steps(
        close_up, "All 100 batteries"
    ).values.max() == pytest.approx(10)
    np.testing.assert_allclose(steps(power, "All 100 batteries").values, np.full(365, 5.0))
    np.testing.assert_allclose(steps(energy, "Range of the total").values, 120)
    np.testing.assert_allclose(steps(price, "Bus 2").values, 52.5)
    assert "mean of one day" in price.get_xlabel()


def test_labels_stay_text_and_simultaneous_periods_are_marked(tmp_path):
    hostile = "$\\nonsense{$\x1b"
    feeder, storage, plan = daily_cycles(4, 1, ids=[hostile])
    plan.simultaneous[2] = True
    figure = plot_schedule(feeder, storage, plan, labels=[hostile] * 4, title=hostile)
    save_figure(figure, tmp_path / "day.svg")
    assert "\x1b" not in (tmp_path / "day.svg").read_text(encoding="utf-8")
    [marks] = [line for line in figure.axes[0].lines if "at once" in line.get_label()]
    assert marks.get_xdata().tolist() == [2.5]


@pytest.mark.parametrize("ok", [np.False_, np.ones(2, bool)])
def test_a_failure_or_a_batch_is_refused(ok):
    feeder, storage, plan = daily_cycles(4, 1)
    plan.ok = ok
    with pytest.raises(InputError, match="one horizon"):
        plot_schedule(feeder, storage, plan)
