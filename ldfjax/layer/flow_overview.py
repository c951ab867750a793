"""The power flows of any number of scenarios, a chunk at a time, and their extremes."""

from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np

from ldfjax.layer.flows import power_flow
from ldfjax.layer.options import Backend
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.batches import padded
from ldfjax.network.outline import Outline

Dispatch = Literal["most", "least"]
_CHUNK_NODES = 500_000  # nodes times scenarios


class FlowOverview:
    """Run `chunks` to its end, and then read the attributes. Failed scenarios count nowhere.

    The lowest and highest voltages are of the `service_voltage`, which the limits apply to.

    Attributes:
        each: by name, an array with a number for each scenario.
        lowest, highest: by a field of the state, its extremes over the scenarios.
        profiles: for "lowest" and "highest", the scenario with that voltage, and its voltages.
    """

    def __init__(
        self, feeder: Feeder | ThreePhaseFeeder, dispatch: Dispatch, backend: Backend = "auto"
    ) -> None:
        self.feeder, self.outline = feeder, Outline.of(feeder)
        self.count = int(np.prod(feeder.batch_shape))
        self._dispatch, self._backend = dispatch, backend
        self.each: dict[str, Any] = {}
        self.lowest: dict[str, Any] = {}
        self.highest: dict[str, Any] = {}
        self.profiles: dict[str, tuple[int, Any]] = {}

    def chunks(self) -> Iterator[tuple[slice, dict[str, Any]]]:
        """Each chunk's scenarios, and the fields of their states with one batch axis."""
        size = min(self.count, max(8, _CHUNK_NODES // len(self.outline.node_ids)))
        for start in range(0, self.count, size):
            index, part = range(self.count)[start : start + size], self.feeder
            if part.batch_shape:
                part = part.select(padded(index, size))
            state = jax.device_get(power_flow(part, *self._outputs(part), backend=self._backend))
            fields = {
                name: np.asarray(value)[: len(index)]
                if part.batch_shape
                else np.asarray(value)[None]
                for name, value in vars(state).items()
                if name != "model"
            }
            fields.setdefault("service_voltage", fields["voltage"])
            rows = slice(index.start, index.stop)
            self._add(rows, fields)
            yield rows, fields

    def _outputs(self, feeder: Any) -> tuple[Any, Any]:
        p = np.clip(0, feeder.p_min, feeder.p_max)
        if self._dispatch == "most":
            p = np.where(np.isfinite(feeder.p_max), feeder.p_max, p)
        if isinstance(feeder, Feeder):
            p = np.where(feeder.is_shedding, 0, p)
        return p, np.asarray(feeder.q_per_p) * p + np.clip(0, feeder.q_min, feeder.q_max)

    def _add(self, rows: slice, fields: dict[str, Any]) -> None:
        ok, phases = fields["ok"], fields["service_voltage"][:, ~self.outline.is_neutral]
        is_source = np.arange(len(self.feeder.gen_ids)) == 0
        if isinstance(self.feeder, Feeder):
            is_source = np.isin(np.arange(len(is_source)), self.feeder.tree.balancing_generators)
        numbers = {
            "lowest_voltage": phases.min(axis=1, initial=np.inf),
            "highest_voltage": phases.max(axis=1, initial=0),
            "highest_loading": fields["loading"].max(axis=1, initial=0),
            "losses": fields["losses"],
            "p_source": fields["p_gen"][:, is_source].sum(axis=1),
            "q_source": fields["q_gen"][:, is_source].sum(axis=1),
            "p_generated": fields["p_gen"][:, ~is_source].sum(axis=1),
        }
        numbers = {name: np.where(ok, value, np.nan) for name, value in numbers.items()}
        for name, value in ({"status": fields["status"]} | numbers).items():
            empty = np.full(self.count, np.nan if name in numbers else 0)
            self.each.setdefault(name, empty)[rows] = value
        if not ok.any():
            return
        for name, value in fields.items():
            low, high = value[ok].min(axis=0), value[ok].max(axis=0)
            self.lowest[name] = np.minimum(self.lowest.get(name, low), low)
            self.highest[name] = np.maximum(self.highest.get(name, high), high)
        for side, find in ("lowest", np.nanargmin), ("highest", np.nanargmax):
            if (scenario := int(find(self.each[f"{side}_voltage"]))) >= rows.start:
                self.profiles[side] = scenario, fields["service_voltage"][scenario - rows.start]
