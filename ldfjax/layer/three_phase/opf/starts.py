"""Where the kernel starts, and the form in which an answer is kept for the next start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.layer.three_phase.circuit import join, take
from ldfjax.layer.three_phase.opf.system import System
from ldfjax.solver.models.three_phase.opf import settings
from ldfjax.solver.models.three_phase.opf.limits import warm_slack
from ldfjax.solver.models.three_phase.opf.problem import Offer
from ldfjax.solver.phasors import Phasor


class Iterate(NamedTuple):
    unknowns: Phasor
    duals: Array
    sides: Array


def iterate_sizes(system: System) -> list[int]:
    return [system.order.size] * 2 + [len(system.limit_gauge), len(system.forest.leg_curve)]


def flatten(iterate: Iterate) -> Array:
    return join(*iterate.unknowns, iterate.duals, iterate.sides)


def unflatten(system: System, numbers: Array) -> Iterate:
    re, im, duals, sides = jnp.split(numbers, np.cumsum(iterate_sizes(system)[:-1]), axis=1)
    return Iterate(Phasor(re, im), duals, sides)


def with_starts(
    system: System,
    offers: Offer,
    limits: dict[str, Array],
    earlier: Iterate,
    power: Array,
    price: Array,
) -> Offer:
    """Both starts lie strictly within the outputs' bounds, and the cold one near zero."""
    order, cold, warm = system.order, list[Array](), list[Any]()
    span = jnp.minimum(power / len(order.offer), 0.5 * limits["s_max"])
    for part, given in zip("pq", take(earlier.unknowns, order.offer), strict=True):
        low, high = limits[f"{part}_min"], limits[f"{part}_max"]
        room = jnp.minimum(span, (high - low) / 2)
        cold.append(jnp.clip(0.0, low + room, high - room))
        rows = system.limits[f"{part}_min"], system.limits[f"{part}_max"]
        barrier = settings.WARM_GAP * power * price * system.forest.limit_weight[rows[0]]
        slacks = (warm_slack(take(earlier.duals, x), power, power * price, barrier) for x in rows)
        above, below = (jnp.minimum(slack, room) for slack in slacks)
        warm.append(jnp.clip(given, low + above, high - below))
    return offers._replace(cold=Phasor(*cold), warm=Phasor(*warm))
