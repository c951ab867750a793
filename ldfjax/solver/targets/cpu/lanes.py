"""A Numba number type that holds several scenarios side by side in one vector register.

With it the formulas, written for single numbers, compile to SIMD instructions as they stand.
Nothing depends on an auto-vectoriser, and no lane can affect another.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from ldfjax.solver import arithmetic

_FUSE = ("contract",)  # fused multiply-adds, but no reordering: the formulas rely on their brackets


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


class Mask(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Mask{width}")


@register_model(Lanes)
@register_model(Mask)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes | Mask) -> None:
        element = ir.DoubleType() if isinstance(kind, Lanes) else ir.IntType(1)
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _spread(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    """Copy a plain number to every lane. Vectors and truth values pass through."""
    if not isinstance(kind, types.Number):
        return value
    number = context.cast(builder, value, kind, types.float64)
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), width), ir.Undefined)
    vector = builder.insert_element(vector, number, cgutils.int32_t(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(cgutils.int32_t, width)(None))


def _define(function: Any, arity: int, result: type, emit: Callable[..., Any]) -> None:
    """Teach Numba `function` for any mix of vectors and plain numbers that has a vector in it."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            widths = [arg.width for arg in args if isinstance(arg, Lanes | Mask)]
            return result(widths[0])(*map(types.unliteral, args)) if widths else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = signature.return_type.width
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, width) for pair in pairs))

    if function is arithmetic.where:
        lower_builtin(function, types.Any, types.Any, types.Any)(lower)
    elif function in (operator.and_, operator.or_):
        lower_builtin(function, Mask, Mask)(lower)
    else:
        for kinds in [(Lanes,) * arity, (Lanes, types.Number), (types.Number, Lanes)]:
            lower_builtin(function, *kinds)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(value.type, [value.type])
        full_name = f"llvm.{name}.v{value.type.count}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), [value]
        )

    return emit


def _compare(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _choose(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_define(operator.add, 2, Lanes, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define(operator.sub, 2, Lanes, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define(operator.mul, 2, Lanes, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define(operator.truediv, 2, Lanes, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.neg, 1, Lanes, lambda builder, a: builder.fneg(a, flags=_FUSE))
_define(abs, 1, Lanes, _llvm("fabs"))
_define(operator.lt, 2, Mask, _compare("<"))
_define(operator.le, 2, Mask, _compare("<="))
_define(operator.gt, 2, Mask, _compare(">"))
_define(operator.ge, 2, Mask, _compare(">="))
_define(operator.and_, 2, Mask, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, 2, Mask, lambda builder, a, b: builder.or_(a, b))
_define(arithmetic.where, 3, Lanes, lambda builder, flag, yes, no: builder.select(flag, yes, no))
_define(arithmetic.maximum, 2, Lanes, _choose(">"))
_define(arithmetic.minimum, 2, Lanes, _choose("<"))
_define(arithmetic.sqrt, 1, Lanes, _llvm("sqrt"))
_define(arithmetic.zeros_like, 1, Lanes, lambda _, a: a.type(None))


@intrinsic
def zero_lanes(_: Any, blank: Any) -> Any:
    """Zero in as many lanes as the tuple `blank` is long. Its type selects the kernel's width."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Lanes(len(blank))(blank), emit


@intrinsic
def lanes_set(_: Any, mask: Any) -> Any:
    """A mask as an integer, with bit `i` for lane `i`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.width)), cgutils.intp_t)

    return types.intp(mask), emit
