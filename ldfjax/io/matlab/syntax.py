"""The statements and expressions of the MATLAB subset.

Chains of operators and of subscripts are flat, so only true nesting makes a tree deep.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray


class Literal(NamedTuple):
    value: float | str


class Numbers(NamedTuple):
    """Plain numbers in a matrix: a part of one row, or several whole rows."""

    values: NDArray[np.float64]


class Colon(NamedTuple):
    """A lone `:` as a subscript."""


class End(NamedTuple):
    """`end` in a subscript."""


class Reference(NamedTuple):
    """`name.field.field(arguments)`: a variable, a part of one, or a call."""

    path: tuple[str, ...]
    arguments: "list[Expression] | None"


class Unary(NamedTuple):
    operator: str
    operand: "Expression"


class Chain(NamedTuple):
    """Operators that apply from left to right. A transpose has no second operand."""

    first: "Expression"
    steps: "list[tuple[str, Expression | None]]"


class Range(NamedTuple):
    start: "Expression"
    step: "Expression"
    stop: "Expression"


class Row(NamedTuple):
    elements: "list[Expression]"
    at: int


class Brackets(NamedTuple):
    """A matrix, or with braces a cell array."""

    rows: list[Row]
    is_cell: bool


Expression: TypeAlias = (
    Literal | Numbers | Colon | End | Reference | Unary | Chain | Range | Brackets
)


class Assignment(NamedTuple):
    target: Reference
    value: Expression
    at: int


class Unpacking(NamedTuple):
    """`[a, b] = call`. The name "~" discards a result."""

    names: list[str]
    call: Reference
    at: int


class Command(NamedTuple):
    """Bare words, such as `define_constants` or `clear all`."""

    words: str
    at: int


Statement: TypeAlias = Assignment | Unpacking | Command


class Program(NamedTuple):
    outputs: list[str]  # the names that the function returns; none for a script
    statements: list[Statement]
