"""The merit order of a tree of zones, as a network of hinges.

Cut the price axis into bands. Within a band, each zone asks the line above it for its demand, less
what its generators offer at that price, plus what the zones below it ask. Whatever exceeds the
line's capacity must come from dearer generators. So, where only real power and ratings matter,

    cost = base + Σ_bands (width of the band) × Σ_zones max(request − capacity, 0),

with a capacity of zero at a substation. That is a feed-forward network with one layer for each
generation of zones, and its gradient is the prices. A zone needs a new unit only at a band in which
the supply below it changes, so the layers stay narrow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from ldfjax.network import Feeder
from ldfjax.surrogate.networks.perceptron import parameter
from ldfjax.surrogate.zones import Zones

_FIRST_SOFTNESS = 0.1  # of a zone's spread: wide enough that scenarios fall on the ramp
# A corner's width has orders of magnitude to cover, but its place and height start nearly right.
_FAST, _SLOW = 3.0, 0.1


class Wiring(NamedTuple):
    """The units of each layer, padded to one width with units of no span."""

    zone: Int[Array, "layer unit"]
    band: Int[Array, "layer unit"]  # the first of the bands that the unit stands for
    span: Float[Array, "layer unit"]  # their total width
    link: Float[Array, "layer unit unit"]  # 1 where a unit feeds one of the layer above


def wire(zones: Zones, levels: NDArray[np.floating], changes: NDArray[np.bool_]) -> Wiring:
    """Lay out the units. `changes` says at which bands each zone's own supply changes."""
    starts = zones.descendants @ changes
    starts[:, 0] = True
    shape = len(zones.generations), max(starts[layer].sum() for layer in zones.generations)
    zone, band, unit = np.zeros(shape, "i"), np.zeros(shape, "i"), np.zeros(starts.shape, "i")
    span, link = np.zeros(shape, "f"), np.zeros((*shape, shape[1]), "f")
    for depth, layer in enumerate(zones.generations):
        rows, bands = np.nonzero(starts[layer])
        zone[depth, : len(rows)], band[depth, : len(rows)] = layer.start + rows, bands
        unit[layer] = np.cumsum(starts[layer]).reshape(starts[layer].shape) - 1
        np.add.at(span[depth], unit[layer], np.broadcast_to(np.diff(levels), unit[layer].shape))
        if depth:
            link[depth, unit[layer], unit[zones.parent[layer]]] = 1
    return Wiring(*map(jax.device_put, (zone, band, span, link)))


def offers(
    feeder: Feeder, levels: Float[Array, " level"], ample: Float[Array, ""]
) -> tuple[Float[Array, "generator band"], Float[Array, ""]]:
    """Each generator's mean output in each band, and the cost if demand were zero and free."""
    low, high = jnp.maximum(feeder.p_min, -ample), jnp.minimum(feeder.p_max, ample)
    first = feeder.gen_cost + 2 * feeder.gen_cost_quadratic * low
    rise = 2 * feeder.gen_cost_quadratic * (high - low)
    share = (levels[1:] - first[:, None]) / (rise[:, None] + jnp.diff(levels))
    base = (feeder.gen_cost + feeder.gen_cost_quadratic * low - levels[0]) @ low
    return low[:, None] + (high - low)[:, None] * jnp.clip(share, 0, 1), base


class MeritOrder(nnx.Module):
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
    ) -> tuple[Float[Array, ""], Float[Array, "layer unit"]]:
        """The cost of what the lines cannot carry, and how many spreads each unit is from a corner.

        `spread` is the scale of each zone's flows.
        """
        scale = spread[wiring.zone]
        offered = supply[wiring.zone, wiring.band] + _SLOW * scale * self.threshold[...]
        own = demand[wiring.zone] - offered
        softness = _FIRST_SOFTNESS * scale * jnp.exp(_FAST * self.log_softness[...])
        weight = wiring.span * jnp.exp(_SLOW * self.log_weight[...])

        def layer(below: tuple[Array, Array], units: tuple[Array, ...]) -> tuple[tuple, Array]:
            (asked, cost), (own, capacity, softness, weight, link) = below, units
            request = own + asked
            short, spare = hinge(request - capacity, softness), hinge(-request - capacity, softness)
            carried = (request - short + spare) @ link
            return (carried, cost + weight * short), abs(abs(request) - capacity)

        nothing = jnp.zeros_like(own[0])
        units = own, capacity[wiring.zone], softness, weight, wiring.link
        (_, cost), distance = jax.lax.scan(layer, (nothing, nothing), units, reverse=True)
        return cost.sum(), distance / scale


@jax.custom_jvp
def hinge(x: Array, softness: Array) -> Array:
    """max(x, 0), with a parabola of width `softness` for its corner: its slope is a ramp."""
    slope = jnp.clip(x / softness + 0.5, 0, 1)
    return softness * slope**2 / 2 + jnp.maximum(x - softness / 2, 0)


@hinge.defjvp
def _hinge_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Training differentiates twice, and JAX's own first derivative has several times the terms.
    x, softness = primals
    slope = jnp.clip(x / softness + 0.5, 0, 1)
    return hinge(x, softness), slope * tangents[0] + slope * (1 - slope) / 2 * tangents[1]
