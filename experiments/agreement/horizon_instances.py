"""Seeded batches of horizons, on the layouts of the AC study."""

import zlib

import numpy as np

from experiments.agreement.ac_instances import LAYOUTS, ordinary_batch
from experiments.reliability.horizon_traps import TRAPS, Horizons, over_time

__all__ = ["TRAPS", "Horizons", "horizon_instances"]


def horizon_instances(seed: int, layout: int, trap: str, size: int, periods: int = 24) -> Horizons:
    """A batch of one trap. Two batteries share the far end of the feeder, and one is elsewhere."""
    rng = np.random.default_rng([seed, layout, zlib.crc32(trap.encode())])
    feeder = ordinary_batch(rng, LAYOUTS[layout], size, layout_seed=seed + layout)
    order = feeder.tree.order
    buses = [feeder.bus_ids[at] for at in (order[-1], order[-1], order[len(order) // 2])]
    drawn = over_time(feeder, buses, periods, trap, rng)
    return drawn._replace(feeder=drawn.feeder.broadcast())
