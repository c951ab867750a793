"""Reading MATLAB's binary files, of versions 5 to 7.

SciPy reads them. But it trusts their type codes, sizes and depth, so that one damaged byte can
crash the interpreter or claim all memory. Those three are checked first.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io import limits
from ldfjax.io.matlab.values import Budget, Value
from ldfjax.io.text import check_size

_HEADER_BYTES = 128
_ELEMENT_COST = 100  # in numbers of the budget, which then allows a million elements
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # the version, then an endianness mark

# The types of data elements, the classes of arrays, and a flag beside those
_ARRAY, _COMPRESSED, _PLAIN = 14, 15, (*range(1, 8), 9, 12, 13, 16, 17, 18)
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
_PLAIN_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _CHAR: 4, _FUNCTION: 3, _OPAQUE: 4}

_UNREAD: Value = (np.ones((1, 2)), "sparse, complex, an object or more than two-dimensional")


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
    import scipy.io  # only here, as it takes a while to import

    check_size(len(data), limits.MATLAB_BYTES)
    try:
        _Check(order).file(memoryview(data)[_HEADER_BYTES:])
        codec = (
            "utf-16-le" if order == "<" else "utf-16-be"
        )  # SciPy's own drops a letter's high byte
        variables = scipy.io.loadmat(io.BytesIO(data), uint16_codec=codec)
    except InputError:
        raise
    except Exception:  # SciPy has no one kind of error for a bad file
        raise InputError("The .mat file is damaged or cut short.") from None
    return {name: _value(x) for name, x in variables.items() if not name.startswith("__")}


def _value(array: Any) -> Value:
    if 0 in getattr(array, "shape", (0,)):
        return np.zeros((0, 0)) if getattr(array, "dtype", np.dtype(float)).kind != "U" else ""
    if type(array) is not np.ndarray or array.ndim > 2:
        return _UNREAD
    if array.dtype.names:
        names = array.dtype.names
        return {name: _value(array[name].item()) for name in names} if array.size == 1 else _UNREAD
    match array.dtype.kind:
        case "O":
            return tuple(map(_value, array.ravel("F")))
        case "U":
            return (
                str(array.item())
                if array.size == 1
                else tuple(str(row).rstrip() for row in array.flat)
            )
        case "c":
            return _UNREAD
    return array.astype(float)


class _Check:
    """Raises unless each array holds just the parts that its class and its shape call for."""

    def __init__(self, order: str) -> None:
        self.order, self.budget = order, Budget()

    def file(self, data: memoryview) -> None:
        inflated = 0
        for kind, content in self.elements(data):
            if kind == _COMPRESSED:
                packed = zlib.decompressobj().decompress(
                    content, limits.MATLAB_BYTES - inflated + 1
                )
                check_size(inflated := inflated + len(packed), limits.MATLAB_BYTES)
                [(_, content)] = self.elements(memoryview(packed))
            self.array(content, depth=0)

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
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
            yield kind, data[start : start + size]

    def array(self, data: memoryview, depth: int) -> None:
        if depth > limits.NESTING:
            raise InputError(f"Structs and cells nest deeper than the limit of {limits.NESTING}.")
        if not data:
            return
        kinds, parts = zip(*self.elements(data), strict=True)
        flags, _ = struct.unpack(f"{self.order}II", parts[0])
        kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX)
        plain = _PLAIN_PARTS.get(kind, (6 if kind == _SPARSE else 4) + is_complex)
        shape = [1, 1] if kind == _OPAQUE else self.integers(parts[1])
        if kind != _SPARSE:
            self.budget.spend(*map(abs, shape))
        inner = prod(shape) if kind in _PLAIN_PARTS and kind != _CHAR else 0
        if kind in (_STRUCT, _OBJECT):  # the width of a field's name, then all the names
            inner *= len(parts[plain - 1]) // self.integers(parts[plain - 2])[0]
        is_whole = len(parts) == plain + inner and len(shape) >= 2 and min(shape) >= 0
        if not (is_whole and set(kinds[:plain]) <= set(_PLAIN) and set(kinds[plain:]) <= {_ARRAY}):
            raise ValueError("an array has the wrong parts")
        for part in parts[plain:]:
            self.array(part, depth + 1)

    def integers(self, data: memoryview) -> list[int]:
        return list(np.frombuffer(data[:256], f"{self.order}i4").tolist())
