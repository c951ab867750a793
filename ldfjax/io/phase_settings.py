"""Setting a number of a three-phase feeder by a heading, such as `p_max:roof [kW]`."""

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.columns import QUANTITIES, choices, keyword, unit_for
from ldfjax.io.tabular.units import is_currency, split_unit
from ldfjax.network import ThreePhaseFeeder
from ldfjax.network.three_phase.fields import FIELDS, locate

_SETTABLE = [name for name, field in FIELDS.items() if field.per != "line"]
_QUANTITIES = {name: x for name, x in QUANTITIES.items() if set(x[0]) <= set(_SETTABLE)}
_QUANTITIES |= {name: ((name,), False) for name in _SETTABLE}


def with_setting(feeder: ThreePhaseFeeder, heading: str, value: float) -> ThreePhaseFeeder:
    """Read `QUANTITY[:LABEL] [UNIT]`. A bus's label stands for all its nodes.

    A control would move a tap or a capacitor away from what is set, so that control is held.
    """
    if (quantity := keyword(heading)) not in _QUANTITIES:
        raise InputError(
            f"{heading.strip()!r} names nothing that can be set on a ThreePhaseFeeder. Use "
            f"demand_scale, or one of {listing(_SETTABLE, len(_SETTABLE))}."
        )
    names, scales = _QUANTITIES[quantity]
    text, unit = split_unit(heading)
    head, colon, label = text.partition(":")
    if not colon and quantity in ("p_demand", "q_demand"):
        raise InputError(f"{quantity} needs a load's name. demand_scale multiplies all demand.")
    if names == ("flow_limit",) and not value:
        raise InputError("A rating of 0 is ambiguous. Write inf for no limit.")
    field = FIELDS[names[0]]
    value *= _factor(quantity, "factor" if scales else field.unit, unit or split_unit(head)[1])
    chosen = _chosen(feeder, quantity, field.per, label.strip()) if colon else np.True_
    changed = {}
    for name in names:
        old = np.asarray(getattr(feeder, name))
        new = np.where(value == 0, 0, old) * value if scales else value  # none of inf is none
        changed[name] = np.where(chosen, new, old).astype(old.dtype)
    feeder = feeder.replace(**changed)
    if field.per in ("transformer", "capacitor"):
        labels = np.array(feeder.wiring.labels[field.per], object)
        return _holding(feeder, set(labels[np.broadcast_to(chosen, labels.shape)]))
    return feeder


def _factor(quantity: str, own: str, text: str | None) -> float:
    if text is None or (is_currency(text) and own.startswith("per ")):
        return 1.0
    unit = unit_for(own, text)
    if unit is None or unit.kind == f"{own}h":
        raise InputError(f"{quantity} cannot be in {text!r}. It takes {choices(own)}.")
    return unit.scale


def _chosen(feeder: ThreePhaseFeeder, quantity: str, per: str, label: str) -> np.ndarray:
    wiring = feeder.wiring
    if per == "feeder":
        raise InputError(f"{quantity} belongs to the whole feeder, so it takes no label.")
    if per == "node" and label.lower() in feeder.bus_ids:
        return wiring.nodes.bus == feeder.bus_ids.index(label.lower())
    return np.arange(len(wiring.labels[per])) == locate(wiring, per, label)


def _holding(feeder: ThreePhaseFeeder, elements: set[str]) -> ThreePhaseFeeder:
    wiring = feeder.wiring
    controls = [
        (wiring.element_ids[rule.element], rule.is_free)
        for rule in (*wiring.regulators, *wiring.switches)
    ]
    return feeder.with_fixed_controls([x for x, free in controls if x in elements or not free])
