"""Scenarios from a table: one row each, with columns that name a field and a label."""

import os
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.network import Feeder


class Scenarios(NamedTuple):
    """A batched feeder, with a weight and a label for each scenario. The weights sum to 1."""

    feeder: Feeder
    weights: NDArray[np.float64]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, feeder: Feeder) -> "Scenarios":
        """A feeder's own scenarios, equally likely and numbered from 1."""
        count = int(np.prod(feeder.batch_shape))
        return cls(feeder, np.full(count, 1 / count), tuple(map(str, range(1, count + 1))))


def read_scenarios(path: str | os.PathLike[str], feeder: Feeder) -> Scenarios:
    raise NotImplementedError
