"""Arrays of records in scratch memory, so that the kernel reads `work.point[bus].branch.p`.

A record is a `NamedTuple` of numbers and records. A table holds one per row, with each number as
`Lanes`. Outside the kernel the same data is a float64 array `[scenario, number, row]`.
"""

from typing import Any, Generic, Protocol, TypeVar, get_args

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ldfjax.solver.packing import numbers_in, resolve
from ldfjax.solver.targets.cpu.lanes import Lanes
from ldfjax.solver.targets.cpu.lanes import lanes_set as lanes_set

Record = TypeVar("Record")
ALIGNMENT = 64


class Table(Protocol, Generic[Record]):
    """In the kernel this is a pointer to the first row."""

    def __getitem__(self, row: Any, /) -> Record: ...
    def __setitem__(self, row: Any, record: Record, /) -> None: ...


def _numba_type(record: Any, model: Any, lanes: Lanes) -> Any:
    record = resolve(record, model)
    if get_args(record):
        return types.CPointer(_numba_type(get_args(record)[0], model, lanes))
    if not hasattr(record, "_fields"):
        return lanes
    fields = [_numba_type(field, model, lanes) for field in record.__annotations__.values()]
    return types.BaseTuple.from_types(fields, record)


@intrinsic
def lay_out(_: Any, tables: Any, model: Any, address: Any, rows: Any, like: Any) -> Any:
    """Place the tables that the `NamedTuple` class `tables` lists one after another in memory.

    Returns them, and the first address after them.
    """
    group = _numba_type(tables.instance_class, model.pymod, like)
    records = tables.instance_class.__annotations__.values()
    sizes = [numbers_in(record, model.pymod) for record in records]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cursor, pointers = args[2], []
        for table, size in zip(group, sizes, strict=True):
            pointers.append(builder.inttoptr(cursor, context.get_value_type(table)))
            cursor = builder.add(cursor, builder.mul(args[3], cursor.type(8 * like.width * size)))
        placed = context.make_tuple(builder, group, pointers)
        return context.make_tuple(builder, signature.return_type, [placed, cursor])

    return types.Tuple([group, types.intp])(tables, model, types.intp, types.intp, like), emit


@intrinsic
def as_floats(_: Any, table: Any) -> Any:
    """A table's memory as plain numbers, ordered `[row, number, lane]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(table), emit


@intrinsic
def as_lanes(_: Any, table: Any, like: Any) -> Any:
    """A table's memory as one number after another, whatever its records."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(like)(table, like), emit


@intrinsic
def select(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """`arithmetic.where` for two records of one class."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def choose(kind: Any, first: Any, second: Any) -> Any:
            if isinstance(kind, Lanes):
                return builder.select(args[0], first, second)
            parts = (cgutils.unpack_tuple(builder, record) for record in (first, second))
            return context.make_tuple(builder, kind, list(map(choose, kind, *parts)))

        return choose(yes, args[1], args[2])

    return yes(mask, yes, yes), emit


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


def interrupted(like: Any) -> bool:
    """Whether the user has pressed Ctrl-C."""
    return False


def load(table: Any, rows: int, source: Any, first: int, width: int) -> None:
    """Fill every lane from the scenarios at `first` on. Spare lanes repeat the last scenario."""
    scenarios, numbers, _ = source.shape
    floats, squares = as_floats(table), rows - rows % width if first + width <= scenarios else 0
    for row in range(0, squares, width):
        for number in range(numbers):
            inside = _address(table) + 8 * width * (row * numbers + number)
            outside = source[first, number, row:].ctypes.data
            _transpose(inside, 8 * width * numbers, outside, source.strides[0], table)
    for row in range(squares, rows):
        for number in range(numbers):
            at = (row * numbers + number) * width
            for lane in range(width):
                floats[at + lane] = source[min(first + lane, scenarios - 1), number, row]


def store(table: Any, rows: int, target: Any, first: int, width: int, lanes: int) -> None:
    """Copy out the lanes whose bits are set in `lanes`, other than spare ones."""
    scenarios, numbers, _ = target.shape
    is_whole = first + width <= scenarios and ~lanes % (1 << width) == 0
    floats, squares = as_floats(table), rows - rows % width if is_whole else 0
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
