"""Solves at one factorised branch or root, with a right-hand side at its bus alone."""

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import System, substitute_back, substitute_forward
from ldfjax.solver.kkt.blocks import Step
from ldfjax.solver.models import Model
from ldfjax.solver.triples import Triple, nothing, plus


def at_bus(node: Triple) -> Step:
    return Step(node, nothing(node.p), zeros_like(node.p))


def demand(power: Real) -> Triple:
    return Triple(power, zeros_like(power), zeros_like(power))


def add_at_bus(system: System, i: int, more: Triple) -> None:
    """Add to the right-hand side that the bus has kept."""
    node, branch, rating = system.buses.step[i]
    system.buses.step[i] = Step(plus(node, more), branch, rating)


def forward(model: Model, forest: Forest, system: System, i: int, rhs: Step) -> tuple[Step, Triple]:
    """What the bus keeps, and what it sends to its parent. A root sends nothing."""
    if i < forest.roots:
        return rhs, nothing(rhs.node.p)
    return substitute_forward(model, system.buses, i, rhs)


def held(model: Model, forest: Forest, system: System, i: int, kept: Step) -> Triple:
    """The step of the bus's node unknowns, while its parent's are held."""
    return substitute_back(model, forest, system.buses, i, kept, nothing(kept.node.p)).node


def respond(
    model: Model, forest: Forest, system: System, i: int, rhs: Step
) -> tuple[Triple, Triple]:
    """That step for a right-hand side, and what the bus then sends to its parent."""
    kept, sent = forward(model, forest, system, i, rhs)
    return held(model, forest, system, i, kept), sent
