import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import same_color
from matplotlib.figure import Figure

from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax import InputError
from ldfjax.plots import plot_feeder, save_figure
from ldfjax.plots.layout import place_buses
from ldfjax.plots.style import RED
from tests.six_buses import six_buses


@pytest.mark.parametrize("shape", ["tree", "chain", "star"])
def test_no_bus_lies_on_another_or_on_another_buses_lines(shape):
    tree = random_feeder(0, 2000, shape=shape, substations=3, shuffle=True).tree
    columns, rows = place_buses(tree)
    owners = {}
    for bus in range(2000):
        span = [rows[bus], *rows[tree.parent == bus]]
        for row in range(min(span), max(span) + 1):
            assert owners.setdefault((columns[bus], row), bus) == bus


def test_the_congested_line_is_marked_and_the_colours_span_the_prices():
    feeder = six_buses()
    diagram, colour_bar = plot_feeder(feeder, solve_with_cvxpy(feeder)).axes
    lines = [c for c in diagram.collections if isinstance(c, LineCollection)]
    [[path]] = [c.get_segments() for c in lines if same_color(c.get_color(), RED)]
    at = {text.get_text(): list(text.get_position()) for text in diagram.texts}
    assert path[[0, -1]].tolist() == [at["4"], at["5"]]
    assert colour_bar.get_ylim() == pytest.approx((20, 50))


def test_rounding_in_a_uniform_price_is_not_drawn_as_a_pattern():
    colour_bar = plot_feeder(six_buses(), values=20 + 1e-9 * np.arange(6)).axes[1]
    assert colour_bar.get_ylim() == pytest.approx((18, 22))


def test_text_is_never_read_as_a_formula(tmp_path):
    figure = plot_feeder(
        six_buses(), values=np.arange(6), title=r"$\nonsense{$", label="$ or $\x1b"
    )
    save_figure(figure, tmp_path / "feeder.png")
    assert (tmp_path / "feeder.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="exists already"):
        save_figure(figure, tmp_path / "feeder.png")


def test_a_diagram_can_be_one_panel_of_a_figure():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert plot_feeder(six_buses(), ax=right) is figure
    assert right.collections and not left.collections


def test_a_batch_is_refused():
    with pytest.raises(InputError, match="one scenario"):
        plot_feeder(six_buses(), values=np.ones((2, 6)))
