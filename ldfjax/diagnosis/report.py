"""A diagnosis, and its remedy."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ldfjax.diagnosis.collapse import lowered
from ldfjax.diagnosis.moves import Move
from ldfjax.diagnosis.wording import LOCAL, Scenario, sentences
from ldfjax.errors import InputWarning, listing
from ldfjax.io.printable import printable
from ldfjax.network import Storage, ThreePhaseFeeder


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The limits that make a feeder or a horizon infeasible. `str()` of it reads as sentences.

    The moves belong together: all of them make the feeder feasible, and none can be smaller unless
    another grows or some other limit moves. In the AC model that holds only nearby.

    Attributes:
        feeder: the one that was examined.
        moves: the limits at fault, in each scenario or period.
        model: "linear" or "ac".
        demand_share: by scenario whose voltage collapses, about the share of its demand and forced
            output that the feeder can carry. The other moves of that scenario assume it.
        storage: the batteries of a horizon, if any.
        horizon: `(*horizon, period)` for a horizon, or else None.
    """

    feeder: Any  # of either kind
    moves: tuple[Move, ...]
    model: str = "linear"
    demand_share: Mapping[Scenario, float] = dataclasses.field(default_factory=dict)
    storage: Storage | None = None
    horizon: tuple[int, ...] | None = None

    @property
    def feasible(self) -> bool:
        """Whether no limit needs to move."""
        return not self.moves

    @property
    def mendable(self) -> bool:
        """Whether moving limits is enough. It is not if a voltage collapses."""
        return not self.demand_share

    def apply(self) -> Any:
        """Move each of the feeder's limits to its suggested value.

        A limit that all scenarios share stays shared, and moves far enough for the worst of them.
        Where the voltage collapses, the demand is lowered to `demand_share` with an `InputWarning`.

        Returns:
            A feasible feeder. A horizon may need `apply_to_storage` as well.
        """
        feeder = self.feeder
        if not self.mendable:
            share = np.ones(self._batch)
            for scenario, value in self.demand_share.items():
                share[scenario] = value
            feeder = feeder.replace(**lowered(feeder, share))
            warnings.warn(
                "No limit can mend a voltage that collapses, so demand and forced output there "
                f"were lowered, to as little as {100 * share.min():.3g}%. Check the units.",
                InputWarning,
                stacklevel=2,
            )
        return feeder.replace(**self._moved(feeder.numbers()))

    def apply_to_storage(self) -> Storage | None:
        """Move each of the batteries' limits to its suggested value, as `apply` does.

        Returns:
            The batteries, or None if there are none.
        """
        if self.storage is None:
            return None
        resolved = self.storage.resolved()
        moved = self._moved(resolved.numbers())
        return resolved.replace(**moved) if moved else self.storage

    def describe(self, labels: Sequence[str] | None = None) -> str:
        """The sentences of `str()`.

        Args:
            labels: what to call the scenarios or periods, in place of their indices.

        Returns:
            A line for each finding, and one for its remedy.
        """
        batch, noun = self._batch, "scenario" if self.horizon is None else "period"
        if self.feasible:
            return f"Feasible: every limit can be met{f' in every {noun}' if batch else ''}."

        def name(scenario: Scenario) -> str:
            if labels is not None:
                return labels[int(np.ravel_multi_index(scenario, batch))]
            return str(scenario if scenario[1:] else scenario[0])

        failed = sorted({move.scenario for move in self.moves})
        is_local = isinstance(self.feeder, ThreePhaseFeeder)
        lines, verdict = [], "No feasible dispatch was found" if is_local else "Infeasible"
        if batch:
            count = f"{len(failed)} of {np.prod(batch)}"
            lines.append(f"{verdict} in {count} {noun}s: {listing(map(name, failed))}.")
        for move, finding, remedy in sentences(
            self.feeder, self.moves, self.model, self.demand_share
        ):
            lead = "Also, " if lines else f"{verdict}: "
            lines += [(f"In {noun} {name(move.scenario)}, " if batch else lead) + finding, remedy]
        return "\n".join(map(printable, lines + [LOCAL] * (is_local and self.mendable)))

    def __str__(self) -> str:
        return self.describe()

    def __repr__(self) -> str:
        return f"<Diagnosis: {self}>"

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.horizon or self.feeder.batch_shape

    def _moved(self, numbers: Mapping[str, Any]) -> dict[str, Any]:
        changed: dict[str, Any] = {}
        for move in self.moves:
            if move.field not in numbers or np.isnan(move.suggested):
                continue
            axes = len(self._batch) - move.field.startswith("final")  # the end has no period
            if move.field not in changed:
                old = np.asarray(numbers[move.field])
                batch = self._batch[:axes] if old.ndim > 1 else ()
                changed[move.field] = np.broadcast_to(old, batch + old.shape[-1:]).copy()
            values = changed[move.field]
            at = (*move.scenario[:axes], move.position)[-values.ndim :]
            values[at] = (min if move.needed < move.limit else max)(values[at], move.suggested)
        return changed
