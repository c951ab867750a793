"""MATLAB's values, its operators on them, and the budget that bounds their size.

A value is a matrix (a 2-D array of floats or booleans), text, a cell array (a flat tuple, which
is never indexed) or a struct (a dict).
"""

from collections.abc import Callable, Sequence
from math import floor, isfinite, prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.io import limits

Matrix: TypeAlias = NDArray[Any]
Value: TypeAlias = Matrix | str | tuple["Value", ...] | dict[str, "Value"]

FIELD_COST = 1000  # setting a variable or a field takes about as long as this many numbers
_ELEMENTWISE: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


class OutsideSubsetError(InputError):
    """What MATLAB may well compute, but ldfjax does not."""


class Budget:
    """Counts numbers before they are built, which bounds both memory and time."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, *shape: int) -> None:
        size = max(prod(shape), *shape)  # an empty matrix can still have too many rows
        if size > limits.VALUE_SIZE:
            raise InputError(f"A value would pass the limit of {limits.VALUE_SIZE:,} numbers.")
        self.spent += size
        if self.spent > limits.TOTAL_SIZE:
            raise InputError(
                f"The statements pass the limit of {limits.TOTAL_SIZE:,} numbers in all."
            )


def scalar(number: float) -> Matrix:
    return np.array([[number]], float)


def as_matrix(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        kind = {str: "text", tuple: "a cell array", dict: "a struct"}[type(value)]
        raise OutsideSubsetError(f"This needs numbers, but has {kind}.")
    return value


def as_floats(value: Value) -> Matrix:
    return as_matrix(value).astype(float, copy=False)


def as_number(value: Value) -> float:
    matrix = as_floats(value)
    if matrix.size != 1:
        raise InputError(f"This needs one number, but has a {dimensions(matrix.shape)} matrix.")
    return float(matrix.item())


def dimensions(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def copy(value: Value, budget: Budget, depth: int = 0) -> Value:
    """A copy that can be changed in place without changing `value`."""
    if depth > limits.NESTING:
        raise InputError(f"Structs nest deeper than the limit of {limits.NESTING}.")
    if isinstance(value, dict):
        budget.spend(len(value) * FIELD_COST)
        return {name: copy(field, budget, depth + 1) for name, field in value.items()}
    if isinstance(value, np.ndarray):
        budget.spend(value.size)
        return value.copy()
    return value


def unary(operator: str, value: Value, budget: Budget) -> Matrix:
    budget.spend(as_matrix(value).size)
    matrix = as_floats(value)
    return matrix == 0 if operator == "~" else -matrix if operator == "-" else matrix


def binary(operator: str, first: Value, second: Value, budget: Budget) -> Matrix:
    left, right = as_floats(first), as_floats(second)
    if operator == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] != right.shape[0]:
            raise _mismatch(operator, left, right)
        budget.spend(*left.shape, right.shape[1])
        return left @ right
    if (operator == "/" and right.size != 1) or (
        operator == "^" and (left.size, right.size) != (1, 1)
    ):
        raise OutsideSubsetError(
            f"On matrices {operator} is linear algebra. Did you mean .{operator}?"
        )
    result = elementwise(_ELEMENTWISE[operator.lstrip(".")], operator, left, right, budget)
    if operator.endswith("^"):
        refuse_complex(result, left, right)
    return result


def elementwise(
    function: Callable[..., Matrix], name: str, left: Matrix, right: Matrix, budget: Budget
) -> Matrix:
    try:
        shape = left.shape if right.size == 1 else np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        raise _mismatch(name, left, right) from None
    budget.spend(max(left.size, right.size, prod(shape)))
    return function(left, right)


def refuse_complex(result: Matrix, *arguments: Matrix) -> None:
    """Where NumPy makes NaN out of numbers, MATLAB goes on with a complex number."""
    if np.isnan(result).any() and not any(np.isnan(matrix).any() for matrix in arguments):
        raise OutsideSubsetError("The result is not a real number.")


def make_range(start: float, step: float, stop: float, budget: Budget) -> Matrix:
    steps = (stop - start) / step if step else -1.0
    if not isfinite(steps):
        raise InputError("A range needs finite ends.")
    count = max(floor(steps + 1e-10) + 1, 0)  # 0:0.1:0.3 reaches its end, despite rounding
    budget.spend(count)
    return start + step * np.arange(count, dtype=float)[None]


def concatenate(parts: Sequence[Value], axis: int, budget: Budget) -> Value:
    """Join values side by side (axis 1) or above one another (axis 0)."""
    texts = [part for part in parts if isinstance(part, str)]
    if texts and len(texts) == len(parts):
        budget.spend(sum(map(len, texts)) + len(texts))
        return "".join(texts) if axis == 1 or len(texts) == 1 else tuple(texts)
    matrices = [matrix for matrix in map(as_matrix, parts) if matrix.size]
    if not matrices:
        return np.zeros((0, 0))
    for matrix in matrices:
        if matrix.shape[1 - axis] != matrices[0].shape[1 - axis]:
            raise _mismatch("[ ]", matrices[0], matrix)
    budget.spend(sum(matrix.size for matrix in matrices))
    return np.concatenate(matrices, axis)


def _mismatch(operator: str, left: Matrix, right: Matrix) -> InputError:
    sizes = f"{dimensions(left.shape)} and {dimensions(right.shape)}"
    return InputError(f"The sizes {sizes} do not fit together in {operator}.")
