"""One solve with the Hessian `K` of the three-phase Lagrangian, which leaves out any jump.

Where the optimum jumps, as between two offers at one price, `K` is singular. The factors are those
of `K` with its regularisation, and refinement against `K` itself converges in every other
direction. In a singular one each refinement adds the same step. So one more measures that step, and
as many of it as were added are taken back. What no refinement could meet is then taken out of the
right-hand side, and all is done again, which leaves no rounding error of so large a step.
"""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, where
from ldfjax.solver.kernel.tables import Table, lanes_set, lay_out, load, select, store
from ldfjax.solver.kernel.three_phase.opf import assembly, factors
from ldfjax.solver.kernel.three_phase.opf.forest import (
    Forest,
    count_entries,
    count_gauges,
    count_indices,
)
from ldfjax.solver.kernel.three_phase.opf.work import (
    Blocks,
    Work,
    count_numbers,
    lay_out_work,
    load_problem,
)
from ldfjax.solver.models.three_phase.opf import draws, limits, settings
from ldfjax.solver.packing import PhaseDifferentiateInputs, PhaseDifferentiateOutputs, numbers_in
from ldfjax.solver.phasors import Block, Phasor, diagonal, dot, minus, plus, scaled


class Rows(NamedTuple):
    """A limit's equation is `gradient·dX − compliance·dz = rhs`."""

    dual: Table[Real]
    compliance: Table[Real]
    rhs: Table[Real]
    unmet: Table[Real]
    answer: Table[Real]


class Vectors(NamedTuple):
    rhs: Table[Phasor]
    answer: Table[Phasor]


class System(NamedTuple):
    matrix: Table[Block]  # without the limits' rows and the regularisation
    vectors: Vectors
    rows: Rows


