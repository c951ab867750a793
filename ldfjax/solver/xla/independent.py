"""The `KktSolver` for trees that nothing joins: block elimination in one sweep up and one down."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import Block, Pivot, Step
from ldfjax.solver.models import Model
from ldfjax.solver.placeholders import Transfer
from ldfjax.solver.triples import Triple, earned, plus, supplied
from ldfjax.solver.xla.assembly import System, Vector, onto_buses
from ldfjax.solver.xla.sweeps import Sweeps, downward, rows, upward


class Factors(NamedTuple):
    roots: Block
    transfer: Transfer
    pivot: Pivot


def factorise(model: Model, sweeps: Sweeps, system: System) -> tuple[Factors, Array]:
    def eliminate(below: Block, branch: Any) -> Any:
        transfer, pivot, sent, inertia = model.eliminate(below, *branch, system.min_curvature)
        return (transfer, pivot, None if model.IS_CONVEX else inertia), sent

    topology, response = sweeps.topology, system.dual_regularisation
    own = onto_buses(topology, blocks.along(system.direction, system.response))
    own = own._replace(pp=own.pp + response, qq=own.qq + response, vv=system.voltage_curvature)
    branches = system.jacobian, system.rating
    totals, (transfer, pivot, per_bus) = upward(sweeps, eliminate, own, branches)
    roots = model.at_root(*rows((totals, system.jacobian), slice(sweeps.roots)))
    inertia = jnp.zeros_like(own.pp[0])
    if not model.IS_CONVEX:
        at_roots = blocks.root_inertia(roots, topology.free_root[:, None])
        inertia = at_roots.sum(axis=0) + per_bus[sweeps.roots :].sum(axis=0)
    return Factors(roots, transfer, pivot), inertia


def solve(model: Model, sweeps: Sweeps, system: System, factors: Factors, rhs: Vector) -> Vector:
    def forward(node: Triple, given: Any) -> Any:
        transfer, pivot, jacobian, rating, own = given
        kept, sent = model.forward(transfer, pivot, jacobian, rating, own._replace(node=node))
        return kept.node, sent

    def back(above: Step, given: Any) -> Step:
        pivot, jacobian, rating, kept = given
        return model.back(pivot, jacobian, rating, kept, above.node)

    topology, branches = sweeps.topology, (factors.pivot, system.jacobian, system.rating)
    drift = onto_buses(topology, supplied(system.direction, -system.response * rhs.offers))
    given = factors.transfer, *branches, rhs.buses
    totals, kept = upward(sweeps, forward, plus(rhs.buses.node, drift), given)
    at_roots, is_free = rows(totals, slice(sweeps.roots)), topology.free_root[:, None]
    at_roots = blocks.solve_root(factors.roots, at_roots, is_free, system.min_curvature)
    step = downward(sweeps, back, at_roots, (*branches, rhs.buses._replace(node=kept)))
    prices = earned(system.direction, rows(step.node, topology.offer_bus))
    return Vector(step, system.response * (rhs.offers + prices), 0 * rhs.balances)
