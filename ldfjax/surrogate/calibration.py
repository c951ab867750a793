"""What a surrogate takes from its first examples: which limits to watch, and every scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS
from ldfjax.network.sampling import Recipe
from ldfjax.pricing.multipliers import voltage_steps
from ldfjax.surrogate.data import Rows, rows_of, take
from ldfjax.surrogate.examples import ALWAYS_INPUTS, Examples, NothingFeasible, single_precision
from ldfjax.surrogate.merit import Wiring, wire
from ldfjax.surrogate.zones import Zones

_MOST_LEVELS, _MOST_UNITS, _MOST_BUSES = 64, 768, 32
_NOISE = 1e-4  # of the mean price: a multiplier below it is the solver's rounding
_LEAST_SPREAD = 0.1  # of the largest spread of its kind
_MARGIN = 0.1  # of a quantity's range among the examples, allowed on either side


@dataclass(frozen=True)
class Design:
    """The static half of a surrogate.

    Attributes:
        zones: the feeder, cut at the lines whose ratings had a price.
        buses: the positions of the buses whose voltage limits had a price.
        inputs: the fields that may differ from the feeder's.
        shed_price: the price at which the labels let demand go unserved.
        hidden: the width of each hidden layer.
        recipe: the distribution that it was trained on, unless the scenarios were the user's.
    """

    zones: Zones
    buses: tuple[int, ...]
    inputs: tuple[str, ...]
    shed_price: float | None
    hidden: tuple[int, ...]
    recipe: Recipe = "demand"


class Calibration(NamedTuple):
    """The numbers of a surrogate that are not trained."""

    price: Float[Array, ""]  # the mean absolute price
    ample: Float[Array, ""]  # more MW than any flow, which stands in for an infinite limit
    levels: Float[Array, " level"]  # the edges of the price bands
    wiring: Wiring
    drops: Float[Array, "watched 2 bus"]  # the fall in squared voltage per MW and MVAr
    low: dict[str, Array]  # the training range of each input, and of the demand below each line
    high: dict[str, Array]
    mean: dict[str, Array]  # of each group of features
    spread: dict[str, Array]


def calibrate(
    feeder: Feeder, examples: Examples, inputs: Sequence[str], hidden: tuple[int, ...]
) -> tuple[Design, Calibration]:
    """Fit a surrogate's structure and scales to some examples around `feeder`."""
    examples = jax.device_get(examples)
    if not examples.ok.any():
        raise NothingFeasible(
            "None of the examples has a solution, so there is nothing to learn from."
        )
    target = jax.tree.map(lambda label: label[examples.ok], examples.target)
    values = _inputs(feeder, examples, inputs)
    price = float(np.abs(target.price_p).mean()) or 1.0

    def importance(multipliers: NDArray[Any]) -> NDArray[Any]:
        return np.where(abs(multipliers) > _NOISE * price, abs(multipliers), 0).mean(axis=0)

    zones = Zones.cut(feeder.layout, importance(target.flow_price))
    buses, drops = _watch_voltages(feeder, importance(target.voltage_price * _sag(feeder)))
    design = Design(zones, buses, tuple(values), examples.shed_price, hidden)
    ample = _ample(feeder, values, zones)
    levels, wiring = _bands(feeder, design, values, target.price_p, ample)

    groups = raw_features(design, drops, values)
    ranged = values | {"below": groups["below"]}
    low, high = ({name: _extent(x)[side] for name, x in ranged.items()} for side in (0, 1))
    mean, spread = ({name: _moments(x)[i] for name, x in groups.items()} for i in (0, 1))
    power = max(spread["below"][0].max(), 0.01 * abs(groups["below"]).max()) or 1.0
    for name in spread:
        # Magnifying an input that hardly varies would magnify the noise in its price.
        usual = power if name in ("below", "flow_limit") else spread[name].max(initial=0) or 1.0
        spread[name] = np.hypot(spread[name], _LEAST_SPREAD * usual)
    numbers: tuple[Any, ...] = price, ample, levels, wiring, drops, low, high, mean, spread
    return design, Calibration(*single_precision(numbers))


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


def _inputs(feeder: Feeder, examples: Examples, named: Sequence[str]) -> Rows:
    """The solved examples' demand, ratings, named fields, and all else that varies."""
    if unknown := [name for name in named if name not in FIELDS]:
        raise InputError(f"A feeder has no numeric field {listing(unknown)}.")
    return take(rows_of(examples.scenarios, feeder, named), np.ravel(examples.ok))


def _sag(feeder: Feeder) -> NDArray[Any]:
    """Per bus, a measure of the voltage lost per MVA, which turns its price into one per MVA."""
    tree, impedance = feeder.tree, np.hypot(feeder.r, feeder.x) / np.asarray(feeder.base_mva)
    return tree.path_sum(tree.to_buses(impedance))


def _watch_voltages(feeder: Feeder, importance: NDArray[Any]) -> tuple[tuple[int, ...], Any]:
    buses = np.argsort(-importance, kind="stable")[: min(_MOST_BUSES, np.count_nonzero(importance))]
    chosen = (buses[:, None] == np.arange(len(importance))).astype("f")
    return tuple(buses.tolist()), np.asarray(_voltage_drops(feeder, chosen), "f")


@jax.jit
def _voltage_drops(feeder: Feeder, chosen: Array) -> Array:
    return feeder.tree.path_sum(feeder.tree.to_buses(voltage_steps(feeder, chosen)))


def _ample(feeder: Feeder, values: Rows, zones: Zones) -> float:
    def largest(name: str) -> NDArray[Any]:
        value = np.atleast_2d(values.get(name, getattr(feeder, name)))
        return np.where(np.isfinite(value), abs(value), 0).max(axis=0)

    local = np.maximum(largest("p_min"), largest("p_max"))[
        feeder.tree.depth[feeder.tree.gen_bus] > 0
    ]
    ratings = largest("flow_limit")[list(zones.lines)]
    return 4 * float(largest("p_demand").sum() + local.sum() + ratings.max(initial=0)) or 1.0


def _bands(
    feeder: Feeder,
    design: Design,
    values: Rows,
    prices: NDArray[Any],
    ample: float,
) -> tuple[NDArray[Any], Wiring]:
    """Put the edges of the bands at the offers, or where the prices lie if that cannot be."""
    numbers = jax.device_get(feeder.numbers()) | values
    slope = 2 * numbers["gen_cost_quadratic"]
    first = numbers["gen_cost"] + slope * np.maximum(numbers["p_min"], -ample)
    last = numbers["gen_cost"] + slope * np.minimum(numbers["p_max"], ample)
    first, last = (np.atleast_2d(cost).astype("f") for cost in (first, last))
    first, last = first.min(axis=0), last.max(axis=0)
    top = np.float32(design.shed_price or last.max())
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


def _extent(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The range of each column's finite values with a margin, or its infinity if it has none."""
    finite = np.ma.masked_invalid(values)
    low, high = finite.min(axis=0), finite.max(axis=0)
    margin = _MARGIN * (high - low) + 1e-5 * abs(high)
    return np.ma.filled(low - margin, values[0]), np.ma.filled(high + margin, values[0])


def _moments(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    finite = np.isfinite(values)
    count = np.maximum(finite.sum(axis=0), 1)
    mean = np.where(finite, values, 0).sum(axis=0, dtype=float) / count
    return mean, np.sqrt((np.where(finite, values - mean, 0) ** 2).sum(axis=0) / count)
