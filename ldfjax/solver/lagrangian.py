"""The function whose stationary point the solver finds. All derivatives come from it."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ldfjax.solver import storage
from ldfjax.solver.placeholders import Model
from ldfjax.solver.problem import Offer, Problem, Sides, Topology, Unknowns
from ldfjax.solver.sums import gather
from ldfjax.solver.triples import from_slot


def objective(offers: Offer, output: Array) -> Float[Array, " scenario"]:
    return jnp.sum(output * (offers.cost + 0.5 * offers.curvature * output), axis=-1)


def lagrangian(
    model: Model, tree: Topology, problem: Problem, at: Unknowns
) -> Float[Array, " scenario"]:
    """The Lagrangian, plus `weight · barrier · log` of each inequality's multiplier.

    Its gradient by the unknowns vanishes on the central path. Its Hessian has no slack in it, and
    so no difference of nearly equal numbers.
    """
    bus, offer, link, barrier = problem
    (u, w, voltage_price, flow_price), (output, bound_price), energy_price = at

    def box(value: Array, low: Array, high: Array, price: Sides, weight: ArrayLike) -> Array:
        logs = jnp.log(price.low) + jnp.log(price.high)
        return price.low * (low - value) + price.high * (value - high) + weight * barrier * logs

    price = from_slot(tree.offer_slot, gather(u, tree.offer_bus))
    weight = tree.offer_weight * offer.share
    per_offer = box(output, offer.low, offer.high, bound_price, weight) - price * output
    per_bus = (
        u.p * bus.demand_p
        + u.q * bus.demand_q
        + model.lagrangian(bus, u, w, gather(u, tree.parent))
        + box(u.v, bus.v_low, bus.v_high, voltage_price, tree.voltage_weight)
        + flow_price * 0.5 * ((w.p * w.p + w.q * w.q) / bus.limit - bus.limit)
        + barrier * jnp.log(flow_price)
    )
    total = objective(offer, output) + per_offer.sum(axis=-1) + per_bus.sum(axis=-1)
    if links := tree.battery_bus.size:
        battery = storage.Battery(*jnp.split(output[:, -3 * links :], 3, axis=-1))
        balance = storage.balance(link, battery, jnp.roll(battery.stored, 1, axis=-1))
        total += jnp.sum(energy_price * (balance - link.initial), axis=-1)
    return total