def numbers(model: Any, forest: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    return (
        count_numbers(forest)
        + count_entries(forest) * numbers_in(Blocks)
        + count_indices(forest) * numbers_in(Vectors)
        + len(forest.limit_kind) * numbers_in(Rows)
    )


def run(
    model: Any,
    forest: Forest,
    inputs: PhaseDifferentiateInputs,
    outputs: PhaseDifferentiateOutputs,
    memory: int,
    zero: Real,
    width: int,
    max_iterations: int,
) -> None:
    """Solve the scenarios of `inputs` in groups of `width`, with `memory` as scratch."""
    indices, count, every_lane = count_indices(forest), len(forest.limit_kind), (1 << width) - 1
    work, memory = lay_out_work(model, forest, memory, zero)
    (matrix,), memory = lay_out(Blocks, model, memory, count_entries(forest), zero)
    vectors, memory = lay_out(Vectors, model, memory, indices, zero)
    rows, memory = lay_out(Rows, model, memory, count, zero)
    system = System(matrix, vectors, rows)
    for first in range(0, len(outputs.unknowns), width):
        load_problem(forest, work, inputs, first, width)
        load(work.vectors.unknowns, indices, inputs.unknowns, first, width)
        load(work.legs.side, len(forest.leg_curve), inputs.sides, first, width)
        load(work.ending, 1, inputs.ending, first, width)
        load(rows.dual, count, inputs.duals, first, width)
        load(rows.compliance, count, inputs.compliance, first, width)
        load(vectors.rhs, indices, inputs.rhs_unknowns, first, width)
        load(rows.rhs, count, inputs.rhs_duals, first, width)
        _factorise(forest, work, system, zero)
        for _ in range(2):
            if not lanes_set(_refine(forest, work, system, zero)):
                break
        store(vectors.answer, indices, outputs.unknowns, first, width, every_lane)
        store(rows.answer, count, outputs.duals, first, width, every_lane)


def _factorise(forest: Forest, work: Work, system: System, zero: Real) -> None:
    power, money = work.ending[0].power, work.ending[0].money
    for leg in range(len(forest.leg_curve)):
        work.legs.tilt[leg] = draws.Tilt(zero + draws.NO_TILT, zero, Phasor(zero, zero))
    assembly.add_network(forest, work, zero + settings.KINK, zero)
    assembly.add_costs(forest, work, zero + 1.0, zero)
    for is_stiff in range(2):  # first the limits' curvature, which is part of `K`, then their rows
        for entry in range(count_entries(forest) * is_stiff):
            system.matrix[entry] = work.matrix[entry]
        for gauge in range(count_gauges(forest)):
            value = assembly.read_gauge(forest, work, work.vectors.unknowns, gauge, zero)
            hessian = diagonal(zero, zero)
            for limit in range(forest.limit_start[gauge], forest.limit_start[gauge + 1]):
                here = assembly.local_limit(forest, work, limit, value)
                scale = assembly.limit_scale(forest, limit, power, zero)
                give = settings.DERIVATIVE_DUAL * scale * scale / money
                stiffness = is_stiff / (system.rows.compliance[limit] + give)
                work.limits.local[limit], work.limits.stiffness[limit] = here, stiffness
                hessian = limits.hessian(
                    hessian, here, (1 - is_stiff) * system.rows.dual[limit], stiffness
                )
            assembly.add_curvature(forest, work, gauge, hessian)
    assembly.regularise(forest, work, settings.DERIVATIVE_PRIMAL * money / (power * power))
    factors.factorise(forest, work.matrix, work.pivots, zero)


def _refine(forest: Forest, work: Work, system: System, zero: Real) -> Flag:
    """Solve from zero, and tell which lanes had a jump. Theirs is then gone from `rhs`."""
    (_, unmet, step), (_, vectors, rows) = work.vectors, system
    for index in range(count_indices(forest)):
        vectors.answer[index] = Phasor(zero, zero)
    for limit in range(len(forest.limit_kind)):
        rows.answer[limit] = zero
    whole, left = zero, zero
    for turn in range(settings.REFINEMENTS + 1):
        left = _find_unmet(forest, work, system, zero)
        whole = left if turn == 0 else whole
        for index in range(count_indices(forest)):
            step[index] = unmet[index]
        for gauge in range(count_gauges(forest)):
            force = Phasor(zero, zero)
            for limit in range(forest.limit_start[gauge], forest.limit_start[gauge + 1]):
                push = work.limits.stiffness[limit] * rows.unmet[limit]
                force = plus(force, scaled(work.limits.local[limit].gradient, push))
            assembly.add_force(forest, work, step, gauge, force)
        factors.solve(forest, work.matrix, work.pivots, step, zero)

        weight = 1.0 if turn < settings.REFINEMENTS else -1.0 * settings.REFINEMENTS
        for index in range(count_indices(forest)):
            vectors.answer[index] = plus(vectors.answer[index], scaled(step[index], weight))
        for gauge in range(count_gauges(forest)):
            change = assembly.read_gauge(forest, work, step, gauge, zero)
            for limit in range(forest.limit_start[gauge], forest.limit_start[gauge + 1]):
                over = dot(work.limits.local[limit].gradient, change) - rows.unmet[limit]
                rows.answer[limit] = rows.answer[limit] + (
                    weight * work.limits.stiffness[limit] * over
                )

    jumps = left > settings.JUMP * whole
    for index in range(count_indices(forest)):
        vectors.rhs[index] = select(
            jumps, minus(vectors.rhs[index], unmet[index]), vectors.rhs[index]
        )
    for limit in range(len(forest.limit_kind)):
        rows.rhs[limit] = rows.rhs[limit] - where(jumps, rows.unmet[limit], 0.0)
    return jumps


def _find_unmet(forest: Forest, work: Work, system: System, zero: Real) -> Real:
    """What the answer so far leaves of the right-hand side, and the largest of that."""
    unmet, (matrix, vectors, rows) = work.vectors.residual, system
    power, money, largest = work.ending[0].power, work.ending[0].money, zero
    for index in range(count_indices(forest)):
        unmet[index] = vectors.rhs[index]
    factors.subtract_product(forest, matrix, vectors.answer, unmet)
    for gauge in range(count_gauges(forest)):
        change = assembly.read_gauge(forest, work, vectors.answer, gauge, zero)
        force = Phasor(zero, zero)
        for limit in range(forest.limit_start[gauge], forest.limit_start[gauge + 1]):
            gradient, dual = work.limits.local[limit].gradient, rows.answer[limit]
            left = rows.rhs[limit] - dot(gradient, change) + rows.compliance[limit] * dual
            rows.unmet[limit], force = left, minus(force, scaled(gradient, dual))
            largest = maximum(largest, abs(left) / assembly.limit_scale(forest, limit, power, zero))
        assembly.add_force(forest, work, unmet, gauge, force)
    errors = assembly.errors_of(forest, unmet, power, money, zero)
    return maximum(largest, maximum(errors.primal, errors.dual))
