"""What `start=` saves, in iterations."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import ldfjax
from experiments.benchmark.days import standard_days
from experiments.benchmark.measure import print_table
from experiments.benchmark.workload import STANDARD, standard_scenarios

_CHANGES = {
    "±1% by bus": (0.99, 1.01),
    "+1%": (1.01, 1.01),
    "−1%": (0.99, 0.99),
    "+10%": (1.1, 1.1),
}


def warm_start(count: int) -> None:
    """Change the demand, and start from the answer before the change."""

    def rows() -> Iterator[list[str]]:
        for name in STANDARD:
            days, storage = standard_days(name, max(1, count // 8), 24, 6)
            calls: dict[str, Any] = {
                "solve": (ldfjax.solve, standard_scenarios(name, count)),
                "schedule": (partial(ldfjax.schedule, storage=storage), days),
            }
            for call, (function, batch) in calls.items():
                for model in ("linear", "ac"):
                    cells = _iterations(partial(function, model=model), batch)
                    yield [f"{name}, `{call}`, {model}", *cells]

    print_table(["Mean iterations: cold → warm", *_CHANGES], rows())


def _iterations(run: Callable[..., Any], batch: ldfjax.Feeder) -> Iterator[str]:
    """Over the scenarios that are feasible before the change and after it."""
    before = run(batch)
    for low, high in _CHANGES.values():
        factor = np.random.default_rng(0).uniform(low, high, batch.p_demand.shape)
        after = batch.replace(p_demand=factor * batch.p_demand, q_demand=factor * batch.q_demand)
        cold, warm = run(after), run(after, start=before)
        ok = np.asarray(before.ok & cold.ok)
        means = [f"{np.asarray(result.iterations)[ok].mean():.1f}" for result in (cold, warm)]
        yield " → ".join(means) if ok.any() else "infeasible"
