"""The campaign's instances: every trap on every layout."""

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
    {"buses": 150, "shape": "chain", "generator_share": 0.2},  # deep enough to weight its bounds
]
_OPTIONS = ("taps", "quadratic", "reactive_costs", "odd_bounds")


def instances(seed: int, layout: int, trap: str, size: int, buses: int | None = None) -> Feeder:
    """A batch of one trap on one layout. `buses` replaces the layout's own number."""
    rng = np.random.default_rng([seed, layout, list(TRAPS).index(trap)])
    plan: dict[str, Any] = LAYOUTS[layout] | ({"buses": buses} if buses else {})
    return TRAPS[trap](ordinary_batch(rng, plan, size, seed + layout), rng).broadcast()


def ordinary_batch(
    rng: np.random.Generator, plan: dict[str, Any], size: int, layout_seed: int
) -> Feeder:
    """Random feeders on one tree, some with taps, quadratic or reactive costs, or odd bounds."""

    def options() -> dict[str, Any]:
        return {option: bool(rng.random() < 0.3) for option in _OPTIONS}

    feeders = [
        random_feeder(
            int(rng.integers(1 << 62)),
            **plan,
            **options(),
            shuffle=True,
            reverse=True,
            layout_seed=layout_seed,
        )
        for _ in range(size)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *feeders)
