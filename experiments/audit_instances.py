"""Random congested instances for the audit of the bounds."""

from collections.abc import Callable

import jax
import numpy as np

import ldfjax
from experiments.feeders import random_feeder
from ldfjax import Feeder
from ldfjax.pricing.bounds import count_below


def with_generators(name: str) -> Feeder:
    """A stock case with a generator at a fifth of its buses, able to cover 1.5 times the demand."""
    case = ldfjax.load(name)
    candidates = np.array(case.bus_ids)[case.tree.parent >= 0]
    buses = np.random.default_rng(0).choice(candidates, len(candidates) // 5, replace=False)
    size = 1.5 * float(np.sum(case.p_demand)) / len(buses)
    return case.replace(p_max=np.inf, q_min=-np.inf, q_max=np.inf).add_generator(
        buses, cost=1.0, p_max=size, q_min=-0.4 * size, q_max=0.4 * size
    )


FEEDERS: dict[str, Callable[[], Feeder]] = {
    "4 buses": lambda: random_feeder(0, 4, shape="chain", generator_share=0.5),
    "case33bw": lambda: with_generators("case33bw"),
    "case69": lambda: with_generators("case69"),
    "case70da": lambda: with_generators("case70da"),  # two substations
    "case141_der": lambda: ldfjax.load("case141_der"),
    "awkward 40": lambda: random_feeder(
        0,
        40,
        substations=2,
        shuffle=True,
        reverse=True,
        taps=True,
        quadratic=True,
        reactive_costs=True,
        odd_bounds=True,
    ),
}


def draw_instances(
    feeder: Feeder, count: int, rng: np.random.Generator, *, tight_voltage: bool
) -> Feeder:
    """Draw demand and offers, then cut into the flows, and voltages, that they would have if free.

    A line with a generator below it is rated at 60% to 100% of its free flow with a chance that
    gives about 1 to 6 such lines in an instance. The others keep the rating that the feeder has.
    Many instances come out infeasible or uncongested, and the audit leaves those out.
    """
    tree = feeder.tree
    scenarios = ldfjax.sample_scenarios(feeder, count, seed=int(rng.integers(2**31)))
    cheapest = np.where(tree.parent[tree.gen_bus] < 0, 50.0, 0.0)
    scenarios = scenarios.replace(
        gen_cost=cheapest + rng.uniform(0, 100, (count, len(cheapest))), v_min=0.0, v_max=np.inf
    )
    free = jax.device_get(ldfjax.solve(scenarios.replace(flow_limit=np.inf)))

    flow = np.hypot(free.p_flow, free.q_flow)
    movable = count_below(tree, tree.gen_bus) > 0
    cut = movable & (rng.random(flow.shape) < rng.uniform(1, 6, (count, 1)) / movable.sum())
    limits = np.where(cut, flow * rng.uniform(0.6, 1.0, flow.shape), scenarios.flow_limit)

    low, high = free.voltage.min(axis=1, keepdims=True), free.voltage.max(axis=1, keepdims=True)
    floor, ceiling = rng.uniform(-0.3, 0.4, (2, count, 1)) * (high - low)
    wide = 0.0 if tight_voltage else 0.5
    return scenarios.replace(
        flow_limit=limits, v_min=low + floor - wide, v_max=high - ceiling + wide
    )
