"""Reading MATLAB's binary files, of versions 5 to 7.

SciPy reads these too, but it trusts their sizes and type codes: one damaged byte can crash the
interpreter or claim all memory. This reader checks each against the data that is really there.
"""

import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io import limits
from ldfjax.io.matlab.values import Budget, Matrix, Value
from ldfjax.io.text import check_size

_HEADER_BYTES = 128
_ELEMENT_COST = 100  # in numbers of the budget, which then allows a million elements
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # the version, then an endianness mark

# The types of data elements
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_DTYPES |= {12: "i8", 13: "u8", 17: "u2", 18: "u4"}

# The classes of arrays, and a flag beside them
_CELL, _STRUCT, _CHAR, _NUMERIC, _OPAQUE = 1, 2, 4, range(6, 16), 17
_COMPLEX = 0x800

_UNREAD: Value = (np.ones((1, 1)), "sparse, complex, an object or more than two-dimensional")


class _Element(NamedTuple):
    type: int
    data: memoryview


def is_mat_file(data: bytes) -> bool:
    """Tell a saved workspace of MATLAB or Octave from the text of a program.

    Args:
        data: the bytes of a file.

    Returns:
        Whether it is a .mat file of any version, readable or not.
    """
    return data[124:_HEADER_BYTES] in _BYTE_ORDERS or data.startswith(
        (b"MATLAB 5.0", b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave", b"Octave-1-")
    )


def read_mat_file(data: bytes) -> dict[str, Value]:
    """Read a .mat file of version 5 to 7.

    Args:
        data: its bytes.

    Returns:
        Its variables. One that is not a plain matrix, text, cell or struct is a cell.
    """
    order = _BYTE_ORDERS.get(data[124:_HEADER_BYTES])
    if order is None:
        raise InputError(
            "This .mat file is damaged, or is in version 7.3 or one of Octave's own formats. "
            "Save it again with save('feeder.mat', 'mpc', '-v7')."
        )
    check_size(len(data), limits.MATLAB_BYTES)
    try:
        return dict(_Reader(order).variables(memoryview(data)[_HEADER_BYTES:]))
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error):
        raise InputError("The .mat file is damaged or cut short.") from None


class _Reader:
    def __init__(self, order: str) -> None:
        self.order = order
        self.budget = Budget()
        self.inflated = 0

    def variables(self, data: memoryview) -> Iterator[tuple[str, Value]]:
        for element in self.elements(data):
            if element.type == _COMPRESSED:
                [element] = self.elements(self.inflate(element.data))
            yield self.array(element, depth=0)

    def inflate(self, data: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        inflated = stream.decompress(data, limits.MATLAB_BYTES - self.inflated + 1)
        self.inflated += len(inflated)
        check_size(self.inflated, limits.MATLAB_BYTES)
        if not stream.eof:
            raise ValueError("the checksum is missing")
        return memoryview(inflated)

    def elements(self, data: memoryview) -> Iterator[_Element]:
        """Each element is a type and a size, then its data, padded to eight bytes."""
        at = 0
        while at < len(data):
            self.budget.spend(_ELEMENT_COST)
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # a small element packs its size in with its type
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(at, len(data)):
                raise ValueError("an element runs past its end")
            yield _Element(kind, data[start : start + size])

    def array(self, element: _Element, depth: int) -> tuple[str, Value]:
        if depth > limits.NESTING:
            raise InputError(f"Structs and cells nest deeper than the limit of {limits.NESTING}.")
        if element.type != _MATRIX:
            raise ValueError("an array is expected")
        if not element.data:
            return "", np.zeros((0, 0))
        parts = list(self.elements(element.data))
        flags = int(self.numbers(parts[0])[0])
        if flags & 0xFF == _OPAQUE:  # it has no dimensions
            return _name(parts[1].data), _UNREAD
        name, shape = _name(parts[2].data), [int(size) for size in self.numbers(parts[1])[:3]]
        if len(shape) != 2 or min(shape) < 0 or flags & _COMPLEX:
            return name, _UNREAD
        return name, self.contents(flags & 0xFF, shape, parts[3:], depth + 1)

    def contents(self, kind: int, shape: list[int], parts: list[_Element], depth: int) -> Value:
        if kind in _NUMERIC:
            self.budget.spend(*shape)
            return self.numbers(parts[0]).reshape(shape, order="F").astype(float)
        if kind == _CHAR:
            return self.text(parts[0], shape[0]) if prod(shape) else ""
        if kind == _CELL:
            return tuple(self.array(part, depth)[1] for part in parts)
        if kind == _STRUCT and shape == [1, 1]:
            width, names = int(self.numbers(parts[0])[0]), parts[1].data
            fields = (_name(names[at : at + width]) for at in range(0, len(names), width or 1))
            pairs = zip(fields, parts[2:], strict=True)
            return {field: self.array(part, depth)[1] for field, part in pairs}
        return _UNREAD

    def numbers(self, element: _Element) -> Matrix:
        return np.frombuffer(element.data, self.order + _DTYPES[element.type])

    def text(self, element: _Element, rows: int) -> Value:
        self.budget.spend(len(element.data))
        if element.type == _UTF8:
            text = str(element.data, "utf-8", "replace")
        else:
            text = self.numbers(element).astype("<u2").tobytes().decode("utf-16-le", "replace")
        if rows == 1:
            return text
        if rows > len(text):
            raise ValueError("there are more rows than characters")
        self.budget.spend(rows * 10)
        return tuple(text[row::rows].rstrip() for row in range(rows))


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("ascii")
