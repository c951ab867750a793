"""Measure the surrogate's defaults on three feeders, or its speed beside the solver's.

    python -m experiments.surrogate_study accuracy
    python -m experiments.surrogate_study speed

`accuracy` saves each model under --out, and `speed` times those models.
"""

import argparse
import timeit
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax

import ldfjax
from experiments.surrogate_feeders import FEEDERS
from ldfjax import Feeder, surrogate
from ldfjax.cli import console
from ldfjax.cli.evaluate import percent


def accuracy(name: str, args: argparse.Namespace) -> None:
    """Train, then test inside the training range and with more and less demand."""
    feeder = FEEDERS[name]()
    budget = {"steps": args.steps} if args.steps else {"minutes": args.minutes}
    directory = args.out / name
    run = surrogate.train(
        feeder, args.count, **budget, directory=directory, overwrite=args.overwrite
    )
    unseen, rows = surrogate.unseen_scenarios(feeder, args.test), []
    for scale in args.scales:
        scaled = unseen.replace(p_demand=scale * unseen.p_demand, q_demand=scale * unseen.q_demand)
        report = surrogate.evaluate(run.model, scaled)
        errors = report.errors
        checked = next(row for row in report.handover if row.tolerance == 0.01)
        shares = [
            report.infeasible / report.scenarios,
            errors["price_p_constant"].mean,
            errors["price_p"].mean,
            errors["price_p"].worst,
            errors["price_p_projected"].mean,
            checked.share,
            checked.left.worst,
        ]
        rows.append([f"{scale:g}", *map(percent, shares), checked.infeasible_missed])
    first, last = run.history[0], run.history[-1]
    console.table(
        [
            *("Demand ×", "Infeasible", "Constant guess", "Mean error", "Worst", "Projected"),
            *("Handed over", "Worst left", "Infeasible missed"),
        ],
        rows,
        title=f"{name}: {last.steps} steps on {run.scenarios} scenarios took the validation error "
        f"from {percent(first.validation_error)} to {percent(last.validation_error)}",
    )


def speed(name: str, args: argparse.Namespace) -> None:
    """Microseconds per scenario after compilation, the best of several runs, in float32."""
    model, rows = surrogate.load(args.out / name), []
    contenders: list[Callable[[Feeder], Any]] = [
        jax.jit(ldfjax.solve),
        jax.jit(lambda scenarios: model(scenarios)),
        partial(surrogate.predict_checked, model),
    ]
    for batch in args.batches:
        scenarios = surrogate.unseen_scenarios(model.feeder, batch)
        times = [1e6 * _seconds(partial(each, scenarios)) / batch for each in contenders]
        rows.append([batch, *times, times[0] / times[1], times[0] / times[2]])
    columns = "Batch", "solve", "model", "predict_checked", "solve / model", "solve / checked"
    console.table(columns, rows, title=f"{name}: microseconds per scenario")


def _seconds(call: Callable[[], Any]) -> float:
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=15))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["accuracy", "speed"])
    parser.add_argument("--feeders", nargs="+", choices=list(FEEDERS), default=list(FEEDERS))
    parser.add_argument("--minutes", type=float, default=10.0, help="for each feeder")
    parser.add_argument("--steps", type=int, help="in place of a time")
    parser.add_argument("--count", type=int, help="of training scenarios (default: always fresh)")
    parser.add_argument("--test", type=int, default=4096, help="scenarios")
    parser.add_argument("--scales", type=float, nargs="+", default=[1.0, 1.25, 0.6])
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 256])
    parser.add_argument("--out", type=Path, default="results/surrogate_study")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    for name in args.feeders:
        (accuracy if args.study == "accuracy" else speed)(name, args)


if __name__ == "__main__":
    main()
