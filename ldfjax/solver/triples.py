"""Vectors of three numbers: one for real power, one for reactive power and one for voltage."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, zeros_like


class Triple(NamedTuple):
    p: Real
    q: Real
    v: Real


class Pair(NamedTuple):
    p: Real
    q: Real


class Direction(NamedTuple):
    """The real and reactive power in a unit of an offer's output. Stored energy has neither."""

    p: Real
    q: Real


def nothing(like: Real) -> Triple:
    zero = zeros_like(like)
    return Triple(zero, zero, zero)


def with_third(pair: Pair, v: Real) -> Triple:
    return Triple(pair.p, pair.q, v)


def plus(a: Triple, b: Triple) -> Triple:
    return Triple(a.p + b.p, a.q + b.q, a.v + b.v)


def minus(a: Triple, b: Triple) -> Triple:
    return Triple(a.p - b.p, a.q - b.q, a.v - b.v)


def plus_times(a: Triple, weight: Real, b: Triple) -> Triple:
    return Triple(a.p + weight * b.p, a.q + weight * b.q, a.v + weight * b.v)


def dot(a: Triple, b: Triple) -> Real:
    return a.p * b.p + a.q * b.q + a.v * b.v


def voltage_only(a: Triple) -> Triple:
    """What passes between a gauge and its parent."""
    return Triple(zeros_like(a.v), zeros_like(a.v), a.v)


def supplied(direction: Direction, output: Real) -> Triple:
    return Triple(direction.p * output, direction.q * output, zeros_like(output))


def earned(direction: Direction, node: Triple) -> Real:
    """What a unit of output is paid at a bus."""
    return direction.p * node.p + direction.q * node.q
