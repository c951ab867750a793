"""The campaign's instances: every trap on every layout."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from experiments.feeders import random_feeder
from experiments.reliability.traps import TRAPS
from ldfjax import Feeder

LAYOUTS: list[dict[str, Any]] = [
    {"buses": 14, "substations": 2, "generator_share": 0.5},
    {"buses": 2},
    {"buses": 5, "generator_share": 1.0},
    {"buses": 12, "shape": "star", "generator_share": 0.7},
    {"buses": 25, "shape": "chain"},
    {"buses": 30},
    {"buses": 40, "substations": 3, "generator_share": 0.4},
    {"buses": 120, "generator_share": 0.2},
]
_OPTIONS = ("taps", "quadratic", "reactive_costs", "odd_bounds")


def batches(seed: int, layouts: int, size: int) -> Iterator[tuple[str, Feeder]]:
    """Yield each trap's name with `size` instances of it, for the first `layouts` layouts."""
    for index, layout in enumerate(LAYOUTS[:layouts]):
        for number, (name, trap) in enumerate(TRAPS.items()):
            rng = np.random.default_rng([seed, index, number])
            feeders = [
                random_feeder(
                    int(rng.integers(1 << 62)),
                    **layout,
                    **{option: bool(rng.random() < 0.3) for option in _OPTIONS},
                    shuffle=True,
                    reverse=True,
                    layout_seed=seed + index,
                )
                for _ in range(size)
            ]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *feeders)
            yield name, trap(stacked, rng).broadcast()
