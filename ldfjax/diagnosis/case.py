"""The numbers under examination: one scenario, or the periods of one horizon."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldfjax.layer import Model
from ldfjax.network import Feeder, Storage, physics
from ldfjax.network.fields import FIELDS, core_shape
from ldfjax.network.storage import STORAGE_FIELDS


@dataclass(frozen=True, eq=False)
class Case:
    """A copy in float64 NumPy arrays, in which limits are moved as the search goes on.

    Every field has a period axis, except the batteries' start and end.
    """

    feeder: Feeder
    storage: Storage | None
    hours: NDArray[np.float64]
    model: Model

    @classmethod
    def of(
        cls, feeder: Feeder, storage: Storage | None, hours: Any, model: Model, at: tuple[int, ...]
    ) -> "Case":
        """Horizon `at` of a batch that has the shape of `hours`."""

        def pick(value: Any, shape: tuple[int, ...]) -> Any:
            return np.array(np.broadcast_to(value, shape)[at], float)

        numbers = feeder.numbers().items()
        own = {name: pick(x, hours.shape + core_shape(feeder.layout, name)) for name, x in numbers}
        if storage is not None:
            shapes = {True: hours.shape, False: hours.shape[:-1]}
            batteries = {
                name: pick(x, (*shapes[STORAGE_FIELDS[name].per_period], len(storage.ids)))
                for name, x in storage.resolved().numbers().items()
            }
            storage = dataclasses.replace(storage, **batteries)
        return cls(dataclasses.replace(feeder, **own), storage, hours[at], model)

    @property
    def scale(self) -> float:
        """The MW that count as 1."""
        batteries = 0.0 if self.storage is None else self.storage.power.sum(axis=-1).max()
        return max(float(physics.power_scale(self.feeder).max()), 1e-3 * float(batteries))

    def limit(self, field: str) -> NDArray[np.float64]:
        """A field as `[period, item]`, to be written to. The batteries' end has one row."""
        return np.atleast_2d(getattr(self.feeder if field in FIELDS else self.storage, field))

    def window(self, periods: slice, stored: NDArray[np.float64]) -> "Case":
        """A view of some periods, which take over and hand on the energies of `stored`."""
        assert self.storage is not None
        numbers: dict[str, Any] = {name: x[periods] for name, x in self.feeder.numbers().items()}
        batteries: dict[str, Any] = {
            name: x[periods] if STORAGE_FIELDS[name].per_period else x
            for name, x in self.storage.numbers().items()
        }
        if periods.start:
            batteries["initial"] = stored[periods.start - 1]
        if periods.stop < len(self.hours):
            batteries["final"] = batteries["final_max"] = stored[periods.stop - 1]
        feeder = dataclasses.replace(self.feeder, **numbers)
        storage = dataclasses.replace(self.storage, **batteries)
        return Case(feeder, storage, self.hours[periods], self.model)
