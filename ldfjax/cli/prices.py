"""`ldfjax prices`: prices, their parts, and the limits that cause them."""

import argparse
import os
import sys
from contextlib import suppress
from pathlib import Path

from ldfjax.cli import changes, console, failures, options, outputs, phases, soft_limits
from ldfjax.cli.tables.phase_prices import PhasePriceTables
from ldfjax.cli.tables.prices import PriceTables
from ldfjax.cli.tables.violations import Violations
from ldfjax.errors import InputError
from ldfjax.io import phase_results, results
from ldfjax.io.opendss import script_path
from ldfjax.io.scenarios import Scenarios
from ldfjax.io.sources import ThreePhases, open_source
from ldfjax.layer.options import has_losses
from ldfjax.network import ThreePhaseFeeder
from ldfjax.pricing.overview import PriceOverview

_FIGURE = "prices.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    options.add_scenarios(parser)
    changes.add_options(parser)
    phases.add_options(parser)
    phases.add_model(parser)
    options.add_backend(parser)
    options.add_shed_load(parser)
    soft_limits.add_option(parser)
    parser.add_argument(
        "--bus", help="show what makes this bus's prices (default: the one that limits affect most)"
    )
    options.add_all(parser)
    outputs.add_out(parser, "write CSV tables, results.json and a picture there")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    replaced = (*results.replaced(_files_for(args.feeder), args.out), _FIGURE) if args.out else ()
    # The files come first, so that a closed pipe loses nothing.
    with outputs.publishing(args, replaced) as draft, results.ResultWriter(draft) as writer:
        scenarios = phases.load_problem(args)
        feeder, labels = scenarios.feeder, scenarios.labels
        bus = options.chosen_bus(args, feeder)
        feeder = phases.with_controls_at_rest(feeder, args.backend)
        overview = PriceOverview(feeder, scenarios.weights, args.model, args.backend)
        violations = _solve(overview, scenarios, writer if draft or args.json else None)
        status = overview.totals.status
        if status.all():
            if args.json:
                writer.dump(sys.stdout)
            failures.require_solved(feeder, status, labels, model=args.model)
        if draft:
            _draw(overview, Path(args.feeder).name, draft / _FIGURE)

    if args.json:
        writer.dump(sys.stdout)
    else:
        options.introduce(args, feeder)
        tables = PhasePriceTables if isinstance(feeder, ThreePhaseFeeder) else PriceTables
        tables(overview, labels, options.most_rows(args)).show(bus, violations)
    outputs.report_written(args, (*results.files_of(feeder), _FIGURE))
    failures.require_solved(feeder, status, labels, model=args.model)
    return 0


def _files_for(source: str) -> tuple[str, ...]:
    """They are claimed before the feeder is loaded, which says why if it cannot be opened."""
    is_three_phase, path = bool(script_path(source)), Path(os.path.expanduser(source))
    with suppress(InputError, OSError):
        if path.is_file() and path.suffix.lower() not in (".m", ".mat"):  # a pipe is read once
            opened = open_source(source, [], costs=True, is_table=False)
            is_three_phase = isinstance(opened, ThreePhases)
    return phase_results.FILES if is_three_phase else results.FILES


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
                    load_components=priced.load_components,
                    labels=scenarios.labels[rows],
                    unique=priced.unique,
                    ac_check=priced.in_ac and priced.in_ac.numbers(),
                )
            violations.add(feeder, priced.solution, scenarios.labels[rows])
            update(rows.stop)
    return violations


def _draw(overview: PriceOverview, name: str, path: Path) -> None:
    from ldfjax.plots import save_figure
    from ldfjax.plots.phase_prices import plot_phase_prices
    from ldfjax.plots.prices import plot_prices

    several, mean = bool(overview.feeder.batch_shape), overview.mean
    if has_losses(overview.model):
        is_global = overview.totals.is_global[overview.totals.status == 0]
        proof = "proven" if is_global.all() else f"not {'always ' * bool(is_global.any())}proven"
        losses = f"{'mean ' * several}losses of {console.power(mean.solution.losses)}"
        name = f"{name} in AC: {losses}, optimum {proof} global"
    if isinstance(overview.feeder, ThreePhaseFeeder):
        figure = plot_phase_prices(
            overview.feeder,
            mean.solution.node_price_p,
            mean.solution.service_voltage,
            parts=mean.components,
            binds=mean.binding.voltages > 0,
            is_mean=several,
            title=name,
        )
    else:
        figure = plot_prices(
            overview.feeder,
            mean.components,
            label="Mean price per MWh" if several else "Price per MWh",
            marked=mean.binding.lines > 0,
            marked_label="Congested in some scenario" if several else "Congested line",
            title=name,
        )
    save_figure(figure, path)
