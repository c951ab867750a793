"""Tables whose rows are strips: the records of several periods, side by side in wide numbers.

A formula then does a whole strip at once. These functions reach a single period, whose `place` is
its strip's row times the strip's length, plus its position there.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel.tables import Table, as_lanes
from ldfjax.solver.kkt.blocks import Matrix
from ldfjax.solver.triples import Triple


class Strips(NamedTuple):
    narrow: Real  # zero
    wide: Real  # zero
    length: int  # periods
    per_row: int  # that cover the horizon, padded with zeros


def up_to(strips: Strips, t: int) -> range:
    """Those that hold the periods up to and with `t`."""
    return range(t // strips.length + 1)


def triple(strips: Strips, table: Table[Triple], place: int) -> Triple:
    return _read(strips, as_lanes(table, strips.narrow), _first(strips, place, 3))


def set_triple(strips: Strips, table: Table[Triple], place: int, value: Triple) -> None:
    _write(strips, as_lanes(table, strips.narrow), _first(strips, place, 3), value)


def matrix(strips: Strips, table: Table[Matrix], place: int) -> Matrix:
    flat, at, step = as_lanes(table, strips.narrow), _first(strips, place, 9), 3 * strips.length
    p, q = _read(strips, flat, at), _read(strips, flat, at + step)
    return Matrix(p, q, _read(strips, flat, at + 2 * step))


def set_matrix(strips: Strips, table: Table[Matrix], place: int, value: Matrix) -> None:
    flat, at, step = as_lanes(table, strips.narrow), _first(strips, place, 9), 3 * strips.length
    _write(strips, flat, at, value.p)
    _write(strips, flat, at + step, value.q)
    _write(strips, flat, at + 2 * step, value.v)


def _first(strips: Strips, place: int, numbers: int) -> int:
    position = place & (strips.length - 1)
    return (place - position) * numbers + position


def _read(strips: Strips, flat: Table[Real], at: int) -> Triple:
    return Triple(flat[at], flat[at + strips.length], flat[at + 2 * strips.length])


def _write(strips: Strips, flat: Table[Real], at: int, value: Triple) -> None:
    flat[at], flat[at + strips.length], flat[at + 2 * strips.length] = value
