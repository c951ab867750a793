"""From the user's numbers to arrays. Concrete ones go through NumPy, which compiles nothing."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ldfjax.errors import InputError, listing

Values = Any  # a number, a nested list, an array or a pandas object
F = TypeVar("F", bound=Callable[..., Any])


def is_concrete(value: Any) -> bool:
    """Whether NumPy can read all the numbers in a value."""
    return all(
        not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(value)
    )


def namespace(*values: Any) -> Any:
    """NumPy if it can read all the values, else `jax.numpy`."""
    return np if is_concrete(values) else jnp


def to_device(array: Any) -> Array:
    """A JAX array, which stays concrete inside `jit`."""
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array))


def ranked(array: Any, rank: int) -> Any:
    """Put axes of length 1 in front, for programs that forbid implicit rank promotion."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def concatenate(parts: Sequence[Any]) -> Array:
    """Join arrays along their last axis, in the first one's dtype, broadcasting the other axes."""
    xp, batch = namespace(parts), np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    parts = [xp.asarray(part, parts[0].dtype) for part in parts]
    return to_device(xp.concatenate([xp.broadcast_to(x, batch + x.shape[-1:]) for x in parts], -1))


def pair(real: Any, reactive: Any) -> Float[Array, "*batch 2 item"]:
    """Stack a real and a reactive quantity on the last axis but one."""
    return jnp.stack(jnp.broadcast_arrays(real, reactive), axis=-2)


def sum_by(group: Any, count: int, values: Array) -> Array:
    """Add up the last axis by group."""
    return jnp.zeros((*values.shape[:-1], count), values.dtype).at[..., group].add(values)


def any_rank(function: F) -> F:
    """Let a function broadcast by rank, even in a program that forbids that in its own code."""

    @functools.wraps(function)
    def allowed(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return cast(F, allowed)


def as_floats(name: str, value: Values, size: int | None, per: str, dtype: Any = float) -> Array:
    """Convert a value to floats with a last axis of `size`, if that is given.

    An array of floats keeps its precision; anything else takes `dtype`.
    """
    keeps_dtype = hasattr(value, "dtype") and not getattr(value, "weak_type", False)
    fits = size is None or getattr(value, "shape", ())[-1:] == (size,)
    if isinstance(value, jax.Array) and keeps_dtype and fits and _is_float(value):
        return value
    try:
        xp = namespace(value)
        value = xp.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}") from None
    if not _is_float(value) and value.dtype.kind not in "iub":
        raise InputError(f"{name} must hold real numbers, not {value.dtype.name}.")
    if not (_is_float(value) and keeps_dtype):
        value = value.astype(jax.dtypes.canonicalize_dtype(dtype))
    if size is not None and value.shape[-1:] != (size,):
        if value.shape[-1:] not in ((), (1,)):
            raise InputError(
                f"{name} has shape {value.shape}, but its last axis needs one entry per "
                f"{per}: {size}."
            )
        value = xp.broadcast_to(value, (*value.shape[:-1], size))
    return to_device(value)


def _is_float(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has such a value has imported it
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def beside(value: Values, labels: Any) -> Values:
    """A column of the table that also gave the labels is already in their order."""
    if is_pandas(value) and is_pandas(labels) and value.ndim == 1:
        return value.to_numpy() if value.index.equals(labels.index) else value
    return value


def align(
    name: str, value: Values, labels: Sequence[Any], per: str, find: Callable[[Any], int]
) -> Values:
    """Put a pandas Series by its index, or a frame by its columns, in the order of `labels`.

    `find` gives the position of a label, or raises `ValueError`. The index 0, 1, 2... stands for
    positions, unless those are the labels. Any other value is returned as it is.
    """
    if not is_pandas(value):
        return value
    keys = list(value.axes[-1])
    if keys == list(labels) or len(keys) == len(labels) == 1:
        return value
    if value.ndim == 2 and len(keys) == 1:
        raise InputError(
            f"{name} is a frame of one column, whose rows could be scenarios or not. Pass "
            f"frame[{keys[0]!r}] for one value per {per}, or frame.to_numpy() for one per scenario."
        )
    positions, unknown = [], []
    for key in keys:
        try:
            positions.append(find(key))
        except ValueError:
            unknown.append(key)
    if not unknown and sorted(positions) == list(range(len(labels))):
        order = np.argsort(positions)
    elif keys == list(range(len(labels))):
        order = np.arange(len(labels))
    else:
        missing = [labels[at] for at in sorted(set(range(len(labels))) - set(positions))]
        fault = f"lacks {listing(missing)}" if missing else "repeats one"
        raise InputError(
            f"{name} is matched by label, and needs each {per} once, but it "
            f"{f'has the unknown {listing(unknown)}' if unknown else fault}. "
            "To match by position, pass its .to_numpy()."
        )
    return value.take(order, axis=value.ndim - 1)
