"""Measure the surrogate's defaults on four feeders, or its speed beside the solver's.

    python -m experiments.surrogate_study accuracy
    python -m experiments.surrogate_study speed
    python -m experiments.surrogate_study start

`accuracy` saves each model under --out, and the others time those models.
"""

import argparse
import dataclasses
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
from ldfjax.cli.evaluate import show_breaches, show_checks, show_errors
from ldfjax.cli.train import showing_progress
from ldfjax.network.sampling import Recipe
from ldfjax.surrogate.model import task_of

TOLERANCES = 0.01, 0.03


def accuracy(name: str, args: argparse.Namespace) -> None:
    """Train, then test inside the training range and with more and less demand."""
    feeder = FEEDERS[name]()
    recipe: Recipe = "solar" if name.endswith("_solar") else "demand"
    settings = {"steps": args.steps} if args.steps else {"minutes": args.minutes}
    settings |= {"model": args.model, "recipe": recipe, "overwrite": args.overwrite}
    with showing_progress() as show:
        settings |= {"on_progress": show}
        run = surrogate.train(feeder, args.count, **settings, directory=_directory(name, args))
    last = run.history[-1]
    console.heading(
        f"{name}, {args.model}: {last.steps} steps on {run.scenarios} scenarios in "
        f"{last.seconds:.0f} s"
    )
    for scale in [1.0, *args.scales]:
        count = args.test if scale == 1 else min(args.test, 2048)
        unseen = surrogate.unseen_scenarios(feeder, count, recipe=recipe)
        scaled = unseen.replace(p_demand=scale * unseen.p_demand, q_demand=scale * unseen.q_demand)
        report = surrogate.evaluate(run.model, scaled)
        console.heading(f"Demand × {scale:g}: {report.infeasible} of {count} are infeasible")
        show_errors(report)
        show_breaches(report)
        show_checks(report, 0.01)


def speed(name: str, args: argparse.Namespace) -> None:
    """Microseconds per scenario after compilation, the best of several runs, in float32."""
    model, rows = surrogate.load(_directory(name, args)), []
    recipe = task_of(model).recipe
    contenders: list[Callable[[Feeder], Any]] = [
        jax.jit(partial(ldfjax.solve, model=args.model)),
        jax.jit(lambda scenarios: model(scenarios)),
        *(partial(surrogate.predict_checked, model, tolerance=each) for each in TOLERANCES),
    ]
    for batch in args.batches:
        scenarios = surrogate.unseen_scenarios(model.feeder, batch, recipe=recipe)
        times = [1e6 * _seconds(partial(each, scenarios)) / batch for each in contenders]
        rows.append([batch, *times])
    columns = "Batch", "solve", "model", *(f"checked at {each:g}" for each in TOLERANCES)
    console.table(columns, rows, title=f"{name}, {args.model}: microseconds per scenario")


def start(name: str, args: argparse.Namespace) -> None:
    """An exact solve that starts from the prediction, beside a cold one."""
    model, rows = surrogate.load(_directory(name, args)), []
    solve = jax.jit(partial(ldfjax.solve, model=args.model))
    usual = solve(model.feeder)  # it has what the model does not predict, such as `q_gen`

    def solve_from_prediction(scenarios: Feeder) -> ldfjax.Solution:
        guess = dataclasses.replace(usual, **vars(model(scenarios)))
        state = ldfjax.power_flow(scenarios, guess.p_gen, guess.q_gen, model=args.model)
        fields = {name: getattr(state, name) for name in ("p_flow", "q_flow", "voltage")}
        return solve(scenarios, start=dataclasses.replace(guess, **fields))

    for batch in args.batches:
        scenarios = surrogate.unseen_scenarios(model.feeder, batch, recipe=task_of(model).recipe)
        for label, call in [("cold", solve), ("prediction", jax.jit(solve_from_prediction))]:
            found, seconds = call(scenarios), _seconds(partial(call, scenarios))
            iterations = float(found.iterations[found.ok].mean())
            rows.append([batch, label, int(found.ok.sum()), iterations, 1e6 * seconds / batch])
    columns = "Batch", "Start", "Solved", "Iterations", "Microseconds"
    console.table(columns, rows, title=f"{name}, {args.model}: per scenario")


def _directory(name: str, args: argparse.Namespace) -> Path:
    return args.out / f"{name}-{args.model}"


def _seconds(call: Callable[[], Any]) -> float:
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=4))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    studies = {study.__name__: study for study in (accuracy, speed, start)}
    parser.add_argument("study", choices=studies)
    parser.add_argument("--feeders", nargs="+", choices=list(FEEDERS), default=list(FEEDERS))
    parser.add_argument("--model", choices=["linear", "ac"], default="linear")
    parser.add_argument("--minutes", type=float, default=5.0, help="for each feeder")
    parser.add_argument("--steps", type=int, help="in place of a time")
    parser.add_argument("--count", type=int, help="of training scenarios (default: always fresh)")
    parser.add_argument("--test", type=int, default=16384, help="scenarios")
    parser.add_argument("--scales", type=float, nargs="*", default=[1.25], help="of demand")
    parser.add_argument("--batches", type=int, nargs="+", default=[2048])
    parser.add_argument("--out", type=Path, default="results/surrogate_study")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    for name in args.feeders:
        studies[args.study](name, args)


if __name__ == "__main__":
    main()
