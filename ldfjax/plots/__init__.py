"""Figures. They are made without pyplot, so they need no display and leave no global state."""

from ldfjax.plots.feeder import plot_feeder
from ldfjax.plots.schedule import plot_schedule
from ldfjax.plots.style import save_figure

__all__ = ["plot_feeder", "plot_schedule", "save_figure"]
