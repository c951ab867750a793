"""`Real` and `Flag` for Numba, and their arithmetic.

A target's `Number` is a vector of scenarios or a single one. The formulas, written for single
numbers, compile to either as they stand. Nothing depends on an auto-vectoriser, no lane can affect
another, and every target may fuse the same operations.
"""

import operator
from collections.abc import Callable
from typing import Any, get_args

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from ldfjax.solver import arithmetic
from ldfjax.solver.kernel import tables
from ldfjax.solver.packing import resolve

_FUSE = ("contract",)  # fused multiply-adds, but no reordering: the formulas rely on their brackets


class Number(types.Type):
    """A target registers its subclass with `Model`. The loops' zero selects the target."""

    width: int

    def holding(self, element: ir.Type) -> ir.Type:
        """The LLVM type with one `element` for each scenario."""
        raise NotImplementedError


class Mask(types.Type):
    def __init__(self, number: Number) -> None:
        self.number = number
        super().__init__(name=f"Mask{number}")


@register_model(Mask)
class Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Number | Mask) -> None:
        element = ir.IntType(1) if isinstance(kind, Mask) else ir.DoubleType()
        super().__init__(manager, kind, _number(kind).holding(element))


def _number(kind: Number | Mask) -> Number:
    return kind.number if isinstance(kind, Mask) else kind


def defines(function: Callable[..., Any]) -> Callable[[Callable[..., Any]], None]:
    """Give `function` a compiled form, written like a Numba intrinsic.

    It takes the arguments' types, and gives a signature and what emits the code, or declines with
    `None`. Unlike `overload`, this compiles no function of its own, which adds up.
    """

    def register(define: Callable[..., Any]) -> None:
        @infer_global(function)
        class Typing(AbstractTemplate):
            metadata = {"target": "cpu"}  # noqa: RUF012  # tried before Numba's many templates

            def generic(self, args: Any, _: Any) -> Any:
                found = define(*map(types.unliteral, args))
                return found and found[0]

            def get_impl_key(self, _: Any) -> Any:
                return define

        @lower_builtin(define, types.VarArg(types.Any))
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return define(*signature.args)[1](context, builder, signature, args)

    return register


def record_type(record: Any, model: Any, number: Number) -> Any:
    """The Numba type of a record class, or of what a `Table[record]` holds."""
    record = resolve(record, model)
    if get_args(record):
        return record_type(get_args(record)[0], model, number)
    if not hasattr(record, "_fields"):
        return number
    fields = [record_type(field, model, number) for field in record.__annotations__.values()]
    return types.BaseTuple.from_types(fields, record)


def _elementwise(function: Any, emit: Callable[..., Any], is_flag: bool = False) -> None:
    """Teach Numba `function` for any mix of a target's numbers with plain ones."""

    @defines(function)
    def define(*kinds: Any) -> Any:
        number = next((_number(kind) for kind in kinds if isinstance(kind, Number | Mask)), None)
        if number is None:
            return None

        def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
            pairs = zip(args, kinds, strict=True)
            return emit(builder, *(_spread(context, builder, *pair, number) for pair in pairs))

        return (Mask(number) if is_flag else number)(*kinds), lower


def _spread(context: Any, builder: Any, value: Any, kind: Any, number: Number) -> Any:
    """Copy a plain number to every lane. Anything else passes through."""
    if not isinstance(kind, types.Number):
        return value
    value, wanted = (
        context.cast(builder, value, kind, types.float64),
        context.get_value_type(number),
    )
    if not isinstance(wanted, ir.VectorType):
        return value
    vector = builder.insert_element(wanted(ir.Undefined), value, cgutils.int32_t(0))
    return builder.shuffle_vector(vector, vector, number.holding(cgutils.int32_t)(None))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        lanes = f"v{value.type.count}" if isinstance(value.type, ir.VectorType) else ""
        kind = ir.FunctionType(value.type, [value.type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{lanes}f64")
        return builder.call(function, [value])

    return emit


def _compare(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _choose(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_elementwise(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_elementwise(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_elementwise(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_elementwise(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_elementwise(operator.neg, lambda builder, a: builder.fneg(a, flags=_FUSE))
_elementwise(abs, _llvm("fabs"))
_elementwise(operator.lt, _compare("<"), is_flag=True)
_elementwise(operator.le, _compare("<="), is_flag=True)
_elementwise(operator.gt, _compare(">"), is_flag=True)
_elementwise(operator.ge, _compare(">="), is_flag=True)
_elementwise(operator.and_, lambda builder, a, b: builder.and_(a, b), is_flag=True)
_elementwise(operator.or_, lambda builder, a, b: builder.or_(a, b), is_flag=True)
_elementwise(arithmetic.where, lambda builder, flag, yes, no: builder.select(flag, yes, no))
_elementwise(arithmetic.maximum, _choose(">"))
_elementwise(arithmetic.minimum, _choose("<"))
_elementwise(arithmetic.sqrt, _llvm("sqrt"))
_elementwise(arithmetic.zeros_like, lambda _, a: a.type(None))


@defines(tables.select)
def _select(flag: Any, yes: Any, _: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def choose(kind: Any, first: Any, second: Any) -> Any:
            if isinstance(kind, Number):
                return builder.select(args[0], first, second)
            parts = (cgutils.unpack_tuple(builder, record) for record in (first, second))
            return context.make_tuple(builder, kind, list(map(choose, kind, *parts)))

        return choose(yes, args[1], args[2])

    return yes(flag, yes, yes), emit


@defines(tables.lanes_set)
def _lanes_set(flag: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(flag.number.width))
        return builder.zext(bits, cgutils.intp_t)

    return types.intp(flag), emit


@defines(arithmetic.anywhere)
def _anywhere(flag: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(flag.number.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(flag), emit


def zero_of(kind: Any) -> Callable[[], Any]:
    """A function for compiled code that gives the zero of a Numba type."""

    @intrinsic
    def zero(_: Any) -> Any:
        return kind(), lambda context, *_: context.get_value_type(kind)(None)

    return zero


def tuple_of(modules: tuple[Any, ...]) -> Callable[[], Any]:
    """The same for a tuple of modules, which Numba cannot close over. Their types say it all."""
    return zero_of(types.Tuple([types.Module(module) for module in modules]))
