"""The function whose stationary point the solver finds. All derivatives come from it."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ldfjax.solver.problem import Offer, Problem, Sides, Topology, Unknowns


def objective(offers: Offer, output: Array) -> Float[Array, " scenario"]:
    return jnp.sum(output * (offers.cost + 0.5 * offers.curvature * output), axis=-1)


def lagrangian(tree: Topology, problem: Problem, at: Unknowns) -> Float[Array, " scenario"]:
    """The Lagrangian, plus `weight · barrier · log` of each inequality's multiplier.

    Its gradient by the unknowns vanishes on the central path. Its Hessian has no slack in it, and
    so no difference of nearly equal numbers.
    """
    bus, offer, barrier = problem
    (u, w, band_price, flow_price), (output, bound_price) = at

    def box(value: Array, low: Array, high: Array, price: Sides, weight: ArrayLike) -> Array:
        logs = jnp.log(price.low) + jnp.log(price.high)
        return price.low * (low - value) + price.high * (value - high) + weight * barrier * logs

    price = jnp.where(tree.offer_is_real, u.p[:, tree.offer_bus], u.q[:, tree.offer_bus])
    per_offer = box(output, offer.low, offer.high, bound_price, tree.offer_weight) - price * output
    per_bus = (
        u.p * bus.demand_p
        + u.q * bus.demand_q
        + w.p * (u.p[:, tree.parent] - u.p)
        + w.q * (u.q[:, tree.parent] - u.q)
        + w.v * (u.v - u.v[:, tree.parent] + bus.drop_p * w.p + bus.drop_q * w.q)
        + box(u.v, bus.v_low, bus.v_high, band_price, tree.band_weight)
        + flow_price * 0.5 * ((w.p * w.p + w.q * w.q) / bus.limit - bus.limit)
        + barrier * jnp.log(flow_price)
    )
    return objective(offer, output) + per_offer.sum(axis=-1) + per_bus.sum(axis=-1)
