"""Measure the surrogate's defaults on four feeders, or its speed beside the solver's.

    python -m experiments.surrogate_study accuracy
    python -m experiments.surrogate_study shift
    python -m experiments.surrogate_study speed

`accuracy` saves each model under --out, and the others test those models.
"""

import argparse
import time
import timeit
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ldfjax
from experiments.surrogate_feeders import FEEDERS, recipe_of
from ldfjax import Feeder, surrogate
from ldfjax.cli import console
from ldfjax.cli.evaluate import show_breaches, show_checks, show_errors
from ldfjax.cli.train import showing_progress
from ldfjax.surrogate import data
from ldfjax.surrogate.examples import price_errors
from ldfjax.surrogate.model import scope_of, task_of

TOLERANCE = 0.01
LEVELS = {"demand": (0.6, 1.15), "solar": (0.3, 1.2)}  # of demand, in each recipe


def accuracy(name: str, args: argparse.Namespace) -> None:
    """Train, then test on unseen scenarios."""
    feeder, recipe, began = FEEDERS[name](), recipe_of(name), time.process_time()
    settings = {"steps": args.steps} if args.steps else {"minutes": args.minutes}
    settings |= {"model": args.model, "recipe": recipe, "overwrite": args.overwrite}
    with showing_progress() as show:
        settings |= {"on_progress": show}
        run = surrogate.train(feeder, args.count, **settings, directory=_directory(name, args))
    last = run.history[-1]
    console.heading(
        f"{name}, {args.model}: {last.steps} steps on {run.scenarios} scenarios in "
        f"{last.seconds:.0f} s, with {time.process_time() - began:.0f} s of processor time"
    )
    report = surrogate.evaluate(
        run.model, surrogate.unseen_scenarios(feeder, args.test, recipe=recipe)
    )
    show_errors(report)
    show_breaches(report)
    show_checks(report, TOLERANCE)


def shift(name: str, args: argparse.Namespace) -> None:
    """What the checks keep of scenarios unlike those of training, and how much of it is wrong."""
    model, table = surrogate.load(_directory(name, args)), []
    feeder, scope = jax.device_get((model.feeder, scope_of(model)))
    for kind, rows in shifted(model, args.test // 4, args.seed).items():
        exact = data.label_rows(feeder, rows, model.model, model.shed_price)
        found, doubts = data.in_chunks(partial(surrogate.check, model), feeder, rows)
        errors = price_errors(found.price_p, exact.target.price_p, scope.loaded()) / scope.price
        flags, wrong = doubts.flags(TOLERANCE), errors > 2 * TOLERANCE
        optimal = ~(flags["overloaded"] | flags["error"])
        kept = optimal & ~flags["outside"]
        counts = exact.ok, wrong, kept, kept & wrong, optimal, optimal & wrong, optimal & ~exact.ok
        table.append([kind, *(int(each.sum()) for each in counts)])
    columns = ["Scenarios", "Feasible", "Off by\nover 2%", "Kept", "of them\noff"]
    columns += ["Kept, if\nany range", "of them\noff", "of them\ninfeasible"]
    console.table(columns, table, title=f"{name}, {args.model}: {args.test // 4} of each")


def shifted(model: surrogate.Surrogate, count: int, seed: int) -> dict[str, data.Rows]:
    feeder, recipe = jax.device_get(model.feeder), task_of(model).recipe
    rows = data.draw(feeder, count, seed, data.TEST, recipe=recipe)
    random = np.random.default_rng(seed)
    (low, high), p, q = LEVELS[recipe], rows["p_demand"], rows["q_demand"]
    level = p.sum(axis=1, keepdims=True) / feeder.p_demand.sum()

    def uniform(low: float, high: float) -> Any:
        return random.uniform(low, high, (count, 1))

    depth = feeder.tree.depth / feeder.tree.depth.max()
    tilt = 1 + uniform(0, 1) * (depth - np.average(depth, weights=feeder.p_demand))
    upgrades = np.where(random.random(rows["flow_limit"].shape) < 0.2, uniform(1, 2), 1)
    changes: dict[str, dict[str, Any]] = {
        "Real and reactive apart": {"q_demand": q * uniform(low, high) / level},
        "Moved to the far end": {"p_demand": p * tilt, "q_demand": q * tilt},
        "Upgraded lines": {"flow_limit": rows["flow_limit"] * upgrades},
    }
    for most in 0.05, 0.3:
        more = high * uniform(1, 1 + most) / level
        changes[f"Up to {most:.0%} past the range"] = {"p_demand": p * more, "q_demand": q * more}
    return {
        kind: {name: x.astype("f") for name, x in (rows | change).items()}
        for kind, change in changes.items()
    }


def speed(name: str, args: argparse.Namespace) -> None:
    """Processor time per scenario after compilation, the best of several runs, in float32."""
    model, rows = surrogate.load(_directory(name, args)), []
    recipe = task_of(model).recipe
    contenders: list[Callable[[Feeder], Any]] = [
        jax.jit(partial(ldfjax.solve, model=args.model)),
        jax.jit(lambda scenarios: model(scenarios)),
        partial(surrogate.check, model),
        partial(surrogate.predict_checked, model),
    ]
    for batch in args.batches:
        scenarios = surrogate.unseen_scenarios(model.feeder, batch, recipe=recipe)
        times = [1e6 * _seconds(partial(each, scenarios)) / batch for each in contenders]
        rows.append([batch, *times])
    columns = "Batch", "solve", "model", "check", "predict_checked"
    console.table(columns, rows, title=f"{name}, {args.model}: microseconds per scenario")


def _directory(name: str, args: argparse.Namespace) -> Path:
    return args.out / f"{name}-{args.model}"


def _seconds(call: Callable[[], Any]) -> float:
    return min(
        timeit.repeat(
            lambda: jax.block_until_ready(call()), timer=time.process_time, number=1, repeat=4
        )
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    studies = {study.__name__: study for study in (accuracy, shift, speed)}
    parser.add_argument("study", choices=studies)
    parser.add_argument("--feeders", nargs="+", choices=list(FEEDERS), default=list(FEEDERS))
    parser.add_argument("--model", choices=["linear", "ac"], default="linear")
    parser.add_argument("--minutes", type=float, default=5.0, help="for each feeder")
    parser.add_argument("--steps", type=int, help="in place of a time")
    parser.add_argument("--count", type=int, help="of training scenarios (default: always fresh)")
    parser.add_argument("--test", type=int, default=16384, help="scenarios")
    parser.add_argument("--seed", type=int, default=100, help="of the shifted scenarios")
    parser.add_argument("--batches", type=int, nargs="+", default=[2048])
    parser.add_argument("--out", type=Path, default="results/surrogate_study")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    for name in args.feeders:
        studies[args.study](name, args)


if __name__ == "__main__":
    main()
