"""Traps inside laterals: the subtrees with no generator, whose flows no dispatch can change."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from experiments.reliability.traps import apparent_flow, changed, share, solved, some
from ldfjax import Feeder
from ldfjax.layer import Model


def in_laterals(feeder: Feeder) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which buses, and which branches, have no generator at or below them."""
    tree = feeder.tree
    bus = tree.subtree_sum(np.bincount(tree.gen_bus, minlength=len(tree.order))) == 0
    return bus, bus[tree.downstream]


def tight_laterals(feeder: Feeder, rng: Generator, model: Model = "linear") -> Feeder:
    """Voltage limits that cut off the optimum, and ratings at, just over or just under the flow."""
    at, centre = solved(feeder, model), solved(feeder, model, smoothing=1.0)
    bus, branch = in_laterals(feeder)

    def few(among: NDArray[np.bool_], count: float) -> NDArray[np.bool_]:
        chosen = rng.random((len(at.ok), len(among))) * among.sum() < count
        return among & chosen & (at.ok & centre.ok)[:, None]

    def slightly(like: Any, most: float) -> Any:
        return 10 ** rng.uniform(-7, most, like.shape)

    # Most limits lie on the way to the centre of the feasible set, so that they can be met.
    towards, cut = centre.voltage - at.voltage, few(bus, 2.0)
    blind = share(rng, cut, 0.05) * rng.choice([-1, 1], cut.shape) * slightly(cut, -2)
    step = np.where(blind == 0, rng.random(cut.shape) * towards, blind)
    up, limit = step > 0, at.voltage + step
    feeder = some(feeder, cut & up, v_min=limit, v_max=np.maximum(limit, feeder.v_max))
    feeder = some(feeder, cut & ~up, v_max=limit, v_min=np.minimum(limit, feeder.v_min))
    flow = apparent_flow(feeder, centre)
    over = slightly(flow, -1) * share(rng, flow, 0.7)
    feeder = some(feeder, few(branch, 2.0), flow_limit=flow * (1 + over))
    return some(feeder, few(branch, 0.05), flow_limit=flow * (1 - slightly(flow, -1)))


def odd_laterals(feeder: Feeder, rng: Generator) -> Feeder:
    """Zero and negative impedances, taps, large shunts and exports, within wider limits."""
    bus, branch = in_laterals(feeder)
    for name in "rx":
        factor = rng.choice([1.0, 1.0, 0.0, -0.5], feeder.r.shape)
        feeder = some(feeder, branch, **{name: factor * getattr(feeder, name)})
    tapped = branch & share(rng, feeder.r, min(0.5, 4 / max(branch.sum(), 1)))
    feeder = some(feeder, tapped, tap=rng.uniform(0.95, 1.05, tapped.shape))
    p, q = rng.uniform(-1, 1, (2, *feeder.p_demand.shape)) * np.asarray(feeder.p_demand)
    rest = {"p_demand": feeder.p_demand - p, "q_demand": feeder.q_demand - q}
    feeder = some(feeder, bus & share(rng, p, 0.5), shunt_p=p, shunt_q=q, **rest)
    feeder = some(feeder, bus & share(rng, p, 0.1), p_demand=p, q_demand=q)
    feeder = some(feeder, bus, v_min=feeder.v_min - 0.15, v_max=feeder.v_max + 0.15)
    return changed(feeder, flow_limit=1.5 * feeder.flow_limit)


def odd_and_tight_laterals(feeder: Feeder, rng: Generator, model: Model = "linear") -> Feeder:
    return tight_laterals(odd_laterals(feeder, rng), rng, model)


TRAPS: dict[str, Callable[..., Feeder]] = {
    trap.__name__.replace("_", " "): trap
    for trap in (tight_laterals, odd_laterals, odd_and_tight_laterals)
}
