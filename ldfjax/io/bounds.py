"""The files of the bounds on what congestion does to prices."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ldfjax.files import formats
from ldfjax.io.chunks import ChunkWriter, LongTable
from ldfjax.io.scenarios import Scenarios

if TYPE_CHECKING:
    from ldfjax.pricing import CongestionBounds

FILES = ("bounds.json", "bounds.csv")
_COLUMNS = {
    "change_p": "change_p_per_mwh",
    "path_p": "path_p_per_mwh",
    "change_q": "change_q_per_mvarh",
    "path_q": "path_q_per_mvarh",
    **{name: name for name in ("theorem1", "path_applies", "theorem1_applies", "unique", "ok")},
}
_OF_A_SOLUTION = ("status", "cost", "price_p", "price_q", "flow_price")


class BoundsWriter(ChunkWriter):
    """Writes `FILES`, a chunk of scenarios at a time."""

    name = FILES[0]

    def add(self, scenarios: Scenarios, bounds: "CongestionBounds") -> None:
        """Add the next scenarios, which have one batch axis; or the only one, which has none."""
        feeder, labels = scenarios.feeder, scenarios.labels
        batched = bool(np.ndim(bounds.ok))
        own: dict[str, Any] = {"scenarios": labels, "weights": scenarios.weights} if batched else {}
        own |= vars(bounds)
        for side in ("congested", "uncongested"):
            own[side] = {name: getattr(own[side], name) for name in _OF_A_SOLUTION}
        shared = formats.BOUNDS.stamp({"bus_ids": feeder.bus_ids, "branch_ids": feeder.branch_ids})
        self._gather(shared, own)
        if self.directory:
            columns = {
                column: np.asarray(own[name]).reshape(len(labels), -1)
                for name, column in _COLUMNS.items()
            }
            table = LongTable((len(labels),), {"scenario": labels, "bus": feeder.bus_ids}, columns)
            table.append_to(self.directory / FILES[1], decimals=None)
