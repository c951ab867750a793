"""The buses whose periods batteries have joined, eliminated with all their periods at once.

Such a bus's `Y` has a 3×3 block for each pair of periods. It goes through the branch of one period
after another. That period's own block takes the model's closed forms, as on a single tree, and the
other blocks change by rank three. docs/design/batteries.md derives it.

A matrix has a row of strips for each period. Of `Y`, only the lower triangle counts.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel import probes
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.strips import Strips, matrix, set_matrix, set_triple, triple, up_to
from ldfjax.solver.kernel.sweeps import System, count_trunk, eliminate_branch, substitute_back
from ldfjax.solver.kernel.tables import Table, lay_out
from ldfjax.solver.kernel.widths import WIDEST, spread, widen
from ldfjax.solver.kkt import couplings
from ldfjax.solver.kkt.blocks import Matrix, matrix_times
from ldfjax.solver.kkt.couplings import flipped, product, transposed
from ldfjax.solver.models import Model
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.triples import Triple, minus, nothing, plus


class Matrices(NamedTuple):
    at: Table[Matrix]


class Triples(NamedTuple):
    at: Table[Triple]


class Tables(NamedTuple):
    strips: Strips
    # For each bus, each period's row of `Y` as it was at its turn, without its own block. Until the
    # bus's turn, they hold the `Y` that it has been sent.
    factors: Table[Matrix]
    y: Table[Matrix]  # of the bus in hand
    row: Table[Matrix]
    vector: Table[Triple]  # with a spare strip at its end


def numbers(forest: Forest) -> int:
    padded = -(-forest.periods // WIDEST) * WIDEST
    matrices = (count_trunk(forest) + forest.periods + 1) * padded
    return WIDEST + matrices * numbers_in(Matrix) + (padded + WIDEST) * numbers_in(Triple)


def place(model: Model, forest: Forest, memory: int, zero: Real) -> Tables:
    memory, wide, length = widen(memory, zero)
    per_row = -(-forest.periods // length)
    factors, memory = lay_out(Matrices, model, memory, count_trunk(forest) * per_row, wide)
    y, memory = lay_out(Matrices, model, memory, forest.periods * per_row, wide)
    row, memory = lay_out(Matrices, model, memory, per_row, wide)
    vector, memory = lay_out(Triples, model, memory, per_row + 1, wide)
    return Tables(Strips(zero, wide, length, per_row), factors.at, y.at, row.at, vector.at)


def row_of(forest: Forest, own: Tables, i: int) -> int:
    """The first strip in `factors` of a bus in one period."""
    return forest.trunk_row[i] * own.strips.per_row


def begin(forest: Forest, system: System, own: Tables) -> None:
    """Start each bus's `Y` with what the sweep has gathered in each period."""
    strips = own.strips
    for first in forest.trunk:
        for t in range(forest.periods):
            row = row_of(forest, own, first + t)
            for s in up_to(strips, t):
                own.factors[row + s] = couplings.none(strips.wide)
            below = system.trunk.gathered[forest.trunk_row[first + t]].below
            set_matrix(strips, own.factors, row * strips.length + t, couplings.from_block(below))


def factorise(model: Model, forest: Forest, system: System, own: Tables) -> Real:
    (strips, factors, y, _, _), inertia = own, own.strips.narrow
    for place in range(len(forest.trunk) - 1, -1, -1):
        first = forest.trunk[place]
        here, above = row_of(forest, own, first), row_of(forest, own, forest.parent[first])
        for t in range(forest.periods):
            for s in up_to(strips, t):
                y[t * strips.per_row + s] = factors[here + t * strips.per_row + s]
        for t in range(forest.periods):
            inertia = inertia + _eliminate(model, forest, system, own, first + t, t)
        for t in range(forest.periods if first >= forest.roots else 0):
            for s in up_to(strips, t):
                k = t * strips.per_row + s
                factors[above + k] = couplings.add(factors[above + k], y[k])
    return inertia


