"""`kernel.widths` for every target. A number that is no vector stays as it is."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ldfjax.solver.kernel import widths
from ldfjax.solver.targets.numbers import Number, defines


@defines(widths.widen)
def _widen(_: Any, like: Any) -> Any:
    is_vector = isinstance(like.holding(ir.DoubleType()), ir.VectorType)
    wide = type(like)(widths.WIDEST) if is_vector else like

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, size = cgutils.intp_t, 8 * wide.width
        aligned = builder.and_(builder.add(args[0], word(size - 1)), word(-size))
        results = aligned, context.get_value_type(wide)(None), word(wide.width // like.width)
        return context.make_tuple(builder, signature.return_type, results)

    return types.Tuple([types.intp, wide, types.intp])(types.intp, like), emit


@defines(widths.spread)
def _spread(record: Any, wide: Any) -> Any:
    def widened(kind: Any) -> Any:
        if isinstance(kind, Number):
            return wide
        return types.BaseTuple.from_types(list(map(widened, kind)), kind.instance_class)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def copy(kind: Any, value: Any) -> Any:
            if not isinstance(kind, Number):
                parts = map(copy, kind, cgutils.unpack_tuple(builder, value))
                return context.make_tuple(builder, widened(kind), list(parts))
            if kind == wide:
                return value
            lanes = [place % kind.width for place in range(wide.width)]
            return builder.shuffle_vector(value, value, wide.holding(cgutils.int32_t)(lanes))

        return copy(record, args[0])

    return widened(record)(record, wide), emit
