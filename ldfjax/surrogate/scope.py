"""What a surrogate takes from its first examples, whatever its network: ranges and scales."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.io.comparing import with_nominal_demand
from ldfjax.layer import Model
from ldfjax.network import Feeder
from ldfjax.network.arrays import any_rank
from ldfjax.network.fields import FIELDS
from ldfjax.pricing.multipliers import voltage_steps
from ldfjax.surrogate.data import Rows, rows_of, take, with_rows
from ldfjax.surrogate.demand import require_learnable
from ldfjax.surrogate.examples import Examples, NothingFeasible, single_precision, slopes_of
from ldfjax.surrogate.zones import Zones

NOISE = 1e-4  # of the mean price: a multiplier below it is the solver's rounding
_MOST_BUSES = 32  # whose voltages are watched
_MARGIN = 0.1  # of a quantity's range among the examples, allowed on either side
# In the loss, where each of the two prices has 1.
_DISPATCH_WEIGHT, _FLOW_WEIGHT, _VOLTAGE_WEIGHT, _OTHER_WEIGHT = 0.5, 0.1, 0.3, 0.1


class Pilot(NamedTuple):
    """The first examples that have a solution, in NumPy with a row for each.

    Its demand includes the shunts at 1 pu, since that is what the lines carry.
    """

    feeder: Feeder
    inputs: Rows  # demand, ratings, and all else that may change
    slopes: Rows  # the solver's derivatives of the cost
    price: float  # the mean absolute real price
    zones: Zones  # the feeder, cut at the lines whose ratings had a price
    model: Model
    shed_price: float | None

    @classmethod
    def of(cls, feeder: Feeder, examples: Examples, named: Sequence[str]) -> "Pilot":
        if unknown := [name for name in named if name not in FIELDS]:
            raise InputError(f"A feeder has no numeric field {listing(unknown)}.")
        feeder, examples = jax.device_get((feeder, examples))
        require_learnable(examples.scenarios, examples.model)
        if not examples.ok.any():
            raise NothingFeasible(
                "None of the examples has a solution, so there is nothing to learn from."
            )
        rows = rows_of(examples.scenarios, feeder, named, model=examples.model)
        labels: dict[str, Any] = slopes_of(examples.target) | examples.slopes
        slopes = take(labels, examples.ok)
        price = float(np.abs(slopes["p_demand"]).mean()) or 1.0
        zones = Zones.cut(feeder.layout, importance(slopes["flow_limit"], price))
        nominal = with_nominal_demand(with_rows(feeder, rows))
        inputs = take({name: getattr(nominal, name) for name in rows}, np.ravel(examples.ok))
        feeder = with_nominal_demand(feeder)
        return cls(feeder, inputs, slopes, price, zones, examples.model, examples.shed_price)

    def field(self, name: str) -> NDArray[Any]:
        """A field of the feeder, with a row per example or else a single row."""
        return self.inputs[name] if name in self.inputs else getattr(self.feeder, name)[None]

    def buses(self) -> NDArray[np.int32]:
        """The positions of the buses whose voltage limits had a price, the dearest first."""
        voltage_price = self.slopes["v_min"] + self.slopes["v_max"]
        rank = importance(voltage_price * sag(self.feeder), self.price)
        count = min(_MOST_BUSES, np.count_nonzero(rank))
        return np.argsort(-rank, kind="stable")[:count].astype("i")

    def ample(self) -> float:
        """More MW than any flow, which stands in for an infinite limit."""

        def largest(name: str) -> NDArray[Any]:
            return np.where(np.isfinite(value := self.field(name)), abs(value), 0).max(axis=0)

        tree = self.feeder.tree
        local = np.maximum(largest("p_min"), largest("p_max"))[tree.depth[tree.gen_bus] > 0]
        ratings = largest("flow_limit")[list(self.zones.lines)]
        return 4 * float(largest("p_demand").sum() + local.sum() + ratings.max(initial=0)) or 1.0


class Scope(NamedTuple):
    """The numbers by which a surrogate is trained and checked."""

    price: Float[Array, ""]  # the mean absolute real price
    power: Float[Array, ""]  # how far the total demand varies
    ample: Float[Array, ""]
    below: Float[Array, "zone bus"]  # 1 for the buses that a substation or congested line feeds
    low: dict[str, Array]  # the training range of each input, and of the demand "below"
    high: dict[str, Array]
    varied: dict[str, Array]  # whether each entry of an input did
    weights: dict[str, Array]  # in the loss, of the error in each slope that is learned
    lines: Int[Array, " line"]  # the positions of the limits that had a price, which are watched
    buses: Int[Array, " watched"]

    def loaded(self) -> Float[Array, " bus"]:
        """1 at the buses where errors count: those with demand, or all if none has any."""
        has_demand = (self.low["p_demand"] != 0) | (self.high["p_demand"] != 0)
        return (has_demand | ~has_demand.any()).astype("f")


def survey(pilot: Pilot) -> Scope:
    demand = np.stack([pilot.inputs["p_demand"], pilot.inputs["q_demand"]], axis=1)
    below = pilot.zones.below.astype("f")
    ranged = pilot.inputs | {"below": demand @ below.T}
    low, high = ({name: _extent(x)[side] for name, x in ranged.items()} for side in (0, 1))
    total = abs(demand).sum(axis=(1, 2))
    power = float(max(total.std(), 0.1 * total.mean())) or 1.0

    weights = price_weights(pilot.feeder, pilot.price)
    for name in pilot.slopes.keys() - weights.keys():
        if name in ("gen_cost", "reactive_cost"):
            weights[name] = _DISPATCH_WEIGHT / max(_size(pilot.slopes["gen_cost"]), power)
        elif name in pilot.inputs:
            # The floor keeps the rounding errors of a slope that is always zero out of the loss.
            spread = moments(pilot.inputs[name])[1].max(initial=0) or 1.0
            floor = 0.01 * pilot.price * power / spread
            weights[name] = _OTHER_WEIGHT / max(_size(pilot.slopes[name]), floor)
    varied = {name: varies(values) for name, values in pilot.inputs.items()}
    numbers: tuple[Any, ...] = pilot.price, power, pilot.ample(), below, low, high, varied, weights
    numbers += np.array(pilot.zones.lines, "i"), pilot.buses()
    return Scope(*single_precision(numbers))


def price_weights(feeder: Feeder, price: float) -> dict[str, Any]:
    """A voltage price counts by how much it moves the prices at its own bus.

    Few limits bind, so each counts by itself. In a mean over all lines, a false flow price would
    cost so little that the network would use it to fit the price of losses.
    """
    per_bus = 1 / len(feeder.bus_ids)
    weights = {"p_demand": per_bus, "q_demand": per_bus, "flow_limit": _FLOW_WEIGHT}
    weights |= dict.fromkeys(("v_min", "v_max"), _VOLTAGE_WEIGHT * sag(feeder))
    return {name: weight / price for name, weight in weights.items()}


def sag(feeder: Feeder) -> Any:
    """Per bus, a measure of the voltage lost per MVA, which turns its price into one per MVA."""
    tree, impedance = feeder.tree, (feeder.r**2 + feeder.x**2) ** 0.5 / feeder.base_mva[..., None]
    return tree.path_sum(tree.to_buses(impedance))


@jax.jit
@any_rank
def voltage_drops(feeder: Feeder, buses: Int[Array, " watched"]) -> Float[Array, "watched 2 bus"]:
    """The fall in each of those squared voltages per MW and MVAr of demand at every bus."""
    chosen = (buses[:, None] == np.arange(len(feeder.bus_ids))).astype(feeder.r.dtype)
    return feeder.tree.path_sum(feeder.tree.to_buses(voltage_steps(feeder, chosen)))


def importance(multipliers: NDArray[Any], price: float) -> NDArray[Any]:
    """The mean size of each column, which is zero if it holds only rounding errors."""
    return np.where(abs(multipliers) > NOISE * price, abs(multipliers), 0).mean(axis=0)


def moments(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The mean and the standard deviation of each column's finite values."""
    finite = np.isfinite(values)
    count = np.maximum(finite.sum(axis=0), 1)
    mean = np.where(finite, values, 0).sum(axis=0, dtype=float) / count
    return mean, np.sqrt((np.where(finite, values - mean, 0) ** 2).sum(axis=0) / count)


def varies(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each column has two different finite values."""
    mean, spread = moments(values)
    return np.asarray(spread > 1e-6 * abs(mean))


def _size(slopes: NDArray[Any]) -> float:
    return float(abs(slopes).sum() / len(slopes))


def _extent(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The range of each column's finite values with a margin, or its infinity if it has none."""
    finite = np.ma.masked_invalid(values)
    low, high = finite.min(axis=0), finite.max(axis=0)
    margin = _MARGIN * (high - low) + 1e-5 * abs(high)
    return np.ma.filled(low - margin, values[0]), np.ma.filled(high + margin, values[0])
