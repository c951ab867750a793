"""Stock feeders with generators and ratings added, so that their prices are worth predicting."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import ldfjax
from ldfjax import Feeder


def with_generators(name: str, *, count: int, grid_price: float, v_min: float) -> Feeder:
    """Put `count` equal generators, with offers from 10 to 100, at random buses with demand.

    Together they can supply 1.5 times the demand. Each line is rated for 1.5 times the demand
    below it, or for 60% of the generation below it if that is more.
    """
    with warnings.catch_warnings(action="ignore", category=ldfjax.InputWarning):
        feeder = ldfjax.load(name)  # the file may have no costs, and they are set below
    tree, random = feeder.tree, np.random.default_rng(0)
    at = random.choice(np.flatnonzero(np.asarray(feeder.p_demand) > 0), count, replace=False)
    size = 1.5 * float(feeder.p_demand.sum()) / count
    demand = tree.subtree_sum(np.hypot(feeder.p_demand, feeder.q_demand))
    generation = tree.subtree_sum(size * np.bincount(at, minlength=len(feeder.bus_ids)))
    rating = np.maximum(1.5 * demand, 0.6 * generation)[tree.downstream] + 0.01
    feeder = feeder.replace(
        gen_cost=grid_price, p_min=0.0, p_max=np.inf, v_min=v_min, flow_limit=rating
    )
    return feeder.add_generator(
        [feeder.bus_ids[bus] for bus in at],
        cost=random.uniform(10, 100, count),
        p_max=size,
        q_min=-0.4 * size,
        q_max=0.4 * size,
    )


FEEDERS: dict[str, Callable[[], Feeder]] = {
    "case141_der": partial(ldfjax.load, "case141_der"),
    # Power from the grid is cheap, and the voltage floor decides how much of it can be used.
    "case69": partial(with_generators, "case69", count=12, grid_price=25.0, v_min=0.95),
    "case533": partial(with_generators, "case533mt_hi", count=60, grid_price=150.0, v_min=0.95),
}
