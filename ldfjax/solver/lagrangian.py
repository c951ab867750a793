"""The function whose stationary point the solver finds. All derivatives come from it."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ldfjax.solver import soft, storage
from ldfjax.solver.constraints.rating import slope_of
from ldfjax.solver.models import Model
from ldfjax.solver.problem import Offer, Problem, Sides, Topology, Unknowns
from ldfjax.solver.sums import gather
from ldfjax.solver.triples import earned


def objective(offers: Offer, output: Array) -> Float[Array, " scenario"]:
    return jnp.sum(output * (offers.cost + 0.5 * offers.curvature * output), axis=-1)


def lagrangian(
    model: Model, topology: Topology, problem: Problem, at: Unknowns
) -> Float[Array, " scenario"]:
    """The Lagrangian, plus `weight · barrier · log` of each inequality's multiplier.

    Its gradient by the unknowns vanishes on the central path. Its Hessian has no slack in it, and
    so no difference of nearly equal numbers.
    """
    bus, offer, balances, barrier = problem
    (u, w, voltage_dual, rating_dual), (output, bound_dual), energy_price = at

    def box(value: Array, low: Array, high: Array, dual: Sides, weight: ArrayLike) -> Array:
        logs = jnp.log(dual.low) + jnp.log(dual.high)
        return dual.low * (low - value) + dual.high * (value - high) + weight * barrier * logs

    above = soft.passed(topology, gather(u, topology.parent), axis=-1)
    price = earned(offer.direction, gather(u, topology.offer_bus))
    price = soft.for_offers(topology, price, rating_dual, axis=-1)
    weight = topology.offer_weight * offer.share
    per_offer = box(output, offer.low, offer.high, bound_dual, weight) - price * output
    allowed = bus.limit * (1.0 + slope_of(model, bus) * above.v)
    per_bus = (
        u.p * bus.demand_p
        + u.q * bus.demand_q
        + model.lagrangian(bus.parameters, u, w, above)
        + box(u.v, bus.v_low, bus.v_high, voltage_dual, topology.voltage_weight)
        + rating_dual * 0.5 * ((w.p * w.p + w.q * w.q) / bus.limit - allowed)
        + barrier * jnp.log(rating_dual)
    )
    total = objective(offer, output) + per_offer.sum(axis=-1) + per_bus.sum(axis=-1)
    if count := topology.battery_bus.size:
        battery = storage.Battery(*jnp.split(output[:, -3 * count :], 3, axis=-1))
        balance = storage.balance(balances, battery, jnp.roll(battery.stored, 1, axis=-1))
        total += jnp.sum(energy_price * (balance - balances.initial), axis=-1)
    return total
