"""The networks of ldfjax 0.1 and 0.2, so that their models predict, and resume, as they did.

Nothing new is made of them. In 0.1 the cost was a sum of hinges over bands of prices, steered by a
perceptron, and the prices were its gradient. In 0.2 that was the first guess on some feeders.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from ldfjax.network import Feeder
from ldfjax.network.arrays import pair
from ldfjax.surrogate.examples import ALWAYS_INPUTS
from ldfjax.surrogate.network.basis import Basis, Design
from ldfjax.surrogate.network.merit_order import least_reactive_flow
from ldfjax.surrogate.network.primal_dual import PrimalDual
from ldfjax.surrogate.network.reduced import Point, Reduced, voltage_slopes
from ldfjax.surrogate.network.weights import Dense, parameter
from ldfjax.surrogate.protocol import Constant, Estimate

_FIRST_SOFTNESS, _FAST, _SLOW = 0.1, 3.0, 0.1
_FARTHEST, _FIRST_ANGLE, _STEERING = 4.0, 0.15, 0.15
_LOSS_SCALE = 0.02


class Version2(PrimalDual):
    """Today's stages after another first guess, with a formula for losses and no exact zeros."""

    def __init__(self, design: Design, basis: Basis, merit: "Version1 | None") -> None:
        width = max(design.hidden, default=1)
        super().__init__(dataclasses.replace(design, hidden=(width,)) if merit else design, basis)
        self.design, self.merit = design, nnx.data(merit)  # type: ignore[assignment]
        self.loss_factors = parameter(np.zeros((len(basis.directions),) * 2))
        # These learned to guess the error. They are only carried along.
        evidence = width + self.sizes[0] + self.sizes[2] + 4 * bool(merit)
        self.critic = Dense(evidence, width, 0.0, np.random.default_rng(0))
        self.verdict = parameter(np.zeros(width + 1))

    def untrained(self) -> "Version2":
        merit: Any = self.merit
        return Version2(self.design, self.basis.get_value(), merit and merit.untrained())

    def __call__(self, feeder: Feeder) -> Estimate:
        return self.in_training(feeder)

    def first_guess(self, problem: Reduced) -> tuple[Point, Array | None]:
        merit: Any = self.merit
        if merit is None:
            return problem.respond_to(problem.at_the_substations()), None
        cost, slopes, by_drop = merit.differentiate(problem.feeder)
        zones, voltage = self.design.zones, by_drop * problem.basis.reach
        directions = problem.basis.directions[problem.voltages][..., zones.heads]
        zonal = pair(slopes["p_demand"], slopes["q_demand"])[:, zones.heads]
        zonal -= jnp.tensordot(voltage, directions, 1)
        steps = zonal - jnp.where(zones.parent >= 0, zonal[:, zones.parent], 0)
        return problem.respond_to(jnp.concatenate([jnp.ravel(steps), voltage])), cost

    def corrected(self, problem: Reduced, start: Point, total: Array) -> Point:
        point = super().corrected(problem, start, total)
        flows = problem.net_demand(point.output) / problem.basis.spread["net"]
        losses = _LOSS_SCALE * start.multipliers[0] * (flows @ self.loss_factors[...])
        return point._replace(multipliers=point.multipliers + losses * problem.is_component)


class Wiring(NamedTuple):
    """The units of each layer, padded to one width with units of no span."""

    zone: Int[Array, "layer unit"]
    band: Int[Array, "layer unit"]  # the first of the bands that the unit stands for
    span: Float[Array, "layer unit"]  # their total width
    link: Float[Array, "layer unit unit"]  # 1 where a unit feeds one of the layer above


class Bands(NamedTuple):
    """The numbers of a merit-order network that are not trained."""

    price: Float[Array, ""]  # the mean absolute price
    ample: Float[Array, ""]  # more MW than any flow, which stands in for an infinite limit
    levels: Float[Array, " level"]  # the edges of the price bands
    wiring: Wiring
    drops: Float[Array, "watched 2 bus"]  # the fall in squared voltage per MW and MVAr
    mean: dict[str, Array]  # of each group of features
    spread: dict[str, Array]


