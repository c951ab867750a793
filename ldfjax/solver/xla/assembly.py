"""The KKT system on whole arrays, and the sums that join its buses, offers and storage balances."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import soft, storage
from ldfjax.solver.kkt.blocks import RatingBlock, Step
from ldfjax.solver.models import Model
from ldfjax.solver.placeholders import Jacobian
from ldfjax.solver.problem import Problem, StorageBalance, Topology
from ldfjax.solver.storage import Battery
from ldfjax.solver.triples import Direction, Triple, earned, supplied
from ldfjax.solver.xla.sweeps import Sweeps, add_at, rows


class System(NamedTuple):
    jacobian: Jacobian
    rating: RatingBlock
    voltage_curvature: Array
    direction: Direction  # of each offer
    response: Array
    balances: StorageBalance
    min_curvature: Array
    elastic_scale: Any = 1.0  # an elastic offer's price per unit of `η`
    dual_regularisation: Any = 0.0  # the response of every bus, besides its offers'


class Vector(NamedTuple):
    buses: Step
    offers: Array
    balances: Array


class KktSolver(Protocol):
    """The module `independent` or `horizon`."""

    def factorise(self, model: Model, sweeps: Sweeps, system: System, /) -> tuple[Any, Array]:
        """The factors, and their inertia."""

    def solve(
        self, model: Model, sweeps: Sweeps, system: System, factors: Any, rhs: Vector, /
    ) -> Vector: ...


def onto_buses(topology: Topology, per_offer: Any) -> Any:
    """Sum a record with one row for each offer by bus."""
    shape = len(topology.parent), jax.tree.leaves(per_offer)[0].shape[1]
    return jax.tree.map(
        lambda x: add_at(jnp.zeros(shape, x.dtype), topology.offer_bus, x), per_offer
    )


def onto_parents(topology: Topology, total: Array, own: Array) -> Array:
    roots = len(topology.free_root)
    return add_at(total, topology.parent[roots:], own[roots:])


def above(topology: Topology, node: Triple) -> Triple:
    """Each bus's parent's node unknowns, as the bus sees them."""
    return soft.passed(topology, rows(node, topology.parent))


def onward(topology: Topology, sent: Triple, direction: Direction, output: Array) -> Triple:
    """For each bus, what it sends to its children, less its own supply."""
    taken = onto_buses(topology, supplied(direction, -output))
    return jax.tree.map(
        lambda total, own: onto_parents(topology, total, own), taken, soft.passed(topology, sent)
    )


def offer_prices(
    topology: Topology, problem: Problem, node: Triple, rating_dual: Array, energy_price: Array
) -> Array:
    at_bus = earned(problem.offers.direction, rows(node, topology.offer_bus))
    at_bus = soft.for_offers(topology, at_bus, rating_dual)
    return at_bus + storage_prices(topology, problem.balances, energy_price)


def storage_prices(topology: Topology, balances: StorageBalance, energy_price: Array) -> Array:
    """A battery's last period is followed by another's first, whose retention is zero."""
    following = jax.tree.map(lambda array: jnp.roll(array, -1, axis=0), (balances, energy_price))
    prices = jnp.concatenate(storage.prices(balances, energy_price, *following))
    return jnp.pad(prices, ((len(topology.offer_bus) - len(prices), 0), (0, 0)))


def of_batteries(topology: Topology, per_offer: Array) -> Battery:
    return Battery(*jnp.split(per_offer[len(per_offer) - 3 * topology.battery_bus.size :], 3))


def storage_balance(topology: Topology, balances: StorageBalance, output: Array) -> Array:
    now = of_batteries(topology, output)
    return storage.balance(balances, now, jnp.roll(now.stored, 1, axis=0))
