"""The buses whose periods batteries have joined, eliminated with all their periods at once.

Such a bus's `Y` has a 3×3 block for each pair of periods. It goes through the branch of one period
after another. That period's own block takes the model's closed forms, as on a single tree, and the
other blocks change by rank three. docs/design/batteries.md derives it.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.kernel import probes
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import System, count_trunk, eliminate_branch, substitute_back
from ldfjax.solver.kernel.tables import Table, lay_out
from ldfjax.solver.kkt import couplings
from ldfjax.solver.kkt.blocks import Matrix, matrix_times
from ldfjax.solver.kkt.couplings import flipped, product, transposed
from ldfjax.solver.models import Model
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.triples import Triple, minus, nothing


class Factors(NamedTuple):
    at: Table[Matrix]


class Triangle(NamedTuple):
    at: Table[Matrix]


class Vector(NamedTuple):
    at: Table[Triple]


class Tables(NamedTuple):
    # [bus, period, period]: each period's row of `Y` as it was at its turn, without its own block.
    # Until its bus's turn, a square's start sums the lower triangle of what the bus is sent.
    factors: Table[Matrix]
    triangle: Table[Matrix]  # of the bus in hand
    vector: Table[Triple]  # [period]


def numbers(forest: Forest) -> int:
    matrices = count_trunk(forest) * forest.periods + _triangle(forest.periods)
    return matrices * numbers_in(Matrix) + forest.periods * numbers_in(Triple)


def place(model: Model, forest: Forest, memory: int, zero: Real) -> Tables:
    factors, memory = lay_out(Factors, model, memory, count_trunk(forest) * forest.periods, zero)
    triangle, memory = lay_out(Triangle, model, memory, _triangle(forest.periods), zero)
    vector, memory = lay_out(Vector, model, memory, forest.periods, zero)
    return Tables(factors.at, triangle.at, vector.at)


def row_of(forest: Forest, first: int, t: int) -> int:
    """Where period `t`'s row begins in the lower triangle that a bus is sent."""
    return forest.trunk_row[first] * forest.periods + _triangle(t)


def begin(forest: Forest, system: System, own: Tables) -> None:
    """Start each bus's `Y` with what the sweep has gathered in each period."""
    for first in forest.trunk:
        for t in range(forest.periods):
            below = system.trunk.gathered[forest.trunk_row[first + t]].below
            row = row_of(forest, first, t)
            for s in range(t):
                own.factors[row + s] = couplings.none(below.pp)
            own.factors[row + t] = couplings.from_block(below)


def factorise(model: Model, forest: Forest, system: System, own: Tables) -> Real:
    inertia, size = zeros_like(system.offers.response[0]), _triangle(forest.periods)
    for place in range(len(forest.trunk) - 1, -1, -1):
        first = forest.trunk[place]
        here, above = row_of(forest, first, 0), row_of(forest, forest.parent[first], 0)
        for k in range(size):
            own.triangle[k] = own.factors[here + k]
        for t in range(forest.periods):
            inertia = inertia + _eliminate(model, forest, system, own, first + t, t)
        if first >= forest.roots:
            for k in range(size):
                own.factors[above + k] = couplings.add(own.factors[above + k], own.triangle[k])
    return inertia


def _eliminate(model: Model, forest: Forest, system: System, own: Tables, i: int, t: int) -> Real:
    """Take the triangle through the branch of period `t`, and give that branch's inertia."""
    (factors, y, _), periods = own, forest.periods
    _, scale, min_curvature = system.trunk.gathered[forest.trunk_row[i]]
    below = couplings.to_block(y[_triangle(t) + t])
    upward, inertia = eliminate_branch(model, forest, system, i, below, scale, min_curvature)
    held, sent = _responses(model, forest, system, i)

    row = forest.trunk_row[i] * periods
    for s in range(t):
        factors[row + s] = y[_triangle(t) + s]
    factors[row + t] = couplings.none(scale)
    for r in range(t + 1, periods):
        factors[row + r] = transposed(y[_triangle(r) + t])

    for r in range(periods):
        if r != t:
            moved, start = product(transposed(factors[row + r]), held), _triangle(r)
            for s in range(r + 1):
                y[start + s] = couplings.less_product(y[start + s], moved, factors[row + s])

    for s in range(t):
        y[_triangle(t) + s] = product(transposed(sent), factors[row + s])
    y[_triangle(t) + t] = couplings.from_block(upward)
    for r in range(t + 1, periods):
        y[_triangle(r) + t] = product(transposed(factors[row + r]), sent)
    return inertia


def _responses(model: Model, forest: Forest, system: System, i: int) -> tuple[Matrix, Matrix]:
    """What `probes.respond` gives, with a row for a unit of each flipped right-hand side."""
    zero = zeros_like(system.offers.response[0])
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


def _forward(model: Model, forest: Forest, system: System, own: Tables, first: int) -> None:
    """The vector holds what each period has from the others, and after its turn what it sends."""
    (factors, _, vector), periods = own, forest.periods
    for t in range(periods):
        vector[t] = nothing(system.offers.response[0])
    for t in range(periods):
        i, row = first + t, forest.trunk_row[first + t] * periods
        probes.add_at_bus(system, i, flipped(vector[t]))
        node, sent = probes.respond(model, forest, system, i, system.buses.step[i])
        for s in range(periods):
            vector[s] = couplings.less_combination(vector[s], node, factors[row + s])
        vector[t] = flipped(sent)
    if first >= forest.roots:
        for t in range(periods):
            probes.add_at_bus(system, forest.parent[first + t], flipped(vector[t]))


def _back(model: Model, forest: Forest, system: System, own: Tables, first: int) -> None:
    """The vector holds the parent's node unknowns, and after a period's turn the bus's own."""
    (factors, _, vector), periods, step = own, forest.periods, system.buses.step
    for t in range(periods):
        vector[t] = step[forest.parent[first + t]].node
    for t in range(periods - 1, -1, -1):
        i, row = first + t, forest.trunk_row[first + t] * periods
        others = nothing(vector[t].p)
        for s in range(periods):
            others = minus(others, matrix_times(factors[row + s], vector[s]))
        probes.add_at_bus(system, i, flipped(others))
        kept, _ = probes.forward(model, forest, system, i, step[i])
        step[i] = substitute_back(model, forest, system.buses, i, kept, vector[t])
        vector[t] = step[i].node


def _triangle(rows: int) -> int:
    return rows * (rows + 1) >> 1
