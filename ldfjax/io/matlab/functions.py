"""The built-in functions of the subset. Each takes the budget, then MATLAB's arguments."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from ldfjax.io.matlab.values import (
    Budget,
    Matrix,
    OutsideSubsetError,
    Value,
    as_floats,
    as_matrix,
    as_number,
    elementwise,
    refuse_complex,
    scalar,
)


def call(name: str, arguments: Sequence[Value], budget: Budget) -> Value:
    if not _accepts(name, len(arguments)):
        raise OutsideSubsetError(f"ldfjax cannot evaluate {name} with {len(arguments)} arguments.")
    return FUNCTIONS[name](budget, *arguments)


@cache
def _accepts(name: str, count: int) -> bool:
    try:
        inspect.signature(FUNCTIONS[name]).bind(*range(count + 1))
    except TypeError:
        return False
    return True


def _map(function: Callable[[Matrix], Matrix], budget: Budget, value: Value) -> Matrix:
    matrix = as_floats(value)
    budget.spend(matrix.size)
    result = function(matrix)
    refuse_complex(result, matrix)
    return result


def _shape(*sizes: Value | None) -> tuple[int, int]:
    numbers = [n for size in sizes if size is not None for n in as_floats(size).flat[:3].tolist()]
    if len(numbers) > 2 or not all(number.is_integer() for number in numbers):
        raise OutsideSubsetError("The size of a matrix must be one or two whole numbers.")
    counts = [max(int(number), 0) for number in numbers] or [1]
    return counts[0], counts[-1]


def _fill(
    constant: float, budget: Budget, rows: Value | None = None, columns: Value | None = None
) -> Matrix:
    shape = _shape(rows, columns)
    budget.spend(*shape)
    return np.full(shape, constant)


def _repmat(budget: Budget, value: Value, rows: Value, columns: Value | None = None) -> Matrix:
    matrix, (down, across) = as_matrix(value), _shape(rows, columns)
    budget.spend(down * max(len(matrix), 1), across * max(matrix.shape[1], 1))
    return np.tile(matrix, (down, across))


def _axis(dimension: Value) -> int:
    if as_number(dimension) not in (1, 2):
        raise OutsideSubsetError("A dimension must be 1 or 2.")
    return int(as_number(dimension)) - 1


def _size(_: Budget, value: Value, dimension: Value | None = None) -> Matrix:
    shape = as_matrix(value).shape
    return np.array([shape], float) if dimension is None else scalar(shape[_axis(dimension)])


def _length(_: Budget, value: Value) -> Matrix:
    matrix = as_matrix(value)
    return scalar(max(matrix.shape) if matrix.size else 0)


def _sum(budget: Budget, value: Value, dimension: Value | None = None) -> Matrix:
    matrix = as_floats(value)
    budget.spend(*matrix.shape)
    if dimension is None and matrix.shape == (0, 0):
        return scalar(0)
    axis = int(len(matrix) == 1) if dimension is None else _axis(dimension)
    return matrix.sum(axis, keepdims=True)


def _extreme(pick: np.ufunc, budget: Budget, value: Value, other: Value | None = None) -> Matrix:
    matrix = as_floats(value)
    if other is not None:
        return elementwise(pick, "min or max", matrix, as_floats(other), budget)
    budget.spend(matrix.size)
    return pick.reduce(matrix, int(len(matrix) == 1), keepdims=True) if matrix.size else matrix


def _find(budget: Budget, value: Value) -> Matrix:
    matrix = as_matrix(value)
    budget.spend(matrix.size)
    found = np.flatnonzero(matrix.T) + 1.0
    return found[None] if len(matrix) == 1 else found[:, None]


def _ismember(budget: Budget, value: Value, among: Value) -> Matrix:
    matrix, candidates = as_floats(value), as_floats(among)
    budget.spend(matrix.size + candidates.size)
    return np.isin(matrix, candidates)


_CONSTANTS = {
    **{"zeros": 0.0, "ones": 1.0, "true": True, "false": False, "pi": np.pi},
    **{"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan},
}
_MAPS: dict[str, Callable[[Matrix], Matrix]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(np, name) for name in ("isnan", "isinf")},
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),  # halves go away from zero
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_fill, constant) for name, constant in _CONSTANTS.items()},
    **{name: partial(_map, function) for name, function in _MAPS.items()},
    "find": _find,
    "ismember": _ismember,
    "length": _length,
    "max": partial(_extreme, np.fmax),
    "min": partial(_extreme, np.fmin),
    "numel": lambda _, value: scalar(as_matrix(value).size),
    "repmat": _repmat,
    "size": _size,
    "struct": lambda _: {},
    "sum": _sum,
}
