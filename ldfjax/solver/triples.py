"""Vectors of three numbers: one for real power, one for reactive power and one for voltage."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, where, zeros_like

REAL, REACTIVE, NEITHER = 0, 1, 2  # the slots into which an offer can put its output


class Triple(NamedTuple):
    p: Real
    q: Real
    v: Real


def nothing(like: Real) -> Triple:
    zero = zeros_like(like)
    return Triple(zero, zero, zero)


def plus(a: Triple, b: Triple) -> Triple:
    return Triple(a.p + b.p, a.q + b.q, a.v + b.v)


def minus(a: Triple, b: Triple) -> Triple:
    return Triple(a.p - b.p, a.q - b.q, a.v - b.v)


def plus_times(a: Triple, weight: Real, b: Triple) -> Triple:
    return Triple(a.p + weight * b.p, a.q + weight * b.q, a.v + weight * b.v)


def dot(a: Triple, b: Triple) -> Real:
    return a.p * b.p + a.q * b.q + a.v * b.v


def into_slot(slot: int, value: Real) -> Triple:
    zero = zeros_like(value)
    return Triple(where(slot == REAL, value, zero), where(slot == REACTIVE, value, zero), zero)


def from_slot(slot: int, node: Triple) -> Real:
    return where(slot == REAL, node.p, where(slot == REACTIVE, node.q, zeros_like(node.p)))
