"""Load shedding: generators that stand for the demand at their bus going unserved."""

from collections.abc import Mapping
from math import inf
from typing import Any

import jax.numpy as jnp
import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.network import editing
from ldfjax.network.arrays import Values, align, any_rank, as_floats, is_concrete, namespace
from ldfjax.network.fields import VOLTAGE_SHARES
from ldfjax.network.layout import Label, Labels, Layout, as_labels

Numbers = Mapping[str, Any]


def add(layout: Layout, numbers: Numbers, price: Values, buses: Labels) -> dict[str, Any]:
    """The layout and the generators' fields, with an offer to shed load at each of `buses`."""
    if is_concrete(price) and not np.all(np.isfinite(price) & (np.asarray(price) > 0)):
        raise InputError(f"The price of shedding load must be positive and finite: {price}.")
    buses = _default_buses(layout, numbers, price) if buses is None else as_labels("buses", buses)
    for bus in buses:
        if bus not in layout.bus_index:
            raise InputError(f"Cannot shed load at bus {bus!r}, which is not among the buses.")
    pairs = zip(layout.gen_bus, layout.gen_kinds, strict=True)
    taken = {bus for bus, kind in pairs if kind == "shedding"}
    if len(taken.union(buses)) < len(taken) + len(buses):
        raise InputError(
            "A bus can have one offer to shed its load. To change a price, edit its gen_cost."
        )
    dtype = numbers["gen_cost"].dtype
    if is_concrete(price) and np.max(price) > float(jnp.finfo(dtype).max):
        raise InputError(f"A price of {price} does not fit in {dtype}. Keep costs in float32.")
    price = align("price", price, buses, "bus", buses.index)
    price = as_floats("price", price, len(buses), "bus", dtype)
    offer = {"gen_cost": price, "reactive_cost": price, "p_min": -inf}
    labels = [f"shed at {bus}" for bus in buses]
    return editing.append_generators(layout, numbers, buses, labels, offer, "shedding")


def _default_buses(layout: Layout, numbers: Numbers, price: Values) -> tuple[Label, ...]:
    """Those with demand, and then those that may get some. A list of prices is for the former."""
    p, q = numbers["p_demand"], numbers["q_demand"]
    if not is_concrete((p, q)):
        return layout.bus_ids
    used = ((np.asarray(p) != 0) | (np.asarray(q) != 0)).reshape(-1, p.shape[-1]).any(axis=0)
    loaded = tuple(bus for bus, has_demand in zip(layout.bus_ids, used, strict=True) if has_demand)
    if np.shape(price)[-1:] not in ((), (1,)):
        return layout.bus_ids if np.shape(price)[-1] == len(used) else loaded
    skipped = {*loaded, *layout.slack_buses}
    return loaded + tuple(bus for bus in layout.bus_ids if bus not in skipped)


def as_offers(feeder: Any) -> Any:
    """The same feeder, with the limits, costs and power factors that its demand gives shedding."""
    if not feeder.is_shedding.any():
        return feeder
    changed = offers(feeder.numbers(), feeder.is_shedding, feeder.tree.gen_bus)
    return feeder.replace(**changed)


@any_rank
def follows_voltage(numbers: Numbers, is_shedding: Any, gen_bus: Any) -> Any:
    """`[*#batch, generator]`: offers to shed a demand whose size the AC model has yet to find."""
    xp = namespace(numbers, is_shedding, gen_bus)
    shares = sum(abs(xp.asarray(numbers[name])) for name in VOLTAGE_SHARES)
    # A NaN makes its own scenario invalid, and must not have the whole batch refused.
    return (xp.asarray(shares)[..., gen_bus] > 0) & is_shedding


def refuse_voltage_dependent(feeder: Any) -> None:
    """Shares that are traced cannot be checked here, and make their scenario `INVALID`."""
    shares = {name: getattr(feeder, name) for name in VOLTAGE_SHARES}
    if not is_concrete(shares):
        return
    wrong = follows_voltage(shares, feeder.is_shedding, feeder.tree.gen_bus)
    if buses := [feeder.gen_bus[j] for j in np.unique(np.nonzero(wrong)[-1])]:
        raise InputError(
            f"The AC model cannot shed demand that follows the voltage, as at bus "
            f"{listing(buses)}. Name the other buses in with_load_shedding(buses=...), or use "
            "the linear model."
        )


@any_rank
def offers(numbers: Numbers, is_shedding: Any, gen_bus: Any) -> dict[str, Any]:
    """The generators' fields that follow the demand. Doing it twice changes nothing.

    A load goes at its own power factor, and is paid for by the MWh. One with no real power has
    only MVAr to shed. Negative demand is shed by raising it, which costs too.
    """
    xp = namespace(numbers, is_shedding, gen_bus)
    p, q = (xp.asarray(numbers[name])[..., gen_bus] for name in ("p_demand", "q_demand"))
    alone = xp.where(p == 0, q, 0)
    found = {"q_per_p": xp.where(p == 0, 0, q / xp.where(p == 0, 1, p))}
    for part, demand, cost in ("p", p, "gen_cost"), ("q", alone, "reactive_cost"):
        low, high, price = (xp.asarray(numbers[x]) for x in (f"{part}_min", f"{part}_max", cost))
        found[f"{part}_min"] = xp.where(demand < 0, xp.where(low > demand, low, demand), 0)
        found[f"{part}_max"] = xp.where(demand < 0, 0, xp.where(high < demand, high, demand))
        found[cost] = xp.where(demand < 0, -abs(price), abs(price))
    return {name: xp.where(is_shedding, found[name], xp.asarray(numbers[name])) for name in found}
