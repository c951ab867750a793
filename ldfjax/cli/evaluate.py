"""`ldfjax evaluate`: judge a trained surrogate on unseen scenarios."""

import argparse
import math
from pathlib import Path
from typing import Any

from ldfjax import surrogate
from ldfjax.cli import console, options, outputs
from ldfjax.cli.main import INFEASIBLE, CommandError
from ldfjax.errors import InputError
from ldfjax.files import locked
from ldfjax.io.writing import write_json
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.surrogate.calibration import TOLERANCE
from ldfjax.surrogate.evaluation import TEST_SCENARIOS
from ldfjax.surrogate.examples import NothingFeasible
from ldfjax.surrogate.model import task_of
from ldfjax.surrogate.report import to_record

_OUTPUTS = {
    "cost": "Cost",
    "price_p": "Real price",
    "price_q": "Reactive price",
    "flow_price": "Flow prices",
    "voltage_price": "Voltage prices",
    "p_gen": "Dispatch",
    "price_p_uncongested": "Real price with no ratings",
}
_BASELINES = {
    "price_p": "This model",
    "price_p_untrained": "The same, untrained",
    "price_p_substation": "Copying the substation's price",
    "price_p_constant": "Each bus's mean price",
}
_REGIMES = {
    "nothing": "Nothing",
    "line": "A line's rating",
    "floor": "A voltage floor",
    "ceiling": "A voltage ceiling",
}
_HYPOTHESES = {
    "theorem1": "a voltage or inverter limit binds, or no load bus lies below a full line",
    "path": "an inverter limit binds, reactive power is tied to real power or shed with it, or "
    "there is no solution without ratings",
}
_BOUNDS = {"theorem1": "Theorem 1", "path": "Path bound"}
_CHECKS = {
    "outside": "outside the training range",
    "overloaded": "no feasible dispatch was found",
    "error": "too far from the optimality conditions",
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
    add_tolerance(parser)
    outputs.add_out(parser, "write evaluation.json and evaluation.png there (default: DIR)")
    options.add_json(parser)


def add_tolerance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tolerance",
        metavar="SHARE",
        type=options.positive_number,
        default=TOLERANCE,
        help="the error that you accept of a checked prediction, as a share of the mean price "
        "(default: %(default)g)",
    )


def run(args: argparse.Namespace) -> int:
    trained = surrogate.load_run(args.directory)
    with locked(args.out or args.directory):
        names = _file_names(args)
        with outputs.publishing(args, names) as draft:
            report = _evaluate(args, trained)
            _write(draft, names, report, trained)
    if args.json:
        console.print_json(to_record(report))
    else:
        size, model = options.size_of(trained.model.feeder), report.model.replace("ac", "AC")
        console.say(f"{args.directory}: {size}, in the {model} model", style="bold")
        show_errors(report)
        show_breaches(report)
        show_checks(report, args.tolerance)
    outputs.report_written(args, names)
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
    def table(first: str, names: dict[str, str], title: str) -> None:
        shown = [name for name in names if name not in report.omitted]
        rows = [[names[name], *map(percent, report.errors[name])] for name in shown]
        console.table([first, "Mean", "Median", "99th percentile", "Worst"], rows, title=title)

    tested = console.counted(report.scenarios - report.infeasible, "test scenario")
    table("Error of", _OUTPUTS, f"Errors on {tested}")
    console.say("Errors of bus prices are shares of the mean real price.", style="dim")
    table("Predicted by", _BASELINES, "The real price, beside baselines")
    console.table(
        ["What binds", "Scenarios", "This model", "Untrained", "Substation's\nprice"],
        [
            [_REGIMES[name], *map(percent, [row.share, row.errors.mean, *row[2:]])]
            for name in _REGIMES
            if (row := report.by_binding.get(name))
        ],
        title="The mean error of the real price, by what binds",
    )


def show_breaches(report: surrogate.Report) -> None:
    console.table(
        ["Bound", "Change", "Flow prices", "Broken in", "Mean excess", "Worst excess"],
        [[_BOUNDS[row.bound], *row[1:3], *map(percent, row[3:])] for row in report.breaches],
        title="The change that congestion makes to prices, against the bounds",
        left=(0, 1, 2),
    )
    console.say("The rows of exact changes are the solver's own.", style="dim")
    if not math.isnan(ratio := report.theorem1_ratio):
        console.say(f"The predicted bound of Theorem 1 is a median {ratio:.2f} times the solver's.")
    if has_losses(report.model):
        console.say("Neither bound is proven in the AC model, so a breach need not be an error.")
        return
    for name, share in report.unproven.items():
        if share:
            where = f"{percent(share)} of these scenarios, where {_HYPOTHESES[name]}"
            console.say(f"{_BOUNDS[name]} is not proven in {where}.")
    console.say("Both bounds also assume that the prices without ratings are unique.", style="dim")


def show_checks(report: surrogate.Report, tolerance: float) -> None:
    rows = [
        [
            f"{row.tolerance:g}",
            *map(percent, [promise.expected_share, row.share, row.left.mean, row.left.worst]),
            "-" if math.isnan(promise.within_twice) else f"{promise.within_twice:.2%}",
            *[f"{report.infeasible - row.infeasible_missed} of {report.infeasible}"]
            * bool(report.infeasible),
        ]
        for row, promise in zip(report.handover, report.promises, strict=True)
    ]
    columns = ["Tolerance", "Expected\nhandover", "Handed\nover", "Mean\nleft", "Worst\nleft"]
    columns += ["Within 2 ×\ntolerance", "Infeasible\ncaught"]
    console.table(columns[: len(rows[0])], rows, title="Checked predictions, and the errors left")
    if reasons := [[_CHECKS[name], percent(x)] for name, x in report.flagged.items() if x]:
        title = f"Why feasible scenarios are handed over at a tolerance of {tolerance:g}"
        console.table(["Flagged as", "Share"], reasons, title=title)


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
        count, recipe = args.count or TEST_SCENARIOS, task_of(trained.model).recipe
        scenarios = surrogate.unseen_scenarios(feeder, count, recipe=recipe)
    return scenarios.replace(
        p_demand=args.demand_scale * scenarios.p_demand,
        q_demand=args.demand_scale * scenarios.q_demand,
    )
