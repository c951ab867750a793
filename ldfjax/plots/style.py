"""The look that all figures share."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ldfjax.files import publish_file
from ldfjax.io.printable import printable

INK, GREY, PALE = "#1f2933", "#7b8794", "#cbd2d9"
BLUE, ORANGE, GREEN, RED, PURPLE = "#2166ac", "#e08214", "#1b9e77", "#d7263d", "#7b52ab"

_SETTINGS: dict[Any, Any] = {
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, GREY]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "figure.constrained_layout.use": True,
    "figure.facecolor": "white",
    "font.size": 9,
    "grid.color": PALE,
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "text.color": INK,
    "text.usetex": False,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
}


@contextmanager
def styled_figure(width: float, height: float) -> Iterator[Figure]:
    """Yield an empty figure, sized in inches. What the block draws has the house style."""
    with mpl.rc_context(_SETTINGS):
        yield Figure(figsize=(width, height))


def plain(text: object, *, most: int | None = None) -> str:
    """Escape text from a file, so that Matplotlib shows it as it is and reads no formula in it.

    Text of more than `most` characters is cut short.
    """
    shown = printable(text)
    return (f"{shown[: most - 1]}…" if most and shown[most:] else shown).replace("$", r"\$")


def save_figure(figure: Figure, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a figure, whole or not at all.

    Args:
        figure: any Matplotlib figure.
        path: its suffix gives the format, such as .png, .pdf or .svg.
        overwrite: whether to replace a file that exists.

    Raises:
        InputError: if the file exists and may not be overwritten, or cannot be written.
    """
    with publish_file(path, overwrite=overwrite) as draft, mpl.rc_context(_SETTINGS):
        figure.savefig(draft, dpi=150)
