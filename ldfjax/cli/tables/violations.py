"""What the commands say of the soft limits that an answer breaks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.errors import branch_title
from ldfjax.network import Feeder
from ldfjax.network.batches import AnyFeeder

_NOISE = 1e-6  # in pu of voltage, and as a share of a rating


def has_soft_limits(feeder: Any) -> bool:
    if isinstance(feeder, Feeder):
        return feeder.has_soft_limits
    return bool(np.isfinite(feeder.voltage_penalty).any() or np.isfinite(feeder.flow_penalty).any())


class Violations:
    """Gathers the violations of any number of scenarios, and prints the worst of each kind.

    Args:
        noun: what a row is, such as "period", or None for a lone scenario.
    """

    def __init__(self, noun: str | None) -> None:
        self._noun, self._solved, self.count = noun, 0, 0
        self._worst = {"voltage": (0.0, ""), "flow": (0.0, "")}

    def add(self, feeder: AnyFeeder, solution: Any, labels: Sequence[Any]) -> "Violations":
        """Count the scenarios of a `Solution`, or the periods of a `Schedule`."""
        voltage, flow = map(np.atleast_2d, (solution.voltage_violation, solution.flow_violation))
        voltage = np.where(voltage > _NOISE, voltage, 0)  # which drops a failure's NaN too
        flow = np.where(flow > _NOISE * np.asarray(feeder.flow_limit), flow, 0)
        self._solved += int(np.broadcast_to(solution.ok, len(labels)).sum())
        self.count += int(np.sum(voltage.any(axis=1) | flow.any(axis=1)))
        for kind, amounts in [("voltage", voltage), ("flow", flow)]:
            if (most := float(amounts.max(initial=0))) > self._worst[kind][0]:
                row, at = divmod(int(amounts.argmax()), amounts.shape[1])
                by, owner = console.brief(most), _owner(feeder, kind, at)
                finding = (
                    f"the voltage at {owner} is {by} pu beyond its limit"
                    if kind == "voltage"
                    else f"{owner} is {by} MVA over its rating"
                )
                finding = f"in {self._noun} {labels[row]}, {finding}" if self._noun else finding
                self._worst[kind] = most, f"{finding[0].upper()}{finding[1:]}."
        return self

    def show(self) -> None:
        if not self.count:
            console.say("No soft limit is broken.")
            return
        when = f" in {self.count:,} of {console.counted(self._solved, self._noun or '')}"
        lead = (
            f"Soft limits are broken{when * bool(self._noun)}, and the cost includes their price."
        )
        findings = [finding for _, finding in self._worst.values() if finding]
        console.say("\n".join([lead, *findings]), style="yellow")


def _owner(feeder: AnyFeeder, kind: str, at: int) -> str:
    if not isinstance(feeder, Feeder):
        return f"node {feeder.node_ids[at]}" if kind == "voltage" else feeder.branch_ids[at]
    return f"bus {feeder.bus_ids[at]}" if kind == "voltage" else branch_title(feeder.branch_ids[at])
