"""Time a stored workload on request. It uses only what every release of ldfjax has.

Each line of input names a call, the seconds to repeat it, and a file for its prices or voltages.
The answer is the best time per scenario.
"""

import sys
import time
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ldfjax

_FLOW_COPIES = 16
_FLOW_OUTPUTS = "voltage", "p_flow", "q_flow", "p_loss", "loading"


def main(root: str, path: str) -> None:
    if not Path(ldfjax.__file__).is_relative_to(root):
        sys.exit(f"There is no package ldfjax in {root}.")
    fields = dict(np.load(path))
    batch = jax.device_put({name: fields[name] for name in fields.pop("varying").tolist()})
    singles = [{name: rows[at] for name, rows in batch.items()} for at in range(8)]
    fields = {name: x.tolist() if x.dtype.kind in "iU" else x for name, x in fields.items()}
    feeder = ldfjax.Feeder.build(**fields | singles[0])
    feeders = [feeder.replace(**one) for one in singles]

    @jax.jit
    def solve(inputs: Any) -> ldfjax.Solution:
        return ldfjax.solve(feeder.replace(**inputs))

    costs = batch.get("gen_cost", feeder.gen_cost)
    gradient = jax.jit(jax.grad(lambda inputs: (solve(inputs).p_gen * costs).sum()))
    on_xla = jax.jit(lambda inputs: ldfjax.solve(feeder.replace(**inputs), backend="xla"))
    in_ac = jax.jit(lambda inputs: ldfjax.solve(feeder.replace(**inputs), model="ac"))
    ac_gradient = jax.jit(jax.grad(lambda inputs: (in_ac(inputs).p_gen * costs).sum()))
    flow = jax.jit(partial(ldfjax.power_flow, model="ac"))
    flow_part = jax.jit(lambda *given: attrgetter(*_FLOW_OUTPUTS)(flow(*given)))

    @cache
    def dispatched() -> Any:
        """The batch, repeated, with its optimal outputs. The whole feeder is an argument."""
        found = jax.tree.map(np.nan_to_num, (batch, in_ac(batch).p_gen, in_ac(batch).q_gen))
        inputs, p, q = jax.device_put(jax.tree.map(lambda x: np.tile(x, (_FLOW_COPIES, 1)), found))
        return feeder.replace(**inputs), p, q

    calls = {
        "batch": lambda: solve(batch).price_p,
        "gradient": lambda: gradient(batch)["p_demand"],
        "single": lambda: [solve(one).price_p.block_until_ready() for one in singles],
        "plain": lambda: [ldfjax.solve(one).price_p.block_until_ready() for one in feeders],
        "ac": lambda: in_ac(batch).price_p,
        "ac_gradient": lambda: ac_gradient(batch)["p_demand"],
        "flow": lambda: flow(*dispatched()).voltage,
        "flow_part": lambda: flow_part(*dispatched())[0],
        "xla": lambda: on_xla(batch).price_p,
    }
    for line in sys.stdin:
        name, seconds, file = line.rstrip("\n").split(" ", 2)
        prices, times = np.array(calls[name]()), [0.0]
        while sum(times) < float(seconds):
            start = time.perf_counter()
            jax.block_until_ready(calls[name]())
            times.append(time.perf_counter() - start)
        np.save(file, prices)
        print(min(times[1:]) / len(prices), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
