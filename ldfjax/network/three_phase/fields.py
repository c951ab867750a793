"""The numeric fields of a three-phase feeder, their labels and their checks."""

import difflib
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ldfjax.errors import InputError, listing
from ldfjax.network import fields as balanced
from ldfjax.network import validation
from ldfjax.network.arrays import Values, align, as_floats, is_concrete, namespace, to_device
from ldfjax.network.three_phase.wiring import Wiring


class Field(NamedTuple):
    per: str  # a key of `Wiring.labels`, or "feeder"
    unit: str
    default: float  # also what stands in for an impossible number


GENERATOR_FIELDS = (
    *("gen_cost", "gen_cost_quadratic", "reactive_cost", "reactive_cost_quadratic"),
    *("p_min", "p_max", "q_min", "q_max", "s_max", "q_per_p"),
)
FIELDS = {
    "p_demand": Field("load", "MW", 0.0),
    "q_demand": Field("load", "MVAr", 0.0),
    "v_min": Field("node", "pu", 0.95),
    "v_max": Field("node", "pu", 1.05),
    "flow_limit": Field("branch", "MVA", np.inf),
    "r": Field("line", "ohm", 1.0),
    "x": Field("line", "ohm", 0.0),
    "tap": Field("transformer", "", 1.0),
    "capacitor_state": Field("capacitor", "", 1.0),
    **{
        name: Field("generator", balanced.FIELDS[name].unit, balanced.FIELDS[name].default or 0.0)
        for name in GENERATOR_FIELDS
    },
    "voltage_penalty": Field("node", "per pu and h", np.inf),
    "flow_penalty": Field("branch", "per MVAh", np.inf),
    "v_slack": Field("feeder", "pu", 1.0),
    "fixed_cost": Field("feeder", "per h", 0.0),
}


def core_shape(wiring: Wiring, name: str) -> tuple[int, ...]:
    """The shape of a field in one scenario."""
    per = FIELDS[name].per
    matrix = (wiring.line_wires,) * 2 * (per == "line")
    return () if per == "feeder" else (len(wiring.labels[per]), *matrix)


def as_field(wiring: Wiring, name: str, value: Values, dtype: Any = float) -> Array:
    """Convert a value to a float array whose last axes fit the field."""
    core, per = core_shape(wiring, name), FIELDS[name].per
    if len(core) == 1:
        value = align(name, value, wiring.labels[per], per, partial(locate, wiring, per))
        return as_floats(name, value, core[0], per, dtype)
    array = as_floats(name, value, None, per, dtype)
    if core and array.shape[-3:] != core:
        raise InputError(
            f"{name} has shape {array.shape}, but needs a matrix for each line in its last axes: "
            f"{core}."
        )
    return array


def locate(wiring: Wiring, per: str, label: Any) -> int:
    """The position of the thing that a label names, in any case, with or without its class."""
    directory, text = _directory(wiring, per), str(label).lower()
    if text not in directory:
        guess = difflib.get_close_matches(text, list(directory)[:5000], 1, 0.8)
        known = f"It has {listing(wiring.labels[per]) or 'none'}."
        raise InputError(
            f"The feeder has no {per} {text!r}. {f'Did you mean {guess[0]!r}?' if guess else known}"
        )
    return directory[text]


@lru_cache(maxsize=16)
def _directory(wiring: Wiring, per: str) -> dict[str, int]:
    """Positions by label, and by each alias that only one thing has."""
    labels, aliases = [label.lower() for label in wiring.labels[per]], dict[str, list[int]]()
    classes = {"node": [], "load": ["load"], "generator": ["generator", "pvsystem"]}.get(per)
    for at, label in enumerate(labels):
        others = [label.partition(".")[2]] if classes is None else [f"{x}.{label}" for x in classes]
        for alias in others:
            aliases.setdefault(alias, []).append(at)
    unique = {alias: found[0] for alias, found in aliases.items() if len(found) == 1}
    return unique | {label: at for at, label in enumerate(labels)}


def with_entries(wiring: Wiring, name: str, old: Array, entries: Mapping[Any, Values]) -> Array:
    """A field with some entries changed by label. Each is one value, or one per scenario."""
    per, rank = FIELDS[name].per, len(core_shape(wiring, name))
    if not rank:
        raise InputError(f"{name} belongs to the whole feeder, so it takes no label.")
    xp, new = namespace(old, *entries.values()), old
    for label, value in entries.items():
        at = locate(wiring, per, label)
        chosen = (np.arange(old.shape[-rank]) == at).reshape(-1, *[1] * (rank - 1))
        try:
            value = xp.asarray(value, old.dtype)
            if rank > 1:  # a line of few wires has the corner of a larger matrix
                spare = old.shape[-1] - value.shape[-1]
                value = xp.pad(value, [(0, 0)] * (value.ndim - 2) + [(0, spare)] * 2)
            new = xp.where(*xp.broadcast_arrays(chosen, xp.expand_dims(value, -rank), new))
        except (IndexError, TypeError, ValueError) as error:
            what = "a matrix" if rank > 1 else "a number"
            raise InputError(f"{name} needs {what}, or one per scenario: {error}") from None
    return to_device(new)


def faults(name: str, value: Any) -> Iterator[tuple[Any, str]]:
    """For each rule on a field, where a NumPy or JAX array breaks it, and the reason."""
    yield from validation.faults(name, value)
    if name == "capacitor_state":
        yield (value < 0) | (value > 1), "it is a share, from 0 to 1"


def check_values(wiring: Wiring, arrays: Mapping[str, Array]) -> None:
    """Raise `InputError` at the first impossible number. Traced fields cannot be checked."""
    values = {name: np.asarray(array) for name, array in arrays.items() if is_concrete(array)}

    def refuse(wrong: Any, reason: str, *names: str) -> None:
        if not wrong.any():
            return
        at, per = tuple(np.argwhere(wrong)[0]), FIELDS[names[0]].per
        axis = len(at) - len(core_shape(wiring, names[0]))
        owner = "The feeder" if per == "feeder" else f"The {per} {wiring.labels[per][at[axis]]}"
        scenario = f" in scenario {', '.join(map(str, at[:axis]))}" * (axis > 0)
        numbers = (f"{x} = {np.broadcast_to(values[x], wrong.shape)[at]:g}" for x in names)
        raise InputError(f"{owner}{scenario} has {listing(numbers)}, but {reason}.")

    for name, value in values.items():
        for wrong, reason in faults(name, value):
            refuse(wrong, reason, name)
    for lower, upper in validation.LIMIT_PAIRS.items():
        if lower in values and upper in values:
            wrong = validation.crossed(wiring.nodes.is_neutral, lower, values[lower], values[upper])
            refuse(wrong, "a lower limit cannot exceed the upper one", lower, upper)
