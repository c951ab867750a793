"""The price bands and the scales of the merit-order network."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ldfjax.surrogate.examples import ALWAYS_INPUTS, single_precision
from ldfjax.surrogate.networks.design import Design
from ldfjax.surrogate.networks.hinges import Wiring, wire
from ldfjax.surrogate.scope import Pilot, moments

_MOST_LEVELS, _MOST_UNITS = 64, 768
_NOISE = 1e-4  # of the mean price: two prices closer than this are the same
_LEAST_SPREAD = 0.1  # of the largest spread of its kind


class Bands(NamedTuple):
    """The numbers of a merit-order network that are not trained."""

    price: Float[Array, ""]  # the mean absolute price
    ample: Float[Array, ""]  # more MW than any flow, which stands in for an infinite limit
    levels: Float[Array, " level"]  # the edges of the price bands
    wiring: Wiring
    drops: Float[Array, "watched 2 bus"]  # the fall in squared voltage per MW and MVAr
    mean: dict[str, Array]  # of each group of features
    spread: dict[str, Array]


def fit_bands(pilot: Pilot, design: Design, drops: Any) -> Bands:
    ample = pilot.ample()
    levels, wiring = _bands(pilot, design, ample)
    groups = raw_features(design, drops, pilot.inputs)
    mean, spread = ({name: moments(x)[i] for name, x in groups.items()} for i in (0, 1))
    power = max(spread["below"][0].max(), 0.01 * abs(groups["below"]).max()) or 1.0
    for name in spread:
        # Magnifying an input that hardly varies would magnify the noise in its price.
        usual = power if name in ("below", "flow_limit") else spread[name].max(initial=0) or 1.0
        spread[name] = np.hypot(spread[name], _LEAST_SPREAD * usual)
    numbers: tuple[Any, ...] = pilot.price, ample, levels, wiring, drops, mean, spread
    return Bands(*single_precision(numbers))


def raw_features(design: Design, drops: Any, values: dict[str, Any]) -> dict[str, Any]:
    """All that the cost can depend on while no unwatched limit binds, in NumPy or in JAX.

    The derivatives by "below" are the energy and congestion parts of the prices, and those by
    "drop" the voltage part.
    """
    xp = values["p_demand"].__array_namespace__()
    demand = xp.stack([values["p_demand"], values["q_demand"]], axis=-2)
    return {
        "below": demand @ design.zones.below.T.astype(demand.dtype),
        "drop": xp.tensordot(demand, drops, axes=((-2, -1), (-2, -1))),
        "flow_limit": values["flow_limit"][..., np.array(design.zones.lines, int)],
        **{name: values[name] for name in design.inputs if name not in ALWAYS_INPUTS},
    }


def _bands(pilot: Pilot, design: Design, ample: float) -> tuple[NDArray[Any], Wiring]:
    """Put the edges of the bands at the offers, or where the prices lie if that cannot be."""
    feeder, prices = pilot.feeder, pilot.slopes["p_demand"]
    numbers: dict[str, Any] = feeder.numbers() | pilot.inputs
    slope = 2 * numbers["gen_cost_quadratic"]
    first = numbers["gen_cost"] + slope * np.maximum(numbers["p_min"], -ample)
    last = numbers["gen_cost"] + slope * np.minimum(numbers["p_max"], ample)
    first, last = (np.atleast_2d(cost).astype("f") for cost in (first, last))
    first, last = first.min(axis=0), last.max(axis=0)
    top = np.float32(pilot.shed_price or last.max())
    in_zone = (
        design.zones.of_bus[feeder.tree.gen_bus] == np.arange(len(design.zones.heads))[:, None]
    )

    most = _MOST_LEVELS
    while True:
        edges = np.unique([first, last])
        if len(edges) > most or (first != last).any():
            edges = _typical(prices, most)
        levels = np.unique(np.append(edges, [first.min(), top]).astype("f").clip(max=top))
        if len(levels) == 1:  # one price, and the network still needs a band
            levels = np.append(top - np.maximum(1, abs(top)), levels)
        changing = (first[:, None] < levels[1:]) & (last[:, None] >= levels[:-1])
        changing[:, 1:] |= changing[:, :-1] & (last[:, None] > levels[:-2])
        wiring = wire(design.zones, levels, in_zone @ changing)
        if wiring.zone.shape[1] <= _MOST_UNITS or most == 2:
            return levels, wiring
        most //= 2


def _typical(prices: NDArray[Any], most: int) -> NDArray[Any]:
    """At most `most` distinct prices, closest together where prices are common."""
    some = np.quantile(prices[:1024], np.linspace(0, 1, 4 * most), method="nearest")
    distinct = some[np.diff(some, prepend=-np.inf) > _NOISE * abs(some).mean()]
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, most).round().astype(int))]
