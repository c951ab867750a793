"""A record of scalars and arrays as one buffer of 64-bit words, from a program to its kernel.

Each buffer of a call costs microseconds. The words begin with a header in the order of the record's
annotations: one for an `int` or a float, and two for an array, its start and its length.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from ldfjax.solver.kernel.forest import Floats, Indices

WORDS = types.CPointer(types.int64)
_ARRAYS = {Indices: types.int64, Floats: types.float64}


@dataclass
class Prefix:
    """The start of an array, up to a length that only the running program knows."""

    array: Any
    length: Any

    def __len__(self) -> int:
        return len(self.array)


def _leaves(kind: Any) -> list[Any]:
    if not hasattr(kind, "_fields"):
        return [kind]
    return [leaf for field in kind.__annotations__.values() for leaf in _leaves(field)]


@cache
def header_length(kind: Any) -> int:
    return sum(1 + (leaf in _ARRAYS) for leaf in _leaves(kind))


def pack(record: Any) -> Array:
    """The words of a record whose fields are traced, or plain.

    One small solve feels each operation, so whatever can go in together does.
    """
    listing: Any = type(record)
    kinds, values = _leaves(listing), jax.tree.leaves(record)
    values = [
        Prefix(value, len(value)) if kind in _ARRAYS and not isinstance(value, Prefix) else value
        for kind, value in zip(kinds, values, strict=True)
    ]
    starts, parts, start = {}, [], header_length(listing)
    for wanted in _ARRAYS:
        arrays = {
            id(x.array): x.array for kind, x in zip(kinds, values, strict=True) if kind == wanted
        }
        if arrays:
            parts.append(_as_words(jnp.concatenate(list(arrays.values())), wanted == Indices))
        for key, array in arrays.items():
            starts[key], start = start, start + len(array)

    header = []
    for kind, value in zip(kinds, values, strict=True):
        if kind in _ARRAYS:
            header += [_as_words(starts[id(value.array)], True), _as_words(value.length, True)]
        else:
            header.append(_as_words(value, kind is int))
    head = jnp.asarray(np.concatenate([x if isinstance(x, np.ndarray) else [0] for x in header]))
    for place, word in enumerate(header):
        if not isinstance(word, np.ndarray):
            head = jnp.where(np.arange(len(header)) == place, word, head)
    return jnp.concatenate([head, *parts])


def _as_words(value: Any, is_whole: bool) -> Any:
    library: Any = jnp if isinstance(value, jax.Array) else np
    return library.asarray(value, "int64" if is_whole else "float64").ravel().view("int64")


def sizes(kind: Any, header: Iterator[int]) -> Any:
    """A record with the whole numbers of a packed one, and a `range` as long as each array."""
    if hasattr(kind, "_fields"):
        return kind(*(sizes(field, header) for field in kind.__annotations__.values()))
    word = next(header)
    return range(next(header)) if kind in _ARRAYS else word


def reader(record: Any, **constants: int) -> Callable[[Any], Any]:
    """A function for compiled code, from a pointer to the words to their record.

    The fields named in `constants` are not read, so that the compiler knows them.
    """

    @intrinsic
    def read(_: Any, words: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            header = (
                builder.load(cgutils.gep(builder, args[0], place))
                for place in range(header_length(record))
            )

            def take(name: str, kind: Any) -> Any:
                if isinstance(kind, types.BaseNamedTuple):
                    return context.make_tuple(builder, kind, list(map(take, kind.fields, kind)))
                word = next(header)
                if isinstance(kind, types.Array):
                    array = context.make_array(kind)(context, builder)
                    data = builder.bitcast(builder.gep(args[0], [word]), array.data.type)
                    shape, strides = [next(header)], [word.type(8)]
                    populate_array(array, data, shape, strides, itemsize=8, meminfo=None)
                    return array._getvalue()
                if name in constants:
                    return word.type(constants[name])
                return builder.bitcast(word, context.get_value_type(kind))

            return take("", signature.return_type)

        return _numba_type(record)(WORDS), emit

    return read


def _numba_type(kind: Any) -> Any:
    if hasattr(kind, "_fields"):
        fields = [_numba_type(field) for field in kind.__annotations__.values()]
        return types.BaseTuple.from_types(fields, kind)
    if kind in _ARRAYS:
        return types.Array(_ARRAYS[kind], 1, "C", readonly=True)
    return types.int64 if kind is int else types.float64
