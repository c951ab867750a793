"""Traps for the AC model, most of which make it far from convex."""

import numpy as np
from numpy.random import Generator

from experiments.reliability.traps import Trap, at_substation, changed, share, some
from ldfjax import Feeder
from ldfjax.network.physics import nominal_demand


def solar_at_the_ceiling(feeder: Feeder, rng: Generator) -> Feeder:
    """Nearly free power, which only the voltage holds back. Losses are then worth having."""
    plant = ~at_substation(feeder)
    cost = rng.uniform(0, 1, feeder.gen_cost.shape)
    feeder = some(feeder, plant, gen_cost=cost, gen_cost_quadratic=0.0, p_max=8 * feeder.p_max)
    feeder = some(feeder, ~plant, p_min=-np.inf)
    return changed(feeder, flow_limit=10 * feeder.flow_limit)


def negative_price(feeder: Feeder, rng: Generator) -> Feeder:
    """The grid pays for every MWh that the feeder takes, or burns."""
    return some(feeder, at_substation(feeder), gen_cost=-feeder.gen_cost)


def shunts(feeder: Feeder, rng: Generator) -> Feeder:
    """Part of the demand follows the voltage, and some buses have capacitors."""
    shape = feeder.p_demand.shape
    capacitor = share(rng, feeder.p_demand, 0.3) * rng.uniform(0.0, 0.05, shape)
    (p, q), (of_p, of_q) = nominal_demand(feeder), rng.random((2, *shape))
    shunted = {"shunt_p": of_p * p, "shunt_q": of_q * q - capacitor}
    return changed(feeder, p_demand=(1 - of_p) * p, q_demand=(1 - of_q) * q, **shunted)


def inverters(feeder: Feeder, rng: Generator) -> Feeder:
    """Circles that cut the corners, or more, off the generators' boxes."""
    limited = share(rng, feeder.p_max, 0.7) & ~at_substation(feeder) & (feeder.p_min == 0)
    limited &= feeder.q_min < feeder.q_max
    return some(feeder, limited, s_max=rng.uniform(0.5, 1.05, limited.shape) * feeder.p_max)


def all_at_once(feeder: Feeder, rng: Generator) -> Feeder:
    feeder = shunts(inverters(solar_at_the_ceiling(feeder, rng), rng), rng)
    paid = at_substation(feeder) & share(rng, feeder.gen_cost, 0.3)
    return some(feeder, paid, gen_cost=-feeder.gen_cost)


TRAPS: dict[str, Trap] = {
    trap.__name__.replace("_", " "): trap
    for trap in (solar_at_the_ceiling, negative_price, shunts, inverters, all_at_once)
}
