"""The KKT solver for trees that nothing joins: block elimination in one sweep up and one down."""

from typing import Any, NamedTuple

from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import Block, Pivot, Step
from ldfjax.solver.placeholders import Model, Transfer
from ldfjax.solver.triples import Triple, from_slot, plus
from ldfjax.solver.xla.sweeps import Sweeps, downward, rows, upward
from ldfjax.solver.xla.system import System, Vector, onto_buses


class Factors(NamedTuple):
    roots: Block
    transfer: Transfer
    pivot: Pivot


def factorise(model: Model, sweeps: Sweeps, system: System) -> Factors:
    def eliminate(below: Block, branch: Any) -> Any:
        transfer, pivot, sent = model.elimination.eliminate(below, *branch, system.floor)
        return (transfer, pivot), sent

    p, q, _ = onto_buses(sweeps.tree, system.response)
    own = Triple(p + system.leak, q + system.leak, system.voltage_curvature)
    branches = system.jacobian, system.rating
    totals, factors = upward(sweeps, eliminate, blocks.diagonal(own), branches)
    roots = model.elimination.at_root(*rows((totals, system.jacobian), slice(sweeps.roots)))
    return Factors(roots, *factors)


def solve(model: Model, sweeps: Sweeps, system: System, factors: Factors, rhs: Vector) -> Vector:
    def forward(node: Triple, given: Any) -> Any:
        *branch, (_, own, rating) = given
        kept, sent = model.elimination.forward(*branch, Step(node, own, rating))
        return kept.node, sent

    def back(above: Step, given: Any) -> Step:
        return model.elimination.back(*given, above.node)

    tree, branches = sweeps.tree, (factors.pivot, system.jacobian, system.rating)
    node = plus(rhs.buses.node, onto_buses(tree, -system.response * rhs.offers))
    totals, kept = upward(sweeps, forward, node, (factors.transfer, *branches, rhs.buses))
    at_roots = rows(totals, slice(sweeps.roots))
    at_roots = blocks.solve_root(factors.roots, at_roots, tree.free_root[:, None], system.floor)
    step = downward(sweeps, back, at_roots, (*branches, rhs.buses._replace(node=kept)))
    prices = from_slot(tree.offer_slot[:, None], rows(step.node, tree.offer_bus))
    return Vector(step, system.response * (rhs.offers + prices), 0 * rhs.links)
