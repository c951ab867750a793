"""Seeded batches for the AC model, in families. Most are feasible, and many are not convex."""

import zlib
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.reliability.instances import ordinary_batch
from experiments.reliability.traps import TRAPS, Trap, at_substation, share, some
from ldfjax import Feeder

LAYOUTS: list[dict[str, Any]] = [
    {"buses": 9, "substations": 2, "generator_share": 0.6},
    {"buses": 25, "shape": "chain"},
    {"buses": 40, "substations": 3, "generator_share": 0.4},
    {"buses": 100, "generator_share": 0.2},
]


def solar_at_the_ceiling(feeder: Feeder, rng: Generator) -> Feeder:
    """Nearly free power, which only the voltage holds back. Losses are then worth having."""
    plant = ~at_substation(feeder)
    cost = rng.uniform(0, 1, feeder.gen_cost.shape)
    feeder = some(feeder, plant, gen_cost=cost, gen_cost_quadratic=0.0, p_max=8 * feeder.p_max)
    feeder = some(feeder, ~plant, p_min=-np.inf)
    return feeder.replace(flow_limit=10 * feeder.flow_limit)


def negative_price(feeder: Feeder, rng: Generator) -> Feeder:
    """The grid pays for every MWh that the feeder takes, or burns."""
    return some(feeder, at_substation(feeder), gen_cost=-feeder.gen_cost)


def shunts(feeder: Feeder, rng: Generator) -> Feeder:
    """Part of the demand follows the voltage, and some buses have capacitors."""
    shape = feeder.p_demand.shape
    capacitor = share(rng, feeder.p_demand, 0.3) * rng.uniform(0.0, 0.05, shape)
    return feeder.replace(
        shunt_p=rng.random(shape) * feeder.p_demand,
        shunt_q=rng.random(shape) * feeder.q_demand - capacitor,
        q_demand=feeder.q_demand - capacitor,
    )


def inverters(feeder: Feeder, rng: Generator) -> Feeder:
    """Circles that cut the corners, or more, off the generators' boxes."""
    limited = share(rng, feeder.p_max, 0.7) & ~at_substation(feeder) & (feeder.p_min == 0)
    limited &= feeder.q_min < feeder.q_max
    return some(feeder, limited, s_max=rng.uniform(0.5, 1.05, limited.shape) * feeder.p_max)


def all_at_once(feeder: Feeder, rng: Generator) -> Feeder:
    feeder = shunts(inverters(solar_at_the_ceiling(feeder, rng), rng), rng)
    paid = at_substation(feeder) & share(rng, feeder.gen_cost, 0.3)
    return some(feeder, paid, gen_cost=-feeder.gen_cost)


_ALSO_LINEAR = (
    *("ordinary", "penalty costs", "negative demand", "reverse flow", "little or no demand"),
    *("zero impedance", "tight voltage", "no reactive support", "watts to gigawatts"),
)
FAMILIES: dict[str, Trap] = {name: TRAPS[name] for name in _ALSO_LINEAR} | {
    family.__name__.replace("_", " "): family
    for family in (solar_at_the_ceiling, negative_price, shunts, inverters, all_at_once)
}


def ac_instances(seed: int, layout: int, family: str, size: int) -> Feeder:
    """A batch of one family. Where a layout has several substations, the last one's is free."""
    rng = np.random.default_rng([seed, layout, zlib.crc32(family.encode())])
    feeder = ordinary_batch(rng, LAYOUTS[layout], size, layout_seed=seed + layout)
    if len(substations := feeder.layout.slack_buses) > 1:
        feeder = feeder.replace(free_voltage=substations[-1:])
        free = np.array(feeder.bus_ids) == substations[-1]
        feeder = some(feeder, free, v_max=np.minimum(feeder.v_max, 1.1))
    return FAMILIES[family](feeder, rng).broadcast()
