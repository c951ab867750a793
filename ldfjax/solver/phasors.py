"""Complex numbers as records, and real-linear maps of them."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, zeros_like


class Phasor(NamedTuple):
    re: Real
    im: Real


class Block(NamedTuple):
    """A 2×2 matrix by its columns: what becomes of 1, and of j."""

    by_re: Phasor
    by_im: Phasor


def plus(a: Phasor, b: Phasor) -> Phasor:
    return Phasor(a.re + b.re, a.im + b.im)


def minus(a: Phasor, b: Phasor) -> Phasor:
    return Phasor(a.re - b.re, a.im - b.im)


def scaled(a: Phasor, factor: Real) -> Phasor:
    return Phasor(a.re * factor, a.im * factor)


def conjugate(a: Phasor) -> Phasor:
    return Phasor(a.re, -a.im)


def times(a: Phasor, b: Phasor) -> Phasor:
    return Phasor(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


def less_product(total: Phasor, a: Phasor, b: Phasor) -> Phasor:
    """`total − a·b`, bracketed as four fused operations."""
    return Phasor((total.re - a.re * b.re) + a.im * b.im, (total.im - a.re * b.im) - a.im * b.re)


def squared_size(a: Phasor) -> Real:
    return a.re * a.re + a.im * a.im


def dot(a: Phasor, b: Phasor) -> Real:
    return a.re * b.re + a.im * b.im


def reciprocal(a: Phasor) -> Phasor:
    return scaled(conjugate(a), 1.0 / squared_size(a))


def as_block(a: Phasor) -> Block:
    return Block(a, Phasor(-a.im, a.re))


def diagonal(re: Real, im: Real) -> Block:
    zero = zeros_like(re)
    return Block(Phasor(re, zero), Phasor(zero, im))


def outer(a: Phasor, b: Phasor) -> Block:
    """`a bᵀ`."""
    return Block(scaled(a, b.re), scaled(a, b.im))


def transpose(a: Block) -> Block:
    return Block(Phasor(a.by_re.re, a.by_im.re), Phasor(a.by_re.im, a.by_im.im))


def block_plus(a: Block, b: Block, sign: float) -> Block:
    return Block(plus(a.by_re, scaled(b.by_re, sign)), plus(a.by_im, scaled(b.by_im, sign)))


def apply(block: Block, a: Phasor) -> Phasor:
    return plus(scaled(block.by_re, a.re), scaled(block.by_im, a.im))


def apply_transposed(block: Block, a: Phasor) -> Phasor:
    return Phasor(dot(block.by_re, a), dot(block.by_im, a))


def compose(second: Block, first: Block) -> Block:
    return Block(apply(second, first.by_re), apply(second, first.by_im))


def invert(block: Block) -> Block:
    (a, c), (b, d) = block
    factor = 1.0 / (a * d - b * c)
    return Block(Phasor(d * factor, -c * factor), Phasor(-b * factor, a * factor))
