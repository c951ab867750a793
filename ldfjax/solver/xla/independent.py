"""The `KktSolver` for trees that nothing joins: block elimination in one sweep up and one down."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import soft
from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import Block, Pivot, Step
from ldfjax.solver.models import Model
from ldfjax.solver.placeholders import Transfer
from ldfjax.solver.triples import Triple, earned, plus, supplied, voltage_only
from ldfjax.solver.xla.assembly import System, Vector, onto_buses
from ldfjax.solver.xla.sweeps import Sweeps, downward, rows, upward


class Factors(NamedTuple):
    roots: Block
    transfer: Transfer
    pivot: Pivot


def factorise(model: Model, sweeps: Sweeps, system: System) -> tuple[Factors, Array]:
    def eliminate(below: Block, given: Any) -> Any:
        jacobian, rating, is_gauge = given
        transfer, pivot, sent, inertia = model.eliminate(
            below, jacobian, rating, system.min_curvature
        )
        sent = soft.at_gauges(is_gauge, blocks.voltage_only, sent)
        return (transfer, pivot, None if model.IS_CONVEX else inertia), sent

    topology, response = sweeps.topology, system.dual_regularisation
    own = onto_buses(topology, blocks.along(system.direction, system.response))
    own = own._replace(pp=own.pp + response, qq=own.qq + response, vv=system.voltage_curvature)
    rating = system.rating
    if len(topology.elastic):
        rating = blocks.loosened(
            rating, system.elastic_scale**2 * soft.of_elastic(topology, system.response)
        )
    branches = system.jacobian, rating, soft.gauges(topology)
    totals, (transfer, pivot, per_bus) = upward(sweeps, eliminate, own, branches)
    roots = model.at_root(*rows((totals, system.jacobian), slice(sweeps.roots)))
    inertia = jnp.zeros_like(own.pp[0])
    if not model.IS_CONVEX:
        at_roots = blocks.root_inertia(roots, topology.free_root[:, None])
        inertia = at_roots.sum(axis=0) + per_bus[sweeps.roots :].sum(axis=0)
    return Factors(roots, transfer, pivot), inertia


def solve(model: Model, sweeps: Sweeps, system: System, factors: Factors, rhs: Vector) -> Vector:
    def forward(node: Triple, given: Any) -> Any:
        transfer, pivot, jacobian, rating, is_gauge, own = given
        kept, sent = model.forward(transfer, pivot, jacobian, rating, own._replace(node=node))
        return kept.node, soft.at_gauges(is_gauge, voltage_only, sent)

    def back(above: Step, given: Any) -> Step:
        pivot, jacobian, rating, is_gauge, kept = given
        return model.back(
            pivot, jacobian, rating, kept, soft.at_gauges(is_gauge, voltage_only, above.node)
        )

    topology, scale = sweeps.topology, system.elastic_scale
    branches = factors.pivot, system.jacobian, system.rating, soft.gauges(topology)
    if len(topology.elastic):
        loosening = scale * soft.of_elastic(topology, system.response * rhs.offers)
        rhs = rhs._replace(buses=rhs.buses._replace(rating=rhs.buses.rating + loosening))
    drift = onto_buses(topology, supplied(system.direction, -system.response * rhs.offers))
    given = factors.transfer, *branches, rhs.buses
    totals, kept = upward(sweeps, forward, plus(rhs.buses.node, drift), given)
    at_roots, is_free = rows(totals, slice(sweeps.roots)), topology.free_root[:, None]
    at_roots = blocks.solve_root(factors.roots, at_roots, is_free, system.min_curvature)
    step = downward(sweeps, back, at_roots, (*branches, rhs.buses._replace(node=kept)))
    prices = earned(system.direction, rows(step.node, topology.offer_bus))
    prices = soft.for_offers(topology, prices, scale * step.rating)
    return Vector(step, system.response * (rhs.offers + prices), 0 * rhs.balances)
