"""`L D Lᵀ` of a small symmetric matrix, in lanes, which no library offers.

The matrix lies row after row in a table, from `at` on. Its lower triangle becomes `L`, its upper
one `D Lᵀ`, and its diagonal `D⁻¹`.
"""

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel.tables import Table


def factorise(matrix: Table[Real], at: int, size: int) -> None:
    for pivot in range(size):
        top = at + pivot * size
        inverse = 1.0 / matrix[top + pivot]
        matrix[top + pivot] = inverse
        for row in range(pivot + 1, size):
            start, ratio = at + row * size, matrix[top + row] * inverse
            matrix[start + pivot] = ratio
            for column in range(row, size):
                matrix[start + column] = matrix[start + column] - ratio * matrix[top + column]


def solve(matrix: Table[Real], at: int, size: int, vector: Table[Real], first: int) -> None:
    """Replace the right-hand side that lies in `vector` from `first` on with the solution."""
    for row in range(size):
        total = vector[first + row]
        for column in range(row):
            total = total - matrix[at + row * size + column] * vector[first + column]
        vector[first + row] = total
    for row in range(size - 1, -1, -1):
        total = vector[first + row]
        for column in range(size - 1, row, -1):
            total = total - matrix[at + row * size + column] * vector[first + column]
        vector[first + row] = total * matrix[at + row * size + row]
