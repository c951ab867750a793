"""Which limits the built-in networks watch."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ldfjax.network import Feeder
from ldfjax.pricing.multipliers import voltage_steps
from ldfjax.surrogate.scope import Pilot, importance, sag
from ldfjax.surrogate.zones import Zones

_MOST_BUSES = 32


@dataclass(frozen=True)
class Design:
    """The static half of a built-in network.

    Attributes:
        zones: the feeder, cut at the lines whose ratings had a price.
        buses: the positions of the buses whose voltage limits had a price.
        inputs: the fields that may differ from the feeder's.
        hidden: the width of each hidden layer.
    """

    zones: Zones
    buses: tuple[int, ...]
    inputs: tuple[str, ...]
    hidden: tuple[int, ...]


def draw_up(pilot: Pilot, hidden: tuple[int, ...]) -> tuple[Design, NDArray[Any]]:
    """The design, and the fall in squared voltage at each of its buses per MW and MVAr."""
    voltage_price = pilot.slopes["v_min"] + pilot.slopes["v_max"]
    rank = importance(voltage_price * sag(pilot.feeder), pilot.price)
    buses = np.argsort(-rank, kind="stable")[: min(_MOST_BUSES, np.count_nonzero(rank))]
    chosen = (buses[:, None] == np.arange(len(rank))).astype("f")
    drops = _voltage_drops(pilot.feeder, chosen) if len(buses) else np.zeros((0, 2, len(rank)))
    design = Design(pilot.zones, tuple(buses.tolist()), tuple(pilot.inputs), hidden)
    return design, np.asarray(drops, "f")


@jax.jit
def _voltage_drops(feeder: Feeder, chosen: Array) -> Array:
    return feeder.tree.path_sum(feeder.tree.to_buses(voltage_steps(feeder, chosen)))
