"""The few directions in which a feeder's prices move, and the scales of the primal-dual network.

Each multiplier raises the prices along one direction: a substation's or a line's at every bus below
it, and a voltage limit's by that bus's voltage drops. The price of losses, and whatever is left
of the solver's prices, is spanned by a few principal components. The prices are the gradient of the
cost, so the cost depends on demand only through its components along the same directions.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.physics import voltage_gain, voltage_law
from ldfjax.surrogate.examples import PREDICTED, single_precision
from ldfjax.surrogate.scope import Pilot, moments, varies, voltage_drops
from ldfjax.surrogate.zones import Zones

_MOST_COMPONENTS, _ROWS = 16, 2048  # of each kind, and the examples that they are taken from
_NOISE = 1e-4  # of the mean price: a component below it is left out
_LEAST_SPREAD = 0.1  # of the largest of its kind, or noise would be magnified with the rest

LIMITS = ("p_min", "p_max", "q_min", "q_max")
_LINES = {"r", "x", "tap", "base_mva"}
_DERIVED = (*PREDICTED, "reactive_cost", "gen_cost_quadratic", "reactive_cost_quadratic")


@dataclass(frozen=True)
class Design:
    """The static half of a built-in network.

    Attributes:
        zones: the feeder, cut at the lines whose ratings had a price.
        buses: the positions of the buses whose voltage limits had a price.
        inputs: the fields that may differ from the feeder's.
        hidden: the width of each stage.
        shed_price: the price at which the labels let demand go unserved.
    """

    zones: Zones
    buses: tuple[int, ...]
    inputs: tuple[str, ...]
    hidden: tuple[int, ...]
    shed_price: float | None


class Basis(NamedTuple):
    """The numbers of a primal-dual network that are not trained."""

    # The real and then the reactive side of each zone, the voltages, and the components.
    directions: Float[Array, "direction 2 bus"]
    reach: Float[Array, " watched"]  # a voltage's direction times this is its drops
    gain: Float[Array, " watched"]  # its squared voltage over the substation's, at no load
    price: Float[Array, ""]
    ample: Float[Array, ""]
    unseen: Float[Array, ""]  # 1 if `Reduced` misses some of the physics, such as losses
    least: Float[Array, "2 generator"]  # of the outputs that were seen
    most: Float[Array, "2 generator"]
    entries: dict[str, Int[Array, " _"]]  # of the inputs other than demand, those that are read
    mean: dict[str, Array]  # of those, and of "demand", "net" and "output"
    spread: dict[str, Array]
    regressed: dict[str, Array]  # the usual size of each slope that has no formula here


def draw_up(pilot: Pilot, hidden: tuple[int, ...]) -> tuple[Design, NDArray[Any]]:
    """The design, and the fall in squared voltage at each of its buses per MW and MVAr."""
    buses, nothing = pilot.buses(), np.zeros((0, 2, len(pilot.feeder.bus_ids)))
    drops = voltage_drops(pilot.feeder, buses) if len(buses) else nothing
    design = Design(
        pilot.zones, tuple(buses.tolist()), tuple(pilot.inputs), hidden, pilot.shed_price
    )
    return design, np.asarray(drops, "f")


def fit_basis(pilot: Pilot, design: Design, drops: NDArray[Any]) -> Basis:
    feeder, slopes = pilot.feeder, pilot.slopes
    reach = abs(drops).max(axis=(1, 2))
    below = design.zones.below.astype("f")
    real, reactive = np.stack([below, 0 * below], 1), np.stack([0 * below, below], 1)
    known = np.concatenate([real, reactive, drops / reach[:, None, None]])
    demand = np.stack([pilot.inputs["p_demand"], pilot.inputs["q_demand"]], axis=1)
    nothing = np.zeros((len(demand), len(feeder.gen_ids)))
    output = np.stack([slopes.get(name, nothing) for name in ("gen_cost", "reactive_cost")], axis=1)
    if has_losses(pilot.model):
        known = np.concatenate([known, _principal(_loss_factors(feeder, demand, output))])
    prices = np.stack([slopes["p_demand"], slopes["q_demand"]], axis=1)
    directions = np.concatenate([known, _principal(_unexplained(known, prices / pilot.price))])

    groups = {"demand": np.tensordot(demand, directions, ((1, 2), (1, 2))), "output": output}
    local = output * ~balances(feeder).any(axis=0)
    supply = np.tensordot(local, at_generators(directions, feeder), ((1, 2), (1, 2)))
    groups["net"] = groups["demand"] - supply

    lines = np.array(design.zones.lines, "i")
    entries = {"flow_limit": lines[varies(pilot.inputs["flow_limit"])[lines]]}
    for name in pilot.inputs.keys() - {"p_demand", "q_demand", "flow_limit"}:
        entries[name] = np.flatnonzero(varies(pilot.inputs[name])).astype("i")
    groups |= {n: pilot.inputs[n].reshape(len(demand), -1)[:, at] for n, at in entries.items()}

    mean, spread = ({name: moments(x)[i] for name, x in groups.items()} for i in (0, 1))
    power = max(spread["net"].max(), 0.01 * abs(groups["demand"]).max()) or 1.0
    usual = dict.fromkeys(("demand", "net", "flow_limit"), power)
    usual["output"] = local.std(axis=0).max() + 0.01 * power
    for name, own in spread.items():
        spread[name] = np.hypot(own, _LEAST_SPREAD * usual.get(name, own.max(initial=0)))

    unseen = (
        has_losses(pilot.model) or pilot.shed_price is not None or bool(entries.keys() & _LINES)
    )
    unseen |= bool(feeder.free_voltage) or bool(pilot.field("q_per_p").any())
    gain = voltage_gain(feeder)[list(design.buses)]
    numbers: tuple[Any, ...] = (
        *(directions, reach, gain, pilot.price, pilot.ample(), float(unseen)),
        *(output.min(axis=0), output.max(axis=0), entries, mean, spread, _regressed(pilot)),
    )
    return Basis(*single_precision(numbers))


def at_generators(directions: Any, feeder: Feeder) -> Any:
    """`[direction, 2, generator]`: what each MW, with the MVAr tied to it, and each MVAr supply."""
    real, reactive = (directions[:, side, feeder.tree.gen_bus] for side in (0, 1))
    return directions.__array_namespace__().stack([real + feeder.q_per_p * reactive, reactive], 1)


def balances(feeder: Feeder) -> NDArray[np.bool_]:
    """Whether the generator of a column balances the substation of a row."""
    return feeder.tree.balancing_generators[:, None] == np.arange(len(feeder.gen_ids))


def _loss_factors(feeder: Feeder, demand: NDArray[Any], output: NDArray[Any]) -> NDArray[Any]:
    """To first order, the MW that are lost for each further MW and MVAr of demand."""
    tree, net = feeder.tree, demand[:_ROWS].copy()
    tied = np.multiply.outer([0, 1], feeder.q_per_p) * output[:_ROWS, :1]
    np.subtract.at(net.T, tree.gen_bus, (output[:_ROWS] + tied).T)
    return tree.path_sum(tree.to_buses(voltage_law(feeder).drop_p) * tree.subtree_sum(net))


def _unexplained(known: NDArray[Any], prices: NDArray[Any]) -> NDArray[Any]:
    span, rows = (x.reshape(len(x), -1).astype(float) for x in (known, prices[:_ROWS]))
    rows = rows / np.maximum(1, abs(rows).mean(axis=1, keepdims=True))  # or one spike takes all
    return (rows - rows @ np.linalg.pinv(span, 1e-5) @ span).reshape(-1, *known.shape[1:])


def _principal(prices: NDArray[Any]) -> NDArray[Any]:
    """The principal components of some relative prices, each with 1 for its largest entry."""
    _, sizes, components = np.linalg.svd(prices.reshape(len(prices), -1), full_matrices=False)
    kept = components[sizes > _NOISE * np.sqrt(prices.size)][:_MOST_COMPONENTS]
    peaks = np.take_along_axis(kept, abs(kept).argmax(axis=1, keepdims=True), axis=1)
    return (kept / peaks).reshape(-1, *prices.shape[1:])


def _regressed(pilot: Pilot) -> dict[str, NDArray[Any]]:
    """A generator's margin is the price of its limit, unless an inverter's limit shares it."""
    derived = _DERIVED + LIMITS * bool(np.isinf(pilot.field("s_max")).all())
    names = [name for name in pilot.inputs if name in pilot.slopes and name not in derived]
    return {name: np.sqrt((pilot.slopes[name] ** 2).mean(axis=0)) for name in names}
