"""Keeping only the programs that were used last, and compiling functions of a feeder so.

Each layout or size is a new program, which holds memory maps for as long as JAX keeps it. A study
of many feeders would run out of them.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax

from ldfjax.network.arrays import F, any_rank

KEPT_PROGRAMS = 48


def compiled(function: F) -> F:
    """`jax.jit` and `any_rank`. A positional argument that is a string is static."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        static = tuple(at for at, argument in enumerate(args) if isinstance(argument, str))
        leaves, structure = jax.tree.flatten((args, kwargs))
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return kept(_program, function, static, structure, shapes)(*args, **kwargs)

    return cast(F, call)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def kept(make: Callable[..., Any], *key: Any) -> Callable[..., Any]:
    """The jitted function `make(*key)`. The key must tell all that it compiles for."""
    return make(*key)


def _program(function: Callable[..., Any], static: tuple[int, ...], *_: Any) -> Callable[..., Any]:
    return jax.jit(any_rank(function), static_argnums=static)  # a new function, with its own cache
