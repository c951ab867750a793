"""The implicit derivative's linear solve on whole arrays."""

from typing import Any

import jax
import jax.numpy as jnp

from ldfjax.solver import newton, sensitivity
from ldfjax.solver.circuit import plus, shunt
from ldfjax.solver.problem import Problem, Topology, Unknowns
from ldfjax.solver.xla import sweeps


def run(tree: Topology, problem: Problem, optimum: Unknowns, rhs: Unknowns) -> Unknowns:
    """Solve `∇²L · answer = rhs` at the optimum."""
    plan, (buses, offers, barrier) = sweeps.schedule(tree), problem
    band = sensitivity.curvatures(optimum.buses.band_price, 1.0 / (tree.band_weight * barrier))
    product = tree.offer_weight[:, None] * barrier
    bounds = sensitivity.curvatures(optimum.offers.bound_price, 1.0 / product)
    response = newton.response(offers, optimum.offers.output, bounds.low + bounds.high, product)
    impedance = sensitivity.impedance(buses, optimum.buses, barrier)
    own = shunt(plus(sensitivity.bus_shunt(band), sweeps.onto_buses(tree, response)))
    factors = sweeps.factorise(plan, own, impedance)

    def improve(_: Any, guess: Unknowns) -> Unknowns:
        price = sweeps.offer_prices(tree, guess.buses.potential)
        force = sensitivity.offer_force(offers, bounds, rhs.offers, guess.offers, price)
        onward = sweeps.onward(tree, guess.buses.current, guess.offers.output + response * force)
        above = sweeps.rows(guess.buses.potential, tree.parent)
        drive = sensitivity.bus_drive(impedance, band, rhs.buses, guess.buses, above, onward)
        move = sweeps.solve(plan, factors, drive)
        change = response * (force + sweeps.offer_prices(tree, move.potential))
        return Unknowns(
            sensitivity.improve_bus(band, rhs.buses, guess.buses, move),
            sensitivity.improve_offer(bounds, rhs.offers, guess.offers, change),
        )

    return jax.lax.fori_loop(0, sensitivity.PASSES, improve, jax.tree.map(jnp.zeros_like, rhs))
