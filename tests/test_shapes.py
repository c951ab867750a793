"""The check of shape annotations is on, and notices each kind of mismatch."""

from typing import NamedTuple

import jax.numpy as jnp
import pytest
from jaxtyping import Array, ArrayLike, Float, TypeCheckError

import ldfjax
from tests.shapes import checked


class Pair(NamedTuple):
    p: Float[Array, " bus"]
    q: Float[Array, " bus"]


@checked
def first(feeder, values: Float[ArrayLike, " bus"], count) -> Float[Array, " bus"]:
    return jnp.zeros(count)


@checked
def pair(count) -> Pair:
    return Pair(jnp.zeros(2), jnp.zeros(count))


def test_what_fits_passes():
    assert first(ldfjax.load("case12da"), list(range(12)), 12).shape == (12,)
    assert pair(2).q.shape == (2,)


@pytest.mark.parametrize(
    "call, culprit",
    [
        (lambda: first(None, jnp.zeros((2, 2)), 2), "values"),
        (lambda: first(None, jnp.zeros(2), 3), "return"),
        (lambda: first(ldfjax.load("case12da"), jnp.zeros(11), 11), "values"),
        (lambda: pair(3), "q"),
    ],
)
def test_a_mismatch_is_named(call, culprit):
    with pytest.raises(TypeCheckError, match=f": {culprit} is no"):
        call()


def test_the_package_is_checked():
    assert ldfjax.solve.__code__ is pair.__code__
