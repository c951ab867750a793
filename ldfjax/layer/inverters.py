"""Batteries that have an `s_max`, and so give reactive power too.

A generator with an inverter's limit already has a row of its own, rated at that limit. So each
battery gets such a generator, after the feeder's own, which gives only reactive power. The battery
plugs into that row, and the result shows the generator's output as the battery's.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.layer.units import join
from ldfjax.network import Feeder, Storage, editing

_LARGEST = 1e6  # times the scale of power. The solver would remove a row whose rating is infinite.


def add(feeder: Feeder, storage: Storage) -> Feeder:
    """Append the generators. Their limits only hold a place, until `sized` gives them theirs."""
    idle = {"gen_cost": 0.0, "p_max": 0.0, "q_min": 0.0, "q_max": 0.0, "s_max": 1.0}
    added = editing.append_generators(feeder.layout, feeder.numbers(), storage.bus, None, idle)
    return dataclasses.replace(feeder, **added)


def sized(feeder: Feeder, s_max: Array, power: Array) -> Feeder:
    """`power` is the horizon's scale. An infinite `s_max` stands for none, and gives no MVAr."""
    reach = jnp.where(jnp.isinf(s_max), 0.0, jnp.inf)
    limits = {"q_min": -reach, "q_max": reach, "s_max": jnp.minimum(s_max, _LARGEST * power)}
    own = slice(-s_max.shape[-1])
    changed: Any = {name: join(getattr(feeder, name)[..., own], x) for name, x in limits.items()}
    return dataclasses.replace(feeder, **changed)


def join_start(start: dict[str, Array], bus: Array) -> dict[str, Array]:
    """Give an earlier schedule these generators. All that a battery trades passes its row."""
    p, q = start["discharge"] - start["charge"], start["q_battery"]
    # Reactive power is free behind the inverter, so its price at the bus is all the rating's.
    by_q = jnp.hypot(p, q) / jnp.where(q == 0, jnp.inf, q)
    added = {"p_gen": p, "q_gen": q, "s_price": start["price_q"][..., bus] * by_q}
    return start | {name: join(start[name], x) for name, x in added.items() if name in start}


def remove(fields: dict[str, Array]) -> dict[str, Array]:
    """The fields of a `Schedule`, with the feeder's own generators alone."""
    count = fields["stored"].shape[-1]
    own = {name: fields[name][..., :-count] for name in ("p_gen", "q_gen", "s_price")}
    return fields | own | {"q_battery": fields["q_gen"][..., -count:]}
