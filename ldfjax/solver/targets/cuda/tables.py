"""A GPU thread's numbers and tables.

A thread holds plain numbers. In memory a warp's lie side by side, so that every access coalesces.
The tables of one `lay_out` share their rows, `[row, table, number, thread]`: one register then
addresses them all, where a pointer for each would spill.

Outside the kernel a table is `[number, row, scenario]`, which coalesces too.
"""

import itertools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ldfjax.solver.kernel import tables
from ldfjax.solver.kernel.forest import Indices
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.targets.compiling import implement
from ldfjax.solver.targets.numbers import Model, Number, defines, record_type

_GLOBAL = ir.DoubleType().as_pointer(addrspace=1)


class Scalar(Number):
    """In scratch memory the numbers of `abreast` threads alternate."""

    width = 1

    def __init__(self, abreast: int) -> None:
        self.abreast = abreast
        super().__init__(name=f"Scalar{abreast}")

    def holding(self, element: ir.Type) -> ir.Type:
        return element


register_model(Scalar)(Model)


class Strided(types.Type):
    """A table that begins `offset` numbers into rows of `stride`. Its value is their address."""

    def __init__(self, record: Any, number: Scalar, group: str, offset: int, stride: int) -> None:
        self.record, self.number, self.group = record, number, group
        self.offset, self.stride = offset, stride
        super().__init__(name=f"{group}+{offset}/{stride}[{record}]")


@register_model(Strided)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Strided) -> None:
        super().__init__(manager, kind, cgutils.intp_t)


class Share(NamedTuple):
    """One scenario of an argument or a result. A `Batch` is a tuple of one such."""

    buffer: int  # its address
    places: Indices  # for each table in the buffer, its start, its rows and its scenarios
    table: int
    scenario: int


@defines(tables.lay_out)
def _lay_out(group: Any, model: Any, _: Any, __: Any, like: Any) -> Any:
    if not isinstance(like, Scalar):
        return None
    listing = group.instance_class
    records, name = listing.__annotations__.values(), f"{listing.__module__}.{listing.__name__}"
    *offsets, stride = itertools.accumulate(
        (numbers_in(x, model.pymod) for x in records), initial=0
    )
    kinds = [
        Strided(record_type(record, model.pymod, like), like, name, offset, stride)
        for record, offset in zip(records, offsets, strict=True)
    ]
    placed = types.BaseTuple.from_types(kinds, listing)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, rows = args[2:4]
        end = builder.add(start, builder.mul(rows, rows.type(8 * like.abreast * stride)))
        results = context.make_tuple(builder, placed, [start] * len(kinds)), end
        return context.make_tuple(builder, signature.return_type, results)

    return types.Tuple([placed, types.intp])(group, model, types.intp, types.intp, like), emit


@defines(tables.as_lanes)
def _as_lanes(table: Any, like: Any) -> Any:
    if not isinstance(like, Scalar):
        return None
    return Strided(like, like, "", 0, 1)(table, like), lambda *given: given[3][0]


@defines(tables.interrupted)
def _interrupted(like: Any) -> Any:
    """No signal reaches a GPU."""
    return (types.boolean(like), lambda *_: cgutils.false_bit) if isinstance(like, Scalar) else None


@defines(operator.getitem)
def _get_row(table: Any, _: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers = (_tag(builder.load(at), table, k) for k, at in _row(builder, table, *args))
        return _assemble(context, builder, table.record, numbers)

    return (table.record(table, types.intp), emit) if isinstance(table, Strided) else None


@defines(operator.setitem)
def _set_row(table: Any, _: Any, __: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers = _take_apart(builder, table.record, args[2])
        for number, (k, at) in zip(numbers, _row(builder, table, *args[:2]), strict=False):
            _tag(builder.store(number, at), table, k)
        return context.get_dummy_value()

    return (
        (types.none(table, types.intp, table.record), emit) if isinstance(table, Strided) else None
    )


def _row(builder: Any, table: Strided, address: Any, row: Any) -> Iterator[tuple[int, Any]]:
    """The place in the row of each number from the table's first on, and a pointer to it."""
    abreast = table.number.abreast
    skipped = builder.mul(row, row.type(abreast * table.stride))
    start = builder.gep(builder.inttoptr(address, _GLOBAL), [skipped], inbounds=True)
    for place in itertools.count(table.offset):
        yield place, builder.gep(start, [row.type(abreast * place)], inbounds=True)


def _tag(access: Any, table: Strided, place: int) -> Any:
    """Tell LLVM that no other column overlaps this one, so that it need not load a number twice."""
    if table.group:
        node, zero = access.module.add_metadata, cgutils.intp_t(0)
        column = node([f"{table.group} {place}", node(["scratch"]), zero])
        access.set_metadata("tbaa", node([column, column, zero]))
    return access


def _assemble(context: Any, builder: Any, kind: Any, numbers: Iterator[Any]) -> Any:
    if isinstance(kind, Scalar):
        return next(numbers)
    return context.make_tuple(
        builder, kind, [_assemble(context, builder, x, numbers) for x in kind]
    )


def _take_apart(builder: Any, kind: Any, record: Any) -> list[Any]:
    if isinstance(kind, Scalar):
        return [record]
    parts = zip(kind, cgutils.unpack_tuple(builder, record), strict=True)
    return [number for part in parts for number in _take_apart(builder, *part)]


def _outside(builder: Any, address: Any, step: Any) -> Iterator[Any]:
    first = builder.inttoptr(address, _GLOBAL)
    return (builder.gep(first, [builder.mul(step, step.type(k))]) for k in itertools.count())


@intrinsic
def _read(_: Any, table: Any, address: Any, step: Any) -> Any:
    """A record of the table's kind, whose numbers lie `step` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers = map(builder.load, _outside(builder, *args[1:]))
        return _assemble(context, builder, table.record, numbers)

    return table.record(table, types.intp, types.intp), emit


@intrinsic
def _write(_: Any, record: Any, address: Any, step: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers = _take_apart(builder, record, args[0])
        for number, at in zip(numbers, _outside(builder, *args[1:]), strict=False):
            builder.store(number, at)
        return context.get_dummy_value()

    return types.none(record, types.intp, types.intp), emit


def _load(table: Any, rows: int, source: Any, first: int, width: int) -> None:
    buffer, places, k, scenario = source[0]
    start, height, count = places[3 * k], places[3 * k + 1], places[3 * k + 2]
    address = buffer + 8 * (start + min(scenario, count - 1))  # a single one is shared by all
    for row in range(rows):
        table[row] = _read(table, address + 8 * row * count, height * count)


def _store(table: Any, rows: int, target: Any, first: int, width: int, lanes: int) -> None:
    buffer, places, k, scenario = target[0]
    start, height, count = places[3 * k], places[3 * k + 1], places[3 * k + 2]
    for row in range(rows if lanes & 1 else 0):
        _write(table[row], buffer + 8 * (start + scenario + row * count), height * count)


implement(tables.load, _load, Strided)
implement(tables.store, _store, Strided)