class Version1(nnx.Module):
    """Hinges that start as the merit order of the tree, steered by a perceptron."""

    def __init__(self, design: Design, bands: Bands) -> None:
        self.design = design
        self.bands = Constant(bands)
        self.merit_order = _Hinges(bands.wiring.zone.shape)

        features = sum(mean.size for mean in bands.mean.values())
        controls = 1 + len(design.zones.heads) + len(design.zones.lines)
        self.perceptron = _Perceptron([features, *design.hidden, controls])

    def untrained(self) -> "Version1":
        """Its first answers are the same for every seed, since the last layer starts at zero."""
        return Version1(self.design, self.bands.get_value())

    def __call__(self, feeder: Feeder) -> Estimate:
        cost, slopes, by_drop = self.differentiate(feeder)
        return Estimate(cost=cost, slopes=slopes | voltage_slopes(self.design, feeder, by_drop))

    def differentiate(self, feeder: Feeder) -> tuple[Array, dict[str, Array], Array]:
        """The cost, its slopes by demand and ratings and by the watched drops."""
        values = {name: getattr(feeder, name) for name in ALWAYS_INPUTS}
        probe = jnp.zeros(len(self.design.buses), feeder.p_demand.dtype)
        gradient = jax.value_and_grad(self._cost, (0, 1))
        cost, (slopes, by_drop) = gradient(values, probe, feeder)
        return cost, slopes, by_drop

    def _cost(
        self, values: dict[str, Any], probe: Float[Array, " watched"], feeder: Feeder
    ) -> Float[Array, ""]:
        """The cost of one scenario. `probe` is added to the voltage drops, to read their prices."""
        zones, known = self.design.zones, self.bands.get_value()
        feeder = dataclasses.replace(feeder, **values)
        groups = _features(self.design, known.drops, feeder.numbers())
        groups["drop"] += probe
        spread = known.spread["below"][0]
        residual, shift, turn = jnp.split(self._steer(groups), [1, 1 + len(spread)])

        in_zone = np.eye(len(spread), dtype="f")[zones.of_bus]
        offered, base = _offers(feeder, known.levels, known.ample)
        supply = jnp.matmul(in_zone[feeder.tree.gen_bus].T, offered)
        demand = feeder.p_demand @ in_zone + spread * shift

        rating = jnp.minimum(groups["flow_limit"], known.ample)
        reactive = least_reactive_flow(feeder, zones.below, groups["below"][1], known.ample)
        sine = reactive[len(spread) - len(rating) :] / jnp.maximum(rating, 1e-6 * known.ample)
        angle = jnp.arcsin(jnp.minimum(sine, 0.95)) + _FIRST_ANGLE + turn
        capacity = jnp.pad(rating * jnp.cos(angle), (len(spread) - len(rating), 0))

        congestion = self.merit_order(known.wiring, demand, supply, capacity, spread)
        return (
            feeder.fixed_cost
            + base
            + known.levels[0] * feeder.p_demand.sum()
            + congestion
            + known.price * spread.max() * residual[0]
        )

    def _steer(self, groups: dict[str, Array]) -> Array:
        known, features = self.bands.get_value(), []
        for name in sorted(groups):
            scaled = jnp.ravel((groups[name] - known.mean[name]) / known.spread[name])
            is_demand = name in ("below", "drop")
            features.append(scaled if is_demand else jnp.clip(scaled, -_FARTHEST, _FARTHEST))
        return _STEERING * self.perceptron(jnp.concatenate(features))


