"""The benchmark's table on solving one feeder after another, as a switching study does."""

import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ldfjax
from experiments.benchmark.measure import figure, memory_bytes, print_table
from experiments.feeders import random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax import Feeder

_CHECKED = 20  # feeders that the peer solves too


def trees(args: Namespace) -> None:
    """A different feeder each time"""

    def cost_of_dispatch(p_demand: jax.Array, feeder: Feeder) -> jax.Array:
        return ldfjax.solve(feeder.replace(p_demand=p_demand)).p_gen @ feeder.gen_cost

    def gradient(feeder: Feeder) -> jax.Array:
        return jax.grad(cost_of_dispatch)(feeder.p_demand, feeder)

    peer_times, truth, _ = _loop(lambda f: solve_with_cvxpy(f).price_p, min(_CHECKED, args.feeders))

    def row(label: str, call: Callable[[Feeder], Any]) -> list[str]:
        times, prices, (memory, maps) = _loop(call, args.feeders)
        error = abs(prices[: len(truth)] - truth).max() / abs(truth).max()
        typical = [figure(1e3 * t) for t in (times.mean(), *np.quantile(times, [0.5, 0.99]))]
        speed_up = f"{figure(peer_times.mean() / times.mean())}×"
        return [label, *typical, speed_up, f"{error:.0e}", f"{memory / 1e6:+.0f}", f"{maps:+,}"]

    header = [f"{args.feeders:,} feeders of 141 buses", "Mean ms", "Median", "99th percentile"]
    header += ["Speed-up on CVXPY", "Prices differ by", "Memory, MB", "Memory maps"]
    calls = {"`solve`": lambda feeder: ldfjax.solve(feeder).price_p, "With `grad`": gradient}
    print_table(header, (row(*item) for item in calls.items()))


def _loop(call: Callable[[Feeder], Any], count: int) -> tuple[Any, Any, Any]:
    """The time and the result of each call after the first, and the growth of the process."""
    times, results = [], []
    for seed in range(count + 1):
        if seed == 1:
            before = _footprint()
        feeder = random_feeder(seed, 141, generator_share=25 / 140)
        start = time.perf_counter()
        results.append(np.array(call(feeder)))
        times.append(time.perf_counter() - start)
    return np.array(times[1:]), np.array(results[1:]), _footprint() - before


def _footprint() -> Any:
    """Resident bytes and the number of memory maps, on Linux."""
    maps = Path("/proc/self/maps").read_text().count("\n")
    return np.array([memory_bytes("VmRSS"), maps])
