"""Whether a JAX function is affine, proven by reading its program."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal


class Dependence(IntEnum):
    NONE = 0
    AFFINE = 1
    OTHER = 2  # or unknown


# Operations that are linear in all their real arguments at once. An index is an integer, and so
# is never affine in the argument.
_LINEAR = frozenset(
    (
        *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy"),
        *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "select_n"),
        *("concatenate", "stack", "split", "unstack", "slice", "gather", "dynamic_slice"),
        *("dynamic_update_slice", "scatter", "scatter-add", "device_put"),
    )
)
_BILINEAR = frozenset(("mul", "dot_general"))


def dependence(function: Callable[[Any], Any], argument: Any) -> Any:
    """How each array of the result depends on an array of reals."""
    program, result = jax.make_jaxpr(function, return_shape=True)(argument)
    return jax.tree.unflatten(jax.tree.structure(result), _trace(program, [Dependence.AFFINE]))


def _trace(program: Any, arguments: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(program.invars, arguments, strict=True))

    def read(variables: Sequence[Any]) -> list[Dependence]:
        none = Dependence.NONE
        return [none if isinstance(v, Literal) else known.get(v, none) for v in variables]

    for equation in program.eqns:
        name, given = equation.primitive.name, read(equation.invars)
        if name == "jit":
            found = _trace(equation.params["jaxpr"], given)
        else:
            found = [_through(name, given, result.aval) for result in equation.outvars]
        known.update(zip(equation.outvars, found, strict=True))
    return read(program.outvars)


def _through(name: str, given: Sequence[Dependence], result: Any) -> Dependence:
    if not any(given):
        return Dependence.NONE
    is_linear = (
        name in _LINEAR
        or (name in _BILINEAR and not all(given))
        or (name == "div" and not given[1])
    )
    return (
        max(given) if is_linear and jnp.issubdtype(result.dtype, jnp.floating) else Dependence.OTHER
    )
