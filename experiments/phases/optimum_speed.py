"""The time of the three-phase OPF beside IPOPT's, and the memory that a large feeder takes."""

import resource
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ldfjax
from experiments.phases.__main__ import best_of
from experiments.phases.cases import PUBLIC, public_case, scenarios
from experiments.phases.ipopt import TUNINGS, Peer
from experiments.phases.replay import Replay, each_scenario
from ldfjax.solver.targets.cpu.threads import cores

_BATCH_NODES = 300_000  # nodes times scenarios
_PEER_NODES = 8_000  # the same for IPOPT, in each of its tunings
_LARGE = 5_000  # nodes, beyond which IPOPT is left out


def report_speed(folder: Path, name: str, seed: int) -> None:
    """Ours gives the dispatch and the prices, and the gradient is that of the squared prices."""
    case = public_case(folder, name)
    nodes = len(case.node_ids)
    count = 16 if nodes > _LARGE else 32 * max(1, _BATCH_NODES // 32 // nodes)
    batch = scenarios(case, count, seed)

    def answers(batch: Any) -> Any:
        found = ldfjax.solve(batch)
        return found.ok, found.iterations, found.p_gen, found.q_gen, found.price_p, found.price_q

    def squared_prices(demand: Any, batch: Any) -> Any:
        found = ldfjax.solve(batch.replace(p_demand=demand))
        return jax.numpy.nansum(found.price_p**2)

    forward, backward = jax.jit(answers), jax.jit(jax.value_and_grad(squared_prices))
    start = time.perf_counter()
    ok, iterations, *_ = jax.device_get(forward(batch))
    first, repeats = time.perf_counter() - start, 1 if nodes > _LARGE else 3
    ours = best_of(lambda: forward(batch), repeats) / count
    both = best_of(lambda: backward(batch.p_demand, batch), repeats) / count
    print(
        f"{name}: {nodes:,} nodes, {len(case.gen_ids) - 1} inverters. {ok.sum()} of {count} solve, "
        f"in {iterations.mean():.1f} iterations. On {cores()} cores a scenario takes "
        f"{1e3 * ours:,.2f} ms, and {1e3 * both:,.2f} ms with the gradient ({both / ours:.2f} "
        f"times). The first call took {first:.0f} s, and the process has held at most "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB.",
        flush=True,
    )
    if nodes <= _LARGE:
        theirs, solved, tried = _ipopt_seconds(folder / PUBLIC[name].script, case, batch)
        print(
            f"  IPOPT on one core takes {1e3 * theirs:,.0f} ms, in the {solved} of {tried} that "
            f"its best tuning solves: {theirs / ours:.0f} times.",
            flush=True,
        )


def _ipopt_seconds(script: Path, case: Any, batch: Any) -> tuple[float, int, int]:
    """Its failures, which take far longer, do not count against it. Nor does building the model."""
    sample = each_scenario(batch)[: max(4, _PEER_NODES // len(case.node_ids))]
    peer, tunings = Peer(Replay(script, case).network(sample[0])), []
    for options in TUNINGS:
        runs = [peer.plain(scenario, options) for scenario in sample]
        if seconds := [run.seconds for run in runs if run.ok]:
            tunings.append((float(np.mean(seconds)), len(seconds), len(sample)))
    return min(tunings)
