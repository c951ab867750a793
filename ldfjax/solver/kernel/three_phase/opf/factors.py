"""`Uᵀ D U` of the KKT matrix, in a fixed order and with the pivots of `opf.pivots`."""

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel.tables import Table
from ldfjax.solver.kernel.three_phase.opf.forest import Forest, count_indices
from ldfjax.solver.models.three_phase.opf import pivots
from ldfjax.solver.models.three_phase.opf.pivots import Column, Pivot
from ldfjax.solver.phasors import Block, Phasor, apply, apply_transposed, minus


def first_entry(forest: Forest, pivot: int) -> int:
    return 3 * pivot + 2 * forest.front_start[pivot]


def _column(matrix: Table[Block], pivot: int, member: int) -> Column:
    entry = 3 * pivot + 3 + 2 * member
    return Column(matrix[entry], matrix[entry + 1])


def factorise(forest: Forest, matrix: Table[Block], inverses: Table[Pivot], zero: Real) -> Real:
    """Leave `U` in the fronts' entries, and give the sum of `pivots.excess`."""
    excess = zero
    for k in range(len(forest.parent)):
        top, update, first = first_entry(forest, k), forest.update_start[k], forest.front_start[k]
        pivot = pivots.factorise(matrix[top], matrix[top + 1], matrix[top + 2])
        inverses[k], excess = pivot, excess + pivots.excess(pivot)
        for member in range(first, forest.front_start[k + 1]):
            column, entry = (
                pivots.reduce_column(pivot, _column(matrix, k, member)),
                3 * k + 3 + 2 * member,
            )
            matrix[entry], matrix[entry + 1] = pivots.divide(pivot, column)
            for other in range(first, member + 1):
                hit = forest.update[update]
                matrix[hit] = pivots.less_product(matrix[hit], _column(matrix, k, other), column)
                update += 1
    return excess


def solve(
    forest: Forest, matrix: Table[Block], inverses: Table[Pivot], values: Table[Phasor], zero: Real
) -> None:
    """Turn a right-hand side into the solution."""
    values[count_indices(forest)] = Phasor(zero, zero)
    for k in range(len(forest.parent)):
        pivot = inverses[k]
        first, second = pivots.reduce(pivot, values[2 * k], values[2 * k + 1])
        for member in range(forest.front_start[k], forest.front_start[k + 1]):
            index, column = forest.front[member], _column(matrix, k, member)
            values[index] = pivots.less_transposed(values[index], column, first, second)
        values[2 * k], values[2 * k + 1] = (
            apply(pivot.first.inverse, first),
            apply(pivot.second.inverse, second),
        )
    for k in range(len(forest.parent) - 1, -1, -1):
        first, second = values[2 * k], values[2 * k + 1]
        for member in range(forest.front_start[k], forest.front_start[k + 1]):
            later, column = values[forest.front[member]], _column(matrix, k, member)
            first = minus(first, apply(column.first, later))
            second = minus(second, apply(column.second, later))
        values[2 * k], values[2 * k + 1] = pivots.expand(inverses[k], first, second)


def subtract_product(
    forest: Forest, matrix: Table[Block], values: Table[Phasor], total: Table[Phasor]
) -> None:
    """Take the product of a matrix that is not factorised from `total`."""
    for k in range(len(forest.parent)):
        top, x, y = first_entry(forest, k), values[2 * k], values[2 * k + 1]
        primal = minus(minus(total[2 * k], apply(matrix[top], x)), apply(matrix[top + 1], y))
        dual = minus(total[2 * k + 1], apply_transposed(matrix[top + 1], x))
        dual = minus(dual, apply(matrix[top + 2], y))
        for member in range(forest.front_start[k], forest.front_start[k + 1]):
            index, column = forest.front[member], _column(matrix, k, member)
            total[index] = pivots.less_transposed(total[index], column, x, y)
            primal = minus(primal, apply(column.first, values[index]))
            dual = minus(dual, apply(column.second, values[index]))
        total[2 * k], total[2 * k + 1] = primal, dual
