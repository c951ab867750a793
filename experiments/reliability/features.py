"""Soft limits and offers to shed load, which are added to a batch after its trap is set."""

import dataclasses
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.reliability.traps import changed, share
from ldfjax import Feeder
from ldfjax.network.fields import FIELDS
from ldfjax.network.layout import Layout


def overloaded(feeder: Feeder, rng: Generator) -> Feeder:
    """Half of the instances have up to three times their demand, so that something must give."""
    factor = np.where(_each(feeder, rng) < 0.5, 1.0, 1 + 2 * _each(feeder, rng))
    return changed(feeder, p_demand=factor * feeder.p_demand, q_demand=factor * feeder.q_demand)


def with_soft_limits(feeder: Feeder, rng: Generator) -> Feeder:
    """Penalties from far under a limit's own price to far over it. Some limits stay hard."""
    power = np.nansum(abs(feeder.p_demand), axis=-1, keepdims=True)
    price = _dearest(feeder) * 10 ** (3 * _each(feeder, rng) - 1)
    penalties = {
        "voltage_penalty": 10 * price * np.where(power > 0, power, 1),
        "flow_penalty": price,
    }
    for name, penalty in penalties.items():
        like = getattr(feeder, name)
        is_hard = share(rng, like, 0.2) & (_each(feeder, rng) < 0.5)
        is_hard[0] = False  # so that every group has the same program
        penalties[name] = np.where(is_hard, np.inf, penalty * rng.uniform(0.5, 1.5, like.shape))
    layout = dataclasses.replace(feeder.layout, soft_limits=("flow", "voltage"))
    return dataclasses.replace(changed(feeder, **penalties), layout=layout)


def with_shedding(feeder: Feeder, rng: Generator, count: int) -> Feeder:
    """At one price for all buses, as is usual, or at one each. It may undercut a generator."""
    old, shape = feeder.layout, (*feeder.batch_shape, count)
    buses = tuple(rng.choice(old.bus_ids, count, replace=False).tolist())
    added = {"gen_bus": buses, "gen_kinds": ("shedding",) * count}
    longer = {name: getattr(old, name) + new for name, new in added.items()}
    spread = np.where(_each(feeder, rng) < 0.5, 1.0, rng.uniform(0.5, 1.5, shape))
    price = _dearest(feeder) * 10 ** (2.3 * _each(feeder, rng) - 0.3) * spread
    offer: Any = {"gen_cost": price, "reactive_cost": price, "p_min": -np.inf}
    fields: Any = {
        name: np.c_[value, np.broadcast_to(offer.get(name, FIELDS[name].default), shape)]
        for name, value in feeder.numbers().items()
        if FIELDS[name].per == "generator"
    }
    layout = Layout.build(**old.labels() | longer | {"gen_ids": None})
    return dataclasses.replace(feeder, layout=layout, **fields)


def _each(feeder: Feeder, rng: Generator) -> Any:
    """A uniform number for each instance, which all the periods of a horizon share."""
    return rng.random((len(feeder.r), *[1] * len(feeder.batch_shape)))


def _dearest(feeder: Feeder) -> Any:
    dearest = np.nan_to_num(abs(feeder.gen_cost)).max(axis=-1, keepdims=True)
    return np.where(dearest > 0, dearest, 1.0)