def _features(design: Design, drops: Any, values: dict[str, Any]) -> dict[str, Any]:
    xp = values["p_demand"].__array_namespace__()
    demand = xp.stack([values["p_demand"], values["q_demand"]], axis=-2)
    return {
        "below": demand @ design.zones.below.T.astype(demand.dtype),
        "drop": xp.tensordot(demand, drops, axes=((-2, -1), (-2, -1))),
        "flow_limit": values["flow_limit"][..., np.array(design.zones.lines, int)],
        **{name: values[name] for name in design.inputs if name not in ALWAYS_INPUTS},
    }


def _offers(
    feeder: Feeder, levels: Float[Array, " level"], ample: Float[Array, ""]
) -> tuple[Float[Array, "generator band"], Float[Array, ""]]:
    """Each generator's mean output in each band, and the cost if demand were zero and free."""
    low, high = jnp.maximum(feeder.p_min, -ample), jnp.minimum(feeder.p_max, ample)
    first = feeder.gen_cost + 2 * feeder.gen_cost_quadratic * low
    rise = 2 * feeder.gen_cost_quadratic * (high - low)
    share = (levels[1:] - first[:, None]) / (rise[:, None] + jnp.diff(levels))
    base = (feeder.gen_cost + feeder.gen_cost_quadratic * low - levels[0]) @ low
    return low[:, None] + (high - low)[:, None] * jnp.clip(share, 0, 1), base


class _Hinges(nnx.Module):
    """The hinges. Each unit learns its threshold, its weight and how sharp its corner is."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.threshold = parameter(np.zeros(shape))
        self.log_weight = parameter(np.zeros(shape))
        self.log_softness = parameter(np.zeros(shape))

    def __call__(
        self,
        wiring: Wiring,
        demand: Float[Array, " zone"],
        supply: Float[Array, "zone band"],
        capacity: Float[Array, " zone"],
        spread: Float[Array, " zone"],
    ) -> Float[Array, ""]:
        """The cost of what the lines cannot carry. `spread` is the scale of each zone's flows."""
        scale = spread[wiring.zone]
        offered = supply[wiring.zone, wiring.band] + _SLOW * scale * self.threshold[...]
        own = demand[wiring.zone] - offered
        softness = _FIRST_SOFTNESS * scale * jnp.exp(_FAST * self.log_softness[...])
        weight = wiring.span * jnp.exp(_SLOW * self.log_weight[...])

        def layer(below: tuple[Array, Array], units: tuple[Array, ...]) -> tuple[tuple, None]:
            (asked, cost), (own, capacity, softness, weight, link) = below, units
            request = own + asked
            short, spare = (
                _hinge(request - capacity, softness),
                _hinge(-request - capacity, softness),
            )
            carried = (request - short + spare) @ link
            return (carried, cost + weight * short), None

        nothing = jnp.zeros_like(own[0])
        units = own, capacity[wiring.zone], softness, weight, wiring.link
        (_, cost), _ = jax.lax.scan(layer, (nothing, nothing), units, reverse=True)
        return cost.sum()


def _hinge(x: Array, softness: Array) -> Array:
    """max(x, 0), with a parabola of width `softness` for its corner: its slope is a ramp."""
    slope = jnp.clip(x / softness + 0.5, 0, 1)
    return softness * slope**2 / 2 + jnp.maximum(x - softness / 2, 0)


class _Perceptron(nnx.Module):
    """Each unit is a rounded max(x, 0) that learns how round to be. The outputs start at zero."""

    def __init__(self, sizes: Sequence[int]) -> None:
        random = np.random.default_rng(0)
        self.layers = nnx.List([Dense(*n, 1.4, random) for n in itertools.pairwise(sizes[:-1])])
        self.log_roundness = nnx.List([parameter(np.zeros(size)) for size in sizes[1:-1]])
        self.head = Dense(sizes[-2], sizes[-1], 0.0, random)

    def __call__(self, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        for layer, log_roundness in zip(self.layers, self.log_roundness, strict=True):
            x, roundness = layer(x), 1e-4 + jnp.exp(log_roundness[...])
            x = (x + jnp.sqrt(x**2 + roundness**2) - roundness) / 2
        return self.head(x)
