"""`ldfjax demo`: the whole job on case141_der."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ldfjax
from ldfjax import surrogate
from ldfjax.cli import console, evaluate, failures, options, outputs, train
from ldfjax.cli.tables.ac_check import AcReport
from ldfjax.files import publish_directory
from ldfjax.io.writing import write_json
from ldfjax.layer import Solution
from ldfjax.network import Feeder
from ldfjax.plots import plot_feeder, save_figure
from ldfjax.plots.surrogate import plot_evaluation
from ldfjax.pricing import binding_limits
from ldfjax.pricing.ac_check import check_dispatch
from ldfjax.pricing.running import with_batch_axis
from ldfjax.surrogate.bundle import own_files, require_free
from ldfjax.surrogate.report import to_record
from ldfjax.surrogate.storage import MODEL

_NAME, _DIRECTORY = "case141_der", "ldfjax-demo"
_FILES = "feeder.png", "evaluation.png", "evaluation.json"
_ROWS = 5
_SMALL: dict[str, Any] = {"hidden": (32,), "batch_size": 48}  # enough for this feeder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--steps",
        metavar="N",
        type=options.positive_integer,
        default=4000,
        help="how long to train (default: %(default)s)",
    )
    outputs.add_out(parser, f"where the pictures and the model go (default: a new {_DIRECTORY}*)")


def run(args: argparse.Namespace) -> int:
    out = args.out = args.out or _unused_directory()
    model = out.expanduser() / MODEL
    require_free(model, overwrite=args.overwrite)
    names = [*_FILES, *(f"{MODEL}/{name}" for name in own_files(model))]
    with publish_directory(out, names, overwrite=args.overwrite) as draft:
        _work(args.steps, draft)
    console.heading(f"Wrote {out}")
    console.say(f"{out / _FILES[0]}: the feeder, coloured by price, with its congested lines")
    console.say(f"{out / _FILES[1]}: the learning curves, the bounds and the checks")
    console.say(f'{out / MODEL}: for ldfjax.surrogate.load("{out}")')
    console.say("\nFor losses and batteries, try `ldfjax schedule case69_solar --model ac`.")
    return 0


def _work(steps: int, directory: Path) -> None:
    picture, curves, record = (directory / name for name in _FILES)
    feeder = ldfjax.load(_NAME)
    console.say(f"{_NAME}: {options.size_of(feeder)}", style="bold")

    console.heading("1. Solve the optimal power flow")
    with console.solving(1):
        solution, gradient = jax.device_get(_solve_and_differentiate(feeder))
    failures.require_solved(feeder, solution.status)
    _show_solution(feeder, solution)
    check = with_batch_axis(feeder, check_dispatch(feeder, solution, "auto"))
    advice = f"`ldfjax prices {_NAME} --model ac` allows for the losses."
    AcReport(None).add(feeder, check, True, [_NAME]).show(advice)
    save_figure(plot_feeder(feeder, solution, title=_NAME), picture)

    console.heading("2. Differentiate the cost through the dispatch: its gradients are the duals")
    _show_gradients(feeder, solution, gradient)

    console.heading("3. Train a surrogate on such costs and gradients")
    with train.showing_progress() as show:
        trained = surrogate.train(feeder, steps=steps, **_SMALL, on_progress=show)
    surrogate.save(trained, directory)
    train.describe(trained)

    console.heading("4. Check it against the solver and the bounds")
    with console.progress("Solving and predicting"):
        report = surrogate.evaluate(trained.model)
    write_json(to_record(report), record)
    save_figure(plot_evaluation(report, trained.history), curves)
    evaluate.show_errors(report)
    evaluate.show_breaches(report)


def _unused_directory() -> Path:
    names = itertools.chain([_DIRECTORY], (f"{_DIRECTORY}-{n}" for n in itertools.count(2)))
    return next(path for path in map(Path, names) if not path.exists())


@jax.jit
def _solve_and_differentiate(feeder: Feeder) -> tuple[Solution, dict[str, jax.Array]]:
    def cost(fields: dict[str, jax.Array]) -> tuple[jax.Array, Solution]:
        solution = ldfjax.solve(feeder.replace(**fields))
        return solution.p_gen @ feeder.gen_cost, solution

    fields = {name: getattr(feeder, name) for name in ("p_demand", "q_demand", "flow_limit")}
    gradient, solution = jax.grad(cost, has_aux=True)(fields)
    return solution, gradient


def _show_solution(feeder: Feeder, solution: Solution) -> None:
    congested = int(np.sum(binding_limits(feeder, solution).lines))
    console.say(
        f"Serving {np.sum(np.asarray(feeder.p_demand)):.3f} MW costs {solution.cost:.3f} per hour. "
        f"{console.counted(congested, 'line')} are congested,\nand real prices run from "
        f"{solution.price_p.min():.2f} to {solution.price_p.max():.2f} per MWh."
    )


def _show_gradients(feeder: Feeder, solution: Solution, gradient: dict[str, Any]) -> None:
    by_demand, by_rating = gradient["p_demand"], -gradient["flow_limit"]
    _, distinct = np.unique(np.round(solution.price_p, 2), return_index=True)
    buses = distinct[np.linspace(0, len(distinct) - 1, _ROWS).astype(int)]
    lines = np.argsort(solution.flow_price)[: -_ROWS - 1 : -1]
    rows = [
        *((f"demand at bus {feeder.bus_ids[i]}", by_demand[i], solution.price_p[i]) for i in buses),
        *(
            (f"less rating on line {feeder.branch_ids[j]}", by_rating[j], solution.flow_price[j])
            for j in lines
        ),
    ]
    console.table(
        ["Cost of", "Gradient", "Dual"],
        [[what, *(console.number(value, 6) for value in values)] for what, *values in rows],
    )
    differences = [
        by_demand - solution.price_p,
        gradient["q_demand"] - solution.price_q,
        by_rating - solution.flow_price,
    ]
    worst = max(np.abs(difference).max() for difference in differences)
    console.say(
        f"Over both prices at every bus, and every line, they differ by {worst:.1e} at most."
    )
