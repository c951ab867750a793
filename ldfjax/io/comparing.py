"""Whether a feeder poses the same problem as one that a sweep or a surrogate has stored."""

import dataclasses
from collections.abc import Collection

import numpy as np

from ldfjax.files.old_feeders import SHUNT_OF
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.batches import on_host
from ldfjax.network.fields import FIELDS, VOLTAGE_SHARES
from ldfjax.network.layout import Layout
from ldfjax.network.physics import nominal_demand

# The linear model takes every voltage as 1 pu in these, where they change nothing.
_ONLY_IN_AC = (*VOLTAGE_SHARES, "charging_p", "charging_q", "rating_kinds")


def fields_of(model: str) -> tuple[str, ...]:
    """The numeric fields that matter to a model."""
    return tuple(name for name in FIELDS if has_losses(model) or name not in _ONLY_IN_AC)


def other_label(ours: Layout, theirs: Layout, model: str) -> str | None:
    """The first of the labels that matter to a model in which two layouts differ, if any."""
    names = (name for name in ours.labels() if has_losses(model) or name not in _ONLY_IN_AC)
    return next((name for name in names if getattr(ours, name) != getattr(theirs, name)), None)


def with_nominal_demand(feeder: Feeder) -> Feeder:
    """The feeder with its shunts counted in its demand too. It is for reading, not for solving."""
    p, q = nominal_demand(feeder)
    return dataclasses.replace(feeder, p_demand=p, q_demand=q)


def is_same_problem(
    stored: Feeder, given: Feeder, model: str, *, but: Collection[str] = ()
) -> bool:
    """Whether two feeders, or batches alike, agree to float32 in all that matters to a model.

    The linear model needs only the sum of demand and shunts, which is all that 0.1.0 stored.
    """
    if other_label(stored.layout, given.layout, model):
        return False
    stored, given = (with_nominal_demand(on_host(each, float)) for each in (stored, given))
    ignored = {*but, *(() if has_losses(model) else SHUNT_OF.values())}

    def agrees(name: str) -> bool:
        rounding = 1e-6 * abs(getattr(given, SHUNT_OF[name])) if name in SHUNT_OF else 0
        return np.allclose(getattr(stored, name), getattr(given, name), 1e-6, rounding)

    return all(agrees(name) for name in fields_of(model) if name not in ignored)
