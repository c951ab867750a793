"""MATLAB's subscripts: from one, down the columns first, and growing a matrix on assignment."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io import limits
from ldfjax.io.matlab.values import Budget, Matrix, OutsideSubsetError, dimensions

Subscript: TypeAlias = Matrix | None  # None stands for a lone colon


def extents(matrix: Matrix, count: int) -> tuple[int, ...]:
    """What `end` means in each of `count` subscripts."""
    if count not in (1, 2):
        raise OutsideSubsetError(f"A matrix takes one or two subscripts, not {count}.")
    return matrix.shape if count == 2 else (matrix.size,)


def select(matrix: Matrix, subscripts: Sequence[Subscript], budget: Budget) -> Matrix:
    """Evaluate `matrix(subscripts)`."""
    positions = _existing_positions(matrix, subscripts, budget)
    budget.spend(*map(len, positions))
    if len(positions) == 2:
        return matrix[np.ix_(*positions)]
    [subscript], found = subscripts, matrix.T.flat[positions[0]]
    if subscript is None:
        return found[:, None]
    if 1 in matrix.shape and matrix.size != 1 and 1 in subscript.shape:
        return found[None] if len(matrix) == 1 else found[:, None]
    if subscript.dtype == bool:
        return found[None] if len(subscript) == 1 else found[:, None]
    return found.reshape(subscript.shape, order="F")


def assign(
    matrix: Matrix, subscripts: Sequence[Subscript], value: Matrix, budget: Budget
) -> Matrix:
    """Evaluate `matrix(subscripts) = value`, in place unless the matrix must grow."""
    sizes = extents(matrix, len(subscripts))
    if matrix.shape == (0, 0) and len(subscripts) == 2:  # here a colon takes the value's size
        both = all(subscript is None for subscript in subscripts)
        sizes = value.shape if both or 1 not in value.shape else (value.size, value.size)
    positions = [_positions(*pair, budget) for pair in zip(subscripts, sizes, strict=True)]
    shape = tuple(map(len, positions))
    budget.spend(*shape)
    if value.size != 1 and not _fits(value, shape):
        raise InputError(
            f"A {dimensions(value.shape)} value does not fit into {dimensions(shape)} places."
        )
    if 0 in shape:
        return matrix

    matrix = _grown(matrix, [int(axis.max()) + 1 for axis in positions], budget)
    if matrix.dtype == bool and value.dtype != bool:
        budget.spend(matrix.size)
        matrix = matrix.astype(float)
    if len(positions) == 1:
        matrix.T.flat[positions[0]] = value.flatten(order="F")
    else:
        matrix[np.ix_(*positions)] = (
            value.copy() if value.size == 1 else value.reshape(shape).copy()
        )
    return matrix


def delete(matrix: Matrix, subscripts: Sequence[Subscript], budget: Budget) -> Matrix:
    """Evaluate `matrix(subscripts) = []`."""
    positions = _existing_positions(matrix, subscripts, budget)
    budget.spend(matrix.size)
    match subscripts:
        case [_, None]:
            return np.delete(matrix, positions[0], axis=0)
        case [None, _]:
            return np.delete(matrix, positions[1], axis=1)
        case [_] if 1 in matrix.shape:
            return np.delete(matrix, positions[0], axis=1 if len(matrix) == 1 else 0)
    raise InputError("Only whole rows or columns can be deleted.")


def _existing_positions(
    matrix: Matrix, subscripts: Sequence[Subscript], budget: Budget
) -> list[Matrix]:
    found = []
    for subscript, size in zip(subscripts, extents(matrix, len(subscripts)), strict=True):
        positions = _positions(subscript, size, budget)
        if positions.size and positions.max() >= size:
            raise InputError(
                f"Subscript {positions.max() + 1} is outside a {dimensions(matrix.shape)} matrix."
            )
        found.append(positions)
    return found


def _positions(subscript: Subscript, size: int, budget: Budget) -> Matrix:
    budget.spend(size if subscript is None else subscript.size)
    if subscript is None:
        return np.arange(size)
    flat = subscript.ravel(order="F")
    if flat.dtype == bool:
        return np.flatnonzero(flat)
    valid = (flat >= 1) & (flat <= limits.VALUE_SIZE) & (flat == np.floor(flat))
    if not valid.all():
        raise InputError(
            f"A subscript is {flat[~valid][0]:g}, but must be a whole number from 1 to the limit "
            f"of {limits.VALUE_SIZE:,}."
        )
    return flat.astype(np.intp) - 1


def _fits(value: Matrix, shape: tuple[int, ...]) -> bool:
    if len(shape) == 1 or 0 in shape:
        return value.size == np.prod(shape)
    return [size for size in value.shape if size != 1] == [size for size in shape if size != 1]


def _grown(matrix: Matrix, needed: list[int], budget: Budget) -> Matrix:
    rows, columns = matrix.shape
    if len(needed) == 2:
        shape = max(rows, needed[0]), max(columns, needed[1])
    elif needed[0] <= matrix.size:
        shape = rows, columns
    elif rows <= 1:
        shape = 1, needed[0]
    elif columns == 1:
        shape = needed[0], 1
    else:
        raise InputError(f"Subscript {needed[0]} is outside a {dimensions(matrix.shape)} matrix.")
    if shape == matrix.shape:
        return matrix
    budget.spend(*shape)
    grown = np.zeros(shape, matrix.dtype)
    if matrix.size or len(needed) == 2:
        grown[:rows, :columns] = matrix
    return grown
