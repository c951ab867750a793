"""Changes to a feeder that alter its layout."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ldfjax.errors import InputError
from ldfjax.network.fields import FIELDS, as_field
from ldfjax.network.layout import Label, Layout

if TYPE_CHECKING:
    from ldfjax.network.feeder import Feeder


def append_generators(
    feeder: "Feeder", buses: Any, labels: Any, offer: Mapping[str, ArrayLike]
) -> "Feeder":
    """Append one generator per bus. Generator fields that `offer` leaves out are zero."""
    buses = list(buses) if np.ndim(buses) else [buses]
    if labels is None:
        first = 1 + max((label for label in feeder.gen_ids if isinstance(label, int)), default=0)
        labels = range(first, first + len(buses))
    labels = list(labels) if np.ndim(labels) else [labels]
    changed = {"gen_bus": [*feeder.gen_bus, *buses], "gen_ids": [*feeder.gen_ids, *labels]}
    if feeder.gen_names is not None:
        changed["gen_names"] = [*feeder.gen_names, *[""] * len(buses)]
    layout = Layout.build(**feeder.layout.labels() | changed)
    added = dataclasses.replace(layout, gen_ids=tuple(labels))

    joined: dict[str, Any] = {}
    for name, old in feeder.numbers().items():
        if FIELDS[name].per == "generator":
            new = as_field(added, name, offer.get(name, 0.0), old.dtype).astype(old.dtype)
            batch = np.broadcast_shapes(old.shape[:-1], new.shape[:-1])
            parts = [jnp.broadcast_to(part, batch + part.shape[-1:]) for part in (old, new)]
            joined[name] = jnp.concatenate(parts, axis=-1)
    return dataclasses.replace(feeder, layout=layout, **joined)


def add_load_shedding(
    feeder: "Feeder", price: ArrayLike, buses: Sequence[Label] | None
) -> "Feeder":
    """Append generators that cancel demand, of either sign, at `price`."""
    if not isinstance(price, jax.core.Tracer):
        prices = np.asarray(price)
        if not np.all(np.isfinite(prices) & (prices > 0)):
            raise InputError(f"The price of shedding load must be positive and finite: {price}.")
    buses = _buses_with_demand(feeder) if buses is None else list(buses)
    for bus in buses:
        if bus not in feeder.layout.bus_index:
            raise InputError(f"Cannot shed load at bus {bus!r}, which is not among the buses.")
    at = np.array([feeder.layout.bus_index[bus] for bus in buses], dtype=np.intp)
    p, q = feeder.p_demand[..., at], feeder.q_demand[..., at]
    price = jnp.asarray(price, p.dtype)
    offer = {
        "gen_cost": jnp.where(p < 0, -price, price),
        "p_min": jnp.where(p < 0, p, 0),
        "p_max": jnp.where(p < 0, 0, p),
        "reactive_cost": jnp.where(q < 0, -price, price),
        "q_min": jnp.where(q < 0, q, 0),
        "q_max": jnp.where(q < 0, 0, q),
    }
    return append_generators(feeder, buses, [f"shed at {bus}" for bus in buses], offer)


def _buses_with_demand(feeder: "Feeder") -> list[Label]:
    if any(isinstance(demand, jax.core.Tracer) for demand in (feeder.p_demand, feeder.q_demand)):
        return list(feeder.bus_ids)
    used = (np.asarray(feeder.p_demand) != 0) | (np.asarray(feeder.q_demand) != 0)
    used = used.reshape(-1, len(feeder.bus_ids)).any(axis=0)
    return [bus for bus, has_demand in zip(feeder.bus_ids, used, strict=True) if has_demand]
