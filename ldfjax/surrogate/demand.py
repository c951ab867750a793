"""Shunts and shedding as a surrogate sees them, and the kinds of demand that it cannot learn."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from ldfjax.errors import InputError
from ldfjax.files.old_feeders import OFFER_OF
from ldfjax.io.comparing import with_nominal_demand
from ldfjax.layer import Model
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.arrays import any_rank
from ldfjax.network.fields import VOLTAGE_SHARES


def require_learnable(scenarios: Feeder, model: Model) -> None:
    """A surrogate's prices are its cost's derivatives by demand, so the solver's must be too."""
    if scenarios.is_shedding.any():
        raise InputError(
            "A surrogate cannot learn a feeder that has offers to shed load. Train on the feeder "
            "without them, and give their price as shed_price= (or --shed-load)."
        )
    if scenarios.has_soft_limits:
        raise InputError(
            "A surrogate cannot learn soft limits. Train on the feeder with hard ones, and give "
            "shed_price= (or --shed-load) to learn overloads too. Or use the solver."
        )
    used = [name for name in VOLTAGE_SHARES if np.any(getattr(scenarios, name))]
    if has_losses(model) and used:
        raise InputError(
            f"A surrogate of the AC model cannot learn demand that follows the voltage, and this "
            f"feeder's {used[0]} is not zero. Use the solver, or the linear model."
        )


@any_rank
def as_read(scenarios: Feeder, feeder: Feeder, inputs: Collection[str]) -> Feeder:
    """The numbers that a built-in network reads, and that the training range is a range of.

    The demand includes the shunts at 1 pu. Only a model of 0.1 or 0.2 can have offers to shed load,
    and it reads their limits and signs as a copy of that demand: of each scenario's where they
    were `inputs`, and otherwise of its own `feeder`'s.
    """
    scenarios, sheds = with_nominal_demand(scenarios), scenarios.is_shedding
    if not sheds.any():
        return scenarios
    offers: dict[str, Any] = {}
    for demand, (low, high, cost) in OFFER_OF.items():
        for name in low, high, cost:
            source = scenarios if name in inputs else with_nominal_demand(feeder)
            load, value = getattr(source, demand)[..., feeder.tree.gen_bus], getattr(source, name)
            if name == cost:
                offers[name] = jnp.where(sheds & (load < 0), -value, value)
            else:
                copy = jnp.minimum(load, 0) if name == low else jnp.maximum(load, 0)
                offers[name] = jnp.where(sheds & jnp.isinf(value), copy, value)
    return dataclasses.replace(scenarios, **offers)
