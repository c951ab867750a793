"""The work behind a feeder's edits, on its layout and its numbers."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.network.arrays import (
    Values,
    align,
    as_floats,
    beside,
    concatenate,
    is_concrete,
    namespace,
)
from ldfjax.network.fields import FIELDS, PENALTIES, core_shape
from ldfjax.network.labels import labels_of, locate
from ldfjax.network.layout import Labels, Layout, as_labels

Numbers = Mapping[str, Any]

# The argument of `Feeder.build` that says how many of each thing there are.
_COUNTED_BY = {
    "bus": "bus_ids",
    "branch": "branch_from",
    "generator": "gen_bus",
    "substation": "slack_bus",
}


def as_field(layout: Layout, name: str, value: Values, dtype: Any = float) -> Array:
    """Convert a value to a float array whose last axis fits the field."""
    core, per = core_shape(layout, name), FIELDS[name].per
    if core:
        value = align(name, value, labels_of(layout, per), per, partial(locate, layout, name))
    return as_floats(name, value, core[0] if core else None, per, dtype)


def as_fields(layout: Layout, given: Mapping[str, Any]) -> dict[str, Array]:
    """The numbers among the arguments of `Feeder.build`. Defaults take the others' precision."""
    numbers = {
        name: as_field(layout, name, beside(given[name], given.get(_COUNTED_BY.get(per, ""))))
        for name, (per, _, default) in FIELDS.items()
        if not (type(given[name]) is float and given[name] == default)
    }
    dtype = jnp.result_type(*(array.dtype for array in numbers.values()))
    defaults = [name for name in FIELDS if name not in numbers]
    return numbers | {name: as_field(layout, name, given[name], dtype) for name in defaults}


def kept(layout: Layout, numbers: Numbers, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Feeder.build` that outlast a change of labels. Defaults are made anew."""
    old = layout.labels() | dict(numbers)
    ends = zip(layout.branch_from, layout.branch_to, strict=True)
    if layout.branch_ids == tuple(f"{start}-{end}" for start, end in ends):
        del old["branch_ids"]
    if np.size(changes.get("branch_from", layout.branch_from)) != len(layout.branch_from):
        old["rating_kinds"] = "current" if set(layout.rating_kinds) == {"current"} else None
        if len(set(layout.rating_kinds)) > 1:
            old["rating_kinds"] = layout.rating_kinds  # which must then be given anew
    if "gen_bus" in changes and np.size(changes["gen_bus"]) != len(layout.gen_ids):
        del old["gen_ids"], old["gen_names"], old["gen_kinds"]
    for name, (per, _, default) in FIELDS.items():
        counted = changes.get(_COUNTED_BY.get(per, ""))
        resized = counted is not None and np.size(counted) != len(labels_of(layout, per))
        if resized and is_concrete(old[name]) and np.all(np.asarray(old[name]) == default):
            del old[name]
    return old


def with_soft_limits(layout: Layout, numbers: Numbers, *, traced: bool = False) -> Layout:
    """The layout, with each kind of limit soft that has a finite penalty, or one that is `traced`.

    A hard limit must be known for one before the solve, since it then costs nothing.
    """
    soft = {
        kind
        for kind, name in PENALTIES.items()
        if name in numbers
        and (np.any(np.asarray(numbers[name]) != np.inf) if is_concrete(numbers[name]) else traced)
    }
    if soft.issubset(layout.soft_limits):
        return layout
    return dataclasses.replace(layout, soft_limits=tuple(sorted(soft.union(layout.soft_limits))))


def with_entries(layout: Layout, name: str, old: Array, entries: Mapping[Any, Values]) -> Values:
    """A field with some entries changed by label."""
    positions = [locate(layout, name, label) for label in entries]
    if not positions:
        return old
    if not core_shape(layout, name):  # the voltage of the only substation
        return list(entries.values())[-1]
    xp = namespace(old, *entries.values())
    try:
        columns = xp.broadcast_arrays(*(xp.asarray(value, old.dtype) for value in entries.values()))
        batch = np.broadcast_shapes(old.shape[:-1], columns[0].shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} needs a number, or one per scenario, by label: {error}") from None
    new = xp.array(xp.broadcast_to(old, batch + old.shape[-1:]))
    if xp is not np:
        return new.at[..., np.array(positions)].set(xp.stack(columns, axis=-1))
    new[..., positions] = np.stack(columns, axis=-1)
    return new


def append_generators(
    layout: Layout,
    numbers: Numbers,
    buses: Labels,
    labels: Labels,
    offer: Mapping[str, Values],
    kind: str = "generator",
) -> dict[str, Any]:
    """The layout and the generators' fields, with one more generator at each bus."""
    offer = {name: beside(value, buses) for name, value in offer.items()}
    buses = as_labels("gen_bus", buses)
    if labels is None:
        first = 1 + max((label for label in layout.gen_ids if isinstance(label, int)), default=0)
        labels = range(first, first + len(buses))
    own: dict[str, Any] = {
        "gen_bus": buses,
        "gen_ids": as_labels("gen_ids", labels),
        "gen_kinds": (kind,) * len(buses),
    }
    if layout.gen_names is not None:
        own["gen_names"] = ("",) * len(buses)
    longer = {name: getattr(layout, name) + new for name, new in own.items()}
    joined: dict[str, Any] = {"layout": Layout.build(**layout.labels() | longer)}
    added = dataclasses.replace(layout, **own)
    for name, old in numbers.items():
        if FIELDS[name].per == "generator":
            new = as_field(added, name, offer.get(name, FIELDS[name].default), old.dtype)
            joined[name] = concatenate([old, new])
    return joined
