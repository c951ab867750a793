"""Stock feeders made over like case69_solar: with solar, diesel, ratings and voltage limits."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import ldfjax
from ldfjax import Feeder
from ldfjax.network.sampling import Recipe


def with_solar(name: str, *, plants: int, diesels: int, band: tuple[float, float]) -> Feeder:
    """Put solar plants at random buses with demand, and diesel generators at the weakest buses.

    The plants can supply twice the demand, and the diesels all of it, at 120 to 160. The substation
    trades freely at 1.02 pu, and every other voltage must stay within `band`. Each line is rated
    for 1.5 times the demand below it, or for 75% of the solar power below it if that is more.
    """
    with warnings.catch_warnings(action="ignore", category=ldfjax.InputWarning):
        feeder = ldfjax.load(name)  # the file may have no costs, and they are set below
    tree, random = feeder.tree, np.random.default_rng(0)
    p, q = np.asarray(feeder.p_demand), np.asarray(feeder.q_demand)
    sunny = random.choice(np.flatnonzero(p > 0), plants, replace=False)
    sizes = random.uniform(0.5, 1.5, plants) * 2 * p.sum() / plants
    solar = tree.subtree_sum(np.bincount(sunny, sizes, len(p)))
    rating = np.maximum(1.5 * tree.subtree_sum(np.hypot(p, q)), 0.75 * solar) + 0.01

    resistance = tree.to_buses(np.asarray(feeder.r))
    sag, weakest = tree.path_sum(resistance * tree.subtree_sum(p)), []
    for _ in range(diesels):  # each relieves the lines that feed it, so the next goes elsewhere
        weakest.append(int(sag.argmax()))
        relief = tree.path_sum(
            resistance * tree.subtree_sum(1.0 * (np.arange(len(p)) == weakest[-1]))
        )
        sag = sag - relief * sag.max() / relief.max()

    grid = {"gen_cost": 60.0, "gen_cost_quadratic": 0.0, "p_min": -100.0, "p_max": 100.0}
    grid |= {"q_min": -100.0, "q_max": 100.0, "v_slack": 1.02, "v_min": band[0], "v_max": band[1]}
    buses = np.array(feeder.bus_ids)
    return (
        feeder.replace(**grid, flow_limit=rating[tree.downstream])
        .add_generator(buses[sunny], cost=0.0, p_max=sizes, q_min=-0.2 * sizes, q_max=0.2 * sizes)
        .add_generator(buses[weakest], cost=np.linspace(120, 160, diesels), p_max=p.sum() / diesels)
    )


def recipe_of(name: str) -> Recipe:
    return "solar" if name.endswith("_solar") else "demand"


FEEDERS: dict[str, Callable[[], Feeder]] = {
    "case69_solar": partial(ldfjax.load, "case69_solar"),
    "case33_solar": partial(with_solar, "case33bw", plants=6, diesels=2, band=(0.95, 1.05)),
    "case533_solar": partial(with_solar, "case533mt_hi", plants=40, diesels=8, band=(0.985, 1.05)),
    "case141_der": partial(ldfjax.load, "case141_der"),
}
