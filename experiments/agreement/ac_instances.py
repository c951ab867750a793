"""Seeded batches for the AC model, in families. Most are feasible, and many are not convex."""

import zlib
from typing import Any

import jax
import numpy as np

from experiments.feeders import random_feeder
from experiments.reliability import ac_traps
from experiments.reliability.traps import TRAPS, Trap, some
from ldfjax import Feeder

LAYOUTS: list[dict[str, Any]] = [
    {"buses": 9, "substations": 2, "generator_share": 0.6},
    {"buses": 25, "shape": "chain"},
    {"buses": 40, "substations": 3, "generator_share": 0.4},
    {"buses": 100, "generator_share": 0.2},
]
_OPTIONS = ("taps", "quadratic", "reactive_costs", "odd_bounds")
_ALSO_LINEAR = (
    *("ordinary", "penalty costs", "negative demand", "reverse flow", "little or no demand"),
    *("zero impedance", "tight voltage", "no reactive support", "watts to gigawatts"),
)
FAMILIES: dict[str, Trap] = {name: TRAPS[name] for name in _ALSO_LINEAR} | ac_traps.TRAPS


def ac_instances(seed: int, layout: int, family: str, size: int) -> Feeder:
    """A batch of one family. Where a layout has several substations, the last one's is free."""
    rng = np.random.default_rng([seed, layout, zlib.crc32(family.encode())])
    feeder = ordinary_batch(rng, LAYOUTS[layout], size, layout_seed=seed + layout)
    if len(substations := feeder.layout.slack_buses) > 1:
        feeder = feeder.replace(free_voltage=substations[-1:])
        free = np.array(feeder.bus_ids) == substations[-1]
        feeder = some(feeder, free, v_max=np.minimum(feeder.v_max, 1.1))
    return FAMILIES[family](feeder, rng).broadcast()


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
