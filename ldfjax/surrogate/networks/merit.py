"""The merit-order network: a cost whose gradient is the prices that congestion causes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from ldfjax.network import Feeder
from ldfjax.surrogate.examples import ALWAYS_INPUTS
from ldfjax.surrogate.networks.bands import Bands, raw_features
from ldfjax.surrogate.networks.design import Design
from ldfjax.surrogate.networks.hinges import MeritOrder, offers
from ldfjax.surrogate.networks.perceptron import Perceptron
from ldfjax.surrogate.protocol import Constant, Estimate

NUDGES = np.array([0.003, 0.01, 0.03, 0.1], "f")  # of a zone's spread

_NEGLIGIBLE = 1e-3  # of the mean price
_FARTHEST = 4.0  # spreads from its mean, where a limit stops mattering to the perceptron
_FIRST_ANGLE = 0.15  # at zero the cosine is flat, and the angles would never start to learn
_STEERING = 0.15  # the perceptron's outputs, in spreads and radians


class MeritNetwork(nnx.Module):
    """Hinges that start as the merit order of the tree, steered by a perceptron.

    The perceptron reads the demand below each line that congests, its rating, and the voltage drop
    to each bus whose limit binds. It also adds a cost of its own. Every price is a derivative of
    the sum. A model of ldfjax 0.1.0 is this network alone.
    """

    def __init__(self, design: Design, bands: Bands, *, seed: int = 0) -> None:
        self.design = design
        self.bands = Constant(bands)
        self.merit_order = MeritOrder(bands.wiring.zone.shape)

        features = sum(mean.size for mean in bands.mean.values())
        controls = 1 + len(design.zones.heads) + len(design.zones.lines)
        self.perceptron = Perceptron([features, *design.hidden, controls], seed=seed)

    def untrained(self) -> "MeritNetwork":
        """Its first answers are the same for every seed, since the last layer starts at zero."""
        return MeritNetwork(self.design, self.bands.get_value())

    def __call__(self, feeder: Feeder) -> Estimate:
        cost, slopes, by_drop, _ = self.differentiate(feeder)
        return Estimate(cost=cost, slopes=slopes | voltage_slopes(self.design, feeder, by_drop))

    def differentiate(self, feeder: Feeder) -> tuple[Array, dict[str, Array], Array, Array]:
        """The cost, its slopes by demand and ratings and by the watched drops, and `_at_stake`."""
        values = {name: getattr(feeder, name) for name in ALWAYS_INPUTS}
        probe = jnp.zeros(len(self.design.buses), feeder.p_demand.dtype)
        gradient = jax.value_and_grad(self._cost, (0, 1), has_aux=True)
        (cost, distance), (slopes, by_drop) = gradient(values, probe, feeder)
        return cost, slopes, by_drop, self._at_stake(distance)

    def _at_stake(self, distance: Float[Array, "layer unit"]) -> Float[Array, " nudge"]:
        """The logarithm of how far prices could move on average, if flows moved by each nudge."""
        known = self.bands.get_value()
        share = jnp.asarray(self.design.zones.below.mean(axis=1), "f")[known.wiring.zone]
        nearness = 1 / (1 + (distance / NUDGES[:, None, None]) ** 4)
        moves = (nearness * share * known.wiring.span).sum(axis=(1, 2)) / known.price
        return jnp.log1p(moves / _NEGLIGIBLE)

    def _cost(
        self, values: dict[str, Any], probe: Float[Array, " watched"], feeder: Feeder
    ) -> tuple[Float[Array, ""], Array]:
        """The cost of one scenario. `probe` is added to the voltage drops, to read their prices."""
        zones, known = self.design.zones, self.bands.get_value()
        feeder = dataclasses.replace(feeder, **values)
        groups = raw_features(self.design, known.drops, feeder.numbers())
        groups["drop"] += probe
        spread = known.spread["below"][0]
        residual, shift, turn = jnp.split(self._steer(groups), [1, 1 + len(spread)])

        in_zone = np.eye(len(spread), dtype="f")[zones.of_bus]
        offered, base = offers(feeder, known.levels, known.ample)
        supply = jnp.matmul(in_zone[feeder.tree.gen_bus].T, offered)
        demand = feeder.p_demand @ in_zone + spread * shift

        rating = jnp.minimum(groups["flow_limit"], known.ample)
        reactive = _least_reactive_flow(feeder, zones.below, groups["below"][1], known.ample)
        sine = reactive[len(spread) - len(rating) :] / jnp.maximum(rating, 1e-6 * known.ample)
        angle = jnp.arcsin(jnp.minimum(sine, 0.95)) + _FIRST_ANGLE + turn
        capacity = jnp.pad(rating * jnp.cos(angle), (len(spread) - len(rating), 0))

        congestion, distance = self.merit_order(known.wiring, demand, supply, capacity, spread)
        cost = (
            feeder.fixed_cost
            + base
            + known.levels[0] * feeder.p_demand.sum()
            + congestion
            + known.price * spread.max() * residual[0]
        )
        return cost, distance

    def _steer(self, groups: dict[str, Array]) -> Array:
        known, features = self.bands.get_value(), []
        for name in sorted(groups):
            scaled = jnp.ravel((groups[name] - known.mean[name]) / known.spread[name])
            is_demand = name in ("below", "drop")
            features.append(scaled if is_demand else jnp.clip(scaled, -_FARTHEST, _FARTHEST))
        return _STEERING * self.perceptron(jnp.concatenate(features))


def _least_reactive_flow(feeder: Feeder, below: Any, demand: Array, ample: Array) -> Array:
    """Per zone, the reactive demand below its line that the generators there cannot cancel."""
    below = below[:, feeder.tree.gen_bus].astype("f")
    most, least = (below @ jnp.clip(q, -ample, ample) for q in (feeder.q_max, feeder.q_min))
    return nnx.relu(demand - most) + nnx.relu(least - demand)


def voltage_slopes(
    design: Design, feeder: Feeder, by_drop: Float[Array, " watched"]
) -> dict[str, Array]:
    """The slopes by both voltage limits, from the prices of the watched squared voltages."""
    buses, slopes = np.array(design.buses, "i"), {}
    for name, binds in [("v_min", by_drop > 0), ("v_max", by_drop < 0)]:
        limit = getattr(feeder, name)[buses]
        slope = 2 * jnp.where(binds & jnp.isfinite(limit), limit, 0) * by_drop
        slopes[name] = jnp.zeros(len(feeder.bus_ids), slope.dtype).at[buses].set(slope)
    return slopes
