"""AC answers at negative prices, where there are many local minima, beside IPOPT's flat start."""

import argparse
from collections.abc import Sequence

import jax
import numpy as np

import ldfjax
from experiments.benchmark.measure import print_table
from experiments.feeders import random_feeder
from experiments.oracle.polar import solve_with_ipopt

_INVERTERS = 6


def paid_to_consume(seed: int, count: int, buses: int = 30) -> ldfjax.Feeder:
    """Scenarios on one tree. The grid's price is −5 to −80, and its inverters offer at 0 or −60."""
    rng, share = np.random.default_rng(seed), _INVERTERS / (buses - 1)
    drawn = [
        random_feeder(seed * count + k, buses, generator_share=share, layout_seed=seed)
        for k in range(count)
    ]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
    plant, shape = np.arange(1 + _INVERTERS) > 0, batch.p_max.shape
    size = np.where(plant, rng.uniform(0.5, 1.2, shape) * batch.p_max, np.inf)
    return batch.replace(
        gen_cost=np.where(plant, rng.choice([0.0, -60.0], shape), rng.uniform(-80, -5, shape)),
        s_max=size,
        q_min=-size,
        q_max=size,
        flow_limit=np.where(rng.random((count, 1)) < 0.5, np.inf, 3 * batch.flow_limit),
        v_min=rng.choice([0.9, 0.95], (count, 1)),
        v_max=rng.choice([1.05, 1.1], (count, 1)),
    )


def excess_over_ipopt(batch: ldfjax.Feeder) -> np.ndarray:
    """As a share of its cost, for each scenario that it solves. NaN if ours failed."""
    ours, theirs = ldfjax.solve(batch, model="ac"), solve_with_ipopt(batch)
    return ((np.asarray(ours.cost) - theirs.cost) / abs(theirs.cost))[theirs.ok]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.local_minima", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trees", type=int, default=20)
    parser.add_argument("--scenarios", type=int, default=24)
    args = parser.parse_args(arguments)
    seeds = range(args.seed, args.seed + args.trees)
    excess = np.concatenate([excess_over_ipopt(paid_to_consume(k, args.scenarios)) for k in seeds])
    counts = np.isnan(excess), excess > 0.01, abs(excess) <= 0.01, excess < -0.01
    header = ["IPOPT solves", "Unsolved", "Over 1% dearer", "Within 1%", "Over 1% cheaper"]
    print_table(header, [[str(len(excess)), *(str(count.sum()) for count in counts)]])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
