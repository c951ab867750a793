"""`ldfjax prices`: prices, their parts, and the limits that cause them."""

import argparse
import sys
from pathlib import Path

from ldfjax.cli import console, failures, options, outputs, soft_limits
from ldfjax.cli.tables.prices import PriceTables
from ldfjax.cli.tables.violations import Violations
from ldfjax.io import results
from ldfjax.io.scenarios import Scenarios
from ldfjax.layer.options import has_losses
from ldfjax.pricing.overview import PriceOverview

FILES = (*results.FILES, "prices.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    options.add_scenarios(parser)
    options.add_model(parser)
    options.add_backend(parser)
    options.add_shed_load(parser)
    soft_limits.add_option(parser)
    parser.add_argument(
        "--bus", help="trace this bus's prices to single limits (default: the most affected)"
    )
    options.add_all(parser)
    outputs.add_out(parser, "write CSV tables, results.json and a picture there")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    # The files come first, so that a closed pipe loses nothing.
    with outputs.publishing(args, FILES) as draft, results.ResultWriter(draft) as writer:
        scenarios = options.load_scenarios(args)
        feeder, labels = soft_limits.apply(args, scenarios.feeder), scenarios.labels
        bus = options.chosen_bus(args, feeder)
        overview = PriceOverview(feeder, scenarios.weights, args.model, args.backend)
        violations = _solve(overview, scenarios, writer if draft or args.json else None)
        status = overview.totals.status
        if status.all():
            if args.json:
                writer.dump(sys.stdout)
            failures.require_solved(feeder, status, labels, model=args.model)
        if draft:
            _draw(overview, Path(args.feeder).name, draft / FILES[-1])

    if args.json:
        writer.dump(sys.stdout)
    else:
        options.introduce(args, feeder)
        PriceTables(overview, labels, options.most_rows(args)).show(bus, violations)
    outputs.report_written(args, FILES)
    failures.require_solved(feeder, status, labels, model=args.model)
    return 0


def _solve(
    overview: PriceOverview, scenarios: Scenarios, writer: results.ResultWriter | None
) -> Violations:
    violations = Violations("scenario" if scenarios.feeder.batch_shape else None)
    with console.solving(len(scenarios.labels)) as update:
        for rows, feeder, priced in overview.chunks():
            if writer:
                writer.add(
                    feeder,
                    priced.solution,
                    components=priced.components,
                    labels=scenarios.labels[rows],
                    unique=priced.unique,
                    ac_check=priced.in_ac and priced.in_ac.numbers(),
                )
            violations.add(feeder, priced.solution, scenarios.labels[rows])
            update(rows.stop)
    return violations


def _draw(overview: PriceOverview, name: str, path: Path) -> None:
    from ldfjax.plots import save_figure
    from ldfjax.plots.prices import plot_prices

    several, mean = bool(overview.feeder.batch_shape), overview.mean
    if has_losses(overview.model):
        is_global = overview.totals.is_global[overview.totals.status == 0].all()
        proof = "proven" if is_global else f"not {'always ' * several}proven"
        losses = f"{'mean ' * several}losses of {console.power(mean.solution.losses)}"
        name = f"{name} in AC: {losses}, optimum {proof} global"
    figure = plot_prices(
        overview.feeder,
        mean.components,
        label="Mean price per MWh" if several else "Price per MWh",
        marked=mean.binding.lines > 0,
        marked_label="Congested in some scenario" if several else "Congested line",
        title=name,
    )
    save_figure(figure, path)
