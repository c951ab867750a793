"""`ldfjax train`: label scenarios, train a surrogate on them, and save it."""

import argparse
import math
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ldfjax import surrogate
from ldfjax.cli import console, options, outputs
from ldfjax.cli.evaluate import add_tolerance, percent
from ldfjax.cli.main import INFEASIBLE, INTERRUPTED, CommandError
from ldfjax.errors import InputError
from ldfjax.files import locked, refuse_to_overwrite
from ldfjax.io.stock import recipe_for
from ldfjax.network import Feeder
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.surrogate.calibration import TOLERANCE
from ldfjax.surrogate.data import with_rows
from ldfjax.surrogate.examples import NothingFeasible
from ldfjax.surrogate.storage import HELD_OUT, MODEL
from ldfjax.surrogate.training import DEFAULT_MINUTES

_REPLACED = (MODEL, f"{MODEL}/**/*", "checkpoint-*", "checkpoint-*/**/*", HELD_OUT)
_MOST_NUMBERS_OF_A_SWEEP = 50_000_000  # 200 MB in float32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    outputs.add_out(parser, "where the model goes; an unfinished run there resumes", required=True)
    budget = parser.add_mutually_exclusive_group()
    budget.add_argument(
        "--minutes",
        metavar="M",
        type=options.positive_number,
        default=DEFAULT_MINUTES,
        help="the time for labelling, training and saving (default: %(default)g)",
    )
    budget.add_argument(
        "--steps",
        metavar="N",
        type=options.positive_integer,
        help="a number of steps in place of a time: then a seed always gives the same model",
    )
    parser.add_argument("--seed", metavar="S", type=int, default=0, help="(default: 0)")
    options.add_scenarios(parser)
    parser.add_argument(
        "--sweep", metavar="DIR", type=Path, help="train on the scenarios of an `ldfjax sweep`"
    )
    parser.add_argument(
        "--count",
        metavar="N",
        type=options.positive_integer,
        help="draw only this many training scenarios (default: fresh ones throughout)",
    )
    options.add_shed_load(parser)
    options.add_model(parser)
    add_tolerance(parser)


def run(args: argparse.Namespace) -> int:
    if sum(source is not None for source in (args.scenarios, args.sweep, args.count)) > 1:
        raise InputError("Give only one of --scenarios, --sweep and --count.")
    args.out = args.out.expanduser()
    outputs.spare_inputs(args, _REPLACED)
    with locked(args.out):  # which first clears what a killed run left
        if not args.overwrite:
            refuse_to_overwrite(args.out / MODEL)
        return _train(args)


def _train(args: argparse.Namespace) -> int:
    feeder = options.load_feeder(args)
    if feeder.batch_shape:
        raise InputError(f"{args.feeder} holds many scenarios, but FEEDER must be a single one.")
    scenarios, weights = _scenarios(args, feeder)

    # Starting Python and reading the files count too.
    minutes = None if args.steps else max(args.minutes - _age_of_process() / 60, 1e-3)
    try:
        with showing_progress() as show:
            trained = surrogate.train(
                feeder,
                scenarios,
                model=args.model,
                weights=weights,
                recipe=recipe_for(args.feeder),
                minutes=minutes,
                steps=args.steps,
                seed=args.seed,
                shed_price=args.shed_load,
                directory=args.out,
                overwrite=args.overwrite,
                on_progress=show,
            )
    except NothingFeasible as error:
        raise CommandError(str(error), INFEASIBLE) from None
    except KeyboardInterrupt:
        raise CommandError("\nInterrupted. The same command resumes.", INTERRUPTED) from None

    options.introduce(args, feeder)
    describe(trained, args.tolerance)
    if minutes and trained.history[-1].seconds > 60 * minutes:
        console.note(
            f"That is more than --minutes left for it. Labelling and compiling took "
            f"{trained.history[0].seconds:.0f} s before the first step, and a round of steps is "
            "never cut short."
        )
    place = shlex.quote(f"./{args.out}" if str(args.out).startswith("-") else str(args.out))
    console.note(f"\nSaved in {args.out}. `ldfjax evaluate {place}` judges it.")
    if (args.out / HELD_OUT).exists():
        console.note(f"{HELD_OUT} there holds some of your scenarios. Share only {MODEL}/.")
    if any(args.out.glob("evaluation*.json")):
        console.note("The evaluations that are there already are of an earlier model.")
    return 0


@contextmanager
def showing_progress() -> Iterator[Callable[[surrogate.Progress], None]]:
    """A bar on a terminal, and a line for each tenth of the run in a log."""
    tenths = -1

    def show(point: surrogate.Progress) -> None:
        nonlocal tenths
        detail = f"step {point.steps:,}, validation error {percent(point.validation_error)}"
        update(point.done, detail)
        if not sys.stderr.isatty() and int(10 * point.done) > tenths:
            tenths = int(10 * point.done)
            console.note(f"{point.done:4.0%} after {point.seconds:.0f} s: {detail}")

    with console.progress("Labelling and training", 1.0) as update:
        yield show


def describe(trained: surrogate.Run, tolerance: float = TOLERANCE) -> None:
    first, last = trained.history[0], trained.history[-1]
    console.say(
        f"Trained for {console.counted(last.steps, 'step')} and {last.seconds:.0f} s on "
        f"{console.counted(trained.scenarios - trained.infeasible, 'scenario')}. "
        f"Left out as infeasible: {trained.infeasible:,} more."
    )
    console.say(
        f"Error of the real price on validation scenarios: {percent(last.validation_error)}, "
        f"down from {percent(first.validation_error)} before training."
        if last.validation_error < first.validation_error
        else f"Error of the real price on validation scenarios: {percent(last.validation_error)}. "
        f"Before training it was {percent(first.validation_error)}."
    )
    console.say(
        f"If you accept an error of {100 * tolerance:g}%, the checks hand "
        f"{percent(trained.model.handed_over(tolerance))} of such scenarios to the solver."
    )


def _scenarios(args: argparse.Namespace, feeder: Feeder) -> tuple[Feeder | int | None, Any]:
    table = options.read_scenarios(args, feeder)
    if args.scenarios:
        return table.feeder, table.weights
    return _read_sweep(args.sweep, args.model) if args.sweep else (args.count, None)


def _read_sweep(directory: Path, model: str) -> tuple[Feeder, Any]:
    """The scenarios of a store, or evenly spaced ones if it is too large for memory."""
    from ldfjax.sweep.store import load, read_inputs

    store = load(directory)
    refuse_three_phases("ldfjax train", store.feeder)
    inputs = store.inputs
    numbers = len(store) * sum(getattr(store.feeder, name).size for name in inputs)
    stride = math.ceil(numbers / _MOST_NUMBERS_OF_A_SWEEP)
    if stride > 1:
        console.note(f"Using one in {stride} of the sweep's {len(store):,} scenarios.")
    if store.manifest.model != model:
        console.note(f"Only the sweep's scenarios are used: the {model} model labels them again.")
    columns, weights = read_inputs(store, stride)
    return with_rows(store.feeder, columns), weights


def _age_of_process() -> float:
    """Seconds since the command began, taken from its processor time: imports do not wait."""
    return min(time.process_time(), 10.0)
