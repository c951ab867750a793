"""How much of the integer optimum's saving `schedule` keeps on days with negative prices.

The optimum comes from HiGHS, with a binary variable for each battery and period. Every day has
two buses: the grid's, and one with demand, solar panels and the batteries.

    python -m experiments.planning_directions
"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

import ldfjax
from experiments.benchmark.measure import print_table
from ldfjax import Feeder, Storage

Floats = NDArray[np.float64]
KINDS = ("market", "congested", "must run")
_NO_LIMIT = 50.0  # MVA


class Days(NamedTuple):
    feeder: Feeder
    storage: Storage
    hours: float


def random_days(kind: str, count: int, periods: int, seed: int = 0) -> Days:
    """On a "market" day one battery takes the grid's price. On the others two share a weak line
    with panels that are paid to produce, or that cannot be turned down."""
    rng, hour = np.random.default_rng(seed), (np.arange(periods) + 0.5) * 24 / periods

    def draw(low: float, high: float, *shape: int) -> Floats:
        return rng.uniform(low, high, (count, 1, *shape))

    dip = np.exp(-(((hour - draw(10, 15)) / draw(2, 5)) ** 2))
    price = 50 + 40 * np.exp(-(((hour - 19) / 2) ** 2)) - draw(70, 160) * dip
    price += draw(0, 10) * rng.normal(size=price.shape)
    demand = draw(0.2, 0.4) * (1 + 0.5 * np.cos((hour - 19) * np.pi / 12))
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0) * (kind != "market")
    solar = sun * (draw(1.2, 1.55) if kind == "must run" else draw(1.2, 2.5))

    def beside(first: Floats | float, second: Floats | float) -> Floats:
        return np.stack(np.broadcast_arrays(first, second, price)[:2], axis=-1)

    feeder = Feeder.build(
        bus_ids=[1, 2], slack_bus=1, branch_from=[1], branch_to=[2], r=1e-4, x=1e-4,
        flow_limit=_NO_LIMIT if kind == "market" else 1.0, p_demand=beside(0.0, demand),
        gen_bus=[1, 2], gen_cost=beside(price, -draw(10, 90)), p_max=beside(_NO_LIMIT, solar),
        p_min=beside(-_NO_LIMIT, solar * (kind == "must run")), q_min=[-1, 0], q_max=[1, 0],
    )  # fmt: skip
    sites = 1 if kind == "market" else 2
    power = draw(0.2, 1.0, sites) / sites
    storage = Storage.build(
        bus=[2] * sites,
        power=power,
        energy=power * draw(0.5, 4, sites),
        efficiency=draw(0.85, 0.96, sites),
        wear_cost=draw(-2, 2, sites).clip(min=0),
    )
    return Days(jax.device_get(feeder.broadcast()), jax.device_get(storage), 24 / periods)


def integer_optimum(days: Days, day: int, seconds: float = 20.0) -> float:
    """A bound under the best cost, within 1e-4 of it unless time runs out. NaN if infeasible."""
    feeder, hours = jax.tree.map(lambda x: np.asarray(x[day]), days.feeder), days.hours
    power, energy, efficiency, wear = (
        np.asarray(getattr(days.storage, name))[day, 0]
        for name in ("power", "energy", "efficiency", "wear_cost")
    )
    periods, sites = len(feeder.p_demand), len(power)
    one, first, last = sparse.eye_array(periods), np.eye(periods)[0], np.eye(periods)[-1]
    zero, demand, rating = np.zeros(periods), feeder.p_demand[:, 1], feeder.flow_limit[:, 0]

    # The grid and the panels, and then each battery's charge, discharge, energy and direction
    cost = [*hours * feeder.gen_cost.T]
    bounds = [(-rating, rating), (feeder.p_min[:, 1], feeder.p_max[:, 1])]
    rows, sides = [[one, one, *[-one, one, None, None] * sites]], [(demand, demand)]
    for site, (most, full, kept) in enumerate(zip(power, energy, efficiency, strict=True)):
        cost += [zero, zero + hours * wear[site], zero, zero]
        bounds += [(zero, zero + most)] * 2 + [(last * full / 2, zero + full), (zero, zero + 1)]
        own = [
            [-hours * kept * one, hours / kept * one, one - sparse.eye_array(periods, k=-1), None],
            [one, None, None, -most * one],
            [None, one, None, most * one],
        ]
        rows += [[None] * (2 + 4 * site) + row + [None] * 4 * (sites - site - 1) for row in own]
        sides += [(first * full / 2,) * 2, (zero - np.inf, zero), (zero - np.inf, zero + most)]
    found = optimize.milp(
        np.ravel(cost),
        integrality=np.repeat([0, 0, *[0, 0, 0, 1] * sites], periods),
        bounds=optimize.Bounds(*np.hstack(bounds)),
        constraints=optimize.LinearConstraint(sparse.block_array(rows), *np.hstack(sides)),
        options={"time_limit": seconds},
    )
    return np.nan if found.status == 2 else found.mip_dual_bound


def shares_kept(days: Days, plan: ldfjax.Schedule, best: Floats) -> Floats:
    """Of the saving over no batteries, where a line with no rating takes what must be exported."""
    must_run = (days.feeder.p_min[..., 1] > 0).any()
    bare = days.feeder.replace(flow_limit=_NO_LIMIT) if must_run else days.feeder
    without = np.asarray(ldfjax.schedule(bare, hours=days.hours).cost)
    return (without - np.asarray(plan.cost)) / (without - best)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    def row(kind: str, periods: int) -> list[str]:
        days = random_days(kind, args.days, periods, args.seed)
        plan = ldfjax.schedule(days.feeder, days.storage, hours=days.hours)
        best = np.array([integer_optimum(days, day) for day in range(args.days)])
        kept = shares_kept(days, plan, best)
        counts = np.isfinite(best), plan.ok, plan.is_global
        shares = np.nanmean(kept), np.nanmin(kept)
        return [kind, str(periods), *(str(x.sum()) for x in counts), *(f"{x:.2%}" for x in shares)]

    header = ["Days", "Periods", "Feasible", "Solved", "Proven best", "Mean saving kept", "Least"]
    print_table(header, (row(kind, periods) for kind in KINDS for periods in (24, 96)))


if __name__ == "__main__":
    main()
