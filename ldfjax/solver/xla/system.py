"""The KKT system on whole arrays, and the sums that join its buses, offers and links.

A KKT solver, `tree` or `horizon`, is a module with two functions:

    factorise(model, sweeps, system) -> factors
    solve(model, sweeps, system, factors, rhs) -> the step, a `Vector` like `rhs`
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import storage
from ldfjax.solver.kkt.blocks import RatingBlock, Step
from ldfjax.solver.placeholders import Jacobian
from ldfjax.solver.problem import Link, Topology
from ldfjax.solver.storage import Battery
from ldfjax.solver.triples import Triple, from_slot, into_slot
from ldfjax.solver.xla.sweeps import add_at, rows

Solver = Any


class System(NamedTuple):
    jacobian: Jacobian
    rating: RatingBlock
    voltage_curvature: Array
    response: Array  # of each offer
    links: Link
    floor: Array
    leak: Any = 0.0  # the response of every bus, besides its offers'


class Vector(NamedTuple):
    buses: Step
    offers: Array
    links: Array


def onto_buses(tree: Topology, values: Array) -> Triple:
    """Sum one number per offer into the real and the reactive slot of its bus."""
    zero = jnp.zeros((len(tree.parent), values.shape[1]), values.dtype)
    p, q, _ = into_slot(tree.offer_slot[:, None], values)
    return Triple(add_at(zero, tree.offer_bus, p), add_at(zero, tree.offer_bus, q), zero)


def onward(tree: Topology, sent: Triple, output: Array) -> Triple:
    """For each bus, what it sends to its children, less its own supply."""
    roots = len(tree.free_root)

    def add_children(total: Array, own: Array) -> Array:
        return add_at(total, tree.parent[roots:], own[roots:])

    return jax.tree.map(add_children, onto_buses(tree, -output), sent)


def offer_prices(tree: Topology, links: Link, node: Triple, energy_price: Array) -> Array:
    at_bus = from_slot(tree.offer_slot[:, None], rows(node, tree.offer_bus))
    return at_bus + link_prices(tree, links, energy_price)


def link_prices(tree: Topology, links: Link, energy_price: Array) -> Array:
    """A battery's last period is followed by another's first, whose retention is zero."""
    following = jax.tree.map(lambda array: jnp.roll(array, -1, axis=0), (links, energy_price))
    prices = jnp.concatenate(storage.prices(links, energy_price, *following))
    return jnp.pad(prices, ((len(tree.offer_bus) - len(prices), 0), (0, 0)))


def of_batteries(tree: Topology, per_offer: Array) -> Battery:
    return Battery(*jnp.split(per_offer[len(per_offer) - 3 * tree.battery_bus.size :], 3))


def link_balance(tree: Topology, links: Link, output: Array) -> Array:
    now = of_batteries(tree, output)
    return storage.balance(links, now, jnp.roll(now.stored, 1, axis=0))
