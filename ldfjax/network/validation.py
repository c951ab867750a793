"""Checks on a feeder's numbers, worded in the user's labels."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ldfjax.errors import InputError, branch_title
from ldfjax.network.arrays import ranked
from ldfjax.network.fields import FIELDS, PENALTIES, core_shape
from ldfjax.network.layout import Layout

LIMIT_PAIRS = {"v_min": "v_max", "p_min": "p_max", "q_min": "q_max"}
_UPPER_LIMITS = ("v_max", "p_max", "q_max", "flow_limit", "s_max", *PENALTIES.values())
_POSITIVE = ("tap", "v_slack", "base_mva", *PENALTIES.values())
_NOT_NEGATIVE = ("flow_limit", "s_max", "v_max", "gen_cost_quadratic", "reactive_cost_quadratic")


def faults(name: str, value: Any) -> Iterator[tuple[Any, str]]:
    """For each rule on a field, where a NumPy or JAX array breaks it, and the reason."""
    yield value != value, "it must be a number"
    if name in LIMIT_PAIRS:
        yield value == np.inf, "no value could meet that"
    elif name in _UPPER_LIMITS:
        yield value == -np.inf, "no value could meet that"
    else:
        yield abs(value) == np.inf, "only a limit may be infinite"
    if name in _POSITIVE:
        yield value <= 0, "it must be positive"
    if name in _NOT_NEGATIVE:
        yield value < 0, "it cannot be negative"


def crossed(is_fixed: Any, lower: str, low: Any, high: Any) -> Any:
    """Where a lower limit exceeds its upper one. A fixed voltage has no limits."""
    rank = max(low.ndim, high.ndim)
    wrong = ranked(low, rank) > ranked(high, rank)
    if lower == "v_min":
        return wrong & ranked(~is_fixed, rank)
    return wrong


def check_values(layout: Layout, arrays: Mapping[str, Array]) -> None:
    """Raise `InputError` at the first impossible number. Traced fields cannot be checked."""
    values = {
        name: np.asarray(array)
        for name, array in arrays.items()
        if not isinstance(array, jax.core.Tracer)
    }

    def refuse(wrong: NDArray[np.bool_], reason: str, *names: str) -> None:
        if not wrong.any():
            return
        at = tuple(np.argwhere(wrong)[0])
        numbers = {name: np.broadcast_to(values[name], wrong.shape)[at] for name in names}
        found = " and ".join(
            f"{name} = {number:g} {FIELDS[name].unit}".strip() for name, number in numbers.items()
        )
        raise InputError(f"{_owner(layout, names[0], at)} has {found}, but {reason}.")

    for name, value in values.items():
        for wrong, reason in faults(name, value):
            refuse(wrong, reason, name)
    for lower, upper in LIMIT_PAIRS.items():
        if lower in values and upper in values:
            wrong = crossed(layout.has_fixed_voltage, lower, values[lower], values[upper])
            refuse(wrong, "a lower limit cannot exceed the upper one", lower, upper)


def _owner(layout: Layout, name: str, at: tuple[int, ...]) -> str:
    """Name the element, and the scenario, that position `at` of a field belongs to."""
    scenario, index = (at[:-1], at[-1]) if core_shape(layout, name) else (at, 0)
    match FIELDS[name].per:
        case "bus":
            owner = f"Bus {layout.bus_ids[index]}"
        case "branch":
            owner = branch_title(layout.branch_ids[index], capital=True)
        case "generator":
            owner = f"Generator {layout.gen_ids[index]} at bus {layout.gen_bus[index]}"
        case "substation":
            owner = f"Substation {layout.slack_buses[index]}"
        case _:
            owner = "The feeder"
    return f"{owner} in scenario {', '.join(map(str, scenario))}" if scenario else owner
