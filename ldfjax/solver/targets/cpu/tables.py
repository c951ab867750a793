"""A CPU's numbers and tables.

A number holds several scenarios side by side in one vector register, and a table is a pointer to
rows of such. Outside the kernel the same data is a float64 array `[scenario, number, row]`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_model

from ldfjax.solver.kernel import tables
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.targets.compiling import implement
from ldfjax.solver.targets.cpu import interrupts
from ldfjax.solver.targets.numbers import Model, Number, defines, record_type

ALIGNMENT = 64


class Lanes(Number):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")

    def holding(self, element: ir.Type) -> ir.Type:
        return ir.VectorType(element, self.width)


register_model(Lanes)(Model)


@defines(tables.lay_out)
def _lay_out(group: Any, model: Any, _: Any, __: Any, like: Any) -> Any:
    """One table follows another, so that a pass fetches only those that it needs."""
    if not isinstance(like, Lanes):
        return None
    records = group.instance_class.__annotations__.values()
    kinds = [types.CPointer(record_type(record, model.pymod, like)) for record in records]
    sizes = [8 * like.width * numbers_in(record, model.pymod) for record in records]
    placed = types.BaseTuple.from_types(kinds, group.instance_class)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cursor, pointers = args[2], []
        for kind, size in zip(kinds, sizes, strict=True):
            pointers.append(builder.inttoptr(cursor, context.get_value_type(kind)))
            cursor = builder.add(cursor, builder.mul(args[3], cursor.type(size)))
        results = context.make_tuple(builder, placed, pointers), cursor
        return context.make_tuple(builder, signature.return_type, results)

    return types.Tuple([placed, types.intp])(group, model, types.intp, types.intp, like), emit


def _cast_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@defines(tables.as_lanes)
def _as_lanes(table: Any, like: Any) -> Any:
    return (types.CPointer(like)(table, like), _cast_pointer) if isinstance(like, Lanes) else None


@defines(tables.interrupted)
def _interrupted(like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flag = context.get_c_value(builder, cgutils.int8_t, interrupts.FLAG)
        return cgutils.as_bool_bit(builder, builder.load_atomic(flag, "monotonic", align=1))

    return (types.boolean(like), emit) if isinstance(like, Lanes) else None


@intrinsic
def _as_floats(_: Any, table: Any) -> Any:
    """A table's memory as plain numbers, ordered `[row, number, lane]`."""
    return types.CPointer(types.float64)(table), _cast_pointer


@intrinsic
def _transpose(_: Any, target: Any, to_next: Any, source: Any, from_next: Any, table: Any) -> Any:
    """Copy a square as wide as the table's lanes, given addresses and the bytes between lines."""
    lanes = table.dtype
    while not isinstance(lanes, Lanes):
        lanes = lanes[0]
    width, half = lanes.width, lanes.width // 2

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def line(start: Any, step: Any, index: int) -> Any:
            address = builder.add(start, builder.mul(step, step.type(index)))
            return builder.inttoptr(address, context.get_value_type(lanes).as_pointer())

        def interleave(a: Any, b: Any, first: int) -> Any:
            order = [first + at // 2 + at % 2 * width for at in range(width)]
            return builder.shuffle_vector(a, b, ir.VectorType(cgutils.int32_t, width)(order))

        lines = [builder.load(line(args[2], args[3], index), align=8) for index in range(width)]
        for _ in range(width.bit_length() - 1):
            pairs = zip(lines[:half], lines[half:], strict=True)
            lines = [interleave(a, b, first) for a, b in pairs for first in (0, half)]
        for index, vector in enumerate(lines):
            builder.store(vector, line(args[0], args[1], index), align=8)
        return context.get_dummy_value()

    return types.none(*[types.intp] * 4, table), emit


@intrinsic
def _address(_: Any, table: Any) -> Any:
    return types.intp(table), lambda _, builder, __, args: builder.ptrtoint(args[0], cgutils.intp_t)


@intrinsic
def _row_bytes(_: Any, table: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(table.dtype)))

    return types.intp(table), emit


def _load(table: Any, rows: int, source: Any, first: int, width: int) -> None:
    (scenarios, given, _), numbers = source.shape, _row_bytes(table) // (8 * width)
    floats, squares = _as_floats(table), rows - rows % width if first + width <= scenarios else 0
    for row in range(0, squares, width):
        for number in range(given):
            inside = _address(table) + 8 * width * (row * numbers + number)
            outside = source[first, number, row:].ctypes.data
            _transpose(inside, 8 * width * numbers, outside, source.strides[0], table)
    for row in range(squares, rows):
        for number in range(given):
            at = (row * numbers + number) * width
            for lane in range(width):
                floats[at + lane] = source[min(first + lane, scenarios - 1), number, row]
    for row in range(rows if given < numbers else 0):
        for at in range((row * numbers + given) * width, (row + 1) * numbers * width):
            floats[at] = 0.0


def _store(table: Any, rows: int, target: Any, first: int, width: int, lanes: int) -> None:
    scenarios, numbers, _ = target.shape
    is_whole = first + width <= scenarios and ~lanes % (1 << width) == 0
    floats, squares = _as_floats(table), rows - rows % width if is_whole else 0
    for row in range(0, squares, width):
        for number in range(numbers):
            inside = _address(table) + 8 * width * (row * numbers + number)
            outside = target[first, number, row:].ctypes.data
            _transpose(outside, target.strides[0], inside, 8 * width * numbers, table)
    for lane in range(min(width, scenarios - first)):
        if lanes >> lane & 1:
            for row in range(squares, rows):
                for number in range(numbers):
                    at = (row * numbers + number) * width
                    target[first + lane, number, row] = floats[at + lane]


implement(tables.load, _load, types.CPointer)
implement(tables.store, _store, types.CPointer)
