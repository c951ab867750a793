"""Evaluating the statements of a file, one after another."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io import limits
from ldfjax.io.matlab import functions, indexing, syntax, values
from ldfjax.io.matlab.parser import UnsupportedError, parse
from ldfjax.io.matlab.syntax import Expression
from ldfjax.io.matlab.tokens import SourceError
from ldfjax.io.matlab.values import Matrix, Value

Constants = Mapping[str, Mapping[str, int]]

_WAY_OUT = (
    "ldfjax evaluates only assignments and arithmetic. A .mat file saved from MATLAB or Octave "
    "would load: run the case there, then save('feeder.mat', 'mpc', '-v7')."
)


def evaluate_file(
    source: str, constants: Constants | None = None, *, unused: str | None = None
) -> dict[str, Value]:
    """Evaluate the statements of a file.

    Args:
        source: its text.
        constants: functions such as `idx_bus`, each with the constants that it returns, in order.
            `define_constants` defines them all.
        unused: the name of a variable or field whose assignments are passed over if they fail.

    Returns:
        The outputs of a function file, or all variables of a script.

    Examples:
        >>> evaluate_file("function a = f\\n a = [1 2; 3 4]; a(:, end) = a(:, 1) / 2;")
        {'a': array([[1. , 0.5], [3. , 1.5]])}
    """
    interpreter = _Interpreter(constants or {}, unused)
    try:
        program = parse(source)
        with np.errstate(all="ignore"):
            for statement in program.statements:
                interpreter.run(statement)
    except SourceError as error:
        line = source.count("\n", 0, error.at) + 1
        way_out = f" {_WAY_OUT}" if isinstance(error, UnsupportedError) else ""
        raise InputError(f"line {line}: {error}{way_out}") from None
    variables = interpreter.variables
    if program.outputs and program.outputs[0] not in variables:
        raise InputError(f"The function returns {program.outputs[0]}, but never sets it.")
    return {name: variables[name] for name in program.outputs or variables if name in variables}


class _Interpreter:
    def __init__(self, constants: Constants, unused: str | None) -> None:
        self.constants, self.unused = constants, unused
        self.variables: dict[str, Value] = {}
        self.budget = values.Budget()
        self.ends: list[int] = []  # what `end` means in each open subscript
        self.at = 0  # the offset of the statement or row being evaluated

    def run(self, statement: syntax.Statement) -> None:
        self.at = statement.at
        try:
            match statement:
                case syntax.Assignment(target, value) if target.path[-1] == self.unused:
                    with suppress(InputError):
                        self.assign(target, value)
                    self.ends.clear()
                case syntax.Assignment(target, value):
                    self.assign(target, value)
                case syntax.Unpacking(names, call):
                    self.unpack(names, call)
                case syntax.Command("define_constants") if self.constants:
                    for group in self.constants.values():
                        self.define(list(group), list(group.values()))
                case syntax.Command("clear" | "clear all"):
                    self.variables.clear()
                case syntax.Command("clc" | "close all"):
                    pass
                case syntax.Command(words):
                    raise UnsupportedError(f"Cannot run `{words[:80]}`.", self.at)
        except SourceError:
            raise
        except values.OutsideSubsetError as error:
            raise UnsupportedError(str(error), self.at) from None
        except InputError as error:
            raise SourceError(str(error), self.at) from None

    def assign(self, target: syntax.Reference, expression: Expression) -> None:
        *structs, name = target.path
        if target.arguments is None:
            value = values.copy(self.evaluate(expression), self.budget, depth=len(structs))
            self.fields_of(structs)[name] = value
            return
        new = values.as_matrix(self.evaluate(expression))
        old = values.as_matrix(self.fields_of(structs).get(name, np.zeros((0, 0), new.dtype)))
        subscripts = self.subscripts(old, target.arguments)
        if isinstance(expression, syntax.Brackets) and not expression.rows:
            self.fields_of(structs)[name] = indexing.delete(old, subscripts, self.budget)
        else:
            self.fields_of(structs)[name] = indexing.assign(old, subscripts, new, self.budget)

    def fields_of(self, path: Sequence[str]) -> dict[str, Value]:
        """The struct at `path`, made if it is not there yet."""
        if len(path) > limits.NESTING:
            raise InputError(f"Structs nest deeper than the limit of {limits.NESTING}.")
        struct = self.variables
        for name in path:
            field = struct.get(name)
            if field is None or (isinstance(field, np.ndarray) and not field.size):
                field = struct[name] = {}
            if not isinstance(field, dict):
                raise InputError(f"{name} is not a struct, so it has no fields.")
            struct = field
        return struct

    def unpack(self, names: list[str], call: syntax.Reference) -> None:
        function = ".".join(call.path)
        if function in self.constants and not call.arguments:
            results: list[float] = list(self.constants[function].values())
        elif function == "size" and len(names) == 2 and function not in self.variables:
            results = values.as_floats(self.evaluate(call)).flat[:2].tolist()
        else:
            raise UnsupportedError(f"Cannot take several results from {function}.", self.at)
        if len(names) > len(results):
            raise InputError(f"{function} has {len(results)} results, not {len(names)}.")
        self.define(names, results)

    def define(self, names: Sequence[str], numbers: Sequence[float]) -> None:
        self.budget.spend(len(names) * values.FIELD_COST)
        self.variables |= {n: values.scalar(x) for n, x in zip(names, numbers, strict=False)}

    def evaluate(self, expression: Expression) -> Value:
        match expression:
            case syntax.Literal(value):
                return value if isinstance(value, str) else values.scalar(value)
            case syntax.Numbers(numbers):
                return numbers
            case syntax.Reference():
                return self.look_up(expression)
            case syntax.Chain(first, steps):
                result = self.evaluate(first)
                for operator, operand in steps:
                    if operand is None:
                        result = values.as_matrix(result).T
                    else:
                        right = self.evaluate(operand)
                        result = values.binary(operator, result, right, self.budget)
                return result
            case syntax.Unary(operator, operand):
                return values.unary(operator, self.evaluate(operand), self.budget)
            case syntax.Range():
                start, step, stop = (values.as_number(self.evaluate(part)) for part in expression)
                return values.make_range(start, step, stop, self.budget)
            case syntax.Brackets(rows, is_cell=True):
                return tuple(self.evaluate(item) for row in rows for item in row.elements)
            case syntax.Brackets(rows):
                return self.matrix(rows)
            case syntax.End() if self.ends:
                return values.scalar(self.ends[-1])
        raise InputError("`end` and a lone `:` belong in a subscript.")

    def look_up(self, reference: syntax.Reference) -> Value:
        (name, *fields), arguments = reference
        if name not in self.variables:
            if name not in functions.FUNCTIONS or fields:
                raise self.unknown(name)
            return functions.call(name, [self.evaluate(a) for a in arguments or []], self.budget)
        value = self.variables[name]
        for field in fields:
            if not isinstance(value, dict) or field not in value:
                raise InputError(f"{name} has no field {field}.")
            name, value = field, value[field]
        if not arguments:
            return value
        matrix = values.as_matrix(value)
        return indexing.select(matrix, self.subscripts(matrix, arguments), self.budget)

    def unknown(self, name: str) -> InputError:
        if any(name in group for group in self.constants.values()):
            return InputError(f"{name} is not defined. Put `define_constants;` before this line.")
        return UnsupportedError(f"{name[:80]} is not a variable or a known function.", self.at)

    def subscripts(self, matrix: Matrix, arguments: list[Expression]) -> list[indexing.Subscript]:
        found: list[indexing.Subscript] = []
        for argument, end in zip(arguments, indexing.extents(matrix, len(arguments)), strict=True):
            self.ends.append(end)
            is_colon = isinstance(argument, syntax.Colon)
            found.append(None if is_colon else values.as_matrix(self.evaluate(argument)))
            self.ends.pop()
        return found

    def matrix(self, rows: list[syntax.Row]) -> Value:
        outer, blocks = self.at, []
        for row in rows:
            self.at = row.at
            parts = [self.evaluate(element) for element in row.elements]
            plain = len(parts) == 1 and isinstance(row.elements[0], syntax.Numbers)
            blocks.append(parts[0] if plain else values.concatenate(parts, 1, self.budget))
        self.at = outer
        _refuse_ragged(rows, blocks)
        return values.concatenate(blocks, 0, self.budget)


def _refuse_ragged(rows: Sequence[syntax.Row], blocks: Sequence[Value]) -> None:
    """Point at the row whose length is the odd one out."""
    shapes = [
        (row.at, block.shape)
        for row, block in zip(rows, blocks, strict=True)
        if isinstance(block, np.ndarray) and block.size
    ]
    rows_of_width = Counter[int]()
    for _, (height, width) in shapes:
        rows_of_width[width] += height
    for usual, _ in rows_of_width.most_common(1):
        for at, (_, width) in shapes:
            if width != usual:
                raise SourceError(f"This row has {width} numbers, but others have {usual}.", at)
