"""The real prices of a tree of zones in which only ratings matter. The method is ours.

Take any offer as a trial price. At that price each zone asks the line above it for its demand, less
what its generators sell, plus what the lines below it carry. The zone's price is above the trial if
its line cannot bring that much, and below it if the line cannot take the surplus away. Otherwise it
lies on the same side as the price of the zone above. Adding up over all offers gives the price.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from ldfjax.network import Feeder
from ldfjax.surrogate.network.reduced import Reduced
from ldfjax.surrogate.network.weights import parameter
from ldfjax.surrogate.zones import Zones

_MOST_TRIALS = 64  # the offers of the generators whose output varied the most
_FIRST_SOFTNESS = 0.1  # of a zone's spread: wide enough that scenarios fall on the ramp
_SHARPENING = 3.0  # a ramp's width has orders of magnitude to cover


class MeritOrder(nnx.Module):
    """It learns only how sharp each line's limits are."""

    def __init__(self, zones: int) -> None:
        self.log_softness = parameter(np.zeros(zones))

    def __call__(self, problem: Reduced) -> Float[Array, "2 zone"]:
        """The substations' two prices, and what each line adds to them."""
        zones, basis, feeder = problem.design.zones, problem.basis, problem.feeder
        offers = feeder.gen_cost + 2 * feeder.gen_cost_quadratic * basis.mean["output"][0]
        _, chosen = jax.lax.top_k(basis.most[0] - basis.least[0], min(len(offers), _MOST_TRIALS))
        trials = jnp.sort(offers[chosen])
        highest = jnp.maximum(trials[-1:], problem.design.shed_price or -jnp.inf)

        in_zone = np.eye(len(zones.heads), dtype="f")[zones.of_bus]
        sold = jnp.where(offers <= trials[:, None], problem.high[0], problem.low[0])
        own = feeder.p_demand @ in_zone - sold @ in_zone[feeder.tree.gen_bus]

        spread = basis.spread["demand"][: len(zones.heads)]
        reactive = problem.by_zone(problem.demand)[1]
        reactive = least_reactive_flow(feeder, zones.below, reactive, basis.ample)
        rating = jnp.pad(problem.rating, (len(feeder.tree.roots), 0))
        capacity = rating * jnp.sqrt(jnp.maximum(1 - (reactive / (rating + 1e-9)) ** 2, 0.1))
        softness = _FIRST_SOFTNESS * spread * jnp.exp(_SHARPENING * self.log_softness[...])

        rises = _rises(zones, own.T, capacity, softness)
        real = rises @ jnp.diff(trials, append=highest) + trials[0] * (zones.parent < 0)
        return problem.at_the_substations().at[0].set(real)


def _rises(
    zones: Zones, own: Float[Array, "zone trial"], capacity: Array, softness: Array
) -> Float[Array, "zone trial"]:
    """Whether each zone's price exceeds each trial, less whether that of the zone above does."""
    depth = np.concatenate([np.full(s.stop - s.start, i) for i, s in enumerate(zones.generations)])
    place = np.arange(len(depth)) - np.array([s.start for s in zones.generations])[depth]
    members = np.zeros((depth.max() + 1, place.max() + 1), "i")
    members[depth, place] = np.arange(len(depth))
    links = np.zeros((*members.shape, members.shape[1]), "f")  # from each zone to its parent
    links[depth, place, place[zones.parent]] = zones.parent >= 0

    def ask(below: Array, generation: Any) -> tuple[Array, tuple[Array, Array]]:
        own, link, most, softness = generation
        request = own + below
        short, needed = (jnp.clip((request - x) / softness + 0.5, 0, 1) for x in (most, -most))
        return link.T @ jnp.clip(request, -most, most), (short, needed)

    def answer(above: Array, generation: Any) -> tuple[Array, Array]:
        link, short, needed = generation
        parent = link @ above
        exceeds = short + parent * (needed - short)
        return exceeds, exceeds - parent

    nothing = jnp.zeros_like(own[members[0]])
    numbers = own[members], links, *(x[members, None] for x in (capacity, softness))
    _, asked = jax.lax.scan(ask, nothing, numbers, reverse=True)
    return jax.lax.scan(answer, nothing, (links, *asked))[1][depth, place]


def least_reactive_flow(feeder: Feeder, below: Any, demand: Array, ample: Array) -> Array:
    """Per zone, the reactive demand below its line that the generators there cannot cancel."""
    below = below[:, feeder.tree.gen_bus].astype("f")
    most, least = (below @ jnp.clip(q, -ample, ample) for q in (feeder.q_max, feeder.q_min))
    return nnx.relu(demand - most) + nnx.relu(least - demand)
