"""Checks on a feeder's numbers, worded in the user's labels."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network.fields import FIELDS, core_shape
from ldfjax.network.layout import Layout

_LOWER_LIMITS = {"v_min": "v_max", "p_min": "p_max", "q_min": "q_max"}
_UPPER_LIMITS = ("v_max", "p_max", "q_max", "flow_limit")
_POSITIVE = ("tap", "v_slack", "base_mva")
_NOT_NEGATIVE = ("flow_limit", "v_max", "gen_cost_quadratic", "reactive_cost_quadratic")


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
        found = " and ".join(
            f"{name} = {np.broadcast_to(values[name], wrong.shape)[at]:g} {FIELDS[name].unit}".strip()
            for name in names
        )
        raise InputError(f"{_owner(layout, names[0], at)} has {found}, but {reason}.")

    for name, value in values.items():
        refuse(np.isnan(value), "it must be a number", name)
        if name in _LOWER_LIMITS:
            refuse(value == np.inf, "no value could meet that", name)
        elif name in _UPPER_LIMITS:
            refuse(value == -np.inf, "no value could meet that", name)
        else:
            refuse(np.isinf(value), "only a limit may be infinite", name)
        if name in _POSITIVE:
            refuse(value <= 0, "it must be positive", name)
        if name in _NOT_NEGATIVE:
            refuse(value < 0, "it cannot be negative", name)
    for lower, upper in _LOWER_LIMITS.items():
        if lower in values and upper in values:
            crossed = values[lower] > values[upper]
            if lower == "v_min":
                crossed[..., layout.tree.roots] = False  # v_slack rules there
            refuse(crossed, "a lower limit cannot exceed the upper one", lower, upper)


def _owner(layout: Layout, name: str, at: tuple[int, ...]) -> str:
    """Name the element, and the scenario, that position `at` of a field belongs to."""
    scenario, index = (at[:-1], at[-1]) if core_shape(layout, name) else (at, 0)
    match FIELDS[name].per:
        case "bus":
            owner = f"Bus {layout.bus_ids[index]}"
        case "branch":
            owner = f"Line {layout.branch_ids[index]}"
        case "generator":
            owner = f"Generator {layout.gen_ids[index]} at bus {layout.gen_bus[index]}"
        case "substation":
            owner = f"Substation {layout.slack_buses[index]}"
        case _:
            owner = "The feeder"
    return f"{owner} in scenario {', '.join(map(str, scenario))}" if scenario else owner
