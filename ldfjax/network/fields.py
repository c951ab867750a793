"""The numeric fields of a feeder: what each belongs to, its unit and its default."""

from math import inf
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.network.layout import Layout


class Field(NamedTuple):
    per: Literal["bus", "branch", "generator", "substation", "feeder"]
    unit: str
    default: float | None  # None where the user must give a value


FIELDS = {
    "p_demand": Field("bus", "MW", None),
    "q_demand": Field("bus", "MVAr", 0.0),
    "v_min": Field("bus", "pu", 0.9),
    "v_max": Field("bus", "pu", 1.1),
    "r": Field("branch", "pu", None),
    "x": Field("branch", "pu", None),
    "flow_limit": Field("branch", "MVA", inf),
    "tap": Field("branch", "", 1.0),
    "gen_cost": Field("generator", "per MWh", None),
    "gen_cost_quadratic": Field("generator", "per MW²h", 0.0),
    "reactive_cost": Field("generator", "per MVArh", 0.0),
    "reactive_cost_quadratic": Field("generator", "per MVAr²h", 0.0),
    "p_min": Field("generator", "MW", 0.0),
    "p_max": Field("generator", "MW", inf),
    "q_min": Field("generator", "MVAr", -inf),
    "q_max": Field("generator", "MVAr", inf),
    "v_slack": Field("substation", "pu", 1.0),
    "fixed_cost": Field("feeder", "per h", 0.0),
    "base_mva": Field("feeder", "MVA", 1.0),
}


def core_shape(layout: Layout, name: str) -> tuple[int, ...]:
    """The shape of a field in one scenario."""
    return {
        "bus": (len(layout.bus_ids),),
        "branch": (len(layout.branch_ids),),
        "generator": (len(layout.gen_ids),),
        "substation": (len(layout.slack_bus),) if isinstance(layout.slack_bus, tuple) else (),
        "feeder": (),
    }[FIELDS[name].per]


def as_field(layout: Layout, name: str, value: Any, dtype: Any = float) -> Array:
    """Convert a value to a float array whose last axis fits the field.

    An array of floats keeps its precision; anything else takes `dtype`.
    """
    given = hasattr(value, "dtype")
    try:
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            value = np.asarray(value)  # NumPy's conversions need no compilation
        elif not isinstance(value, jax.Array):
            value = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}") from None
    if jnp.issubdtype(value.dtype, jnp.floating):
        if not given or getattr(value, "weak_type", False):
            value = value.astype(jax.dtypes.canonicalize_dtype(dtype))
    elif value.dtype.kind in "iub":
        value = value.astype(jax.dtypes.canonicalize_dtype(dtype))
    else:
        raise InputError(f"{name} must hold real numbers, not {value.dtype.name}.")

    core = core_shape(layout, name)
    if core and value.shape[-1:] != core:
        if value.shape[-1:] not in ((), (1,)):
            raise InputError(
                f"{name} has shape {value.shape}, but its last axis needs one entry per "
                f"{FIELDS[name].per}: {core[0]}."
            )
        value = value.__array_namespace__().broadcast_to(value, value.shape[:-1] + core)
    if isinstance(value, jax.Array):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value))
