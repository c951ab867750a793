"""`ldfjax evaluate`: judge a trained surrogate on unseen scenarios."""

import argparse
import math
from pathlib import Path
from typing import Any

from ldfjax import surrogate
from ldfjax.cli import console, options
from ldfjax.cli.main import INFEASIBLE, CommandError
from ldfjax.errors import InputError
from ldfjax.files import locked
from ldfjax.io.writing import write_json
from ldfjax.network import Feeder
from ldfjax.surrogate.checks import TOLERANCE
from ldfjax.surrogate.evaluation import TEST_SCENARIOS, to_record
from ldfjax.surrogate.examples import NothingFeasible

_OUTPUTS = {
    "cost": "Cost",
    "price_p": "Real price",
    "price_q": "Reactive price",
    "flow_price": "Flow prices",
    "price_p_uncongested": "Real price with no ratings",
    "price_p_projected": "Real price, held to the path bound",
    "price_p_constant": "Real price, guessed as its mean",
}
_BOUNDS = {"theorem1": "Theorem 1", "path": "Path bound"}
_CHECKS = {
    "outside": "outside the training range",
    "overloaded": "a limit out of reach",
    "bound": "breaks the path bound",
    "gap": "far from its dual bound",
    "jump": "at a jump in prices",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", metavar="DIR", type=Path, help="the --out of `ldfjax train`")
    options.add_scenarios(parser)
    parser.add_argument(
        "--count",
        metavar="N",
        type=options.positive_integer,
        help=f"draw this many scenarios (default: {TEST_SCENARIOS}, or those held out of yours)",
    )
    parser.add_argument(
        "--demand-scale",
        metavar="FACTOR",
        type=options.positive_number,
        default=1.0,
        help="multiply their demand, to test outside the training range",
    )
    parser.add_argument(
        "--tolerance",
        metavar="SHARE",
        type=options.positive_number,
        default=TOLERANCE,
        help="of the checks, as a share of the mean price (default: %(default)g)",
    )
    options.add_out(parser, "write evaluation.json and evaluation.png there (default: DIR)")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    trained = surrogate.load_run(args.directory)
    with locked(args.out or args.directory):
        names = _file_names(args)
        with options.publishing(args, names) as draft:
            report = _evaluate(args, trained)
            _write(draft, names, report, trained)
    if args.json:
        console.print_json(to_record(report))
    else:
        console.say(f"{args.directory}: {options.size_of(trained.model.feeder)}", style="bold")
        show_errors(report)
        show_breaches(report)
        show_checks(report, args.tolerance)
    options.report_written(args, names)
    return 0


def _evaluate(args: argparse.Namespace, trained: surrogate.Run) -> surrogate.Report:
    scenarios = _scenarios(args, trained)
    try:
        with console.progress("Solving and predicting"):
            return surrogate.evaluate(trained.model, scenarios, tolerance=args.tolerance)
    except NothingFeasible as error:
        raise CommandError(str(error), INFEASIBLE) from None


def _write(draft: Any, names: list[str], report: surrogate.Report, trained: surrogate.Run) -> None:
    from ldfjax.plots import save_figure
    from ldfjax.plots.surrogate import plot_evaluation

    write_json(to_record(report), draft / names[0])
    save_figure(plot_evaluation(report, trained.history), draft / names[1])


def percent(share: float) -> str:
    """A share, to two or three digits.

    >>> percent(0.000421), percent(0.163), percent(1.0), percent(0.0), percent(math.nan)
    ('0.042%', '16.3%', '100.0%', '0%', '-')
    """
    if math.isnan(share) or share == 0:
        return "0%" if share == 0 else "-"
    return f"{share:.{1 if share >= 0.1 else 2 if share >= 0.001 else 3}%}"


def show_errors(report: surrogate.Report) -> None:
    console.table(
        ["Error of", "Mean", "Median", "99th percentile", "Worst"],
        [[_OUTPUTS[name], *map(percent, errors)] for name, errors in report.errors.items()],
        title=f"Errors on {console.counted(report.scenarios - report.infeasible, 'test scenario')}",
    )
    console.say("Errors of both prices are shares of the mean real price.", style="dim")


def show_breaches(report: surrogate.Report) -> None:
    console.table(
        ["Bound", "Change", "Flow prices", "Broken in", "Mean excess", "Worst excess"],
        [[_BOUNDS[row.bound], *row[1:3], *map(percent, row[3:])] for row in report.breaches],
        title="The change that congestion makes to prices, against the bounds",
        left=(0, 1, 2),
    )
    console.say("The rows of exact changes are the solver's own.", style="dim")


def show_checks(report: surrogate.Report, tolerance: float) -> None:
    rows = [
        [
            f"{row.tolerance:g}",
            *map(percent, [row.share, row.left.mean, row.left.worst]),
            f"{report.infeasible - row.infeasible_missed} of {report.infeasible}",
        ]
        for row in report.handover
    ]
    columns = ["Tolerance", "Handed\nover", "Mean error\nleft", "Worst error\nleft"]
    console.table([*columns, "Infeasible\ncaught"], rows, title="Checked predictions")
    console.table(
        ["Flagged as", "Share"],
        [[_CHECKS[name], percent(share)] for name, share in report.flagged.items()],
        title=f"Why feasible scenarios are handed over at a tolerance of {tolerance:g}",
    )


def _file_names(args: argparse.Namespace) -> list[str]:
    """The files under --out. By default they go beside the model, numbered past earlier ones."""
    name, number = "evaluation", 1
    if args.out is None:
        args.out = args.directory.expanduser()
        while not args.overwrite and any(args.out.glob(f"{name}.*")):
            number += 1
            name = f"evaluation-{number}"
    return [f"{name}.json", f"{name}.png"]


def _scenarios(args: argparse.Namespace, trained: surrogate.Run) -> Feeder:
    feeder = trained.model.feeder
    if args.scenarios and args.count:
        raise InputError("Give --scenarios or --count, but not both.")
    table = options.read_scenarios(args, feeder)
    if args.scenarios:
        scenarios = table.feeder
    elif trained.test is not None and not args.count:
        scenarios = trained.test
    else:
        count, recipe = args.count or TEST_SCENARIOS, trained.model.design.recipe
        scenarios = surrogate.unseen_scenarios(feeder, count, recipe=recipe)
    return scenarios.replace(
        p_demand=args.demand_scale * scenarios.p_demand,
        q_demand=args.demand_scale * scenarios.q_demand,
    )