def _eliminate(model: Model, forest: Forest, system: System, own: Tables, i: int, t: int) -> Real:
    """Take `y` through the branch of period `t`, and give that branch's inertia."""
    strips, factors, y, row, _ = own
    _, wide, length, per_row = strips
    _, scale, min_curvature = system.trunk.gathered[forest.trunk_row[i]]
    below = couplings.to_block(matrix(strips, y, t * per_row * length + t))
    upward, inertia = eliminate_branch(model, forest, system, i, below, scale, min_curvature)
    held, sent = _responses(model, forest, system, i, strips.narrow)
    kept = row_of(forest, own, i)
    _keep_row(forest, own, kept, t)

    for s in range(per_row):
        row[s] = product(spread(held, wide), factors[kept + s])
    for r in range(forest.periods):
        coupling = spread(transposed(matrix(strips, factors, kept * length + r)), wide)
        for s in up_to(strips, r):
            y[r * per_row + s] = couplings.less_product(y[r * per_row + s], coupling, row[s])

    for s in range(per_row):
        row[s] = y[t * per_row + s] = product(spread(transposed(sent), wide), factors[kept + s])
    set_matrix(strips, y, t * per_row * length + t, couplings.from_block(upward))
    for r in range(t + 1, forest.periods):
        set_matrix(strips, y, r * per_row * length + t, transposed(matrix(strips, row, r)))
    return inertia


def _keep_row(forest: Forest, own: Tables, kept: int, t: int) -> None:
    """Copy a period's row of `y`, of which the later part lies in its column."""
    strips, factors, y, _, _ = own
    _, wide, length, per_row = strips
    factors[kept + per_row - 1] = couplings.none(wide)
    for s in up_to(strips, t):
        factors[kept + s] = y[t * per_row + s]
    set_matrix(strips, factors, kept * length + t, couplings.none(strips.narrow))
    for r in range(t + 1, forest.periods):
        coupling = transposed(matrix(strips, y, r * per_row * length + t))
        set_matrix(strips, factors, kept * length + r, coupling)


def _responses(
    model: Model, forest: Forest, system: System, i: int, zero: Real
) -> tuple[Matrix, Matrix]:
    """What `probes.respond` gives, with a row for a unit of each flipped right-hand side."""
    p = probes.respond(model, forest, system, i, probes.at_bus(Triple(zero + 1.0, zero, zero)))
    q = probes.respond(model, forest, system, i, probes.at_bus(Triple(zero, zero + 1.0, zero)))
    v = probes.respond(model, forest, system, i, probes.at_bus(Triple(zero, zero, zero - 1.0)))
    return Matrix(p[0], q[0], v[0]), Matrix(flipped(p[1]), flipped(q[1]), flipped(v[1]))


def solve(model: Model, forest: Forest, system: System, own: Tables) -> None:
    """Replace each bus's right-hand side, in `step`, with its step."""
    for place in range(len(forest.trunk) - 1, -1, -1):
        _forward(model, forest, system, own, forest.trunk[place])
    for first in forest.trunk:
        _back(model, forest, system, own, first)


def clear_vector(own: Tables) -> None:
    for s in range(own.strips.per_row):
        own.vector[s] = nothing(own.strips.wide)


def _forward(model: Model, forest: Forest, system: System, own: Tables, first: int) -> None:
    """The vector holds what each period has from the others, and after its turn what it sends."""
    strips, factors, _, _, vector = own
    clear_vector(own)
    for t in range(forest.periods):
        i, row = first + t, row_of(forest, own, first + t)
        probes.add_at_bus(system, i, flipped(triple(strips, vector, t)))
        node, sent = probes.respond(model, forest, system, i, system.buses.step[i])
        for s in range(strips.per_row):
            moved = spread(node, strips.wide)
            vector[s] = couplings.less_combination(vector[s], moved, factors[row + s])
        set_triple(strips, vector, t, flipped(sent))
    for t in range(forest.periods if first >= forest.roots else 0):
        probes.add_at_bus(system, forest.parent[first + t], flipped(triple(strips, vector, t)))


def _back(model: Model, forest: Forest, system: System, own: Tables, first: int) -> None:
    """The vector holds the parent's node unknowns, and after a period's turn the bus's own."""
    strips, vector, step = own.strips, own.vector, system.buses.step
    for t in range(forest.periods):
        set_triple(strips, vector, t, step[forest.parent[first + t]].node)
    for t in range(forest.periods - 1, -1, -1):
        i = first + t
        probes.add_at_bus(system, i, flipped(_from_others(own, row_of(forest, own, i))))
        kept, _ = probes.forward(model, forest, system, i, step[i])
        step[i] = substitute_back(model, forest, system.buses, i, kept, triple(strips, vector, t))
        set_triple(strips, vector, t, step[i].node)


def _from_others(own: Tables, row: int) -> Triple:
    """Less a row of the factors times the vector."""
    strips, factors, _, _, vector = own
    parts, total = nothing(strips.wide), nothing(strips.narrow)
    for s in range(strips.per_row):
        parts = plus(parts, matrix_times(factors[row + s], vector[s]))
    vector[strips.per_row] = parts
    for position in range(strips.length):
        total = minus(total, triple(strips, vector, strips.per_row * strips.length + position))
    return total
