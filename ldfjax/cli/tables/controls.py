"""The taps and capacitors of a three-phase feeder, and their range over the scenarios."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.network import ThreePhaseFeeder

SETTINGS = "tap", "capacitor_state"


def show(
    feeder: ThreePhaseFeeder, low: Mapping[str, Any], high: Mapping[str, Any], most: int | None
) -> None:
    """`low` and `high` hold the extremes of the `SETTINGS`."""
    wiring, rows = feeder.wiring, []
    for rule in wiring.regulators:
        label = wiring.element_ids[rule.element]
        taps = [float(side["tap"][feeder.transformer_ids.index(label)]) for side in (low, high)]
        middle, step = (rule.low + rule.high) / 2, rule.step or np.inf
        steps = _span(f"{round((tap - middle) / step):+d}" for tap in taps)
        ratios = _span(console.number(tap, 5) for tap in taps)
        rows.append([label, f"tap {steps} ({ratios})", rule.is_free])
    for rule in wiring.switches:
        label = wiring.element_ids[rule.element]
        at = feeder.capacitor_ids.index(label)
        shares = (float(side["capacitor_state"][at]) for side in (low, high))
        words = ({0: "off", 100: "on"}.get(round(100 * x), f"{x:.0%} on") for x in shares)
        rows.append([label, _span(words), rule.is_free])
    cells = ([label, text + ", held" * (not is_free)] for label, text, is_free in rows)
    console.table(["Element", "Setting"], cells, title="Controls", left=(0, 1), most=most)


def show_used(
    feeder: ThreePhaseFeeder, most: int | None, batches: Iterable[ThreePhaseFeeder] | None = None
) -> None:
    """The settings that an optimal power flow took from the feeder, or from batches of it."""
    wiring = feeder.wiring
    low: dict[str, Any] = {}
    high: dict[str, Any] = {}
    for batch in [feeder] if batches is None else batches:
        for name in SETTINGS:
            values = np.atleast_2d(getattr(batch, name))
            low[name] = np.minimum(low.get(name, np.inf), values.min(axis=0))
            high[name] = np.maximum(high.get(name, -np.inf), values.max(axis=0))
    show(feeder, low, high, most)
    if wiring.regulators.is_free.any() or wiring.switches.is_free.any():
        console.say(
            "They are where the controls rest while generators give all that they have, and do\n"
            "not follow the dispatch. --hold keeps the feeder's own settings.",
            style="dim",
        )


def _span(ends: Iterable[str]) -> str:
    return " to ".join(dict.fromkeys(ends))
